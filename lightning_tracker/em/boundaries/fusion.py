"""Algorithm 1: dark lines found at each level of a Gaussian pyramid, and fused."""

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

    def account(self, section: Array) -> Array:
        """The sum over the levels for each pixel."""
        total, level = np.zeros(section.shape, np.float32), section
        for depth, weight in enumerate(self.weights):
            curvature = ndimage.gaussian_laplace(level, self.sigma)
            full = ndimage.affine_transform(
                curvature, [0.5**depth] * 2, output_shape=section.shape, order=1, mode="nearest"
            )
            total += np.where(full > self.response * curvature.std(), self.alpha * weight, self.beta)
            level = ndimage.gaussian_filter(level, 1)[::2, ::2]
        return total

    def __call__(self, section: Array) -> Mask:
        """The boundary pixels."""
        return self.account(section) >= self.threshold
