"""Open ends of a boundary, and Algorithm 2: the shape of the curve near each."""

import numpy as np
from scipy import ndimage

from lightning_tracker.geometry import Array, Indices, Mask, unit

MOVES = np.array([(0, 1), (1, 0), (0, -1), (-1, 0), (1, 1), (1, -1), (-1, -1), (-1, 1)])


def open_ends(skeleton: Mask, length: int, shortest: int = 5) -> tuple[Indices, Mask]:
    """The pixels (n, length, 2) from each open end of `skeleton` back to a junction, and which (n, length) exist."""
    free = np.pad(skeleton, 1)
    degree = ndimage.convolve(free.astype(np.uint8), np.ones((3, 3), np.uint8)) - 1
    here = np.argwhere(free & (degree == 1))
    here = here[((here > 2) & (here < np.array(skeleton.shape) - 1)).all(1)]  # at the edge a curve just leaves
    tails, real = [here], [np.ones(len(here), bool)]
    for _ in range(length - 1):
        around = here[:, None] + MOVES
        onward = free[around[..., 0], around[..., 1]]
        for earlier in tails[-3:]:
            onward &= (around != earlier[:, None]).any(-1)
        real.append(real[-1] & onward.any(1) & (degree[tuple(here.T)] <= 2))
        here = np.where(real[-1][:, None], around[np.arange(len(here)), onward.argmax(1)], here)
        tails.append(here)
    tail, exists = np.stack(tails, 1) - 1, np.stack(real, 1)
    kept = exists.sum(1) >= shortest
    return tail[kept], exists[kept]


def fit_polynomials(x: Array, y: Array, weight: Array, degree: int, decay: float = 0.0) -> Array:
    """θ (n, degree + 1) of y = Σ θₖ xᵏ for n curves of points (n, m), with x within ±1.

    This is the batch version of the paper's reinforced gradient descent: the reward for moving to a point is minus
    its squared distance from the fit, and θ follows the gradient until it no longer changes. `decay` pulls the
    coefficients above the first towards 0.
    """
    basis = x[..., None] ** np.arange(degree + 1)
    share = weight / weight.sum(1, keepdims=True)
    curvature = np.einsum("nm,nmi,nmj->nij", share, basis, basis) + np.diag(decay * (np.arange(degree + 1) > 1))
    pull = np.einsum("nm,nmi->ni", share * y, basis)
    theta, rate = np.zeros_like(pull), 1 / np.trace(curvature, axis1=1, axis2=2)[:, None]
    for _ in range(5000):
        change = rate * (pull - np.einsum("nij,nj->ni", curvature, theta))
        theta += change
        if np.abs(change).max(initial=0) < 1e-6:
            break
    return theta


def continuations(tail: Indices, exists: Mask, length: int) -> Array:
    """Where each curve would go on: points (n, length + 1, 2) about 1 px apart, measured from its end."""
    offsets = (tail - tail[:, :1]).astype(float)
    ahead = unit(-offsets[:, -1])
    aside = ahead[:, ::-1] * (1, -1)
    half = np.maximum(np.linalg.norm(offsets[:, -1], axis=1, keepdims=True) / 2, 1)
    x, y = (np.einsum("nmd,nd->nm", offsets, axis) / half for axis in (ahead, aside))
    # A short tail is mostly pixel steps, and its bend must not be trusted far.
    theta = fit_polynomials(x + 1, y, exists.astype(float), 2, decay=0.015)
    steps = np.arange(length + 1) / half
    sideways = ((steps[..., None] + 1) ** np.arange(3) * theta[:, None]).sum(-1)
    return half[..., None] * (
        steps[..., None] * ahead[:, None] + (sideways - sideways[:, :1])[..., None] * aside[:, None]
    )
