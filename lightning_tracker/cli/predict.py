"""The work of `predict`: the images are shared between the ranks, and each is traced once."""

import re
from argparse import Namespace
from collections.abc import Callable, Iterator
from dataclasses import fields
from itertools import pairwise
from pathlib import Path
from typing import Any

import tifffile
import torch
from lightning import LightningModule, Trainer

from lightning_tracker.agent import Agent
from lightning_tracker.cli.options import Parser, expand_wildcards, import_modules
from lightning_tracker.cli.trace import add_options
from lightning_tracker.errors import InputError
from lightning_tracker.formats.atomic import atomic
from lightning_tracker.formats.images.ome_zarr import is_zarr
from lightning_tracker.io.images import list_images
from lightning_tracker.runtime.batch import summarise_failures
from lightning_tracker.trace_files import trace_files
from lightning_tracker.tracing.job import Job
from lightning_tracker.training import SimulatedScenes, Tracker
from lightning_tracker.training.batches import TEST, Batches


def trace_options(args: list[str]) -> tuple[list[str], dict[str, Any]]:
    """`args` without the options that are spelt as `trace` spells them, and the fields of `Job` that those set."""
    names = [field.name for field in fields(Job)]
    parser = Parser("predict", None, add_help=False)
    parser.add_existing_arguments()
    add_options(parser)
    args = [part for arg in args for part in (arg.split("=", 1) if arg.startswith("--trace.") else [arg])]
    for index, (flag, value) in enumerate(pairwise([*args, ""])):
        match = re.fullmatch(r"--trace\.([\w-]+)", flag)
        if not match:
            continue
        # The config's own keys stay with its parser, unless their value is written as `trace` takes it.
        key = match[1]
        has_bare_numbers = key in ("seed", "spacing") and re.match(r"[-+.\d]", value)
        if key not in names or has_bare_numbers:
            args[index] = f"--{key}"
    options, rest = parser.parse_known_args(args, Namespace(**dict.fromkeys(names)))
    import_modules(options.modules)
    return rest, {name: getattr(options, name) for name in names if getattr(options, name) is not None}


def prepare_to_predict(model: LightningModule) -> None:
    """Make `model` take its agent from the weights alone, as `trace` does."""
    if not isinstance(model, Tracker):
        raise InputError("predict traces fibres. For other models, use the commands boundaries, proofread and bundles.")
    model.configured = {}


def predict_images(
    trainer: Trainer,
    model: LightningModule,
    data: Any,
    job: Job,
    images: str | list[str] | None,
    out: Path,
    name: str = "",
) -> None:
    """Write for each of `images` the files that `trace` would, with the model called `name`.

    Without any, draw and trace `data`'s test scenes.
    """
    if images is None and (not isinstance(data, SimulatedScenes) or trainer.world_size > 1):
        raise InputError("predict needs --images: a folder, or a list of files.")
    paths = _find_images(images) if images is not None else _draw_test_scenes(data, out / "scenes")

    def task(agent: Agent) -> int:
        # Ranks may disagree on a new folder's name, and none may write before all have seen the folder as it was.
        folder = Path(trainer.strategy.broadcast(str(out)))
        batch, work = job.plan(paths, folder)
        trainer.strategy.barrier()
        failures = trace_files(job, batch, work[trainer.global_rank :: trainer.world_size], agent, name)
        return int(trainer.strategy.reduce(torch.tensor(failures, device=agent.device), reduce_op="sum"))

    def tasks() -> Iterator[Callable[[Agent], int]]:
        yield task

    failures: Any = trainer.predict(model, Batches(1, tasks), return_predictions=True)
    if failures[0]:
        raise InputError(summarise_failures(failures[0], len({path.resolve() for path in paths}), f"in {out}"))


def _find_images(images: str | list[str]) -> list[Path]:
    if isinstance(images, list) or not Path(images).is_dir() or is_zarr(Path(images)):
        return expand_wildcards(images if isinstance(images, list) else [images])
    if found := list_images(Path(images)):
        return found
    raise InputError(f"{images}: there are no images in this folder.")


def _draw_test_scenes(data: Any, folder: Path) -> list[Path]:
    paths = []
    for number, scene in enumerate(data.held_out_scenes(TEST)):
        paths.append(folder / f"scene_{number:03}.tif")
        with atomic(paths[-1]) as draft:
            tifffile.imwrite(draft, scene.image)
    return paths
