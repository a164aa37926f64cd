"""From the survey's map of somata, and perhaps a nuclear stain, to separate soma candidates."""

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage
from skimage.filters import threshold_otsu
from skimage.morphology import h_maxima
from skimage.segmentation import watershed

from lightning_tracker.geometry import Array, Indices, Mask
from lightning_tracker.io.cleaning import cleaned
from lightning_tracker.tracing.graph import SomaCandidate

# Set by hand, on simulated scenes and the sets of docs/results.md.
LIKELY = 0.45  # the probability from which a pixel is in a candidate; the linker judges it later
SMALLEST = 24  # pixels
LARGE = 25.0  # the radius, in pixels, from which a soma is better seen at half the resolution
WAIST = 0.25  # two soma candidates touch where the outline narrows by this share of their radius
CRACK = 0.15  # a crack in a soma candidate is up to this share of its radius wide
NUCLEATED = 0.08  # the share of a soma candidate that its nucleus fills at least
ABOVE_NOISE = 4  # in deviations: how bright a nucleus is at least


def find_somata(
    soma: Array, corner: Indices, spacing: Array, stain: NDArray | None
) -> tuple[list[SomaCandidate], Mask]:
    """The soma candidates in a map of probabilities whose first pixel is the image's `corner`, and the pixels that they fill."""
    regions, _ = ndimage.label(soma > LIKELY)
    nuclei = None if stain is None else _nuclei(stain)
    soma_candidates, filled = [], np.zeros(soma.shape, bool)
    for number, box in enumerate(ndimage.find_objects(regions), 1):
        region = _whole(regions[box] == number)
        if region.sum() < SMALLEST:
            continue
        filled[box] |= region
        parts, origin = _split(region, None if nuclei is None else nuclei[box]), corner + [part.start for part in box]
        for part in (parts == label for label in range(1, parts.max() + 1)):
            centre, rim = np.argwhere(part).mean(0), np.argwhere(part & ~ndimage.binary_erosion(part))
            radius = float(np.sqrt(part.sum() * spacing.prod() / np.pi))
            nucleated = None if nuclei is None else bool(nuclei[box][part].mean() > NUCLEATED)
            support = float(soma[box][part].mean())
            soma_candidates.append(
                SomaCandidate((centre + origin) * spacing, radius, (rim + origin) * spacing, support, nucleated)
            )
    return soma_candidates, filled


def find_solid_somata(voxels: Indices, soma: Array, spacing: Array, origin: Array) -> list[SomaCandidate]:
    """The soma candidates in one connected region of a stack: its `voxels` (n, 3) and their probabilities.

    The grid's first voxel lies at `origin`. The radius is that of the outline from above, which is the sharpest.
    """
    if len(voxels) < SMALLEST:
        return []
    corner = voxels.min(0) - 1
    support = np.zeros(voxels.max(0) - corner + 2, np.float32)
    support[tuple((voxels - corner).T)] = soma
    region, soma_candidates = ndimage.binary_fill_holes(support > 0), []
    for plane in region:
        plane |= ndimage.binary_fill_holes(plane)
    depth = ndimage.distance_transform_edt(region, spacing)
    # Two somata touch where the region narrows, so their cores are apart.
    cores, count = ndimage.label(depth > (1 - WAIST) * depth.max(), np.ones((3, 3, 3)))
    parts = watershed(-depth, cores, mask=region) if count > 1 else region.astype(int)
    for part in (parts == label for label in range(1, count + 1)):
        if (area := part.any(0).sum()) >= SMALLEST:
            centre, rim = np.argwhere(part).mean(0), np.argwhere(part & ~ndimage.binary_erosion(part))
            radius = float(np.sqrt(area * spacing[1:].prod() / np.pi))
            centre, rim = ((place + corner) * spacing + origin for place in (centre, rim))
            soma_candidates.append(SomaCandidate(centre, radius, rim, float(support[part].mean())))
    return soma_candidates


def only_large(soma: Array) -> Array:
    """A map of probabilities, with all but its large and likely somata set to 0."""
    regions, count = ndimage.label(soma > LIKELY)
    sure = np.bincount(regions[soma > (1 + LIKELY) / 2], minlength=count + 1)
    return soma * (sure > np.pi * LARGE**2)[regions]


def _whole(region: Mask) -> Mask:
    """`region` without its holes, also those that are open through a crack: a dark nucleus leaves one."""
    crack = 1 + int(CRACK * np.sqrt(region.sum() / np.pi))
    wider = ndimage.binary_fill_holes(ndimage.distance_transform_edt(~np.pad(region, crack + 1)) <= crack)
    return region | (_depth(wider) > crack + 0.5)[crack + 1 : -crack - 1, crack + 1 : -crack - 1]


def _nuclei(stain: NDArray) -> Mask:
    """Half of Otsu's threshold over the background, since nuclei differ in brightness."""
    image = ndimage.gaussian_filter(cleaned(np.asarray(stain)), 1.5)
    noise = 1.48 * np.median(np.abs(image))
    return image > max(0.5 * threshold_otsu(image), ABOVE_NOISE * noise)


def _split(region: Mask, nuclei: Mask | None) -> Indices:
    """Labels from 1 for the cells in a `region`: one for each nucleus if there are several, or else for each lobe."""
    markers, count = _cores(region & nuclei) if nuclei is not None else (region, 0)
    if count < 2:
        markers, count = _cores(region)
    return watershed(-_depth(region), markers, mask=region) if count > 1 else region.astype(int)


def _depth(region: Mask) -> Array:
    return ndimage.distance_transform_edt(np.pad(region, 1))[1:-1, 1:-1]


def _cores(region: Mask) -> tuple[Indices, int]:
    depth = _depth(region)
    peaks = h_maxima(depth, max(1.5, WAIST * depth.max())) & (depth > 0.5 * depth.max())
    # Equal peaks of one lobe lie close together.
    return ndimage.label(ndimage.binary_dilation(peaks, iterations=max(1, int(depth.max() / 2))) & region)
