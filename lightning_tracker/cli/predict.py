"""The work of `predict`: the images are shared between the ranks, and each is traced once."""

from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import tifffile
import torch
from lightning import LightningModule, Trainer

from lightning_tracker.agent import Agent
from lightning_tracker.errors import InputError
from lightning_tracker.formats.atomic import atomic
from lightning_tracker.io.images import images_in
from lightning_tracker.tracing.job import Job
from lightning_tracker.training.batches import TEST, Batches


def predict_images(
    trainer: Trainer,
    model: LightningModule,
    data: Any,
    job: Job,
    images: str | list[str] | None,
    out: Path,
    checkpoint: str | None,
) -> None:
    """Write for each of `images` the files that `trace` would. Without any, draw and trace `data`'s test scenes."""
    if images is None and (data is None or trainer.world_size > 1):
        raise InputError("predict needs --images: a folder, or a list of files.")
    paths = _listed(images) if images is not None else _drawn(data, out / "scenes")

    def task(agent: Agent) -> int:
        # Ranks may disagree on a new folder's name, and none may write before all have seen the folder as it was.
        batch, work = job.plan(paths, Path(trainer.strategy.broadcast(str(out))))
        trainer.strategy.barrier()
        failures = job.run(batch, work[trainer.global_rank :: trainer.world_size], agent)
        return int(trainer.strategy.reduce(torch.tensor(failures, device=agent.device), reduce_op="sum"))

    def tasks() -> Iterator[Callable[[Agent], int]]:
        yield task

    failures: Any = trainer.predict(model, Batches(1, tasks), ckpt_path=checkpoint, return_predictions=True)
    if failures[0]:
        raise InputError(f"{failures[0]} of {len(paths)} images failed; the others are in {out}.")


def _listed(images: str | list[str]) -> list[Path]:
    if isinstance(images, list) or not Path(images).is_dir():
        return [Path(name) for name in (images if isinstance(images, list) else [images])]
    if found := images_in(Path(images)):
        return found
    raise InputError(f"{images}: there are no images in this folder.")


def _drawn(data: Any, folder: Path) -> list[Path]:
    paths = []
    for number, scene in enumerate(data.held_out_scenes(TEST)):
        paths.append(folder / f"scene_{number:03}.tif")
        with atomic(paths[-1]) as draft:
            tifffile.imwrite(draft, scene.image)
    return paths
