"""What the user is told about an image's look, and about an empty result."""

from collections.abc import Sequence

from lightning_tracker.errors import position
from lightning_tracker.formats.lazy import is_large
from lightning_tracker.geometry import Array, Mask
from lightning_tracker.tracing.preprocess.image import PolarityOption, PreprocessedImage

# Choices of what is worth a user's attention, made on the sets of docs/results.md and on images without fibres.
CLOSE = 0.5  # a look is a close call if another has over this share of its votes
SOME = 30.0  # the pixels of fibre below which the votes say nothing
UNSURE = 0.2  # the clarity below which the screen does not know what it sees
MUCH_HIDDEN = 0.6  # the share of an image that is seldom all artefact
FINE_TUNE = "label a few such images and run: lightning-tracker fit --config finetune --data.folder DIR"
NAMED = 3  # seeds that get a warning each


def notes_on_seeds(seeds: Array, found: Mask, broken: Sequence[int] = ()) -> list[str]:
    """Which `seeds` were not `found` on a fibre, and which legs between the others are `broken`. Many are summed up."""
    missed, met = seeds[~found, -2:], seeds[found, -2:]
    notes = [f"no fibre at the seed {position(seed)}" for seed in missed[:NAMED]]
    legs = [f"no way from the seed {position(met[leg])} to the seed {position(met[leg + 1])}" for leg in broken[:NAMED]]
    if len(missed) > NAMED:
        notes = [f"{notes[0]}, nor at {len(missed) - 1:,} more of the {len(seeds):,} seeds; the overlay shows all"]
    return notes + ([f"{legs[0]}, nor on {len(broken) - 1:,} more legs"] if len(broken) > NAMED else legs)


def notes_on(preprocessed: PreprocessedImage, polarity: PolarityOption) -> list[str]:
    """For a `preprocessed` that was screened with this `polarity`, and in which something was traced."""
    if preprocessed.labels is not None:
        how = "is too large to part them" if is_large(preprocessed.labels) else "each is a cell"
        return [f"its values are taken for labels, and {how}. If they are grey levels, pass --polarity bright"]
    if not (votes := preprocessed.votes) or votes.length < SOME:
        return []
    if votes.clarity < UNSURE:
        return [
            f"this is unlike the images that the models know: what was traced looks only vaguely like {preprocessed.polarity}"
            f" fibres. Check the overlay, --channel and --polarity, or {FINE_TUNE}"
        ]
    shares = votes.shares
    rival = next(look for look in shares if look != preprocessed.polarity)
    if polarity == "auto" and shares[rival] > CLOSE * shares[preprocessed.polarity]:
        probabilities = f"{shares[preprocessed.polarity]:.0%} of the evidence, against {shares[rival]:.0%} for {rival}"
        flat = " --project" * (rival == "unstained" and preprocessed.image.dims == 3)
        return [
            f"the fibres are taken to be {preprocessed.polarity}, on {probabilities}. If that is wrong, pass --polarity {rival}{flat}"
        ]
    return []


def why_empty(preprocessed: PreprocessedImage, seeded: bool) -> str:
    """What was seen in a `preprocessed` that gave no trace, and what to try."""
    votes = preprocessed.votes
    if preprocessed.hidden > MUCH_HIDDEN:
        return f"{preprocessed.hidden:.0%} of the image was taken for marks or padding; if it is not, pass --keep-artefacts"
    if not votes:
        return f"The image is a mask, with no long, thin shape {'there' if seeded else 'in it'}"
    if votes.length < SOME:
        return f"Nothing in it looks like a fibre of any polarity. Check --channel; if you see some, {FINE_TUNE}"
    look = next(iter(votes.shares))
    option = (
        f"--polarity {look}"
        if look != preprocessed.polarity
        else "a seed on one"
        if seeded
        else "a higher --sensitivity"
    )
    return f"About {votes.length:.0f} px look like {look} fibres. Try {option}; failing that, {FINE_TUNE}"
