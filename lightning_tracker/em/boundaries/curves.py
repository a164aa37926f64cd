"""Open ends of a boundary, and the paper's Algorithm 2: the shape of the curve near each."""

import numpy as np
from scipy import ndimage

from lightning_tracker.geometry import Array, Indices, Mask, normalise

MOVES = np.array([(0, 1), (1, 0), (0, -1), (-1, 0), (1, 1), (1, -1), (-1, -1), (-1, 1)])


def find_open_ends(skeleton: Mask, length: int, min_length: int = 5) -> tuple[Indices, Mask]:
    """The tail (n, length, 2) of each open end of `skeleton`, and which of its pixels (n, length) are valid.

    A tail runs from its end back to a junction. Those of fewer than `min_length` pixels are left out.
    """
    padded = np.pad(skeleton, 1)
    degree = ndimage.convolve(padded.astype(np.uint8), np.ones((3, 3), np.uint8)) - 1
    here = np.argwhere(padded & (degree == 1))
    # A curve that ends at the image's edge has no gap: it just leaves the image.
    is_interior = ((here > 2) & (here < np.array(skeleton.shape) - 1)).all(1)
    here = here[is_interior]
    pixels = [here]
    moving = [np.ones(len(here), bool)]
    for _ in range(length - 1):
        neighbours = here[:, None] + MOVES
        onward = padded[neighbours[..., 0], neighbours[..., 1]]
        for earlier in pixels[-3:]:
            onward &= (neighbours != earlier[:, None]).any(-1)
        moving.append(moving[-1] & onward.any(1) & (degree[*here.T] <= 2))
        following = neighbours[np.arange(len(here)), onward.argmax(1)]
        here = np.where(moving[-1][:, None], following, here)
        pixels.append(here)
    tails = np.stack(pixels, 1) - 1
    valid = np.stack(moving, 1)
    kept = valid.sum(1) >= min_length
    return tails[kept], valid[kept]


def fit_polynomials(x: Array, y: Array, weight: Array, degree: int, decay: float = 0.0) -> Array:
    """θ (n, degree + 1) of y = Σ θₖ xᵏ for n curves of points (n, m), with x within ±1.

    This is the batch version of the paper's reinforced gradient descent: the reward for moving to a point is minus
    its squared distance from the fit, and θ follows the gradient until it no longer changes. `decay` pulls the
    coefficients above the first towards 0.
    """
    powers = np.arange(degree + 1)
    basis = x[..., None] ** powers
    share = weight / weight.sum(1, keepdims=True)
    hessian = np.einsum("nm,nmi,nmj->nij", share, basis, basis) + np.diag(decay * (powers > 1))
    moments = np.einsum("nm,nmi->ni", share * y, basis)
    rate = 1 / np.trace(hessian, axis1=1, axis2=2)[:, None]
    theta = np.zeros_like(moments)
    for _ in range(5000):
        change = rate * (moments - np.einsum("nij,nj->ni", hessian, theta))
        theta += change
        if np.abs(change).max(initial=0) < 1e-6:
            break
    return theta


def extrapolate(tails: Indices, valid: Mask, length: int) -> Array:
    """Where each curve of `find_open_ends` would go on: points (n, length + 1, 2) about 1 px apart, from its end."""
    offsets = (tails - tails[:, :1]).astype(float)
    ahead = normalise(-offsets[:, -1])
    aside = ahead[:, ::-1] * (1, -1)
    half_chord = np.maximum(np.linalg.norm(offsets[:, -1], axis=1, keepdims=True) / 2, 1)
    x = np.einsum("nmd,nd->nm", offsets, ahead) / half_chord
    y = np.einsum("nmd,nd->nm", offsets, aside) / half_chord
    # A short tail is mostly pixel steps, and its bend must not be trusted far.
    theta = fit_polynomials(x + 1, y, valid.astype(float), 2, decay=0.015)
    steps = np.arange(length + 1) / half_chord
    sideways = ((steps[..., None] + 1) ** np.arange(3) * theta[:, None]).sum(-1)
    sideways = sideways - sideways[:, :1]
    return half_chord[..., None] * (steps[..., None] * ahead[:, None] + sideways[..., None] * aside[:, None])
