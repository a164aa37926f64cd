"""The paper's Algorithm 1: dark lines found at each level of a Gaussian pyramid, and fused."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from lightning_tracker.geometry import Array, Mask


@dataclass(frozen=True)
class Fusion:
    """The paper's inputs. It gives no values; these were tuned, with the amendment, on sections 00–14 of ISBI 2012.

    Attributes:
        weights: of the pyramid's levels, finest first.
        sigma: of the Laplacian of Gaussian, in pixels of each level.
        response: above which a level marks a pixel, in deviations of that level's response.
        alpha: the value of a marked pixel.
        beta: the value of an unmarked one.
        threshold: the least sum that is a boundary.
    """

    weights: tuple[float, ...] = (0.3, 0.4, 0.3)
    sigma: float = 2.2
    response: float = 0.18
    alpha: float = 1.0
    beta: float = 0.0
    threshold: float = 0.65

    def sum_levels(self, section: Array) -> Array:
        """For each pixel (y, x) of `section`, the weighted sum of the levels that mark it."""
        total = np.zeros(section.shape, np.float32)
        level = section
        for depth, weight in enumerate(self.weights):
            laplacian = ndimage.gaussian_laplace(level, self.sigma)
            upsampled = ndimage.affine_transform(
                laplacian, [0.5**depth] * 2, output_shape=section.shape, order=1, mode="nearest"
            )
            marked = upsampled > self.response * laplacian.std()
            total += np.where(marked, self.alpha * weight, self.beta)
            level = ndimage.gaussian_filter(level, 1)[::2, ::2]
        return total

    def __call__(self, section: Array) -> Mask:
        """The boundary pixels (y, x) of `section`, whose membranes are dark."""
        return self.sum_levels(section) >= self.threshold
