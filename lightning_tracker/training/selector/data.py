"""The data module of the selector."""

import math
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from copy import deepcopy
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from lightning import LightningDataModule

from lightning_tracker.agent import Agent
from lightning_tracker.errors import InputError, check_within
from lightning_tracker.geometry import Array
from lightning_tracker.io.models import bundled_agent, fingerprint
from lightning_tracker.networks.selector import KIND
from lightning_tracker.runtime.batch import check_writable
from lightning_tracker.runtime.progress import progress
from lightning_tracker.simulation import Reconstructions, Structure
from lightning_tracker.training.batches import Batches, epoch_seed
from lightning_tracker.training.selector.arcs import fit_arc_weights
from lightning_tracker.training.selector.examples import (
    FORMAT_VERSION,
    Example,
    load_example,
    save_example,
    trace_example,
)
from lightning_tracker.training.selector.lessons import Lesson, Teacher
from lightning_tracker.training.selector.sources import Item, lab_of, list_scenes, list_textures, list_views

HELD_OUT_PERIOD = 10  # of so many simulated scenes, the last is kept for validation
ARC_SCENES = 25  # of each structure, so many scenes fit the arc weights, beside the plain view of each real image
USUAL_PIECE_COUNT = 1000  # a forest that is far larger is drawn less often, or it would take most of the time
STACK_SIZE, STACK_DEPTH, STACK_CROWDS = 224, 72, 0.35  # of the scenes of `drawn_stacks`


class TracedGraphs(LightningDataModule):
    """The graphs that the model makes of your labelled images, and of simulated ones.

    Args:
        folders: each holds `images/` and `labels/`. A label is a trace or a mask of all that is wanted in its image.
        partial_folders: the same, but only some cells are labelled, and other neurons are in view.
        only: a regular expression; the images whose names do not hold it are not used at all.
        hold_out: a regular expression; the images whose names hold it are kept for validation.
        views: of each image. The first is the image as it is; the others are turned, zoomed, cropped or crowded.
        structures: the kinds of simulated scenes.
        scenes: how many of each of those.
        reconstructions: a folder of SWC files of single cells, with no images, from which scenes are drawn.
        drawn: how many flat scenes are drawn from those.
        drawn_stacks: and how many stacks.
        textures: how many images without any fibre.
        real_share: the share of each batch that is from your images.
        batch_size: forests in a batch.
        batches: batches in an epoch.
        cache: a folder that keeps the graphs, which take most of the time, for later runs.
    """

    feeds = KIND

    def __init__(
        self,
        folders: Sequence[str] = (),
        partial_folders: Sequence[str] = (),
        only: str = "",
        hold_out: str | None = None,
        views: int = 16,
        structures: Sequence[Structure] = (),
        scenes: Sequence[int] = (),
        reconstructions: str | None = None,
        drawn: int = 600,
        drawn_stacks: int = 80,
        textures: int = 300,
        real_share: float = 0.45,
        batch_size: int = 8,
        batches: int = 500,
        cache: str | None = None,
    ) -> None:
        super().__init__()
        check_within(1, views=views, batch_size=batch_size, batches=batches)
        check_within(0, drawn=drawn, drawn_stacks=drawn_stacks, textures=textures)
        check_within(0, 1, real_share=real_share)
        if len(structures) != len(scenes):
            raise InputError(f"data.scenes has {len(scenes)} counts for {len(structures)} structures. Give one each.")
        for name, pattern in (("only", only), ("hold_out", hold_out or "")):
            try:
                re.compile(pattern)
            except re.error as error:
                raise InputError(f"data.{name}: {pattern!r} is not a regular expression ({error}).") from error

        items = [item for folder in folders for item in list_views(Path(folder), views, True, only)]
        items += [item for folder in partial_folders for item in list_views(Path(folder), views, False, only)]
        if hold_out and not any(re.search(hold_out, item.name) for item in items):
            raise InputError(f"data.hold_out: no image has {hold_out!r} in its name.")
        for structure, count in zip(structures, scenes, strict=True):
            items += list_scenes(structure, count)
        if reconstructions:
            items += list_scenes(Reconstructions(reconstructions), drawn)
            items += list_scenes(Reconstructions(reconstructions, STACK_SIZE, STACK_CROWDS, STACK_DEPTH), drawn_stacks)

        def is_held_out(item: Item) -> bool:
            if item.is_real:
                return bool(hold_out and re.search(hold_out, item.name))
            return item.number % HELD_OUT_PERIOD == HELD_OUT_PERIOD - 1

        self.training_items = [item for item in items if not is_held_out(item)]
        self.held_out_items = [item for item in items if is_held_out(item)]
        if not self.training_items or not self.held_out_items:
            raise InputError(
                "The selector needs images to learn from, and others to be validated on. Give data.folders and"
                f" data.hold_out, or data.structures with at least {HELD_OUT_PERIOD} scenes."
            )
        self.textures = textures
        self.real_share = real_share
        self.batch_size = batch_size
        self.batches = batches
        self.cache = None if cache is None else Path(cache)
        if self.cache:
            check_writable(self.cache)
        self._examples: dict[Path, Example] = {}

    @property
    def _module(self) -> Any:
        assert self.trainer
        return self.trainer.lightning_module

    @cached_property
    def _tracers(self) -> dict[int, tuple[Agent, str]]:
        """For 2 and 3 dimensions, the agent that makes the graphs and its fingerprint. A bundled one fills in."""
        own = self._module.agent
        tracers = {}
        for dims in (2, 3):
            agent = deepcopy(own if own.dims == dims else bundled_agent(dims, own.loops))
            agent.selector = None  # it has no part in a graph
            tracers[dims] = agent, fingerprint(agent)
        return tracers

    def _example(self, item: Item) -> Example:
        agent, weights = self._tracers[item.dims]
        path = Path(self.cache or "", f"{item.name}-{item.number}-{item.key}-{weights}-{FORMAT_VERSION}.npz")
        if self.cache and path.exists():
            return load_example(path)
        if path in self._examples:
            return self._examples[path]
        example = trace_example(agent, item.make())
        if self.cache:
            self.cache.mkdir(parents=True, exist_ok=True)
            save_example(example, path)
        else:
            self._examples[path] = example
        return example

    @cached_property
    def _lessons(self) -> tuple[list[Lesson], Array]:
        """All lessons for training, and the chance (lessons,) with which each is drawn."""
        module = self._module
        if module.restart:
            chosen = [item for item in self.training_items if item.number < (1 if item.is_real else ARC_SCENES)]
            fit_arc_weights(module.network, (self._example(item) for item in progress(chosen, "arcs", "image")))
        lessons: list[Lesson] = []
        owners: list[Item] = []
        items = self.training_items + list_textures(self.textures, organic=not module.agent.loops)
        for item in progress(items, "graphs", "image"):
            teacher = Teacher(self._example(item), module.network, item.is_complete, item.is_real, module.agent.loops)
            lessons += teacher.lessons(np.random.default_rng((item.number, *item.name.encode())))
            owners += [item] * (len(lessons) - len(owners))
        if not lessons:
            raise InputError("The model finds no fibre in the training images, so its selector has nothing to learn.")

        # A lab with many images counts for more than one with few, but not in proportion.
        of_lab = Counter(lab_of(item.name) for item in owners)
        chances = np.array([of_lab[lab_of(item.name)] ** -0.5 if item.is_real else 1.0 for item in owners])
        chances /= np.sqrt([1 + len(lesson.features.mass) / USUAL_PIECE_COUNT for lesson in lessons])
        is_real = np.array([item.is_real for item in owners])
        for members, share in ((is_real, self.real_share), (~is_real, 1 - self.real_share)):
            chances[members] *= (share + 1e-9) / (math.fsum(chances[members]) or 1)
        return lessons, chances / chances.sum()

    def train_dataloader(self) -> Batches:
        """Several `Lesson`s at a time."""

        def epoch() -> Iterator[list[Lesson]]:
            lessons, chances = self._lessons
            rng = np.random.default_rng(epoch_seed(self.trainer))
            for _ in range(self.batches):
                yield [lessons[index] for index in rng.choice(len(lessons), self.batch_size, p=chances)]

        return Batches(self.batches, epoch)

    def val_dataloader(self) -> Batches:
        """The held-out images, one at a time. Each batch is an `Example`, its name, and whether it is real."""
        items = self.held_out_items
        return Batches(len(items), lambda: ((self._example(item), item.name, item.is_real) for item in items))

    test_dataloader = val_dataloader
