"""From the survey's map of somata, and perhaps a nuclear stain, to separate soma candidates."""

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage
from skimage.filters import threshold_otsu
from skimage.morphology import h_maxima
from skimage.segmentation import watershed

from lightning_tracker.geometry import Array, Indices, Mask
from lightning_tracker.io.cleaning import clean_pixels
from lightning_tracker.tracing.graph import SomaCandidate

# Set by hand, on simulated scenes and the sets of docs/results.md.
MIN_SOMA_PROBABILITY = 0.45  # a pixel above this is in a soma candidate, which the linker judges later
MIN_SOMA_AREA = 24  # in pixels
MIN_LARGE_RADIUS = 25.0  # a soma with a larger radius, in pixels, is better seen at half the resolution
MIN_WAIST_DEPTH = 0.25  # a region holds two somata if its outline narrows by this share of their radius
MAX_CRACK_WIDTH = 0.15  # a crack in a soma is closed if it is up to this share of the soma's radius wide
MIN_NUCLEUS_SHARE = 0.08  # a nucleus fills at least this share of its soma
MIN_NUCLEUS_BRIGHTNESS = 4  # in standard deviations of the stain's noise


def find_somata(
    soma: Array, corner: Indices, spacing: Array, stain: NDArray | None
) -> tuple[list[SomaCandidate], Mask]:
    """The soma candidates in a flat map of probabilities, and the pixels (h, w) that they fill.

    The map `soma` and any nuclear `stain` begin at the image's pixel `corner` (2,), and a pixel is `spacing` (2,) wide.
    """
    regions, _ = ndimage.label(soma > MIN_SOMA_PROBABILITY)
    nuclei = None if stain is None else _find_nuclei(stain)
    candidates = []
    filled = np.zeros(soma.shape, bool)
    for number, box in enumerate(ndimage.find_objects(regions), 1):
        region = _fill_holes(regions[box] == number)
        if region.sum() < MIN_SOMA_AREA:
            continue
        filled[box] |= region
        parts = _split_flat(region, None if nuclei is None else nuclei[box])
        for label in range(1, parts.max() + 1):
            part = parts == label
            candidate = _measure(part, soma[box], corner + [axis.start for axis in box], spacing)
            if nuclei is not None:
                candidate = candidate._replace(nucleated=bool(nuclei[box][part].mean() > MIN_NUCLEUS_SHARE))
            candidates.append(candidate)
    return candidates, filled


def find_stack_somata(voxels: Indices, soma: Array, spacing: Array, origin: Array) -> list[SomaCandidate]:
    """The soma candidates in one connected region of a stack: its `voxels` (n, 3) with their probabilities (n,).

    The grid's first voxel lies at `origin` (3,), and its voxels are `spacing` (3,) apart.
    """
    if len(voxels) < MIN_SOMA_AREA:
        return []
    corner = voxels.min(0) - 1
    probability = np.zeros(voxels.max(0) - corner + 2, np.float32)
    probability[tuple((voxels - corner).T)] = soma
    region = ndimage.binary_fill_holes(probability > 0)
    for plane in region:
        plane |= ndimage.binary_fill_holes(plane)
    depth = ndimage.distance_transform_edt(region, spacing)
    # Two somata touch where the region narrows, so their cores are apart.
    cores, count = ndimage.label(depth > (1 - MIN_WAIST_DEPTH) * depth.max(), np.ones((3, 3, 3)))
    labels = _grow_cores(region, depth, cores, count)
    parts = (labels == label for label in range(1, count + 1))
    return [_measure(part, probability, corner, spacing, origin) for part in parts if _area(part) >= MIN_SOMA_AREA]


def keep_large_somata(soma: Array) -> Array:
    """A flat map of probabilities, with all but its large and likely somata set to 0."""
    regions, count = ndimage.label(soma > MIN_SOMA_PROBABILITY)
    likely_area = np.bincount(regions[soma > (1 + MIN_SOMA_PROBABILITY) / 2], minlength=count + 1)
    return soma * (likely_area > np.pi * MIN_LARGE_RADIUS**2)[regions]


def _measure(
    part: Mask, probability: Array, corner: Indices, spacing: Array, origin: Array | float = 0.0
) -> SomaCandidate:
    """The candidate that fills `part`, a box that begins at the pixel `corner` of a grid that begins at `origin`."""
    centre = (np.argwhere(part).mean(0) + corner) * spacing + origin
    rim = (np.argwhere(part & ~ndimage.binary_erosion(part)) + corner) * spacing + origin
    radius = float(np.sqrt(_area(part) * spacing[-2:].prod() / np.pi))
    return SomaCandidate(centre, radius, rim, float(probability[part].mean()))


def _area(part: Mask) -> int:
    """In pixels. In a stack it is that of the view from above, in which a soma's outline is sharpest."""
    return int((part.any(0) if part.ndim == 3 else part).sum())


def _fill_holes(region: Mask) -> Mask:
    """`region` without its holes, also those that are open through a crack. A dark nucleus leaves such a hole."""
    crack = 1 + int(MAX_CRACK_WIDTH * np.sqrt(region.sum() / np.pi))
    widened = ndimage.distance_transform_edt(~np.pad(region, crack + 1)) <= crack
    closed = _depth(ndimage.binary_fill_holes(widened)) > crack + 0.5
    return region | closed[crack + 1 : -crack - 1, crack + 1 : -crack - 1]


def _find_nuclei(stain: NDArray) -> Mask:
    """The pixels of the nuclei. The threshold is half of Otsu's, since nuclei differ in brightness."""
    image = ndimage.gaussian_filter(clean_pixels(np.asarray(stain)), 1.5)
    noise = 1.48 * np.median(np.abs(image))
    return image > max(0.5 * threshold_otsu(image), MIN_NUCLEUS_BRIGHTNESS * noise)


def _split_flat(region: Mask, nuclei: Mask | None) -> Indices:
    """Labels from 1 for the cells in a `region`: one for each nucleus if there are several, or else for each lobe."""
    count = 0
    if nuclei is not None:
        cores, count = _find_cores(region & nuclei)
    if count < 2:
        cores, count = _find_cores(region)
    return _grow_cores(region, _depth(region), cores, count)


def _grow_cores(region: Mask, depth: Array, cores: Indices, count: int) -> Indices:
    """Labels from 1 that share `region` among its `count` `cores`, with borders where its `depth` is least."""
    return watershed(-depth, cores, mask=region) if count > 1 else region.astype(int)


def _depth(region: Mask) -> Array:
    """The distance (h, w) of each pixel from the outside of `region`."""
    return ndimage.distance_transform_edt(np.pad(region, 1))[1:-1, 1:-1]


def _find_cores(region: Mask) -> tuple[Indices, int]:
    """A label (h, w) on the deepest pixels of each lobe of `region`, and the number of lobes."""
    depth = _depth(region)
    peaks = h_maxima(depth, max(1.5, MIN_WAIST_DEPTH * depth.max())) & (depth > 0.5 * depth.max())
    # One lobe can have several equal peaks, which lie close together and are merged here.
    merged = ndimage.binary_dilation(peaks, iterations=max(1, int(depth.max() / 2)))
    return ndimage.label(merged & region)
