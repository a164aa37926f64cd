import numpy as np
import pytest
import tifffile
import torch
from drawing import compare, draw, length_of, line, wave

import lightning_tracker as lt
from lightning_tracker import lazy
from lightning_tracker.agent import Pyramid, tiled_pyramid
from lightning_tracker.agent.pose import frame_along
from lightning_tracker.agent.views import lattice
from lightning_tracker.io.overlay import draw_overlay


@pytest.fixture
def small_tiles(monkeypatch):
    monkeypatch.setattr(lazy, "IN_MEMORY", 10_000)
    monkeypatch.setattr(tiled_pyramid, "CELL_SIDE", {2: 64, 3: 16})
    monkeypatch.setattr(tiled_pyramid, "REGION_SIDE", {2: 100, 3: 32})
    monkeypatch.setattr(tiled_pyramid, "MAX_READ_PIXELS", 5000)


@pytest.mark.parametrize(("shape", "spacing"), [((301, 250), (1, 1)), ((21, 70, 81), (3, 1, 1))])
def test_tiles_give_the_samples_of_the_whole_image(small_tiles, shape, spacing):
    torch.manual_seed(0)
    data, dims = np.random.default_rng(0).random(shape, np.float32), len(shape)
    whole, tiled = (
        Pyramid([data], [spacing]),
        tiled_pyramid.TiledPyramid(shape, spacing, lambda box: data[box].copy(), torch.device("cpu")),
    )
    level = torch.randint(4, (60,))
    axes = frame_along(torch.randn(60, dims)) * 2.0 ** level[:, None, None]
    arguments = (0 * level, level, torch.rand(60, dims) * whole.extent, axes, lattice((5,) * dims, level.device))
    (expected, inside), (values, also_inside) = whole.sample(*arguments), tiled.sample(*arguments)
    assert torch.equal(inside, also_inside)
    line = np.polyfit(expected[inside > 0], values[inside > 0], 1)  # the two differ in gain and offset
    assert np.polyval(line, expected[inside > 0]) == pytest.approx(values[inside > 0].numpy(), abs=1e-3)


def test_tracing_from_a_seed_reads_only_what_it_visits():
    curve, read = wave(), []
    patch = draw(curve)

    def block(box):
        read.append(np.prod([part.stop - part.start for part in box]))
        y, x = (np.arange(part.start, part.stop) - 70_000 for part in box)
        inside = ((y >= 0) & (y < 200))[:, None] & (x >= 0) & (x < 200)
        return np.where(inside, patch[y.clip(0, 199)][:, x.clip(0, 199)], np.float32(0.2))

    image = lt.Image(lazy.LazyArray((10**6, 10**6), np.float32, block))
    trace = lt.trace(image, [curve[0] + 70_000])
    draw_overlay(image, trace)
    assert min(compare(trace, curve + 70_000)[:2]) > 0.98
    assert sum(read) < 5e7
    with pytest.raises(lt.InputError, match="at most 1,000,000,000"):
        lt.Editor(image).trace_all()


def test_auto_leaves_no_seams_in_a_tiled_file(small_tiles):
    curves = wave(10, 290, 100, 30, 200), line((199.6, 10), (200.4, 290))  # the second runs along a border
    tifffile.imwrite("a.tif", draw(*curves, shape=(300, 300)), tile=(64, 64), compression="zlib")
    image = lt.read_image("a.tif")
    trace = lt.trace(image)
    assert isinstance(image.data, lazy.LazyArray)
    assert (len(trace.roots), len(trace.branches)) == (2, 2)
    assert trace.length == pytest.approx(length_of(*curves), rel=0.02)
