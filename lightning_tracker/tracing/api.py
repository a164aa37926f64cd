"""`lightning_tracker.trace`: the one call that users need."""

import math
import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any, get_args

import numpy as np
import torch
from numpy.typing import ArrayLike

from lightning_tracker import __version__
from lightning_tracker.agent import Agent
from lightning_tracker.agent.screen import KIND as SCREEN
from lightning_tracker.agent.screen import Screen
from lightning_tracker.errors import InputError, TracingWarning
from lightning_tracker.formats.lazy import is_large
from lightning_tracker.formats.provenance import Provenance
from lightning_tracker.geometry import Array
from lightning_tracker.image import Image
from lightning_tracker.io.images import as_image
from lightning_tracker.io.models import bundled_agent, bundled_screen, fingerprint, load_agent, load_module
from lightning_tracker.io.regions import Region, read_region
from lightning_tracker.traces import Trace
from lightning_tracker.tracing.choose.doubts import concerns
from lightning_tracker.tracing.clipping import clipped, cropped
from lightning_tracker.tracing.pipeline import Answer, Mode, survey_and_choose
from lightning_tracker.tracing.preparation import at_brightest_depth, checked_seeds, predictor_on, with_slice_distance
from lightning_tracker.tracing.screening.advice import notes_on, why_empty
from lightning_tracker.tracing.screening.labels import label_by_label
from lightning_tracker.tracing.screening.specimen import Polarity, Screening, Specimen
from lightning_tracker.tracing.screening.tiles import at_level

AUTO_LIMIT = 1_000_000_000  # pixels
FOR_STACKS = {"axon": "axon3d", "vessel": "vessel3d"}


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
    keep_artefacts: bool = False,
    screen: str | Path | Screen | None = None,
    region: str | Path | Region | ArrayLike | None = None,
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
        nuclei: a nuclear stain of the same flat field. It parts touching somata, rules out bodies without one, and in
            `auto` shows which bodies without a fibre are cells.
        prune: drop side branches that are shorter than this, in the trace's unit.
        keep_artefacts: do not paint over what looks like a scale bar, text, a seam or padding.
        screen: a file from `fit --config screen`, in place of the bundled network that finds those and the polarity.
        region: a mask, which is 0 outside, or a file with one or with ImageJ's ROIs. Only what lies inside is traced.

    Raises:
        InputError: for anything unusable among the arguments.

    Warns:
        TracingWarning: for a seed that is not on a fibre, an image without any, and a polarity or a result that is
            in doubt.
    """
    mode = mode or ("auto" if seeds is None else "tree")
    check_options(mode, seeds is not None, polarity, sensitivity, prune)
    whole = image = as_image(image)
    dims, corner = 2 if project else image.dims, np.zeros(image.dims, int)
    stain = None if nuclei is None else _checked_stain(as_image(nuclei), image, project)
    if area := None if region is None else read_region(region, image, dims):
        (image, corner), stain = cropped(image, area), stain and cropped(stain, area)[0]
    if mode == "auto" and (size := math.prod(image.data.shape[-2 if project else 0 :])) > AUTO_LIMIT:
        raise InputError(
            f"{image.name} has {size:,} pixels, and the mode auto takes at most {AUTO_LIMIT:,}. Give seeds, or crop it."
        )
    points = np.empty((0, image.dims)) if seeds is None else checked_seeds(seeds, whole)
    for *_, y, x in points[~area.flat().holds(points)] if area else ():
        raise InputError(f"{image.name}: the seed at x = {x:g}, y = {y:g} lies outside the region.")
    if mode == "path" and len(points) < 2:
        raise InputError(f"{image.name}: the mode path needs at least two seeds, its start and its end.")
    agent = choose_agent(model, dims)
    if agent.dims < dims:
        raise InputError(f"{image.name} is a stack, and this model traces flat images. Pass --project, or a 3D model.")
    if agent.dims > dims:
        raise InputError(f"{image.name} is flat{' once projected' * project}, and this model traces stacks.")
    with torch.inference_mode():
        specimen = Screening(polarity, project, keep_artefacts, choose_screen(screen))(image, points - corner)
        specimen.image = with_slice_distance(specimen.image)
        points, aspect = at_brightest_depth((points - corner)[:, -dims:], specimen.image), specimen.image.aspect
        result, found, broken = _answer(agent, specimen, points * aspect, mode, sensitivity, stain)
    if area:
        points, result = points + corner[-dims:], result.transformed(1, corner[-dims:] * aspect)
    result = replace(
        result,
        points=result.points / aspect,
        doubts=[replace(doubt, point=doubt.point / aspect) for doubt in result.doubts],
        seeds=points,
        spacing=image.spacing[-dims:],
        unit=image.unit,
        polarity=specimen.look,
    )
    result = clipped(result, area, whole.data.shape[-dims:]) if area else result
    for note in _notes(Answer(result, found, broken), specimen, mode, polarity):
        warnings.warn(f"{image.name}: {note}.", TracingWarning, stacklevel=2)
    options = {"mode": mode, "seeds": len(points), "polarity": specimen.look, "sensitivity": float(sensitivity)}
    chosen = {
        "project": dims < whole.dims,
        "prune": float(prune),
        "keep_artefacts": bool(keep_artefacts),
        "loops": agent.loops,
        "nuclei": stain is not None,
        "screen": screen and _name_of(screen),
    }
    result.provenance = replace(
        # Pixels that were cropped since they were read are no longer the file's.
        whole.provenance if whole.provenance.shape == whole.data.shape else Provenance(shape=whole.data.shape),
        version=__version__,
        model=model_name(model, dims),
        weights=fingerprint(agent),
        options=options | {name: value for name, value in chosen.items() if value},
        region=area.size(whole.data.shape[-dims:]) if area else None,
    )
    return result.pruned(prune) if prune else result


def _notes(answer: Answer, specimen: Specimen, mode: Mode, polarity: Polarity) -> list[str]:
    """What the user should be told about an `answer`."""
    result, found, broken = answer
    names = np.array([f"x = {x:g}, y = {y:g}" for *_, y, x in result.seeds], str)
    notes = [f"no fibre at the seed {name}" for name in names[~found]]
    notes += [f"no way from the seed {names[found][leg]} to the seed {names[found][leg + 1]}" for leg in broken]
    if len(result):
        return notes + concerns(result, mode == "tree") + notes_on(specimen, polarity)
    notes = notes or ["no fibre found, so the result is empty"]
    return [*notes[:-1], f"{notes[-1]}. {why_empty(specimen, mode != 'auto')}"]


def _answer(
    agent: Agent, specimen: Specimen, seeds: Array, mode: Mode, sensitivity: float, stain: Image | None
) -> Answer:
    """The answer in the original's pixel widths, in which `seeds` (n, dims) are too."""
    image, zoom = specimen.image, specimen.zoom

    def ask(data: Any, seeds: Array, nuclei: Image | None = None) -> Answer:
        predictor = predictor_on(agent, replace(image, data=data))
        survey = agent.survey or bundled_agent(image.dims).survey
        linker = agent.linker or bundled_agent(image.dims).linker
        assert survey and linker
        return survey_and_choose(predictor, survey, linker, seeds, mode, sensitivity, nuclei)

    if specimen.labels is not None and not is_large(specimen.labels) and mode != "path":
        return label_by_label(np.asarray(specimen.labels), np.array(image.aspect), seeds, ask)
    if stain and specimen.level:
        stain = replace(stain, data=at_level(stain.data, specimen.level))
    corner = (zoom - 1) / 2 * np.array(image.aspect)
    answer = ask(image.data, (seeds - corner) / zoom, stain)
    return answer._replace(trace=answer.trace.transformed(zoom, corner))


def _checked_stain(stain: Image, image: Image, project: bool) -> Image:
    if image.dims == 3 and not project:
        raise InputError(f"{image.name} is a stack, and nuclei help only in flat images. Pass --project as well.")
    if stain.data.shape[-2:] != image.data.shape[-2:]:
        raise InputError(f"{image.name} has the shape {image.data.shape}, but its nuclei have {stain.data.shape}.")
    return stain.projected()


def is_dark(image: Image, seeds: Array, polarity: Polarity) -> bool:
    """Whether `trace` would take the fibres to be dark."""
    if polarity != "auto":
        return polarity == "dark"
    return Screening()(image, checked_seeds(seeds, image) if len(seeds) else None).look == "dark"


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


def model_name(model: str | Path | Agent | None, dims: int) -> str:
    """What the results call `model` on an image of `dims` dimensions."""
    name = _name_of(model or "axon")
    return FOR_STACKS.get(name, name) if dims == 3 else name


def _name_of(model: object) -> str:
    """A file's name with its folder's, since those of all runs are alike."""
    return "/".join(Path(model).parts[-2:]) if isinstance(model, str | Path) else "custom"


def choose_agent(model: str | Path | Agent | None, dims: int) -> Agent:
    """The agent that `model` stands for on an image of `dims` dimensions."""
    model = FOR_STACKS.get(model, model) if dims == 3 and isinstance(model, str) else model
    agent = model if isinstance(model, Agent) else bundled_agent(dims) if model is None else load_agent(model)
    if not agent.actions.can_trace:
        raise InputError(
            "This model follows the paper's recipe: it can neither start nor stop by itself. Use `validate`."
        )
    return agent


def choose_screen(screen: str | Path | Screen | None) -> Screen:
    """The network that `screen` stands for."""
    if isinstance(screen, Screen):
        return screen
    return bundled_screen() if screen is None else load_module(SCREEN, Screen, screen)
