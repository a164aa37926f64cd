"""The benchmark's rows about batches, workers and volumes that are traced in blocks."""

import filecmp
import json
import shutil
import subprocess
import sys
import time
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from itertools import product
from pathlib import Path

import numpy as np
import psutil
import tifffile
import zarr
from scipy.spatial import KDTree

import lightning_tracker as lt
from lightning_tracker.geometry import Array, resample
from lightning_tracker.simulation import Canvas, Fibre, random_curve
from tools.benchmarks.speed_of_tracing import COMMAND, Row, thicket, usage

ROUNDS, FIELDS, CHUNK = 5, 200, 128


def _copies(file: Path, count: int) -> list[Path]:
    return [Path(shutil.copy(file, file.with_stem(f"{file.stem}_{number}"))) for number in range(count)]


def _field() -> Path:
    tifffile.imwrite("field.tif", (1000 * thicket(1024)[0]).clip(0).astype(np.uint16))
    return Path("field.tif")


def batches(stacks: Sequence[Path] = (), seeds: Path | None = None) -> Iterator[Row]:
    """The CPU time that each further image adds to a batch, with its files, beside that of `import torch`."""
    if not stacks:
        _write_volume("stack.zarr", (64, 512, 512), 6, 400)
        stacks = _copies(Path(_as_tiff("stack.zarr")), 4)
    cases = {
        "A stack in a batch": (stacks, ["--seeds", seeds] * bool(seeds)),
        "A megapixel with 48 fibres in a batch, `auto`": (_copies(_field(), 6), []),
    }
    for name, (files, options) in cases.items():
        # The first image pays for the start, and then comes again under another name.
        Path("first").mkdir(exist_ok=True)
        first = shutil.copy(files[0], "first")
        trace = [*COMMAND, "trace", "--out", "out", "--overwrite", *options, first]
        rounds = [
            [usage(sys.executable, "-c", "import torch"), usage(*trace), usage(*trace, *files)] for _ in range(ROUNDS)
        ]
        torch, one, every = np.median(np.array(rounds)[..., 1], axis=0)
        each, peak = (every - one) / len(files), max(runs[2].peak for runs in rounds)
        yield (
            name,
            f"{each:.2f} CPU s; at most {peak:.0f} MB",
            f"`import torch`: {torch:.2f} CPU s",
            f"{each / torch:.2f}",
        )


def _as_tiff(volume: str) -> str:
    data = lt.read_image(volume).data
    tifffile.imwrite(
        "stack.tif", data, imagej=True, metadata={"axes": "ZYX", "unit": "um", "spacing": 1}, resolution=(1, 1)
    )
    return "stack.tif"


def two_workers() -> Iterator[Row]:
    """Whole processes, with the start of the cluster."""
    fields = _copies(_field(), FIELDS)
    one, two = (usage(*COMMAND, "trace", *fields, "--out", jobs, "--jobs", jobs).seconds for jobs in (1, 2))
    names = [file.name for file in Path("1").iterdir()]
    same = len(filecmp.cmpfiles("1", "2", names, shallow=False)[0])
    measured = f"{two:.0f} s; {same:,} of {len(names):,} files the same"
    yield (
        f"{FIELDS} fields of a megapixel, `--jobs 2`",
        measured,
        f"one process: {one:.0f} s",
        f"{one / two:.2f}× as fast",
    )


def _write_volume(path: str, shape: tuple[int, ...], count: int, length: int) -> list[Array]:
    """An 8-bit OME-Zarr with noise in every chunk, and `count` fibres of up to this `length`, which are returned."""
    rng, passing = np.random.default_rng(0), defaultdict(set)
    curves: list[Array] = []
    while len(curves) < count:
        curve = resample(random_curve(rng, rng.uniform(0.1, 0.9, 3) * shape, rng.normal(size=3), length, bend=0.03))
        inside = np.logical_and.accumulate(((curve > 6) & (curve < np.subtract(shape, 7))).all(1))
        curves += [curve[inside]] * bool(inside.sum() > length / 2)
    for number, shift in product(range(count), product((-8, 8), repeat=3)):
        for chunk in np.unique((curves[number] + shift) // CHUNK, axis=0).astype(int).tolist():
            passing[tuple(chunk)].add(number)
    axes = [{"name": axis, "type": "space", "unit": "micrometer"} for axis in "zyx"]
    notes = {"multiscales": [{"axes": axes, "datasets": [{"path": "0"}]}]}
    group = zarr.create_group(path, overwrite=True, attributes={"ome": notes})
    array = group.create_array("0", shape=shape, chunks=(CHUNK,) * 3, dtype="uint8")
    noise = rng.normal(40, 6, 8 * CHUNK**3).clip(0).astype(np.uint8)
    for chunk in np.ndindex(*-(-np.array(shape) // CHUNK)):
        corner, start = np.array(chunk) * CHUNK, rng.integers(7 * CHUNK**3)
        block = noise[start : start + CHUNK**3].reshape((CHUNK,) * 3)
        if chunk in passing:
            fibres = (Fibre(curves[number] - corner, np.array(1.5), np.array(1.0)) for number in passing[chunk])
            block = (block + 90 * Canvas(block.shape, (1.0,) * 3).tubes(fibres)).clip(0, 255).astype(np.uint8)
        array[tuple(map(slice, corner, corner + CHUNK))] = block[tuple(map(slice, shape - corner))]
    return curves


@contextmanager
def _capped_cluster() -> Iterator[tuple[str, list[psutil.Process]]]:
    """The address of a scheduler on loopback, and its two workers, which Dask kills if they take over 2 GB."""
    dask, quiet = [sys.executable, "-m", "dask"], subprocess.DEVNULL
    common = ["--host", "127.0.0.1", "--no-dashboard", "--scheduler-file", "scheduler.json"]
    commands = (
        [*dask, "scheduler", *common, "--port", "0", "--dashboard-address", "127.0.0.1:0"],
        [
            *dask,
            "worker",
            *common,
            "--dashboard-address",
            "127.0.0.1:0",
            "--nworkers=2",
            "--nthreads=1",
            "--memory-limit=2GB",
        ],
    )
    processes = [psutil.Popen(command, stdout=quiet, stderr=quiet) for command in commands]
    try:
        time.sleep(8)
        yield json.loads(Path("scheduler.json").read_text())["address"], processes[1].children()
    finally:
        for process in processes[::-1]:
            process.terminate()
            process.wait()


def _peak(process: psutil.Process) -> float:
    """In MB, on Linux."""
    lines = Path(f"/proc/{process.pid}/status").read_text().splitlines()
    return next(int(line.split()[1]) for line in lines if line.startswith("VmHWM")) / 1e3


def sparse_volumes() -> Iterator[Row]:
    """No seeds, and as much fibre for each voxel in a small volume as in a large one."""
    for depth in (256, 1024, 2048):
        shape = (depth, 2048, 2048)
        curves = np.vstack(_write_volume("a.zarr", shape, depth // 64, 1500))
        with _capped_cluster() as (address, workers):
            used = usage(*COMMAND, "trace", "a.zarr", "--out", "out", "--overwrite", "--scheduler", address)
            peak = max(map(_peak, workers))  # which fails if one was killed
        trace, size = lt.read_trace("out/a.swc"), np.prod(shape) / 1e9
        points = np.linspace(trace.segments[:, 0], trace.segments[:, 1], 4).reshape(-1, 3)
        coverage, precision = ((KDTree(a).query(b)[0] < 1).mean() for a, b in ((points, curves), (curves, points)))
        f1 = 200 / (1 / coverage + 1 / precision)
        yield (
            f"{size:.1f} gigavoxels with {trace.length:,.0f} px of fibre, `auto`, two workers",
            f"{used.seconds:.0f} s; a worker {peak:,.0f} MB, the command {used.peak:.0f} MB and {used.cpu:.0f} CPU s",
            f"the {depth // 64} fibres: {len(trace.roots)} trees, F1 {f1:.1f} at 1 px",
            f"{used.seconds / size:.1f} s a gigavoxel",
        )
