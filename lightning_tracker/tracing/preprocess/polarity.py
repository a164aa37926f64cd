"""Whether fibres are bright, dark or unstained: every centreline that the screen sees votes, at several scales."""

from dataclasses import dataclass, field

import numpy as np
import torch
from scipy.spatial import KDTree
from skimage.morphology import skeletonize
from skimage.transform import rescale

from lightning_tracker.agent.pyramid import shrunk
from lightning_tracker.geometry import Array
from lightning_tracker.networks.artefacts import POLARITIES, ArtefactNetwork, Findings, Polarity

# Set by hand, on simulated scenes and the sets of docs/results.md. Lengths are in pixels of the level at hand.
LEVELS = 4  # resolutions, each half of the last
SMALLEST = 48  # the side below which an image is not halved again
GAIN = 1.5  # what a pixel of centreline counts for beside one at the level before; 2 would measure true length
RIDGE = 0.3  # the probability from which a centreline votes
SURE = 0.8  # and from which its vote counts fully; below, it falls with the fourth power
PRIOR = np.array([1, 1, 2])  # on each look's votes: in an unstained image, halos and dust vote for the other two
NEAR = 14.0  # how far around a seed the votes count most
ELSEWHERE = 6.0  # the length that the whole image counts for beside that
ENOUGH = 0.8  # the share of the best level's votes that a finer level needs to be stained instead
SPECK = 20.0  # a length that is too short to be clear
FAINTEST = 0.2  # the probability below which nothing is stained
FIBRE = 0.6  # the brightness of fibres in a virtual stain, beside somata of 1


def findings_in(screen: ArtefactNetwork, plane: Array) -> Findings[Array]:
    """The screen's probabilities for a cleaned `plane`."""
    image = torch.from_numpy(plane / (np.ptp(plane) or 1)).float().to(next(screen.parameters()).device)
    return Findings._make(layer[0].cpu().numpy() for layer in screen.mark(image[None]))


def halved(plane: Array, times: int) -> Array:
    """`plane` at a lower resolution, where pixel i lies at 2^times × (i + ½) − ½."""
    return shrunk(torch.from_numpy(np.require(plane, np.float32, ["C", "W"])), (times, times)).numpy()


def virtual_stain(screen: ArtefactNetwork, plane: Array) -> Array:
    """What an unstained specimen would look like if it were filled with a dye."""
    found = findings_in(screen, plane)
    # A large soma shows only by its rim, and is seen whole from further away.
    far = rescale(findings_in(screen, halved(plane, 1)).soma, 2, mode="edge")[: plane.shape[0], : plane.shape[1]]
    return np.maximum(FIBRE * (found.fibre - FAINTEST), np.maximum(found.soma, far) - FAINTEST).clip(min=0)


@dataclass
class PolarityVotes:
    """The length of centreline that speaks for each of `POLARITIES`, at each of `LEVELS`.

    Attributes:
        everywhere: (levels, looks), in all that was looked at.
        at_seeds: (levels, looks), near the seeds.
        marked: (levels,), the length that voted, however unsure it was.
    """

    everywhere: Array = field(default_factory=lambda: np.zeros((LEVELS, len(POLARITIES))))
    at_seeds: Array = field(default_factory=lambda: np.zeros((LEVELS, len(POLARITIES))))
    marked: Array = field(default_factory=lambda: np.zeros(LEVELS))

    def add(self, screen: ArtefactNetwork, plane: Array, found: Findings[Array], seeds: Array) -> None:
        """Count the votes in `plane`, in which the screen has `found` this, and which has these `seeds` (n, 2)."""
        for level in range(LEVELS):
            if level:
                if min(plane.shape) < 2 * SMALLEST:
                    break
                plane, seeds = halved(plane, 1), seeds / 2
                found = findings_in(screen, plane)
            ridge = skeletonize(found.centre > RIDGE)
            votes = GAIN**level * (found.centre[ridge] / SURE).clip(max=1) ** 4 * found.looks[:, ridge]
            self.everywhere[level] += votes.sum(1)
            self.marked[level] += GAIN**level * ridge.sum()
            if len(seeds):
                self.at_seeds[level] += votes @ (1 + (KDTree(seeds).query(np.argwhere(ridge))[0] / NEAR) ** 2) ** -2

    @property
    def length(self) -> float:
        """About how many pixels of fibre there are."""
        return float(self.everywhere.sum(1).max())

    @property
    def clarity(self) -> float:
        """The mean weight of a vote at the clearest level: near 1 on clean fibres, and low on mere texture."""
        return float((self.everywhere.sum(1) / (self.marked + SPECK * GAIN ** np.arange(LEVELS))).max())

    @property
    def shares(self) -> dict[Polarity, float]:
        """Of the votes, the greatest first. Without any, fibres are bright, as in most micrographs.

        The seeds choose between bright and dark only. The optics are the same all over an image.
        """
        votes = PRIOR * self.everywhere.sum(0) + np.array([1, 0, 0])
        near = self.at_seeds.sum(0)[:2] + ELSEWHERE * votes[:2] / votes[:2].sum()
        votes[:2] = votes[:2].sum() * near / near.sum()
        return {POLARITIES[index]: float(votes[index] / votes.sum()) for index in np.argsort(-votes)}

    @property
    def level(self) -> int:
        """The finest resolution at which unstained fibres show about as well as at any."""
        votes = self.everywhere[:, POLARITIES.index("unstained")]
        return int((votes >= ENOUGH * votes.max()).argmax())
