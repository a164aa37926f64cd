"""The benchmark's rows about tracing."""

import contextlib
import io
import subprocess
import sys
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import imagecodecs
import numpy as np
import tifffile
import zarr

import lightning_tracker as lt
from lightning_tracker.geometry import Array, resample
from lightning_tracker.simulation import Canvas, Fibre, add_noise, random_curve

Row = tuple[str, str, str, str]
COMMAND = [sys.executable, "-m", "lightning_tracker"]
# Runs a command and prints what it used. A child of this large process would inherit that process's peak.
GAUGE = """import resource, subprocess, sys
subprocess.run(sys.argv[1:], check=True, stdout=subprocess.DEVNULL)
used = resource.getrusage(resource.RUSAGE_CHILDREN)
print(used.ru_utime + used.ru_stime, used.ru_maxrss)"""


def best_of(count: int, work: Callable[[], Any]) -> float:
    """The fewest seconds that `work` takes in `count` tries."""
    times = []
    for _ in range(count):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return min(times)


class Usage(NamedTuple):
    """Of one process: its seconds on the clock and on the processor, and its peak MB."""

    seconds: float
    cpu: float
    peak: float


def usage(*command: object) -> Usage:
    """Of one run of `command`."""
    start = time.perf_counter()
    done = subprocess.run([sys.executable, "-c", GAUGE, *map(str, command)], capture_output=True, text=True)
    if done.returncode:
        raise lt.InputError(done.stderr)
    cpu, peak = map(float, done.stdout.split())
    return Usage(time.perf_counter() - start, cpu, peak / (1e6 if sys.platform == "darwin" else 1e3))


def drawn(shape: tuple[int, ...], curves: Sequence[Array], radius: float = 1.3) -> Array:
    """A noisy image of `curves`."""
    tubes = Canvas(shape, (1.0,) * len(shape)).tubes(Fibre(curve, np.array(radius), np.array(1.0)) for curve in curves)
    return add_noise(np.random.default_rng(0), tubes + 0.5, 0.1)


def wavy(length: int, middle: float = 256) -> Array:
    """A curve along x."""
    x = np.arange(6.0, length - 6)
    return resample(np.column_stack([middle + 25 * np.sin(x / 60), x]))


def thicket(side: int) -> tuple[Array, list[Array]]:
    """An image with as many fibres for its area as a 512² image with twelve."""
    rng = np.random.default_rng(0)
    curves = [
        random_curve(rng, rng.uniform(0, side, 2), rng.normal(size=2), 300)
        for _ in range(round(12 * (side / 512) ** 2))
    ]
    return drawn((side, side), curves), curves


def one_axon(files: Sequence[Path] | None = None) -> Iterator[Row]:
    """From one end, against brightest-path-lib from both."""
    from brightest_path_lib.algorithm import AStarSearch

    curve = lt.read_trace(files[1]).points if files else wavy(512)
    image = lt.read_image(files[0]).data if files else drawn((512, 512), [curve], 2.7)
    ours = best_of(4, lambda: lt.trace(image, curve[:1], mode="follow"))
    with contextlib.redirect_stdout(io.StringIO()):
        AStarSearch(image[:9, :9], np.array([0, 0]), np.array([8, 8])).search()  # so that any compiling is done
        theirs = best_of(1, lambda: AStarSearch(image, *curve[[0, -1]].round().astype(int)).search())
    yield (
        "One 500 px axon, after start-up",
        f"{ours:.2f} s",
        f"brightest-path-lib: {theirs:.1f} s",
        f"{theirs / ours:.0f}× faster",
    )


def many_seeds() -> Iterator[Row]:
    """Eight fibres across one image."""
    curves = [wavy(512, middle) for middle in range(40, 480, 60)]
    image, seeds = drawn((512, 512), curves), np.vstack([curve[::16][:32] for curve in curves])
    one, many = (best_of(3, partial(lt.trace, image, seeds[:count], mode="follow")) for count in (1, 256))
    yield "256 seeds in one image", f"{many:.2f} s", f"one seed: {one:.2f} s", f"{many / one:.1f}×"


def start_up() -> Iterator[Row]:
    """Whole processes."""
    tifffile.imwrite("axon.tif", drawn((512, 512), [wavy(512)], 2.7))
    trace = [*COMMAND, "trace", "axon.tif", "--seed", "6,258", "--mode", "follow", "--out", "out", "--overwrite"]
    commands = trace, [sys.executable, "-c", "import torch"], [*COMMAND, "--help"]
    rounds = [
        [best_of(1, partial(subprocess.run, c, check=True, capture_output=True)) for c in commands] for _ in range(4)
    ]
    ours, torch, helping = np.min(rounds, axis=0)
    yield (
        "`trace` on one image, whole process",
        f"{ours:.2f} s",
        f"`import torch`: {torch:.2f} s",
        f"{ours / torch:.2f}×",
    )
    yield "`--help`", f"{helping:.2f} s", "", ""


def growth() -> Iterator[Row]:
    """Ten times the area, and ten times the length."""
    cases: dict[str, list[tuple[Array, Any]]] = {
        "10× the area, `auto`": [(thicket(side)[0], None) for side in (512, 1619)],
        "10× the length, `follow`": [(drawn((128, length), [wavy(length, 64)]), [(66, 6)]) for length in (500, 5000)],
    }
    for name, pair in cases.items():
        times, peaks = [], []
        for number, (image, seeds) in enumerate(pair):
            with warnings.catch_warnings(action="error", category=lt.TracingWarning):
                times.append(best_of(2 - number, partial(lt.trace, image, seeds, mode="follow" if seeds else "auto")))
            tifffile.imwrite("a.tif", image)
            options = ["--seed=6,66", "--mode=follow"] * bool(seeds)
            peaks.append(usage(*COMMAND, "trace", "a.tif", "--out", "out", "--overwrite", *options).peak)
        small, large = (f"{seconds:.2f} s, {peak:.0f} MB" for seconds, peak in zip(times, peaks, strict=True))
        yield name, large, f"1×: {small}", f"{times[1] / times[0]:.1f}× the time"


def _block(curve: Array, corner: Array, side: int) -> Array | None:
    """The part of an 8-bit image of `curve` in one block, or None if that is all background."""
    near = curve[((curve > corner - 8) & (curve < corner + side + 8)).all(1)]
    return (
        (100 * drawn((side,) * len(corner), [near - corner])).clip(0, 255).astype(np.uint8) if len(near) > 1 else None
    )


def large_files() -> Iterator[Row]:
    """One fibre, short and then long, in files that are far larger than the memory allowed."""
    for name, size, side in (("20,000² tiled TIFF", 20_000, 512), ("2,000³ OME-Zarr", 2000, 64)):
        results = []
        for length in (size // 10, size):
            curve = wavy(length, size / 2)
            if size == 2000:
                curve, path = np.column_stack([990 + curve[:, 1] / 40, curve]), "a.ome.zarr"
                axes = [{"name": axis, "type": "space", "unit": "micrometer"} for axis in "zyx"]
                notes = {"multiscales": [{"axes": axes, "datasets": [{"path": "0"}]}]}
                group = zarr.create_group(path, overwrite=True, attributes={"ome": notes})
                array = group.create_array("0", shape=(size,) * 3, chunks=(side,) * 3, dtype="uint8", fill_value=50)
                for corner in (
                    np.unique(
                        (curve[:, None] + [[-6] * 3, [6] * 3, [-6, 6, 0], [6, -6, 0]]).reshape(-1, 3) // side, axis=0
                    ).astype(int)
                    * side
                ):
                    if corner.min() >= 0 and (block := _block(curve, corner, side)) is not None:
                        array[tuple(map(slice, corner, corner + side))] = block[..., : size - corner[2]]
            else:
                empty, path = imagecodecs.zlib_encode(np.full((side, side), 50, np.uint8).tobytes()), "a.tif"
                blocks = (_block(curve, np.array(index) * side, side) for index in np.ndindex(*(-(-size // side),) * 2))
                tiles: Any = (empty if block is None else imagecodecs.zlib_encode(block.tobytes()) for block in blocks)
                tifffile.imwrite(path, tiles, shape=(size, size), dtype="uint8", tile=(side, side), compression="zlib")
            seed = ",".join(f"{value:.0f}" for value in curve[0, ::-1])
            seconds, _, peak = usage(*COMMAND, "trace", path, "--seed", seed, "--out", "out", "--overwrite")
            results.append(f"{lt.read_trace('out/a.swc').length:,.0f} px: {seconds:.1f} s, {peak:.0f} MB")
        yield f"One fibre in a {name}, whole process", results[1], results[0], ""
