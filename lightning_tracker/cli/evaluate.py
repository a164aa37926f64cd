"""Score a result against a reference, and print JSON.

A trace is scored against a trace or a mask, with distances in pixels; against a trace, its wiring is scored
too. Cell labels are scored against labels or a membrane map, and bundle masks against charts. The scores of a
stack are means over its sections; where the reference's ids go on through them, volume_* score the 3D objects.
"""

import json
import math
from pathlib import Path

from lightning_tracker.cli.options import Parser
from lightning_tracker.errors import InputError


def main(args: list[str]) -> int:
    """Print the scores."""
    parser = Parser("evaluate", __doc__)
    parser.add_argument("result", type=Path, metavar="RESULT")
    parser.add_argument("reference", type=Path, metavar="REFERENCE")
    parser.add_argument("--kind", choices=["trace", "cells", "bundles"], help="by default told from the result's name")
    parser.add_argument("--tolerance", type=float, default=3.0, help="for traces, in pixels (default: 3)")
    parser.add_argument("--project", action="store_true", help="for traces: ignore z")
    options = parser.parse_args(args)
    if not options.tolerance > 0:
        parser.error("--tolerance must be above 0")
    kind = options.kind or _guess_kind(options.result)
    if kind == "trace":
        scores = _score_trace(options.result, options.reference, options.tolerance, options.project)
    else:
        scores = _score_maps(options.result, options.reference, kind)
    print(json.dumps({name: None if math.isnan(value) else round(value, 6) for name, value in scores.items()}))
    return 0


def _guess_kind(result: Path) -> str:
    from lightning_tracker.io.traces import TRACE_SUFFIXES

    if result.suffix.lower() in TRACE_SUFFIXES:
        return "trace"
    return "bundles" if result.name.endswith(".mask.tif") else "cells"


def _score_trace(result: Path, reference: Path, tolerance: float, project: bool) -> dict[str, float]:
    from lightning_tracker.io.references import read_reference, read_trees
    from lightning_tracker.io.traces import TRACE_SUFFIXES, check_size, read_trace
    from lightning_tracker.metrics import score_centreline, score_diadem, score_wiring

    trace = read_trace(result)
    check_size(result, trace, trace.positions / trace.spacing[-1])
    scores = score_centreline(*read_reference(reference, trace, project), tolerance)._asdict()
    if reference.suffix.lower() in TRACE_SUFFIXES:
        trees = read_trees(reference, trace, project)
        scores |= score_wiring(*trees, 2 * tolerance)._asdict()
        scores["diadem"] = score_diadem(*trees)
    return scores


def _score_maps(result: Path, reference: Path, kind: str) -> dict[str, float]:
    import numpy as np

    from lightning_tracker.image import Image
    from lightning_tracker.io.label_maps import read_label_map
    from lightning_tracker.metrics.detection import score_detections
    from lightning_tracker.metrics.segmentation import (
        is_linked,
        is_membrane_map,
        membranes_of,
        objects_of,
        score_boundaries,
        score_partition,
    )

    found = read_label_map(result)
    truth = read_label_map(reference, Image(found, name=str(result)))
    found_sections, true_sections = (ids.reshape(-1, *ids.shape[-2:]) for ids in (found, truth))
    sections = list(zip(found_sections, true_sections, strict=True))
    if kind == "bundles":
        return score_detections((mask > 0, chart) for mask, chart in sections)._asdict()
    rows = [
        score_partition(objects_of(ids), objects_of(true))._asdict()
        | score_boundaries(membranes_of(ids), membranes_of(true))._asdict()
        for ids, true in sections
        if true.any()
    ]
    if not rows:
        raise InputError(f"{reference}: the reference is empty, so there is nothing to score against.")
    scores = {name: float(np.mean([row[name] for row in rows])) for name in rows[0]}
    if len(sections) > 1 and not is_membrane_map(truth) and is_linked(truth):
        volume_scores = score_partition(objects_of(found), truth)._asdict()
        scores |= {f"volume_{name}": value for name, value in volume_scores.items()}
    return scores
