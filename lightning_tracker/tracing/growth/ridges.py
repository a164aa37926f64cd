"""Proposing seeds without a click: a cheap ridge filter finds candidates, and the agent judges them."""

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from lightning_tracker.agent.views import lattice
from lightning_tracker.formats.lazy import Box
from lightning_tracker.geometry import Array
from lightning_tracker.tracing.predictor import Predictor, Starts

BLOCK = 7  # each resolution proposes at most one place in a square of this many of its pixels
ABOVE_NOISE = 3.0  # in deviations of the filter's response


def _blur(image: Tensor) -> Tensor:
    """(1, 2, 1) / 4 along y and x, with the edges repeated."""
    for axis in (-2, -1):
        padded = torch.cat([image.narrow(axis, 0, 1), image, image.narrow(axis, -1, 1)], axis)
        size = image.shape[axis]
        image = (padded.narrow(axis, 0, size) + padded.narrow(axis, 2, size)).add_(image, alpha=2).div_(4)
    return image


def _peaks(predictor: Predictor, level: int, region: Box) -> Array:
    """The places (n, dims) where a band-pass of one resolution is highest in its block and clear of the noise."""
    plane, first, shrink = predictor.pyramid.plane(level, region)
    if min(plane.shape[-2:]) < BLOCK:
        return np.empty((0, predictor.dims))
    fine = _blur(_blur(plane))
    band = fine - _blur(_blur(_blur(fine)))
    sample = band.flatten()[:: max(1, band.numel() // 50_000) | 1]
    # Fibres push the upper quantiles up, so the noise is read from the smallest responses.
    noise = float(sample.abs().quantile(0.25)) / 0.32
    sides = [min(BLOCK, size) for size in band.shape]
    height, index = functional.max_pool3d(band[None], sides, ceil_mode=True, return_indices=True)
    index = index[height > max(ABOVE_NOISE * noise, 1e-3 * float(height.max()), 1e-6)]
    pixels = torch.stack(torch.unravel_index(index, band.shape), 1)
    places = ((pixels + first + 0.5) * shrink - 0.5).cpu().double().numpy()
    low, high = np.array([[part.start, part.stop] for part in region]).T - 0.5
    return places[((places >= low) & (places < high)).all(1)] * predictor.pyramid.spacing[0].cpu().numpy()


def _ridge_directions(predictor: Predictor, points: Array, radius: Array) -> tuple[Array, Array]:
    """The direction (n, dims) of least curvature, and the curvature along it over the strongest (n,)."""
    stencil = lattice((3,) * predictor.dims, torch.device("cpu")).double().numpy()
    values = predictor.brightness(points, stencil, 1.5 * radius, 1.5 * radius)
    products = stencil[:, :, None] * stencil[:, None]
    weights = (products - products.mean(0)) / np.where(np.eye(predictor.dims), 1 / 9, 4 / 9)
    curvature, axes = np.linalg.eigh(np.tensordot(values, weights, 1))
    return axes[:, :, -1], curvature[:, -1] / np.minimum(curvature[:, 0], -1e-12)


def propose_seeds(predictor: Predictor, region: Box, threshold: float) -> Starts:
    """Places in `region` that the agent takes for fibres with a confidence above `threshold`."""
    found = [_peaks(predictor, level, region) for level in range(3)]
    points = np.vstack(found)
    radius = np.concatenate([np.full(len(places), 1.3 * 2.0**level) for level, places in enumerate(found)])
    headings, roundness = _ridge_directions(predictor, points, radius)
    starts = predictor.settle(Starts(points, headings, radius, np.zeros(len(points)))[roundness < 0.6], 1)
    starts = predictor.settle(starts[starts.confidence > 0.3 * threshold], 2)
    return starts[starts.confidence > threshold]
