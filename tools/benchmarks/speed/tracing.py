"""The rows about tracing one image."""

import contextlib
import io
import warnings
from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path

import numpy as np
import tifffile

import lightning_tracker as lt
from lightning_tracker.geometry import Array
from lightning_tracker.simulation import DenseAxons
from tools.benchmarks.speed.harness import IMPORT_TORCH, TRACKER, Row, measure_in_turns, measure_process, time_call
from tools.benchmarks.speed.images import draw_fibres, draw_field, make_wave, write_chunked_fibre, write_tiled_fibre

TRACE = (*TRACKER, "trace", "--out", "out", "--overwrite")
TIFF_SIDE = 20_000  # pixels
ZARR_SIDE = 2000  # voxels


def time_one_axon(files: Sequence[Path] | None = None) -> Iterator[Row]:
    """From one end, against brightest-path-lib from both. `files` are an image and its trace."""
    from brightest_path_lib.algorithm import AStarSearch

    curve = lt.read_trace(files[1]).points if files else make_wave(512)
    image = lt.read_image(files[0]).data if files else draw_fibres((512, 512), [curve], 2.7)
    ours = time_call(lambda: lt.trace(image, curve[:1], mode="follow"), repeats=4)
    with contextlib.redirect_stdout(io.StringIO()):
        AStarSearch(image[:9, :9], np.array([0, 0]), np.array([8, 8])).search()  # so that any compiling is done
        theirs = time_call(lambda: AStarSearch(image, *curve[[0, -1]].round().astype(int)).search())
    yield Row(
        "One 500 px axon, after start-up",
        f"{ours:.2f} s",
        f"brightest-path-lib: {theirs:.1f} s",
        f"{theirs / ours:.0f}× faster",
    )


def time_many_seeds() -> Iterator[Row]:
    """256 seeds against one, on eight fibres across an image."""
    curves = [make_wave(512, middle) for middle in range(40, 480, 60)]
    image = draw_fibres((512, 512), curves)
    seeds = np.vstack([curve[::16][:32] for curve in curves])
    one, many = (time_call(partial(lt.trace, image, seeds[:count], mode="follow"), repeats=3) for count in (1, 256))
    yield Row("256 seeds in one image", f"{many:.2f} s", f"one seed: {one:.2f} s", f"{many / one:.1f}×")


def time_start_up() -> Iterator[Row]:
    """Whole processes that do little, at their quickest of four runs."""
    tifffile.imwrite("axon.tif", draw_fibres((512, 512), [make_wave(512)], 2.7))
    commands = [*TRACE, "axon.tif", "--seed", "6,258", "--mode", "follow"], IMPORT_TORCH, [*TRACKER, "--help"]
    ours, torch, helping = (min(run.seconds for run in runs) for runs in measure_in_turns(commands, repeats=4))
    yield Row(
        "`trace` on one image, whole process", f"{ours:.2f} s", f"`import torch`: {torch:.2f} s", f"{ours / torch:.2f}×"
    )
    yield Row("`--help`", f"{helping:.2f} s")


def time_growth() -> Iterator[Row]:
    """Ten times the area, and ten times the length."""
    yield _compare_sizes("10× the area, `auto`", draw_field(512), draw_field(1619), follow=False)
    short, long = (draw_fibres((128, length), [make_wave(length, 64)]) for length in (500, 5000))
    yield _compare_sizes("10× the length, `follow`", short, long, follow=True)


def _compare_sizes(what: str, small: Array, large: Array, follow: bool) -> Row:
    """The time of tracing each image in this process, and the peak memory of a whole process that does so."""
    trace = partial(lt.trace, seeds=[(66, 6)], mode="follow") if follow else partial(lt.trace, mode="auto")
    options = ["--seed=6,66", "--mode=follow"] if follow else []
    times = []
    cells = []
    for image, repeats in ((small, 2), (large, 1)):
        with warnings.catch_warnings(action="error", category=lt.TracingWarning):
            times.append(time_call(partial(trace, image), repeats))
        tifffile.imwrite("a.tif", image)
        cells.append(f"{times[-1]:.2f} s, {measure_process(*TRACE, 'a.tif', *options).peak_mb:.0f} MB")
    return Row(what, cells[1], f"1×: {cells[0]}", f"{times[1] / times[0]:.1f}× the time")


def time_dense_stack() -> Iterator[Row]:
    """A whole process on a stack that is crowded with simulated axons."""
    stack = DenseAxons(128, radius=(1, 1), cover=(0.09, 0.09), depth=127, anisotropy=(1, 1)).scene(0, 0.7).image
    tifffile.imwrite("dense.tif", stack, metadata={"axes": "ZYX"})
    used = measure_process(*TRACE, "dense.tif", "--spacing", "1,1,1")
    length = lt.read_trace("out/dense.swc").length
    yield Row("Dense axons in 128³, whole process", f"{length:,.0f} px: {used.seconds:.1f} s, {used.peak_mb:.0f} MB")


def time_large_files() -> Iterator[Row]:
    """One fibre, short and then long, in files that are far larger than the memory allowed."""
    for name, path, size, write in (
        (f"{TIFF_SIDE:,}² tiled TIFF", "a.tif", TIFF_SIDE, write_tiled_fibre),
        (f"{ZARR_SIDE:,}³ OME-Zarr", "a.ome.zarr", ZARR_SIDE, write_chunked_fibre),
    ):
        cells = []
        for length in (size // 10, size):
            curve = write(path, size, length)
            seed = ",".join(f"{value:.0f}" for value in curve[0, ::-1])
            used = measure_process(*TRACE, path, "--seed", seed)
            cells.append(f"{lt.read_trace('out/a.swc').length:,.0f} px: {used.seconds:.1f} s, {used.peak_mb:.0f} MB")
        yield Row(f"One fibre in a {name}, whole process", cells[1], cells[0])
