"""The rows about batches, workers and volumes that are traced in blocks."""

import filecmp
import json
import shutil
import subprocess
import sys
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import psutil
import tifffile

import lightning_tracker as lt
from tools.benchmarks.common import score_points
from tools.benchmarks.speed.harness import IMPORT_TORCH, TRACKER, Row, measure_in_turns, measure_process, read_peak_mb
from tools.benchmarks.speed.images import draw_field, write_noisy_volume

BATCH_REPEATS = 5
FIELD_COUNT = 200  # that two workers share
VOLUME_SHAPES = ((256, 2048, 2048), (1024, 2048, 2048), (2048, 2048, 2048))
SLICES_PER_FIBRE = 64
MAX_FIBRE_LENGTH = 1500  # pixels


def _copy_file(file: Path, count: int) -> list[Path]:
    return [Path(shutil.copy(file, file.with_stem(f"{file.stem}_{number}"))) for number in range(count)]


def _write_field() -> Path:
    tifffile.imwrite("field.tif", (1000 * draw_field(1024)).clip(0).astype(np.uint16))
    return Path("field.tif")


def _write_stack() -> Path:
    write_noisy_volume("stack.zarr", (64, 512, 512), 6, 400)
    metadata = {"axes": "ZYX", "unit": "um", "spacing": 1}
    tifffile.imwrite("stack.tif", lt.read_image("stack.zarr").data, imagej=True, metadata=metadata, resolution=(1, 1))
    return Path("stack.tif")


def time_batches(stacks: Sequence[Path] = (), seeds: Path | None = None) -> Iterator[Row]:
    """The CPU time that each further image adds to a batch, with its files, beside that of `import torch`."""
    stacks = stacks or _copy_file(_write_stack(), 4)
    yield _time_batch("A stack in a batch", stacks, ["--seeds", seeds] if seeds else [])
    yield _time_batch("A megapixel with 48 fibres in a batch, `auto`", _copy_file(_write_field(), 6), [])


def _time_batch(what: str, files: Sequence[Path], options: Sequence[object]) -> Row:
    # A copy of the first image pays for the start, and its time alone is taken off.
    Path("first").mkdir(exist_ok=True)
    trace_first = [*TRACKER, "trace", "--out", "out", "--overwrite", *options, shutil.copy(files[0], "first")]
    usages = measure_in_turns([IMPORT_TORCH, trace_first, [*trace_first, *files]], BATCH_REPEATS)
    torch, first, whole = (np.median([run.cpu_seconds for run in runs]) for runs in usages)
    each = (whole - first) / len(files)
    peak_mb = max(run.peak_mb for run in usages[-1])
    return Row(
        what, f"{each:.2f} CPU s; at most {peak_mb:.0f} MB", f"`import torch`: {torch:.2f} CPU s", f"{each / torch:.2f}"
    )


def time_two_workers() -> Iterator[Row]:
    """Whole processes, with the start of the cluster."""
    fields = _copy_file(_write_field(), FIELD_COUNT)
    one, two = (measure_process(*TRACKER, "trace", *fields, "--out", jobs, "--jobs", jobs).seconds for jobs in (1, 2))
    names = [file.name for file in Path("1").iterdir()]
    same, _, _ = filecmp.cmpfiles("1", "2", names, shallow=False)
    yield Row(
        f"{FIELD_COUNT} fields of a megapixel, `--jobs 2`",
        f"{two:.0f} s; {len(same):,} of {len(names):,} files the same",
        f"one process: {one:.0f} s",
        f"{one / two:.2f}× as fast",
    )


@contextmanager
def _start_capped_cluster() -> Iterator[tuple[str, list[psutil.Process]]]:
    """The address of a scheduler on loopback, and its two workers, which Dask kills if they take over 2 GB."""
    common = "--host 127.0.0.1 --no-dashboard --dashboard-address 127.0.0.1:0 --scheduler-file scheduler.json"
    scheduler, workers = (
        psutil.Popen(
            [sys.executable, "-m", "dask", *command.split(), *common.split()],
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
        )
        for command in ("scheduler --port 0", "worker --nworkers=2 --nthreads=1 --memory-limit=2GB")
    )
    try:
        time.sleep(8)
        yield json.loads(Path("scheduler.json").read_text())["address"], workers.children()
    finally:
        for process in (workers, scheduler):
            process.terminate()
            process.wait()


def time_sparse_volumes() -> Iterator[Row]:
    """No seeds, and as much fibre for each voxel in a small volume as in a large one."""
    for shape in VOLUME_SHAPES:
        curves = write_noisy_volume("a.zarr", shape, shape[0] // SLICES_PER_FIBRE, MAX_FIBRE_LENGTH)
        with _start_capped_cluster() as (address, workers):
            used = measure_process(*TRACKER, "trace", "a.zarr", "--out", "out", "--overwrite", "--scheduler", address)
            worker_mb = max(read_peak_mb(worker.pid) for worker in workers)  # this fails if a worker was killed
        trace = lt.read_trace("out/a.swc")
        points = np.linspace(trace.segments[:, 0], trace.segments[:, 1], 4).reshape(-1, 3)
        f1 = score_points(points, np.vstack(curves))
        gigavoxels = np.prod(shape) / 1e9
        yield Row(
            f"{gigavoxels:.1f} gigavoxels with {trace.length:,.0f} px of fibre, `auto`, two workers",
            f"{used.seconds:.0f} s; a worker {worker_mb:,.0f} MB,"
            f" the command {used.peak_mb:.0f} MB and {used.cpu_seconds:.0f} CPU s",
            f"the {len(curves)} fibres: {len(trace.roots)} trees, F1 {f1:.1f} at 1 px",
            f"{used.seconds / gigavoxels:.1f} s a gigavoxel",
        )
