"""`lightning_tracker.trace`: the one call that users need."""

import math
import warnings
from dataclasses import replace
from pathlib import Path
from typing import Literal, get_args

import numpy as np
import torch
from numpy.typing import ArrayLike

from lightning_tracker.agent import Agent
from lightning_tracker.errors import InputError, TracingWarning
from lightning_tracker.geometry import Array
from lightning_tracker.image import Image
from lightning_tracker.io.images import as_image
from lightning_tracker.io.models import bundled_agent, load_agent
from lightning_tracker.traces import Trace
from lightning_tracker.tracing.choose.doubts import concerns
from lightning_tracker.tracing.growth.modes import grow
from lightning_tracker.tracing.pipeline import Mode, survey_and_choose
from lightning_tracker.tracing.polarity import looks_dark
from lightning_tracker.tracing.preparation import at_brightest_depth, checked_seeds, predictor_on, with_slice_distance

AUTO_LIMIT = 1_000_000_000  # pixels
Polarity = Literal["auto", "bright", "dark"]


def trace(
    image: str | Path | Image | ArrayLike,
    seeds: ArrayLike | None = None,
    *,
    mode: Mode | None = None,
    model: str | Path | Agent | None = None,
    project: bool = False,
    polarity: Polarity = "auto",
    sensitivity: float = 0.5,
    nuclei: str | Path | Image | ArrayLike | None = None,
    prune: float = 0.0,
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
            `axon`, or `axon3d` for a stack.
        project: trace a stack's projection.
        polarity: whether the fibres are `bright` or `dark` against their background.
        sensitivity: from 0 to 1; higher finds more and fainter fibres, and more false ones.
        nuclei: a nuclear stain of the same flat field. It parts touching somata, and rules out bodies without one.
        prune: drop side branches that are shorter than this, in the trace's unit.

    Raises:
        InputError: for anything unusable among the arguments.

    Warns:
        TracingWarning: for a seed that is not on a fibre, an image without any, and a result that is in doubt.
    """
    mode = mode or ("auto" if seeds is None else "tree")
    check_options(mode, seeds is not None, polarity, sensitivity, prune)
    image = as_image(image)
    if mode == "auto" and (size := math.prod(image.data.shape[-2 if project else 0 :])) > AUTO_LIMIT:
        raise InputError(
            f"{image.name} has {size:,} pixels, and the mode auto takes at most {AUTO_LIMIT:,}. Give seeds, or crop it."
        )
    points = np.empty((0, image.dims)) if seeds is None else checked_seeds(seeds, image)
    if mode == "path" and len(points) < 2:
        raise InputError(f"{image.name}: the mode path needs at least two seeds, its start and its end.")
    stain = None if nuclei is None else _checked_stain(as_image(nuclei), image, project)
    dark = is_dark(image, points, polarity)
    given = image = image.projected(dark) if project else image
    agent = choose_agent(model, image.dims)
    if agent.dims < image.dims:
        raise InputError(f"{image.name} is a stack, and this model traces flat images. Pass --project, or use axon3d.")
    if agent.dims > image.dims:
        raise InputError(f"{image.name} is flat{' once projected' * project}, and this model traces stacks.")
    image = with_slice_distance(image)
    points = at_brightest_depth(points[:, -image.dims :], image, dark)
    with torch.inference_mode():
        predictor = predictor_on(agent, image, dark, points[0] if len(points) else None)
        places = points * image.aspect
        if image.dims == 3:
            result, found, broken = grow(predictor, places, mode, sensitivity)
        else:
            survey, linker = agent.survey or bundled_agent(2).survey, agent.linker or bundled_agent(2).linker
            assert survey and linker
            result, found, broken = survey_and_choose(predictor, survey, linker, places, mode, sensitivity, stain)
    names = np.array([f"x = {x:g}, y = {y:g}" for *_, y, x in points], str)
    notes = [f"no fibre at the seed {name}" for name in names[~found]]
    notes += [f"no way from the seed {names[found][leg]} to the seed {names[found][leg + 1]}" for leg in broken]
    notes += concerns(result, mode == "tree")
    for note in notes if len(result) or notes else ["no fibre found, so the result is empty"]:
        warnings.warn(f"{image.name}: {note}.", TracingWarning, stacklevel=2)
    result.doubts = [replace(doubt, point=doubt.point / image.aspect) for doubt in result.doubts]
    result = replace(result, points=result.points / image.aspect, seeds=points, spacing=given.spacing, unit=image.unit)
    return result.pruned(prune) if prune else result


def _checked_stain(stain: Image, image: Image, project: bool) -> Image:
    if image.dims == 3 and not project:
        raise InputError(f"{image.name} is a stack, and nuclei help only in flat images. Pass --project as well.")
    if stain.data.shape[-2:] != image.data.shape[-2:]:
        raise InputError(f"{image.name} has the shape {image.data.shape}, but its nuclei have {stain.data.shape}.")
    return stain.projected()


def is_dark(image: Image, seeds: Array, polarity: Polarity) -> bool:
    """Whether the fibres are taken to be dark. A large image is judged around the first of `seeds`."""
    return looks_dark(image.around(seeds[0] if len(seeds) else None)) if polarity == "auto" else polarity == "dark"


def check_options(mode: str | None, has_seeds: bool, polarity: str, sensitivity: float, prune: float) -> None:
    """Refuse options that no image could make sense of."""
    for name, value, choices in (("mode", mode or "auto", Mode), ("polarity", polarity, Polarity)):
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


def choose_agent(model: str | Path | Agent | None, dims: int) -> Agent:
    """The agent that `model` stands for on an image of `dims` dimensions."""
    agent = model if isinstance(model, Agent) else bundled_agent(dims) if model is None else load_agent(model)
    if not agent.actions.can_trace:
        raise InputError(
            "This model follows the paper's recipe: it can neither start nor stop by itself. Use `validate`."
        )
    return agent
