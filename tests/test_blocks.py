import json
from functools import cache
from pathlib import Path

import numpy as np
import pytest
import tifffile
import zarr
from drawing import compare, disc, draw, line, wave

import lightning_tracker as lt
from lightning_tracker import lazy
from lightning_tracker.tracing.blocks import steps
from lightning_tracker.tracing.blocks.steps import Steps

TURN = np.linspace(0, 2 * np.pi, 2000)


@pytest.fixture
def in_blocks(monkeypatch):
    """From when it is called, every image is a large one."""

    def begin():
        monkeypatch.setattr(lazy, "IN_MEMORY", 10_000)
        monkeypatch.setattr(steps, "BLOCK_SIDE", {2: 128, 3: 64})

    return begin


def assert_alike(trace, whole, overlap=0.995):
    coverage, precision, _ = compare(trace, *(line(*segment) for segment in whole.segments), tolerance=1)
    assert min(coverage, precision) > overlap
    assert trace.length == pytest.approx(whole.length, rel=0.005)
    for part in ("roots", "tips", "branch_points", "loops"):
        assert len(getattr(trace, part)) == len(getattr(whole, part)), part


@cache
def culture():
    """A soma on the corner of four blocks, a fibre along a seam, and a fork on another."""
    stems = (
        line((128, 128), (20, 30)),
        line((128, 128), (60, 290)),
        line((128, 128), (230, 60)),
        line((74.3, 256), (15, 280)),
    )
    return np.maximum(
        draw(*stems, wave(20, 280, 256, 1.5, 70), shape=(300, 300)), 1.5 * disc((128, 128), 13, (300, 300))
    )


def test_a_flat_image_in_blocks_is_traced_as_it_is_whole(in_blocks, monkeypatch):
    whole = lt.trace(culture())
    assert (len(whole.roots), len(whole.branch_points), whole.kinds.tolist().count(1)) == (2, 1, 1)
    in_blocks()
    assert_alike(trace := lt.trace(culture()), whole)
    monkeypatch.setattr("lightning_tracker.tracing.parts.MAX_ENDPOINTS", 1)  # each component alone
    assert_alike(parts := lt.trace(culture()), whole)
    assert np.sort(parts.belonging) == pytest.approx(np.sort(trace.belonging), abs=1e-4)


def test_loops_stay_closed_across_seams(in_blocks):
    ring = np.column_stack([128 + 70 * np.sin(TURN), 128 + 90 * np.cos(TURN)])
    image = draw(ring, line((58, 128), (198, 128)), line((128, 218), (128, 255)), shape=(230, 256), sigma=2)
    whole = lt.trace(image, model="vessel")
    assert len(whole.loops) == 2
    in_blocks()
    assert_alike(lt.trace(image, model="vessel"), whole)


@pytest.mark.parametrize("pitch", [1, 3])
def test_a_stack_in_blocks_is_traced_as_it_is_whole(in_blocks, pitch):
    along_seam = np.column_stack([np.full(len(wave(8, 120)), 20), wave(8, 120, 63.5, 1.5, 50)])
    curves = line((50, 10, 10), (78, 118, 118)), line((64, 64, 64), (45, 110, 15)), along_seam
    data = draw(*curves, shape=(90 // pitch, 128, 128), sigma=1.6, spacing=(pitch, 1, 1), noise=0.04)
    image = lt.Image((150 * data).clip(0).astype(np.uint8), (pitch, 1, 1), "um")
    whole = lt.trace(image)
    assert (len(whole.roots), len(whole.branch_points)) == (2, 1)
    in_blocks()
    assert_alike(lt.trace(image), whole, overlap=0.99)  # the branch may leave from either side of the blocks' corner


@pytest.mark.parametrize("shape", [(200, 200), (20, 70, 70)])
def test_blocks_of_noise_give_nothing_and_say_so(in_blocks, shape):
    in_blocks()
    with pytest.warns(lt.TracingWarning, match="no fibre found"):
        assert not len(lt.trace(lt.Image(np.random.default_rng(0).poisson(30, shape), (1,) * len(shape), "um")))


def test_an_interrupted_image_resumes_with_its_finished_blocks(cli, in_blocks, monkeypatch):
    zarr.save_array("a.zarr", culture())
    in_blocks()
    cli("trace", "a.zarr", "--out", "unbroken")
    survey, surveyed = Steps.survey, []

    def counted(steps, block):
        surveyed.append(block)
        if len(surveyed) == 6:
            raise KeyboardInterrupt
        return survey(steps, block)

    monkeypatch.setattr(Steps, "survey", counted)
    cli("trace", "a.zarr", "--out", "out", status=130)
    about = Path("out/a.blocks/blocks.json")
    assert json.loads(about.read_text())["format_version"] == 1
    assert (
        "differs in its model. Pass --overwrite"
        in cli("trace", "a.zarr", "--out", "out", "--model", "vessel", status=1).err
    )
    damaged = Path("out/a.blocks/survey.0_1.block")
    damaged.write_bytes(damaged.read_bytes()[:-40])
    assert "resuming" in cli("trace", "a.zarr", "--out", "out").err
    assert surveyed[6:] == [(0, 1), (1, 2), (2, 0), (2, 1), (2, 2)]
    files, expected = ({file.name: file.read_bytes() for file in Path(out).iterdir()} for out in ("out", "unbroken"))
    assert files == expected and len(files) == 6


def test_blocks_of_a_changed_file_are_refused_and_overwrite_begins_again(cli, in_blocks, monkeypatch):
    tifffile.imwrite("a.tif", draw(wave()), tile=(64, 64))
    in_blocks()
    with monkeypatch.context() as patch:
        patch.setattr(Steps, "follow", lambda *_: np.empty(2**57))
        assert "out of memory" in cli("trace", "a.tif", "--out", "out", status=1).err
    tifffile.imwrite("a.tif", draw(other := wave(middle=50)), tile=(64, 64))
    assert "differs in its" in cli("trace", "a.tif", "--out", "out", "--skip-existing", status=1).err
    Path("out/a.blocks/notes.txt").write_text("mine")
    cli("trace", "a.tif", "--out", "out", "--overwrite")
    assert min(compare(lt.read_trace("out/a.swc"), other)[:2]) > 0.98
    assert [file.name for file in Path("out/a.blocks").iterdir()] == ["notes.txt"]
