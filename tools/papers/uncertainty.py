"""Can confidence and entropy tell when the agent is off track? Stopping is switched off, so that it often is.

Agents start at random places on the labels of a folder (images/, labels/) and walk a fixed number of steps each way.
"""

import argparse
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from matplotlib.figure import Figure
from scipy.stats import ttest_rel

import lightning_tracker as lt
from lightning_tracker.agent import Agent
from lightning_tracker.formats.naming import stem_of
from lightning_tracker.geometry import Array, Mask, tangents
from lightning_tracker.io.labels import pair_files, read_label
from lightning_tracker.metrics.calibration import auroc, calibration_error, reliability
from lightning_tracker.metrics.centreline import distance_to
from lightning_tracker.tracing.context import agent_for
from lightning_tracker.tracing.polarity import looks_dark
from lightning_tracker.tracing.predictor import Starts
from lightning_tracker.tracing.preparation import predictor_on
from lightning_tracker.tracing.preprocess.image import Preprocessing
from lightning_tracker.training.tracker.strokes import fibres_of
from tools.benchmarks.common import launch, print_markdown

TOLERANCE = 3.0


class Nodes(NamedTuple):
    """Whether each of n traced nodes is `on_track`, and the agent's `confidence` and `entropy` there."""

    on_track: Mask
    confidence: Array
    entropy: Array


@torch.inference_mode()
def wander(agent: Agent, path: Path, label_path: Path, count: int, steps: int) -> Nodes:
    """The nodes that `count` agents trace in the image at `path`."""
    whole = lt.read_image(path)
    image = Preprocessing("dark" if looks_dark(whole) else "bright", project=agent.dims == 2)(whole).image
    label, predictor = read_label(label_path, whole, image.dims), predictor_on(agent, image)
    fibres = fibres_of(label.points * image.aspect, label.radius, label.pairs)
    if not fibres:
        raise lt.InputError(f"{label_path} is empty.")
    places = np.vstack([np.hstack([fibre.points, tangents(fibre.points, 3)]) for fibre in fibres])
    points, headings = np.hsplit(np.random.default_rng(0).choice(places, count), 2)
    starts = predictor.settle(Starts(points, headings, np.full(count, 2.5), np.ones(count)), 3)
    ways = predictor.walk(starts, max_steps=steps, threshold=0.0)
    distance = distance_to(np.vstack([way.points for way in ways]), (label.points * image.aspect)[label.pairs])
    confidence, entropy = np.hstack([(way.confidence, way.entropy) for way in ways])
    return Nodes(distance <= TOLERANCE, confidence, entropy)


def main() -> None:
    """Print Table 6 and the figures of merit, and plot reliability."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--model")
    parser.add_argument("--only", default="*", help="a pattern for the images' names")
    parser.add_argument("--starts", type=int, default=24, help="in each image")
    parser.add_argument("--steps", type=int, default=80, help="each way")
    parser.add_argument("--plot", type=Path, default=Path("reliability.png"))
    options = parser.parse_args()
    agent = agent_for(options.model, 2)
    pairs = [p for p in pair_files(options.folder / "images", options.folder / "labels") if p[0].match(options.only)]
    if not pairs:
        raise lt.InputError(f"No image's name matches {options.only}.")
    tables = [wander(agent, *pair, options.starts, options.steps) for pair in pairs]

    sides = [[table.entropy[table.on_track == on] for on in (True, False)] for table in tables]
    cells = ([f"{side.mean():.2f} ± {side.std():.2f}" if len(side) else "" for side in pair] for pair in sides)
    print_markdown(
        ["image", "entropy on track", "off track"], ([stem_of(p[0]), *c] for p, c in zip(pairs, cells, strict=True))
    )
    means = np.array([[side.mean() for side in pair] for pair in sides if all(map(len, pair))]).reshape(-1, 2)
    on, confidence, entropy = map(np.concatenate, zip(*tables, strict=True))
    print(f"\n{len(on):,} nodes, {on.mean():.0%} within {TOLERANCE:g} px of a label.")
    if len(means) > 1:
        print(
            "Entropy {:.2f} on track, {:.2f} off;".format(*means.mean(0)),
            f"paired t-test p = {ttest_rel(*means.T).pvalue:.1g}.",
        )
    print(f"AUROC: confidence {auroc(confidence, on):.3f}, entropy {auroc(-entropy, on):.3f}.")
    print(f"Calibration error of confidence: {calibration_error(confidence, on):.3f}.")

    claimed, found, weight = reliability(confidence, on)
    figure = Figure((3.4, 3.4), layout="constrained")
    axes = figure.subplots()
    axes.plot([0, 1], [0, 1], ":", color="grey")
    axes.bar(np.floor(claimed * 10).clip(max=9) / 10 + 0.05, weight, 0.09, color="lightgrey", label="share of nodes")
    axes.plot(claimed, found, "o-", label="share on track")
    axes.set(xlabel="confidence", title=options.folder.resolve().name, xlim=(0, 1), ylim=(0, 1))
    axes.legend(loc="upper left")
    figure.savefig(options.plot, dpi=100)


if __name__ == "__main__":
    launch(main)
