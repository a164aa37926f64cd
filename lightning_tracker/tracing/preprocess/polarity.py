"""Whether fibres are bright, dark or unstained: each centreline that the artefact network sees votes, at all scales."""

from dataclasses import dataclass, field

import numpy as np
import torch
from scipy.spatial import KDTree
from skimage.morphology import skeletonize
from skimage.transform import rescale

from lightning_tracker.agent.pyramid import downsample
from lightning_tracker.geometry import Array
from lightning_tracker.networks.artefacts import POLARITIES, ArtefactNetwork, Findings, Polarity

# Set by hand, on simulated scenes and the sets of docs/results.md. Lengths are in pixels of the level at hand.
LEVEL_COUNT = 4  # the votes are taken at so many resolutions, each half of the last
MIN_LEVEL_SIDE = 48  # an image is not halved to a shorter side than this
LEVEL_WEIGHT = 1.5  # a pixel of centreline counts so much more than one a level finer; 2 would measure true length
MIN_VOTE_PROBABILITY = 0.3  # a centreline votes from this probability on
FULL_VOTE_PROBABILITY = 0.8  # a vote counts fully from this probability on, and falls with the fourth power below it
POLARITY_WEIGHTS = np.array([1, 1, 2])  # unstained counts double, as its halos and dust vote for bright and dark
SEED_RADIUS = 14.0  # the votes within this distance of a seed count most
WHOLE_IMAGE_LENGTH = 6.0  # beside the votes near the seeds, those of the whole image count as this length
MIN_LEVEL_SHARE = 0.8  # a finer level is stained in place of the best one if it has this share of its votes
MIN_CLEAR_LENGTH = 20.0  # a shorter centreline is too little for a clear vote
MIN_STAIN_PROBABILITY = 0.2  # a virtual stain leaves all below this probability black
STAINED_FIBRE_BRIGHTNESS = 0.6  # in a virtual stain, where somata have the brightness 1


def predict_findings(network: ArtefactNetwork, plane: Array) -> Findings[Array]:
    """The network's maps of probabilities for a cleaned `plane` (h, w)."""
    device = next(network.parameters()).device
    image = torch.from_numpy(plane / (np.ptp(plane) or 1)).float().to(device)
    return Findings._make(layer[0].cpu().numpy() for layer in network.mark(image[None]))


def halve(plane: Array, times: int) -> Array:
    """`plane` at a lower resolution, where pixel i lies at 2^times × (i + ½) − ½."""
    return downsample(torch.from_numpy(np.require(plane, np.float32, ["C", "W"])), (times, times)).numpy()


def stain_virtually(network: ArtefactNetwork, plane: Array) -> Array:
    """What the unstained cells in `plane` (h, w) would look like if they were filled with a dye."""
    findings = predict_findings(network, plane)
    # A large soma shows only by its rim, and the network sees it whole only at half the resolution.
    coarse_soma = predict_findings(network, halve(plane, 1)).soma
    large_soma = rescale(coarse_soma, 2, mode="edge")[: plane.shape[0], : plane.shape[1]]
    fibres = STAINED_FIBRE_BRIGHTNESS * (findings.fibre - MIN_STAIN_PROBABILITY)
    somata = np.maximum(findings.soma, large_soma) - MIN_STAIN_PROBABILITY
    return np.maximum(fibres, somata).clip(min=0)


@dataclass
class PolarityVotes:
    """The length of centreline, in pixels, that speaks for each of `POLARITIES` at each resolution.

    Attributes:
        everywhere: (levels, polarities), in all that was examined.
        at_seeds: (levels, polarities), near the seeds.
        voting_length: (levels,), the length that voted, however unsure it was.
    """

    everywhere: Array = field(default_factory=lambda: np.zeros((LEVEL_COUNT, len(POLARITIES))))
    at_seeds: Array = field(default_factory=lambda: np.zeros((LEVEL_COUNT, len(POLARITIES))))
    voting_length: Array = field(default_factory=lambda: np.zeros(LEVEL_COUNT))

    def add(self, network: ArtefactNetwork, plane: Array, findings: Findings[Array], seeds: Array) -> None:
        """Count the votes in `plane`, with its `seeds` (n, 2). `findings` are the network's at full resolution."""
        self._count(0, findings, seeds)
        for level in range(1, LEVEL_COUNT):
            if min(plane.shape) < 2 * MIN_LEVEL_SIDE:
                break
            plane = halve(plane, 1)
            seeds = seeds / 2
            self._count(level, predict_findings(network, plane), seeds)

    def _count(self, level: int, findings: Findings[Array], seeds: Array) -> None:
        ridge = skeletonize(findings.centre > MIN_VOTE_PROBABILITY)
        certainty = (findings.centre[ridge] / FULL_VOTE_PROBABILITY).clip(max=1) ** 4
        votes = LEVEL_WEIGHT**level * certainty * findings.polarity[:, ridge]
        self.everywhere[level] += votes.sum(1)
        self.voting_length[level] += LEVEL_WEIGHT**level * ridge.sum()
        if len(seeds):
            distance, _ = KDTree(seeds).query(np.argwhere(ridge))
            self.at_seeds[level] += votes @ (1 + (distance / SEED_RADIUS) ** 2) ** -2

    @property
    def length(self) -> float:
        """About how many pixels of fibre there are."""
        return float(self.everywhere.sum(1).max())

    @property
    def clarity(self) -> float:
        """The mean weight of a vote at the clearest level: near 1 on clean fibres, and low on mere texture."""
        padding = MIN_CLEAR_LENGTH * LEVEL_WEIGHT ** np.arange(LEVEL_COUNT)
        return float((self.everywhere.sum(1) / (self.voting_length + padding)).max())

    @property
    def shares(self) -> dict[Polarity, float]:
        """Each polarity's share of the votes, the greatest first. Without votes, fibres are bright, as most are.

        The seeds decide only between bright and dark, since the optics are the same all over an image.
        """
        votes = POLARITY_WEIGHTS * self.everywhere.sum(0) + np.array([1, 0, 0])
        near = self.at_seeds.sum(0)[:2] + WHOLE_IMAGE_LENGTH * votes[:2] / votes[:2].sum()
        votes[:2] = votes[:2].sum() * near / near.sum()
        return {POLARITIES[index]: float(votes[index] / votes.sum()) for index in np.argsort(-votes)}

    @property
    def winner(self) -> Polarity:
        """The polarity with the greatest share."""
        return next(iter(self.shares))

    @property
    def unstained_level(self) -> int:
        """The finest resolution at which unstained fibres show about as well as at any."""
        votes = self.everywhere[:, POLARITIES.index("unstained")]
        return int((votes >= MIN_LEVEL_SHARE * votes.max()).argmax())
