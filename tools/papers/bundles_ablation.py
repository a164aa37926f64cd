"""The four-step ablation of Sundaresan et al. on simulated sections, tested on animals that training never saw.

Options that this tool does not know go to `fit --config bundles`.
"""

import argparse
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from scipy import ndimage

from lightning_tracker.bundles.api import COARSE, Filters, Survey, load_detector, measured, regions_of, survey
from lightning_tracker.bundles.data import coarse_chart
from lightning_tracker.bundles.networks import Detector
from lightning_tracker.bundles.sections import Section
from lightning_tracker.bundles.simulation import PIXEL_SIZE, Animal
from lightning_tracker.metrics.detection import DetectionScore, score_detections
from lightning_tracker.training.runs import new_run_folder
from tools.benchmarks.common import fit, launch, print_markdown

ALONE = ("--trainer.callbacks", "[]")
STEPS = {
    "cross-entropy": ("--model.loss", "cross_entropy", "--model.contrastive", 0, *ALONE),
    "focal loss": ("--model.contrastive", 0, *ALONE),
    "+ contrastive loss": ALONE,
    "+ temporal ensembling": (),
}
Series = list[tuple[Section, np.ndarray]]


def drawn(seed: int, count: int) -> Series:
    """An animal's sections with their charts."""
    pairs = map(Animal(seed, count).section, range(count))
    return [(section := Section.open(image, PIXEL_SIZE, None), coarse_chart(chart, section)) for image, chart in pairs]


def scored(
    detector: Detector, animals: list[Series], surveys: list[list[Survey]], filters: Filters, prior: bool = True
) -> DetectionScore:
    """Over all the sections of `animals`."""
    regions = [found for series in surveys for found in regions_of(detector, series, filters, prior)]
    return score_detections(
        zip((found > 0 for found in regions), (chart for series in animals for _, chart in series), strict=True)
    )


def density_gap(detector: Detector, series: Series, surveys: list[Survey]) -> float:
    """The mean gap, in percentage points, between the fibre density of a charted bundle and of its detection."""
    gaps = []
    for (section, chart), seen, regions in zip(series, surveys, regions_of(detector, surveys, Filters()), strict=True):
        charted = ndimage.label(chart)[0]
        true, found = (measured(section, seen.probability, ids).bundles for ids in (charted, regions))
        for number, bundle in enumerate(true, 1):
            if match := np.bincount(regions[charted == number]).argmax():
                gaps.append(100 * abs(bundle.fibre_density - found[match - 1].fibre_density))
    return float(np.mean(gaps)) if gaps else float("nan")


def best_threshold(animals: list[Series]) -> DetectionScore:
    """A threshold on smoothed brightness, tuned on the test sections themselves for at most 2 false positives."""
    results = []
    for sigma in (5, 9, 14):
        surveys = [
            [
                Survey(
                    ndimage.gaussian_filter(s.read((slice(0, s.shape[0]), slice(0, s.shape[1]))).mean(0), sigma)[
                        ::COARSE, ::COARSE
                    ]
                    / 2,
                    s.tissue,
                )
                for s, _ in series
            ]
            for series in animals
        ]
        results += [
            scored(Detector(), animals, surveys, Filters(threshold=t), prior=False) for t in np.arange(0.02, 0.4, 0.03)
        ]
    return max((r for r in results if r.false_positives <= 2), key=lambda r: r.tpr_dense + r.tpr_moderate)


def main() -> None:
    """Print the table and plot the FROC curves."""
    parser = argparse.ArgumentParser(description=__doc__, allow_abbrev=False)
    parser.add_argument("--animals", type=int, default=3, help="to test on")
    parser.add_argument("--sections", type=int, default=16, help="of each")
    parser.add_argument("--out", type=Path, default=Path("runs"))
    parser.add_argument("--resume", type=Path, help="an earlier run's folder: its finished steps are not trained again")
    options, overrides = parser.parse_known_args()
    root, animals = (
        options.resume or new_run_folder(options.out, "ablation"),
        [drawn(2000 + n, options.sections) for n in range(options.animals)],
    )
    figure = Figure((7, 3), layout="constrained")
    panels = figure.subplots(1, 2, sharey=True)

    def rows() -> Iterator[list[object]]:
        yield ["a tuned threshold", *best_threshold(animals), "", "", ""]
        for number, (name, flags) in enumerate(STEPS.items(), 1):
            model = root / f"step{number}/model.pt"
            seconds = "" if model.exists() else fit("bundles", model.parent, *flags, *overrides)
            detector = load_detector(model)
            surveys = [[survey(detector, section) for section, _ in series] for series in animals]
            curve = np.array(
                [scored(detector, animals, surveys, replace(Filters(), threshold=t)) for t in np.arange(0.1, 0.75, 0.1)]
            )
            for kind, axes in enumerate(panels):
                axes.plot(curve[:, 2], curve[:, kind], ".-", label=name)
            alone = scored(detector, animals, surveys, Filters(), prior=False).false_positives
            yield [
                name,
                *scored(detector, animals, surveys, Filters()),
                alone,
                density_gap(detector, animals[0], surveys[0]),
                seconds,
            ]

    print_markdown(
        ["", "TPR dense", "TPR moderate", "FP a section", "FP without the prior", "density gap, points", "training s"],
        rows(),
    )
    for axes, title in zip(panels, ("dense", "moderate"), strict=True):
        axes.set(title=title, xlabel="false positives a section", xlim=0, ylim=(0, 1.02))
    panels[0].set_ylabel("true-positive rate")
    panels[1].legend(loc="lower right", fontsize="small")
    figure.savefig(root / "froc.png", dpi=100)
    print(f"\nThe runs and froc.png are in {root}.")


if __name__ == "__main__":
    launch(main)
