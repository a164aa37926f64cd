import numpy as np
import pytest
from drawing import draw, line
from hearing import warned
from pixels import written

import lightning_tracker as lt
from lightning_tracker.runtime import progress

IMAGE = draw(line((30, 10), (30, 110)), line((90, 10), (90, 110)), shape=(120, 120))


@pytest.mark.parametrize("mode", ["tree", "follow", "path"])
def test_many_seeds_give_one_warning_and_the_same_trace_in_pieces_of_any_size(mode, monkeypatch):
    random = np.random.default_rng(0)
    seeds = np.column_stack([random.choice([30, 60, 90], 600), random.uniform(15, 105, 600)])
    missed, traces = (seeds[:, 0] == 60).sum(), []
    for piece in (1000, 77):
        monkeypatch.setattr(progress, "CHUNK_ROWS", piece)
        with warned() as heard:
            traces.append(lt.trace(IMAGE, seeds, mode=mode))
        assert f"nor at {missed - 1} more of the 600 seeds" in heard[0]
        assert len(heard) == 1 + (mode == "path")  # no way leads from one fibre to the other
    assert np.array_equal(traces[0].points, traces[1].points) and len(traces[0].roots) == 2
    assert traces[0].length == pytest.approx(180 if mode == "path" else 200, abs=6)


@pytest.mark.parametrize(("mode", "count"), [("tree", 1_000_001), ("path", 10_001)])
def test_too_many_seeds_are_refused(mode, count):
    with pytest.raises(lt.InputError, match=f"{count:,} seeds are more than the {count - 1:,}"):
        lt.trace(IMAGE, np.ones((count, 2)), mode=mode)


@pytest.mark.parametrize(
    ("points", "words"),
    [
        ([(30, 10), (30, 1e9), (30, 110)], "the node at x = 1e+09, y = 30"),
        ([(30, 9e4 * (n % 2)) for n in range(60)], "the limit is 5,000,000"),
        ([(30, 10), (1e200, 10)], "node 2 has a coordinate"),
    ],
)
def test_a_trace_that_is_too_long_to_sample_is_refused(cli, points, words):
    lt.Trace(points, np.arange(len(points)) - 1, 1).save("far.swc")
    lt.Trace([(30, 10), (30, 110)], [-1, 0], 1).save("a.swc")
    for command in (
        ("evaluate", "far.swc", "a.swc"),
        ("evaluate", "a.swc", "far.swc"),
        ("measure", "far.swc", "--intensity", 0, "--images", written(IMAGE), "--out", "out"),
    ):
        (error,) = cli(*command, status=1).err.splitlines()
        assert error.startswith("error: far.swc") and words in error
