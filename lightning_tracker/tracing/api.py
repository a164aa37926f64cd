"""`lightning_tracker.trace`: the one call that users need."""

import math
import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any, get_args

import numpy as np
import torch
from numpy.typing import ArrayLike

from lightning_tracker._moved import old_keywords
from lightning_tracker.agent import Agent
from lightning_tracker.errors import InputError, TracingWarning
from lightning_tracker.formats.lazy import is_large
from lightning_tracker.geometry import Array
from lightning_tracker.image import Image
from lightning_tracker.io.regions import Region
from lightning_tracker.networks.artefacts import ArtefactNetwork
from lightning_tracker.traces import Trace
from lightning_tracker.tracing.blocks.source import Sharing, open_blocks
from lightning_tracker.tracing.context import AUTO_LIMIT, TracingContext, agent_for
from lightning_tracker.tracing.pipeline import Answer, Pipeline
from lightning_tracker.tracing.preparation import check_seeds, make_predictor
from lightning_tracker.tracing.preprocess.advice import explain_empty_result, warnings_on_image, warnings_on_seeds
from lightning_tracker.tracing.preprocess.image import PolarityOption, PreprocessedImage, Preprocessing
from lightning_tracker.tracing.preprocess.labels import trace_labels
from lightning_tracker.tracing.solve.doubts import warnings_on_trace
from lightning_tracker.tracing.solve.modes import Mode, Question
from lightning_tracker.tracing.source import ImageSource

__all__ = ["AUTO_LIMIT", "Mode", "Polarity", "check_options", "choose_agent", "is_dark", "trace"]

# Names of release 0.2.
Polarity = PolarityOption
choose_agent = agent_for

MAX_SEEDS = 1_000_000
MAX_PATH_SEEDS = 10_000


@old_keywords(screen="artefact_model")
def trace(
    image: str | Path | Image | ArrayLike,
    seeds: ArrayLike | None = None,
    *,
    mode: Mode | None = None,
    model: str | Path | Agent | None = None,
    project: bool = False,
    polarity: PolarityOption = "auto",
    sensitivity: float = 0.5,
    nuclei: str | Path | Image | ArrayLike | None = None,
    prune: float = 0.0,
    keep_artefacts: bool = False,
    artefact_model: str | Path | ArtefactNetwork | None = None,
    region: str | Path | Region | ArrayLike | None = None,
    device: str | torch.device | None = None,
) -> Trace:
    """Trace the fibres in an image.

    Args:
        image: a file, an `Image`, or an array with the axes `(z,) y, x` and perhaps a last one for RGB(A).
        seeds: (n, dims), `(z,) y, x` in pixels, as in NumPy. They may be a few pixels off. In a stack, a seed
            without z is put at the brightest depth.
        mode: `follow` traces the one fibre through each seed, both ways; `tree`, the default with seeds, adds
            its branches; `auto`, the default without, finds every cell and loose fibre; `path` leads from each seed
            to the next.
        model: the name of a bundled model, a model file, a checkpoint from `fit`, or an agent; by default
            `axon`. On a stack, `axon` and `vessel` stand for `axon3d` and `vessel3d`.
        project: trace a stack's projection.
        polarity: whether the fibres are `bright` or `dark` against their background, or `unstained`, as in phase
            contrast, DIC and the brightfield of living cells.
        sensitivity: from 0 to 1; higher finds more and fainter fibres, and more false ones.
        nuclei: a nuclear stain of the same flat field. It parts touching somata, rules out those without a nucleus,
            and in `auto` shows which cells have no fibre.
        prune: drop side branches that are shorter than this, in the trace's unit.
        keep_artefacts: do not paint over what looks like a scale bar, text, a seam or padding, and do not align
            slices that have moved.
        artefact_model: a file from `train artefacts`, in place of the bundled network that finds those and
            the polarity.
        region: a mask, which is 0 outside, or a file with one or with ImageJ's ROIs. Only what lies inside is traced.
        device: where the networks run, such as `cuda`; by default where the model is. Only the processor is tested.

    Raises:
        InputError: for anything unusable among the arguments.

    Warns:
        TracingWarning: for a seed that is not on a fibre, an image without any, and a polarity or a result that is
            in doubt.
    """
    mode = mode or ("auto" if seeds is None else "tree")
    check_options(mode, seeds is not None, polarity, sensitivity, prune)
    context = TracingContext(image, model, project, polarity, nuclei, keep_artefacts, artefact_model, region, device)
    return trace_context(context, seeds, mode, sensitivity, prune, Sharing())


def trace_context(
    context: TracingContext, seeds: ArrayLike | None, mode: Mode, sensitivity: float, prune: float, sharing: Sharing
) -> Trace:
    """The work of `trace`, with options that have been checked. `sharing` is for a large image in the mode auto."""
    points = context.checked(seeds)
    name = context.image.name
    if mode == "path" and len(points) < 2:
        raise InputError(f"{name}: the mode path needs at least two seeds, its start and its end.")
    most = MAX_PATH_SEEDS if mode == "path" else MAX_SEEDS
    if len(points) > most:
        raise InputError(f"{name}: {len(points):,} seeds are more than the {most:,} that the mode {mode} takes.")
    with torch.inference_mode():
        context.preprocess(points)
        points = context.with_depth(points)
        answer = _answer(context, Question(mode, context.inward(points), sensitivity), sharing)
    result = context.result(answer.trace, points, mode, sensitivity, prune=float(prune))
    for note in _notes(answer._replace(trace=result), context.preprocessed, mode, context.preprocessing.polarity):
        warnings.warn(f"{name}: {note}.", TracingWarning, stacklevel=4)
    return result.pruned(prune) if prune else result


def _notes(answer: Answer, preprocessed: PreprocessedImage, mode: Mode, polarity: PolarityOption) -> list[str]:
    """What the user should be told about an `answer`."""
    result, found, broken, fibrous = answer
    notes = warnings_on_seeds(result.seeds, found, broken)
    if len(result):
        return notes + warnings_on_trace(result, fibrous) + warnings_on_image(preprocessed, polarity)
    notes = notes or ["no fibre found, so the result is empty"]
    return [*notes[:-1], f"{notes[-1]}. {explain_empty_result(preprocessed, mode != 'auto')}"]


def _answer(context: TracingContext, question: Question, sharing: Sharing) -> Answer:
    """Run the pipeline on the preprocessed image: in blocks, label by label, or whole. All is in its pixel widths."""
    if question.mode == "auto" and context.is_large:
        with open_blocks(context, sharing) as blocks:
            return Pipeline(blocks, context.linker, context.settings).trace(question)
    image = context.preprocessed.image
    labels = context.preprocessed.labels

    def trace_pixels(data: Any, seeds: Array, nuclei: Image | None = None) -> Answer:
        predictor = make_predictor(context.agent, replace(image, data=data))
        source = ImageSource(predictor, context.survey, seeded=question.mode != "auto", nuclei=nuclei)
        return Pipeline(source, context.linker, context.settings).trace(question._replace(seeds=seeds))

    if labels is not None and not is_large(labels) and question.mode != "path":
        return trace_labels(np.asarray(labels), np.array(image.aspect), question.seeds, trace_pixels)
    return trace_pixels(image.data, question.seeds, context.stain)


def is_dark(image: Image, seeds: Array, polarity: PolarityOption) -> bool:
    """Whether `trace` would take the fibres to be dark."""
    if polarity != "auto":
        return polarity == "dark"
    return Preprocessing()(image, check_seeds(seeds, image) if len(seeds) else None).polarity == "dark"


def check_options(mode: str | None, has_seeds: bool, polarity: str, sensitivity: float, prune: float = 0.0) -> None:
    """Refuse options that no image could make sense of."""
    for name, value, choices in (("mode", mode or "auto", Mode), ("polarity", polarity, PolarityOption)):
        if value not in get_args(choices):
            raise InputError(f"The {name} must be one of {', '.join(get_args(choices))}, not {value!r}.")
    if mode == "auto" and has_seeds:
        raise InputError("The mode auto finds its own seeds. Leave yours out, or use the mode tree.")
    if mode in ("follow", "tree", "path") and not has_seeds:
        raise InputError(f"The mode {mode} needs a seed. Give --seed X,Y or --seeds FILE, or use the mode auto.")
    if not 0 <= sensitivity <= 1:
        raise InputError(f"The sensitivity must lie between 0 and 1, not {sensitivity}.")
    if not 0 <= prune < math.inf:
        raise InputError(f"The length to prune must be 0 or more, not {prune}.")
