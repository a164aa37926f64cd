from pathlib import Path

import morphio
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import lightning_tracker as lt
from lightning_tracker.io.traces import expand_traces

SOMA = '("Cell Body" (Color RGB (255, 0, 0)) (CellBody) ({0} 0 {1} 0) (0 {0} {1} 0) (-{0} 0 {1} 0) (0 -{0} {1} 0))\n'
CLUTTER = [
    "; a comment ( with | a bracket\n",
    '(Cross (Color Red) (Name "Marker (3); a") (900 900 0 1))',
    '< (Class 4 "none") (Color Red) (Generated 0) (900 900 0 1)>',
    "",
]


def read(text):
    Path("a.asc").write_text(text)
    return lt.read_trace("a.asc")


def test_a_cell_among_contours_markers_and_spines():
    trace = read(
        '; V3 text file\n(ImageCoords Filename "C:\\a (1).jpg" Coords 0.7 0.7 -560 350 13)\n'
        "(Thumbnail 64 64 (0x00ff 0x00ff))\n"
        '("Pia" (Closed) (0 99 0 1) (9 99 0 1))\n(Dot (Name "x") (5 5 5 1))\n'
        + SOMA.format(2, -1)
        + SOMA.format(3, 0)
        + f"( (Color Blue) (Apical) (3 0 0 2 S1) {CLUTTER[2]} (23, 0, 0, 2) {CLUTTER[1]}"
        " ( (35 9 0 1) Normal | (23 0 0 1) (35 0 -9 1) Incomplete ) )\n"
        "( (Axon) (-3 0 0 1) (-10 0 0 1) High )"
    )
    assert (trace.length, trace.unit, len(trace.roots), len(trace.branch_points)) == (57, "um", 1, 1)
    assert trace.kinds.tolist() == [1, 4, 4, 4, 4, 2, 2] and trace.radius[:3].tolist() == [3, 1, 1]


def test_each_tree_hangs_on_the_nearest_of_several_cells():
    far = '("CellBody" (103 0 0 0) (100 3 0 0) (97 0 0 0) (100 -3 0 0))'
    trace = read(SOMA.format(3, 0) + far + "((Dendrite) (96 0 0 1) (10 0 0 1)) ((Dendrite) (4 0 0 1) (4 5 0 1))")
    assert np.bincount(trace.trees, trace.steps).tolist() == [5, 86]


def test_a_tree_that_forks_before_its_first_point():
    assert read("((Axon) ((0 0 0 1) (0 2 0 1) | (5 0 0 1) (5 3 0 1)))").length == 5


def test_thousands_of_nested_forks():
    forks = "".join(f"({x} 0 0 1) ( ({x} 1 0 1) | " for x in range(3000))
    assert len(read(f"((Axon) {forks} (3000 0 0 1) {')' * 3001}").branch_points) == 2999


@st.composite
def trees(draw, depth=0):
    random = np.random.default_rng(draw(st.integers(0, 10**6)))
    points = random.uniform(1, 99, (draw(st.integers(2, 3)), 4))
    text = "\n".join("({:.2f} {:.2f} {:.2f} {:.2f})".format(*point) for point in points)
    text += "\n" + draw(st.sampled_from(CLUTTER))
    if depth < 3 and draw(st.booleans()):
        return text + "\n(" + "\n|\n".join(draw(st.lists(trees(depth + 1), min_size=2, max_size=3))) + "\n)"
    return text + draw(st.sampled_from([" Normal", " Incomplete", ""]))


@given(st.lists(trees(), min_size=1, max_size=3), st.floats(0.01, 0.99))
def test_any_cell_is_read_as_morphio_reads_it_and_a_cut_one_is_refused(neurites, share):
    parts = [SOMA.format(3, 0), *(f"((Dendrite)\n{text}\n)\n" for text in neurites)]
    trace = read("".join(parts))
    cell = morphio.Morphology("a.asc")
    theirs = np.vstack([np.hstack([section.points[:-1], section.points[1:]]) for section in cell.iter()])
    ours = trace.fibre_segments[..., ::-1].reshape(-1, 6)
    assert {*map(tuple, np.rint(100 * ours))} == {*map(tuple, np.rint(100 * theirs))} and len(ours) == len(theirs)
    with pytest.raises(lt.InputError, match=r"line \d+"):
        read("".join(parts[:-1]) + parts[-1][: 1 + int(share * (len(parts[-1]) - 3))])


@pytest.mark.parametrize(
    ("text", "words"),
    [("((Axon)\n(1 2 3 1)\n(1 2x 3 1))", "line 3: a point"), ("(a))", "closes nothing"), ("ncols 4\n1 2 3", "no tree")],
)
def test_what_is_wrong_is_named(text, words):
    with pytest.raises(lt.InputError, match=words):
        read(text)


def test_a_converted_cell_is_not_counted_twice():
    read(SOMA.format(3, 0)).save("a.swc")
    Path("b.asc").touch()
    assert [path.name for path in expand_traces(Path())] == ["a.swc", "b.asc"]
