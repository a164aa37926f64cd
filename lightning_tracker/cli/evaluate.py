"""Score a trace against a reference trace or a mask, which is skeletonised. Prints JSON; distances are in pixels."""

import json
import math
from pathlib import Path

from lightning_tracker.cli.options import Parser


def main(args: list[str]) -> int:
    """Print the scores."""
    parser = Parser("evaluate", __doc__)
    parser.add_argument("result", type=Path, metavar="TRACE")
    parser.add_argument("reference", type=Path, metavar="REFERENCE")
    parser.add_argument("--tolerance", type=float, default=3.0, help="in pixels (default: 3)")
    parser.add_argument("--project", action="store_true", help="ignore z")
    options = parser.parse_args(args)
    if not options.tolerance > 0:
        parser.error("--tolerance must be above 0")
    from lightning_tracker.io.references import read_reference
    from lightning_tracker.io.swc import read_trace
    from lightning_tracker.metrics import score_centreline

    trace = read_trace(options.result)
    score = score_centreline(*read_reference(options.reference, trace, options.project), options.tolerance)
    print(json.dumps({name: None if math.isnan(value) else round(value, 4) for name, value in score._asdict().items()}))
    return 0
