"""Can confidence and entropy tell when the agent is off track? Stopping is switched off, so that it often is.

Agents start at random places on the labels of a folder (images/, labels/) and walk a fixed number of steps in
each direction.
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
from lightning_tracker.benchmark.folder import find_labelled_images
from lightning_tracker.geometry import Array, Mask, tangents
from lightning_tracker.io.labels import read_label
from lightning_tracker.metrics.calibration import auroc, calibration_error, reliability
from lightning_tracker.metrics.centreline import distance_to
from lightning_tracker.tracing.context import agent_for
from lightning_tracker.tracing.polarity import looks_dark
from lightning_tracker.tracing.predictor import Starts
from lightning_tracker.tracing.preparation import make_predictor
from lightning_tracker.tracing.preprocess.image import Preprocessing
from lightning_tracker.training.tracker.strokes import build_fibres
from tools.benchmarks.common import launch, print_markdown

TOLERANCE = 3.0  # pixels from a label within which a node is on track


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
    label = read_label(label_path, whole, image.dims)
    predictor = make_predictor(agent, image)
    fibres = build_fibres(label.points * image.aspect, label.radius, label.pairs)
    if not fibres:
        raise lt.InputError(f"{label_path} is empty.")
    places = np.vstack([np.hstack([fibre.points, tangents(fibre.points, 3)]) for fibre in fibres])
    points, headings = np.hsplit(np.random.default_rng(0).choice(places, count), 2)
    starts = predictor.settle(Starts(points, headings, np.full(count, 2.5), np.ones(count)), 3)
    paths = predictor.walk(starts, max_steps=steps, threshold=0.0)
    distance = distance_to(np.vstack([walked.points for walked in paths]), (label.points * image.aspect)[label.pairs])
    confidence, entropy = np.hstack([(walked.confidence, walked.entropy) for walked in paths])
    return Nodes(distance <= TOLERANCE, confidence, entropy)


def main() -> None:
    """Print Table 6 and the figures of merit, and plot reliability."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--model")
    parser.add_argument("--only", default="*", help="a pattern for the images' names")
    parser.add_argument("--starts", type=int, default=24, help="in each image")
    parser.add_argument("--steps", type=int, default=80, help="in each direction")
    parser.add_argument("--plot", type=Path, default=Path("reliability.png"))
    options = parser.parse_args()
    agent = agent_for(options.model, 2)
    items = find_labelled_images(options.folder, options.only, skip_missing=True)
    tables = [wander(agent, item.path, item.label, options.starts, options.steps) for item in items]

    rows = []
    means = []
    for item, nodes in zip(items, tables, strict=True):
        groups = nodes.entropy[nodes.on_track], nodes.entropy[~nodes.on_track]
        rows.append([item.stem, *(f"{group.mean():.2f} ± {group.std():.2f}" if len(group) else "" for group in groups)])
        if all(map(len, groups)):
            means.append([group.mean() for group in groups])
    print_markdown(["image", "entropy on track", "off track"], rows)
    on_track, confidence, entropy = map(np.concatenate, zip(*tables, strict=True))
    print(f"\n{len(on_track):,} nodes, {on_track.mean():.0%} within {TOLERANCE:g} px of a label.")
    if len(means) > 1:
        on, off = np.transpose(means)
        print(f"Entropy {on.mean():.2f} on track, {off.mean():.2f} off;", end=" ")
        print(f"paired t-test p = {ttest_rel(on, off).pvalue:.1g}.")
    print(f"AUROC: confidence {auroc(confidence, on_track):.3f}, entropy {auroc(-entropy, on_track):.3f}.")
    print(f"Calibration error of confidence: {calibration_error(confidence, on_track):.3f}.")

    mean_confidence, true_share, weight = reliability(confidence, on_track)
    bin_centres = np.floor(mean_confidence * 10).clip(max=9) / 10 + 0.05
    figure = Figure((3.4, 3.4), layout="constrained")
    axes = figure.subplots()
    axes.plot([0, 1], [0, 1], ":", color="grey")
    axes.bar(bin_centres, weight, 0.09, color="lightgrey", label="share of nodes")
    axes.plot(mean_confidence, true_share, "o-", label="share on track")
    axes.set(xlabel="confidence", title=options.folder.resolve().name, xlim=(0, 1), ylim=(0, 1))
    axes.legend(loc="upper left")
    figure.savefig(options.plot, dpi=100)


if __name__ == "__main__":
    launch(main)
