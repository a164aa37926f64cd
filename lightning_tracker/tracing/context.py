"""An image with the model and the options that it is traced with, and the way from its pixels to the graph's."""

import math
from copy import copy, deepcopy
from dataclasses import replace
from functools import lru_cache
from pathlib import Path
from typing import Any, cast

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import nn

from lightning_tracker import __version__
from lightning_tracker.agent import Agent
from lightning_tracker.errors import InputError, position
from lightning_tracker.formats import lazy
from lightning_tracker.formats.provenance import Provenance
from lightning_tracker.geometry import Array
from lightning_tracker.image import Image
from lightning_tracker.io.images import as_image
from lightning_tracker.io.models import bundled_agent, bundled_artefact_network, fingerprint, load_agent, load_module
from lightning_tracker.io.regions import Region, read_region
from lightning_tracker.networks import Linker, StackSurvey, Survey
from lightning_tracker.networks.artefacts import KIND as ARTEFACTS
from lightning_tracker.networks.artefacts import ArtefactNetwork
from lightning_tracker.networks.inference import Module, checked_device, frozen, traces_in_bfloat16
from lightning_tracker.runtime.progress import report
from lightning_tracker.traces import Trace
from lightning_tracker.tracing.clipping import clipped, cropped
from lightning_tracker.tracing.preparation import at_brightest_depth, checked_seeds, with_slice_distance
from lightning_tracker.tracing.preprocess.image import PolarityOption, PreprocessedImage, Preprocessing
from lightning_tracker.tracing.preprocess.tiles import at_level

AUTO_LIMIT = 1_000_000_000  # pixels
FOR_STACKS = {"axon": "axon3d", "vessel": "vessel3d"}


class TracingContext:
    """The arguments are those of `trace`. All that converts points needs `preprocess` to have been called.

    Attributes:
        whole: the image as it was given.
        image: the part of it around the region.
        dims: in how many dimensions it is traced.
        provenance: what all its traces have in common.
        preprocessed: what `preprocess` made of it.
    """

    preprocessed: PreprocessedImage

    def __init__(
        self,
        image: str | Path | Image | ArrayLike,
        model: str | Path | Agent | None = None,
        project: bool = False,
        polarity: PolarityOption = "auto",
        nuclei: str | Path | Image | ArrayLike | None = None,
        keep_artefacts: bool = False,
        artefact_model: str | Path | ArtefactNetwork | None = None,
        region: str | Path | Region | ArrayLike | None = None,
        device: str | torch.device | None = None,
    ) -> None:
        self.whole = self.image = image = as_image(image)
        self.dims, self._corner = 2 if project else image.dims, np.zeros(image.dims, int)
        self._stain = None if nuclei is None else _checked_stain(as_image(nuclei), image, project)
        self.region = None if region is None else read_region(region, image, self.dims)
        if self.region:
            self.image, self._corner = cropped(image, self.region)
            self._stain = self._stain and cropped(self._stain, self.region)[0]
        self.agent = agent_for(model, self.dims)
        if self.agent.dims < self.dims:
            raise InputError(
                f"{image.name} is a stack, and this model traces flat images. Pass --project, or a 3D model."
            )
        if self.agent.dims > self.dims:
            raise InputError(f"{image.name} is flat{' once projected' * project}, and this model traces stacks.")
        weights, self.agent = fingerprint(self.agent), _placed(self.agent, device)
        self._artefact_network = artefact_network_for(artefact_model)
        self.preprocessing = Preprocessing(polarity, project, keep_artefacts, self._ready(self._artefact_network))
        self._artefact_model_name = artefact_model and _name_of(artefact_model)
        whole = self.whole
        self.provenance = replace(
            # Pixels that were cropped since they were read are no longer the file's.
            whole.provenance if whole.provenance.shape == whole.data.shape else Provenance(shape=whole.data.shape),
            version=__version__,
            model=model_name(model, self.dims),
            weights=weights,
            region=self.region.size(whole.data.shape[-self.dims :]) if self.region else None,
        )

    @property
    def survey(self) -> Survey | StackSurvey:
        """The model's survey, or the bundled one if it has none."""
        survey = self.agent.survey or bundled_agent(self.dims).survey
        assert survey
        return self._ready(survey)

    @property
    def linker(self) -> Linker:
        """The model's linker, or the bundled one if it has none."""
        linker = self.agent.linker or bundled_agent(self.dims).linker
        assert linker
        return self._ready(linker)

    def _ready(self, network: Module) -> Module:
        """`network` as it runs beside the agent."""
        return cast(Module, _frozen(network, fingerprint(network), self.agent.device, self.agent.low_precision))

    @property
    def stain(self) -> Image | None:
        """The nuclei, at the preprocessed image's resolution."""
        stain, level = self._stain, self.preprocessed.level
        return replace(stain, data=at_level(stain.data, level)) if stain and level else stain

    @property
    def is_large(self) -> bool:
        """Whether the mode auto goes through it in blocks."""
        return math.prod(self.image.data.shape[-self.dims :]) > lazy.IN_MEMORY

    def check_size_for_auto(self) -> None:
        """Refuse an image whose whole survey is too large to keep for corrections."""
        if (size := math.prod(self.image.data.shape[-self.dims :])) > AUTO_LIMIT:
            raise InputError(
                f"{self.image.name} has {size:,} pixels, and all fibres can be corrected in at most {AUTO_LIMIT:,}."
                " Give seeds, or crop it; `trace` takes any size."
            )

    def checked(self, seeds: ArrayLike | None) -> Array:
        """`seeds` as (n, the image's dims), if they lie within the image and the region."""
        points = np.empty((0, self.image.dims)) if seeds is None else checked_seeds(seeds, self.whole)
        for point in points[~self.region.flat().holds(points)] if self.region else ():
            raise InputError(f"{self.image.name}: the seed at {position(point[-2:])} lies outside the region.")
        return points

    def preprocess(self, seeds: Array) -> None:
        """Make the `preprocessed`, whose look is judged near the `checked` seeds."""
        report("screening")
        preprocessed = self.preprocessing(self.image, seeds - self._corner)
        self.preprocessed = replace(preprocessed, image=with_slice_distance(preprocessed.image, preprocessed.place))

    def preprocess_all(self) -> None:
        """The same without seeds."""
        self.preprocess(self.checked(None))

    def identity(self) -> dict[str, Any]:
        """What the survey and the agents' work depend on, as far as it can be told without reading all pixels."""
        known, preprocessed, file = self.provenance, self.preprocessed, Path(self.provenance.image)
        return {
            "release": known.version,
            "file": [known.image, file.stat().st_mtime_ns if known.image else 0],
            "channel_or_frame": [*known.reading().values(), self._stain and self._stain.provenance.channel],
            "pixels": [*preprocessed.image.data.shape, *self.image.sketch().round(5).tolist()],
            "spacing": list(preprocessed.image.aspect),
            "region": self._corner.tolist(),
            "model": known.weights,
            "screening": [
                preprocessed.polarity,
                self.preprocessing.keep_artefacts,
                fingerprint(self._artefact_network),
            ],
        }

    def with_depth(self, seeds: Array) -> Array:
        """The `checked` seeds as (n, dims), each missing z at the brightest depth."""
        corner = self._corner[-self.dims :]
        return at_brightest_depth(seeds[:, -self.dims :] - corner, self.preprocessed.image) + corner

    def inward(self, points: Array) -> Array:
        """From the image's pixels and slices to the preprocessed image's pixel widths."""
        zoom = self.preprocessed.zoom
        return np.asarray(
            (points - self._corner[-self.dims :] - (zoom - 1) / 2) * self.preprocessed.image.aspect / zoom
        )

    def outward(self, points: Array) -> Array:
        """The reverse of `inward`."""
        zoom = self.preprocessed.zoom
        return np.asarray(points * zoom / self.preprocessed.image.aspect + (zoom - 1) / 2 + self._corner[-self.dims :])

    def result(self, trace: Trace, seeds: Array, mode: str, sensitivity: float, **more: Any) -> Trace:
        """A `trace` of the specimen as users get it. Its provenance has those of the `more` options that are set."""
        zoom, dims = self.preprocessed.zoom, self.dims
        options = {
            "mode": mode,
            "seeds": len(seeds),
            "polarity": self.preprocessed.polarity,
            "sensitivity": float(sensitivity),
        }
        chosen = {
            "project": dims < self.whole.dims,
            **more,
            "keep_artefacts": bool(self.preprocessing.keep_artefacts),
            "loops": self.agent.loops,
            "nuclei": self._stain is not None,
            "screen": self._artefact_model_name,
        }
        result = replace(
            trace,
            points=self.outward(trace.points),
            radius=zoom * trace.radius,
            doubts=[replace(d, point=self.outward(d.point), length=zoom * d.length) for d in trace.doubts],
            seeds=seeds,
            spacing=self.image.spacing[-dims:],
            unit=self.image.unit,
            polarity=self.preprocessed.polarity,
            provenance=replace(self.provenance, options=options | {name: v for name, v in chosen.items() if v}),
        )
        return clipped(result, self.region, self.whole.data.shape[-dims:]) if self.region else result


def _placed(agent: Agent, device: str | torch.device | None) -> Agent:
    """A copy of `agent` on `device`, or else on its own, in the precision that tracing uses there."""
    device = agent.device if device is None else checked_device(device)
    agent = copy(agent) if device == agent.device else deepcopy(agent).to(device)
    agent.low_precision = traces_in_bfloat16(device)
    return agent


@lru_cache(8)
def _frozen(network: nn.Module, weights: str, device: torch.device, low_precision: bool) -> nn.Module:
    """Made once for as long as the fingerprint of its `weights` stays the same."""
    network = frozen(network, device)
    if isinstance(network, ArtefactNetwork):
        network.low_precision = low_precision
    return network


def _checked_stain(stain: Image, image: Image, project: bool) -> Image:
    if image.dims == 3 and not project:
        raise InputError(f"{image.name} is a stack, and nuclei help only in flat images. Pass --project as well.")
    if stain.data.shape[-2:] != image.data.shape[-2:]:
        raise InputError(f"{image.name} has the shape {image.data.shape}, but its nuclei have {stain.data.shape}.")
    return stain.projected()


def model_name(model: str | Path | Agent | None, dims: int) -> str:
    """What the results call `model` on an image of `dims` dimensions."""
    name = _name_of(model or "axon")
    return FOR_STACKS.get(name, name) if dims == 3 else name


def _name_of(model: object) -> str:
    """A file's name with its folder's, since those of all runs are alike."""
    return "/".join(Path(model).parts[-2:]) if isinstance(model, str | Path) else "custom"


def agent_for(model: str | Path | Agent | None, dims: int) -> Agent:
    """The agent that `model` stands for on an image of `dims` dimensions."""
    model = FOR_STACKS.get(model, model) if dims == 3 and isinstance(model, str) else model
    agent = model if isinstance(model, Agent) else bundled_agent(dims) if model is None else load_agent(model)
    if not agent.actions.can_trace:
        raise InputError(
            "This model follows the paper's recipe: it can neither start nor stop by itself. Use `validate`."
        )
    return agent


def artefact_network_for(model: str | Path | ArtefactNetwork | None) -> ArtefactNetwork:
    """The network that `model` stands for; the bundled one for None."""
    if isinstance(model, ArtefactNetwork):
        return model
    return bundled_artefact_network() if model is None else load_module(ARTEFACTS, ArtefactNetwork, model)
