"""An image with the model and the options that it is traced with, and the conversion of points for the pipeline."""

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
from lightning_tracker.errors import InputError, format_point
from lightning_tracker.formats import lazy
from lightning_tracker.formats.provenance import Provenance
from lightning_tracker.geometry import Array
from lightning_tracker.image import Image
from lightning_tracker.io.images import as_image
from lightning_tracker.io.models import (
    bundled_agent,
    bundled_artefact_network,
    bundled_selector,
    fingerprint,
    load_agent,
    load_module,
)
from lightning_tracker.io.regions import Region, read_region
from lightning_tracker.networks import Linker, Selector, StackSurvey, Survey
from lightning_tracker.networks.artefacts import KIND as ARTEFACTS
from lightning_tracker.networks.artefacts import ArtefactNetwork
from lightning_tracker.networks.inference import Module, check_device, freeze, traces_in_bfloat16
from lightning_tracker.runtime.progress import report
from lightning_tracker.traces import Trace
from lightning_tracker.tracing.clipping import clip_to_region, crop_to_region
from lightning_tracker.tracing.preparation import check_seeds, find_seed_depths, with_slice_distance
from lightning_tracker.tracing.preprocess.image import PolarityOption, PreprocessedImage, Preprocessing
from lightning_tracker.tracing.preprocess.tiles import at_level
from lightning_tracker.tracing.solve.forests import Settings

AUTO_LIMIT = 1_000_000_000  # the editor traces all fibres only in an image of up to so many pixels
STACK_MODELS = {"axon": "axon3d", "vessel": "vessel3d"}


class TracingContext:
    """One image with all that tracing it needs. The arguments are those of `trace`.

    The methods that convert points need `preprocess` to have been called.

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
        self.dims = 2 if project else image.dims
        self._corner = np.zeros(image.dims, int)  # of `image` within `whole`
        self._stain = None if nuclei is None else _checked_stain(as_image(nuclei), image, project)
        self.region = None if region is None else read_region(region, image, self.dims)
        if self.region:
            self.image, self._corner = crop_to_region(image, self.region)
            self._stain = self._stain and crop_to_region(self._stain, self.region)[0]
        self.agent = agent_for(model, self.dims)
        if self.agent.dims < self.dims:
            raise InputError(
                f"{image.name} is a stack, and this model traces flat images. Pass --project, or a 3D model."
            )
        if self.agent.dims > self.dims:
            flat = "flat once projected" if project else "flat"
            raise InputError(f"{image.name} is {flat}, and this model traces stacks.")
        weights = fingerprint(self.agent)
        self.agent = _copy_to_device(self.agent, device)
        self._artefact_network = artefact_network_for(artefact_model)
        self.preprocessing = Preprocessing(
            polarity, project, keep_artefacts, self._for_inference(self._artefact_network)
        )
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
        return self._for_inference(survey)

    @property
    def linker(self) -> Linker:
        """The model's linker, or the bundled one if it has none."""
        linker = self.agent.linker or bundled_agent(self.dims).linker
        assert linker
        return self._for_inference(linker)

    @property
    def settings(self) -> Settings:
        """The model's, with its selector or else that of the bundled model for such images."""
        agent = self.agent
        selector = agent.selector or bundled_selector(agent)
        frozen = _freeze_once(selector, fingerprint(selector), torch.device("cpu"), False)
        return Settings(cast(Selector, frozen), agent.evidence_factor, agent.loops)

    def _for_inference(self, network: Module) -> Module:
        """A frozen copy of `network`, on the agent's device and in its precision."""
        return cast(Module, _freeze_once(network, fingerprint(network), self.agent.device, self.agent.low_precision))

    @property
    def stain(self) -> Image | None:
        """The nuclei, at the preprocessed image's resolution."""
        stain = self._stain
        level = self.preprocessed.level
        return replace(stain, data=at_level(stain.data, level)) if stain and level else stain

    @property
    def is_large(self) -> bool:
        """Whether the mode auto goes through it in blocks."""
        return math.prod(self.image.data.shape[-self.dims :]) > lazy.IN_MEMORY

    def check_size_for_auto(self) -> None:
        """Refuse an image whose whole survey is too large to keep for corrections."""
        size = math.prod(self.image.data.shape[-self.dims :])
        if size > AUTO_LIMIT:
            raise InputError(
                f"{self.image.name} has {size:,} pixels, and all fibres can be corrected in at most {AUTO_LIMIT:,}."
                " Give seeds, or crop it; `trace` takes any size."
            )

    def checked(self, seeds: ArrayLike | None) -> Array:
        """`seeds` as (n, the image's dims), if they lie within the image and the region."""
        points = np.empty((0, self.image.dims)) if seeds is None else check_seeds(seeds, self.whole)
        if self.region:
            outside = points[~self.region.flat().holds(points)]
            if len(outside):
                raise InputError(
                    f"{self.image.name}: the seed at {format_point(outside[0, -2:])} lies outside the region."
                )
        return points

    def preprocess(self, seeds: Array) -> None:
        """Set `preprocessed`. The polarity is judged mainly near `seeds`, which are as `checked` returns them."""
        report("preprocessing")
        preprocessed = self.preprocessing(self.image, seeds - self._corner)
        image = with_slice_distance(preprocessed.image, preprocessed.sample_place)
        self.preprocessed = replace(preprocessed, image=image)

    def preprocess_all(self) -> None:
        """Set `preprocessed`, without seeds."""
        self.preprocess(self.checked(None))

    def identity(self) -> dict[str, Any]:
        """What the survey and the agents' work depend on, as far as it can be told without reading all pixels.

        The keys are stored with finished blocks, so they must not change.
        """
        known = self.provenance
        preprocessed = self.preprocessed
        return {
            "release": known.version,
            "file": [known.image, Path(known.image).stat().st_mtime_ns if known.image else 0],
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
        return find_seed_depths(seeds[:, -self.dims :] - corner, self.preprocessed.image) + corner

    def inward(self, points: Array) -> Array:
        """`points` (n, dims), from the image's pixels and slices to the preprocessed image's pixel widths."""
        zoom = self.preprocessed.zoom
        in_crop = points - self._corner[-self.dims :]
        return np.asarray((in_crop - (zoom - 1) / 2) * self.preprocessed.image.aspect / zoom)

    def outward(self, points: Array) -> Array:
        """The reverse of `inward`."""
        zoom = self.preprocessed.zoom
        return np.asarray(points * zoom / self.preprocessed.image.aspect + (zoom - 1) / 2 + self._corner[-self.dims :])

    def result(self, trace: Trace, seeds: Array, mode: str, sensitivity: float, **more: Any) -> Trace:
        """The pipeline's `trace`, in the image's pixels and with its provenance, which has any `more` options too."""
        zoom = self.preprocessed.zoom
        dims = self.dims
        options = {
            "mode": mode,
            "seeds": len(seeds),
            "polarity": self.preprocessed.polarity,
            "sensitivity": float(sensitivity),
        }
        optional = {
            "project": dims < self.whole.dims,
            **more,
            "keep_artefacts": bool(self.preprocessing.keep_artefacts),
            "loops": self.agent.loops,
            "nuclei": self._stain is not None,
            "screen": self._artefact_model_name,
        }
        options |= {name: value for name, value in optional.items() if value}
        doubts = [replace(doubt, point=self.outward(doubt.point), length=zoom * doubt.length) for doubt in trace.doubts]
        result = replace(
            trace,
            points=self.outward(trace.points),
            radius=zoom * trace.radius,
            doubts=doubts,
            left_out=trace.left_out and trace.left_out.moved(self.outward, zoom),
            seeds=seeds,
            spacing=self.image.spacing[-dims:],
            unit=self.image.unit,
            polarity=self.preprocessed.polarity,
            provenance=replace(self.provenance, options=options),
        )
        return clip_to_region(result, self.region, self.whole.data.shape[-dims:]) if self.region else result


def _copy_to_device(agent: Agent, device: str | torch.device | None) -> Agent:
    """A copy of `agent` on `device`, or else on its own, in the precision that tracing uses there."""
    device = agent.device if device is None else check_device(device)
    agent = copy(agent) if device == agent.device else deepcopy(agent).to(device)
    agent.low_precision = traces_in_bfloat16(device)
    return agent


@lru_cache(8)
def _freeze_once(network: nn.Module, weights: str, device: torch.device, low_precision: bool) -> nn.Module:
    """A frozen copy of `network`, which is kept for as long as the fingerprint of its `weights` stays the same."""
    network = freeze(network, device)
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
    return STACK_MODELS.get(name, name) if dims == 3 else name


def _name_of(model: object) -> str:
    """A file's name with its folder's, since those of all runs are alike."""
    return "/".join(Path(model).parts[-2:]) if isinstance(model, str | Path) else "custom"


def agent_for(model: str | Path | Agent | None, dims: int) -> Agent:
    """The agent that `model` stands for on an image of `dims` dimensions."""
    if dims == 3 and isinstance(model, str):
        model = STACK_MODELS.get(model, model)
    if isinstance(model, Agent):
        agent = model
    elif model is None:
        agent = bundled_agent(dims)
    else:
        agent = load_agent(model)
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
