"""Compare `boundaries` with classic edge operators on labelled sections: tuned on the first, scored on the rest.

The folder holds images/ and labels/ (0 on membranes), with pixels of 4 nm.
Every method's map goes through the same closing step.
"""

import argparse
import time
from collections.abc import Callable, Iterator
from functools import partial
from itertools import product
from pathlib import Path

import numpy as np
from scipy import ndimage
from skimage import feature, filters, morphology, segmentation

from lightning_tracker.em.boundaries.acquisition import Acquisition
from lightning_tracker.em.boundaries.api import find_amendments, mark_membranes
from lightning_tracker.em.boundaries.cells import close
from lightning_tracker.em.boundaries.fusion import Fusion
from lightning_tracker.em.boundaries.membranes import load_membrane_network
from lightning_tracker.em.boundaries.sections import read_sections
from lightning_tracker.geometry import Array, Mask
from lightning_tracker.metrics.segmentation import RING, BoundaryScore, membranes_of, score_boundaries, score_partition
from tools.benchmarks.common import launch, print_markdown

Method = Callable[[Array], tuple[Mask, Array]]  # from a section to its membranes and the height map that is flooded


def kirsch(image: Array) -> Array:
    """The strongest of the eight compass responses."""
    around = np.stack([ndimage.shift(image, step, order=0, mode="nearest") for step in RING])
    return (8 * (around + np.roll(around, 1, 0) + np.roll(around, 2, 0)).max(0)) - 3 * around.sum(0)


def darkness(section: Array) -> Array:
    """The height map that is flooded, for every method that needs no training."""
    return -ndimage.gaussian_filter(section, 1.5)


def threshold_response(
    response: Callable[[Array], Array], sigma: float, share: float, section: Array
) -> tuple[Mask, Array]:
    """The `share` of the pixels with the strongest `response` after a blur."""
    strength = response(ndimage.gaussian_filter(section, sigma))
    return strength > np.quantile(strength, 1 - share), darkness(section)


def canny(sigma: float, share: float, section: Array) -> tuple[Mask, Array]:
    """Canny's edges, thickened so that the two sides of a membrane meet."""
    edges = feature.canny(section, sigma, 0.7 * (1 - share), 1 - share, use_quantiles=True)
    return ndimage.binary_dilation(edges, iterations=2), darkness(section)


def plain_watershed(sigma: float, depth: float, section: Array) -> tuple[Mask, Array]:
    """The borders of a watershed from the minima that are at least `depth` deep."""
    height = -ndimage.gaussian_filter(section, sigma)
    minima = morphology.local_minima(morphology.reconstruction(height + depth, height, "erosion"))
    return membranes_of(segmentation.watershed(height, ndimage.label(minima)[0])), height


def detect(method: str, amend: bool, fusion: Fusion | None, model: str | None, section: Array) -> tuple[Mask, Array]:
    """The membranes and the height map that `find_boundaries` would close."""
    network = load_membrane_network(model) if method == "learned" else None
    membrane, height = next(mark_membranes(section[None], Acquisition(0.004), network, fusion))
    if amend:
        membrane = membrane | find_amendments(membrane, height)
    return membrane, height


def list_settings(model: str | None) -> dict[str, list[Method]]:
    """The settings that are tried for each method."""
    grid = list(product((1.0, 2.0, 3.0), (0.3, 0.4, 0.5)))
    responses = {
        "Kirsch": kirsch,
        "LoG": ndimage.laplace,
        "Prewitt": filters.prewitt,
        "Roberts": filters.roberts,
        "Sobel": filters.sobel,
        "Threshold": np.negative,
    }
    methods: dict[str, list[Method]] = {"Canny": [partial(canny, *setting) for setting in grid]}
    methods |= {
        name: [partial(threshold_response, response, *setting) for setting in grid]
        for name, response in responses.items()
    }
    methods["Watershed"] = [partial(plain_watershed, *setting) for setting in product((2.5, 3.5), (0.7, 0.9, 1.1))]
    retuned = [Fusion(response=response) for response in (0.0, 0.1, 0.18)]
    methods["`fusion`, `--no-amend`, threshold retuned"] = [partial(detect, "fusion", False, f, None) for f in retuned]
    for method, amend in product(("fusion", "learned"), (False, True)):
        methods[f"`{method}`{'' if amend else ', `--no-amend`'}"] = [partial(detect, method, amend, None, model)]
    return methods


def main() -> None:
    """Print the macro averages."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder")
    parser.add_argument("--scored", type=float, default=0.25, help="the share of the sections, from the end")
    parser.add_argument("--model", type=Path)
    options = parser.parse_args()
    (tuning,), (scored,) = read_sections([options.folder], options.scored)

    def loss(method: Method) -> float:
        return sum(score_partition(close(*method(s.image))[0], s.cells).adapted_rand_error for s in tuning)

    def rows() -> Iterator[list[object]]:
        for name, settings in list_settings(options.model).items():
            best = min(settings, key=loss) if len(settings) > 1 else settings[0]
            table = []
            for section in scored:
                start = time.perf_counter()
                labels, membrane = close(*best(section.image))
                seconds = time.perf_counter() - start
                cells = score_partition(labels, section.cells)
                boundary = score_boundaries(membrane, membranes_of(section.cells))
                table.append([*boundary, cells.adapted_rand_error, cells.voi_split + cells.voi_merge, seconds])
            yield [name, *np.mean(table, axis=0).tolist()]

    print_markdown(["method", *BoundaryScore._fields, "cells' Rand error", "VOI", "seconds"], rows())


if __name__ == "__main__":
    launch(main)
