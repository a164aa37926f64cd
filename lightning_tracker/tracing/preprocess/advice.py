"""The warnings about seeds, about how an image was preprocessed, and about an empty result."""

from collections.abc import Sequence

from lightning_tracker.errors import format_point
from lightning_tracker.formats.lazy import is_large
from lightning_tracker.geometry import Array, Mask
from lightning_tracker.tracing.preprocess.image import PolarityOption, PreprocessedImage

# These decide what is worth a warning. They were chosen on the sets of docs/results.md and on images without fibres.
CLOSE_VOTE_RATIO = 0.5  # the polarity is a close call if another has over this share of its votes
MIN_VOTING_LENGTH = 30.0  # with fewer pixels of fibre than this, the votes say nothing
MIN_CLARITY = 0.2  # below this `PolarityVotes.clarity`, the artefact network does not know what it sees
MAX_PAINTED_SHARE = 0.6  # more of an image than this is seldom artefact
MAX_NAMED_SEEDS = 3  # up to this many seeds get a warning each; more get one together
FINE_TUNE_ADVICE = "label a few such images and run: lightning-tracker fit --config finetune --data.folder DIR"


def warnings_on_seeds(seeds: Array, found: Mask, broken: Sequence[int] = ()) -> list[str]:
    """Warnings about `seeds` (n, dims) that were not `found` (n,) on a fibre, and about gaps in a path.

    `broken` counts among the seeds that were found, and names those from which no path leads to the next.
    """
    missed = seeds[~found, -2:]
    on_missed = [f"no fibre at the seed {format_point(seed)}" for seed in missed[:MAX_NAMED_SEEDS]]
    if len(missed) > MAX_NAMED_SEEDS:
        more = f"nor at {len(missed) - 1:,} more of the {len(seeds):,} seeds"
        on_missed = [f"{on_missed[0]}, {more}; the overlay shows all"]

    met = seeds[found, -2:]
    on_broken = [
        f"no path from the seed {format_point(met[leg])} to the seed {format_point(met[leg + 1])}"
        for leg in broken[:MAX_NAMED_SEEDS]
    ]
    if len(broken) > MAX_NAMED_SEEDS:
        on_broken = [f"{on_broken[0]}, nor on {len(broken) - 1:,} more legs"]
    return on_missed + on_broken


def warnings_on_image(preprocessed: PreprocessedImage, polarity: PolarityOption) -> list[str]:
    """Warnings about how an image, in which something was traced, was understood. `polarity` is the user's option."""
    notes = _warnings_on_contrast(preprocessed, polarity)
    if preprocessed.slice_shifts is not None:
        notes.append(
            f"its slices have moved against each other by up to {abs(preprocessed.slice_shifts).max()} px, and were"
            " moved back: the trace lies at their mean position. To trace them as they are, pass --keep-artefacts"
        )
    return notes


def _warnings_on_contrast(preprocessed: PreprocessedImage, polarity: PolarityOption) -> list[str]:
    if preprocessed.labels is not None:
        how = "is too large to part them" if is_large(preprocessed.labels) else "each is a cell"
        return [f"its values are taken for labels, and {how}. If they are grey levels, pass --polarity bright"]
    votes = preprocessed.votes
    if not votes or votes.length < MIN_VOTING_LENGTH:
        return []
    taken = preprocessed.polarity
    if votes.clarity < MIN_CLARITY:
        return [
            f"this is unlike the images that the models know: what was traced looks only vaguely like {taken}"
            f" fibres. Check the overlay, --channel and --polarity, or {FINE_TUNE_ADVICE}"
        ]
    shares = votes.shares
    rival = next(other for other in shares if other != taken)
    if polarity == "auto" and shares[rival] > CLOSE_VOTE_RATIO * shares[taken]:
        evidence = f"{shares[taken]:.0%} of the evidence, against {shares[rival]:.0%} for {rival}"
        flags = f"--polarity {rival}"
        if rival == "unstained" and preprocessed.image.dims == 3:
            flags += " --project"
        return [f"the fibres are taken to be {taken}, on {evidence}. If that is wrong, pass {flags}"]
    return []


def explain_empty_result(preprocessed: PreprocessedImage, seeded: bool) -> str:
    """What was seen in an image that gave no trace, and what to try."""
    votes = preprocessed.votes
    if preprocessed.painted_share > MAX_PAINTED_SHARE:
        share = preprocessed.painted_share
        return f"{share:.0%} of the image was taken for marks or padding; if it is not, pass --keep-artefacts"
    if not votes:
        return f"The image is a mask, with no long, thin shape {'there' if seeded else 'in it'}"
    if votes.length < MIN_VOTING_LENGTH:
        return f"Nothing in it looks like a fibre of any polarity. Check --channel; if you see some, {FINE_TUNE_ADVICE}"
    if votes.winner != preprocessed.polarity:
        remedy = f"--polarity {votes.winner}"
    elif seeded:
        remedy = "a seed on one"
    else:
        remedy = "a higher --sensitivity"
    return (
        f"About {votes.length:.0f} px look like {votes.winner} fibres. Try {remedy}; failing that, {FINE_TUNE_ADVICE}"
    )
