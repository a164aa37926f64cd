from copy import copy

import numpy as np
import pytest
from drawing import compare, disc, draw, length_of, line, wave
from scenes import (
    DEEP_ISLAND,
    DEEP_SIDE,
    DEEP_TRUNK,
    ISLAND,
    LOWER,
    PITCH,
    SIDE,
    SPUR,
    STEM,
    TRUNK,
    UPPER,
    deep_tree,
    hangs_on,
    node_at,
    root_of,
    two_cells,
    voxel,
)

import lightning_tracker as lt
from lightning_tracker.runtime.progress import watched_by
from lightning_tracker.traces import AXON, DENDRITE, SOMA

TIP = (60, 210)  # near the end of TRUNK
SIDE_TIP = (26, 172)
ON_ISLAND = (160, 235)


@pytest.fixture(scope="module")
def surveyed():
    editor = lt.Editor(two_cells())
    editor.trace_all()
    return editor, editor.history


@pytest.fixture
def editor(surveyed):
    editor, history = surveyed
    editor.restore(history)
    return editor


def is_same_trace(one, other):
    return all(np.array_equal(getattr(one, name), getattr(other, name)) for name in ("points", "parents", "kinds"))


def test_without_corrections_it_gives_what_trace_does(editor):
    assert is_same_trace(editor.trace, lt.trace(two_cells()))
    editor.sensitivity = 0.1
    assert is_same_trace(editor.trace, lt.trace(two_cells(), sensitivity=0.1))
    clicked = lt.Editor(two_cells())
    clicked.seed(UPPER)
    assert is_same_trace(clicked.trace, lt.trace(two_cells(), [UPPER]))
    assert clicked.trace.length == pytest.approx(length_of(TRUNK, SIDE), rel=0.05)


def test_a_cut_parts_the_tree_where_it_is_clicked(editor):
    editor.cut((61, 90))
    assert hangs_on(editor.trace, (60, 85), UPPER) and not hangs_on(editor.trace, (60, 96), UPPER)
    assert (root_of(editor.trace, TIP) == root_of(editor.trace, SIDE_TIP)).all()


def test_a_join_bridges_a_gap(editor):
    assert not hangs_on(editor.trace, ON_ISLAND, LOWER)
    editor.join((160, 128), (161, 183))
    assert hangs_on(editor.trace, ON_ISLAND, LOWER)
    assert editor.trace.length == pytest.approx(length_of(TRUNK, SIDE, STEM, SPUR, ISLAND) + 50, rel=0.03)


def test_joining_two_cells_leaves_each_soma_a_root(editor):
    editor.add((160, 110), (60, 110), straight=True)
    assert editor.trace.parents[editor.trace.kinds == SOMA].tolist() == [-1, -1]
    assert node_at(editor.trace, (110, 110)) is not None


def test_a_fibre_between_two_cells_goes_to_the_one_that_is_named_last():
    shape = (200, 240)
    left, middle, right = (100, 40), (100, 120), (100, 200)
    twig = line(middle, (40, 150))
    dendrites = line((90, 40), (30, 30)), line((110, 200), (170, 215))
    fibres = draw(line((100, 50), (100, 190)), twig, *dendrites, shape=shape)
    editor = lt.Editor(np.maximum(fibres, 2.2 * (disc(left, 11, shape) + disc(right, 11, shape))))
    editor.trace_all()
    for cell in (left, right, left):
        editor.assign(twig[-100], cell)
        assert hangs_on(editor.trace, twig[-100], cell) and hangs_on(editor.trace, middle, cell)
        assert (editor.trace.kinds == SOMA).sum() == 2


def test_agents_find_a_branch_that_is_too_faint_to_be_traced_unasked():
    trunk = line((40, 10), (40, 190))
    x = np.linspace(0, 1, 1500)
    faint = np.column_stack([40 + 130 * x, 70 + 35 * np.sin(np.pi * x)])
    editor = lt.Editor(draw(trunk, faint, brightness=[1, 0.12], noise=0.04))
    editor.sensitivity = 0.0
    editor.seed(trunk[0])
    assert compare(editor.trace, faint)[0] < 0.3
    editor.add(faint[0], faint[-1])
    coverage, precision, _ = compare(editor.trace, trunk, faint)
    assert min(coverage, precision) > 0.95 and len(editor.trace.roots) == 1


def test_a_branch_through_nothing_is_straight_and_has_no_confidence(editor):
    with pytest.warns(lt.TracingWarning, match="straight"):
        editor.add((60, 200), (120, 200))
    trace = editor.trace
    drawn = np.abs(trace.points[:, 0] - 95) < 20
    assert hangs_on(trace, (120, 200), UPPER) and np.abs(trace.points[drawn, 1] - 200).max() < 1.5
    assert trace.confidence[drawn].mean() < 0.3


def test_delete_takes_a_branch_a_subtree_or_a_cell(editor):
    for point, left in ((SIDE_TIP, (TRUNK, STEM, SPUR, ISLAND)), (LOWER, (TRUNK, ISLAND))):
        editor.delete(point)
        assert editor.trace.length == pytest.approx(length_of(*left), rel=0.04)
    editor.seed(LOWER)
    assert hangs_on(editor.trace, (160, 100), LOWER) and node_at(editor.trace, SIDE_TIP) is None


def test_the_root_goes_where_it_is_set(editor):
    for end in (ISLAND[0], ISLAND[-1]):
        editor.set_root(end)
        assert hangs_on(editor.trace, ON_ISLAND, end)
    editor.join((160, 128), (160, 183))
    assert hangs_on(editor.trace, ON_ISLAND, LOWER)
    for root in (ISLAND[-1], LOWER):
        editor.set_root(root)
        assert hangs_on(editor.trace, SPUR[-50], root)
    assert editor.trace.kinds[node_at(editor.trace, LOWER)] == SOMA


def test_a_mark_reaches_the_subtree_and_what_is_added_to_it_later(editor):
    editor.mark((160, 70), "axon")
    editor.join((160, 128), (160, 183))
    editor.mark(SIDE_TIP, "dendrite")
    kinds = [editor.trace.kinds[node_at(editor.trace, point)] for point in (ON_ISLAND, SPUR[-50], SIDE_TIP, TIP, LOWER)]
    assert kinds == [AXON, DENDRITE, DENDRITE, AXON, SOMA]


def test_corrections_outlast_the_sensitivity_other_corrections_and_another_survey(editor):
    editor.cut((60, 170))
    editor.join((160, 128), (160, 183))
    editor.delete(SIDE_TIP)
    other = lt.Editor(two_cells(seed=1))
    other.restore(editor.history)
    for one, sensitivity in ((editor, 0.2), (editor, 1.0), (other, 0.5)):
        one.sensitivity = sensitivity
        assert hangs_on(one.trace, ON_ISLAND, LOWER) and hangs_on(one.trace, (60, 160), UPPER)
        assert not hangs_on(one.trace, TIP, UPPER) and node_at(one.trace, SIDE_TIP) is None
    editor.sensitivity = 0.0  # at which nothing is kept but what a user has vouched for
    assert hangs_on(editor.trace, ON_ISLAND, LOWER)


def test_of_two_that_conflict_the_later_wins(editor):
    editor.cut((60, 90))
    editor.join((60, 86), (60, 95))
    assert hangs_on(editor.trace, TIP, UPPER)
    editor.cut((60, 90))
    assert not hangs_on(editor.trace, TIP, UPPER)


@pytest.mark.filterwarnings("ignore::lightning_tracker.TracingWarning")
@pytest.mark.parametrize("seed", range(3))
def test_any_steps_can_be_undone_and_redone(editor, seed):
    rng = np.random.default_rng(seed)
    traces = [editor.trace]
    for name in rng.permutation(["cut", "join", "add", "delete", "set_root", "cut", "join", "add"]):
        fibre = editor.trace.points[editor.trace.kinds != SOMA]
        getattr(editor, name)(*rng.choice(fibre, 2 if name in ("join", "add") else 1, replace=False))
        assert (editor.trace.parents < np.arange(len(editor.trace))).all()
        traces.append(editor.trace)
    assert all(editor.undo() and is_same_trace(editor.trace, trace) for trace in traces[-2::-1])
    assert editor.undo() and not len(editor.trace) and not editor.undo()
    assert all(editor.redo() and is_same_trace(editor.trace, trace) for trace in traces) and not editor.redo()
    editor.undo()
    editor.sensitivity = 0.6
    assert not editor.redo()


def test_the_queue_is_ranked_and_each_answer_leaves_it(editor):
    stakes = [decision.probability * decision.length for decision in editor.queue]
    assert stakes == sorted(stakes, reverse=True) and stakes[0] > 0
    before = editor.trace
    near_fork = [d for d in editor.queue if d.kept and np.linalg.norm(d.ends[1] - SIDE[80]) < 7]
    fork = min(near_fork, key=lambda d: d.ends[1][0])  # the link into the side branch, which leads upwards
    editor.accept(fork)
    assert is_same_trace(editor.trace, before) and not any(np.array_equal(d.ends, fork.ends) for d in editor.queue)
    with pytest.raises(lt.InputError, match="not in the queue"):
        editor.reverse(fork)
    editor.undo()
    editor.reverse(fork)
    assert not hangs_on(editor.trace, SIDE_TIP, UPPER) and hangs_on(editor.trace, TIP, UPPER)


def test_the_queue_leads_to_a_fibre_that_may_belong_and_reversing_takes_it():
    one, other = line((100, 10), (100, 190)), line((109, 100), (190, 120))
    editor = lt.Editor(draw(one, other, brightness=[1, 0.4]))
    editor.sensitivity = 0.0
    editor.seed(one[0])
    first = editor.queue[0]
    assert not first.kept and np.linalg.norm(first.point - (105, 100)) < 8
    assert 45 < first.length < 90  # its 83 px, weighed by the probability that the dim fibre is real
    editor.reverse(first)
    assert hangs_on(editor.trace, other[-50], one[0])


def test_a_stack_is_corrected_in_depth():
    editor = lt.Editor(lt.Image(deep_tree(), (PITCH, 1, 1)))
    start = voxel(DEEP_TRUNK, 0)
    side = voxel(DEEP_SIDE, 0.8)
    island = voxel(DEEP_ISLAND, 0.8)
    editor.seed(start[1:])
    assert hangs_on(editor.trace, side, start) and node_at(editor.trace, island) is None
    editor.delete(side)
    editor.add(voxel(DEEP_TRUNK, 0.1), voxel(DEEP_ISLAND, 0), straight=True)
    assert hangs_on(editor.trace, island, start) and node_at(editor.trace, side) is None
    bridge = np.linalg.norm(DEEP_TRUNK[len(DEEP_TRUNK) // 10] - DEEP_ISLAND[0])
    assert editor.trace.length == pytest.approx(length_of(DEEP_TRUNK, DEEP_ISLAND) + bridge, rel=0.04)


def test_a_networks_loops_open_and_close():
    rails = line((50, 5), (50, 195)), line((150, 5), (150, 195))
    rungs = [line((50, x), (150, x)) for x in (40, 160)]
    editor = lt.Editor(draw(*rails, *rungs, sigma=2), model="vessel")
    editor.trace_all()
    loops = [len(editor.trace.loops)]
    editor.add((50, 100), (150, 100), straight=True)
    loops.append(len(editor.trace.loops))
    editor.cut((100, 40))
    loops.append(len(editor.trace.loops))
    editor.delete((100, 160))
    assert [*loops, len(editor.trace.loops)] == [1, 2, 1, 0] and len(editor.trace.roots) == 1
    assert editor.trace.length == pytest.approx(length_of(*rails) + 200, rel=0.04)


def test_another_programs_trace_is_kept_as_it_is_and_can_be_corrected():
    points = np.array([UPPER, (60, 55), (60, 130), (60, 220), (20, 180), (100, 130)], float)
    theirs = lt.Trace(points, [-1, 0, 1, 2, 2, 2], [11, 1, 1, 1, 1, 1], kinds=np.array([1, 3, 3, 3, 4, 3]))
    editor = lt.Editor(two_cells())
    editor.start_from(theirs)
    assert editor.trace.length == pytest.approx(theirs.length, abs=0.1)
    assert [editor.trace.kinds[node_at(editor.trace, point)] for point in points] == [1, 3, 3, 3, 4, 3]
    assert np.isnan(editor.trace.belonging).all()
    editor.delete((90, 130))
    editor.seed(LOWER)
    assert editor.trace.length == pytest.approx(theirs.length - 40 + length_of(STEM, SPUR), abs=8)


@pytest.mark.parametrize(
    ("step", "arguments", "message"),
    [
        ("cut", [(110, 110)], "no traced fibre at x = 110, y = 110"),
        ("seed", [(110, 200)], "No fibre was found at x = 200, y = 110"),
        ("join", [TIP, (110, 110)], "no fibre or soma at x = 110"),
        ("assign", [TIP, LOWER], "No path leads"),
        ("delete", [(900, 5)], "outside"),
        ("mark", [TIP, "spine"], "axon or dendrite"),
    ],
)
def test_a_step_that_is_refused_changes_nothing(editor, step, arguments, message):
    before = copy(editor)
    with pytest.raises(lt.InputError, match=message):
        getattr(editor, step)(*arguments)
    assert editor.trace is before.trace and editor.history is before.history


def test_work_that_is_interrupted_anywhere_is_done_again_whole():
    image = draw(wave())
    stages = []
    with watched_by(lambda stage, _: stages.append(stage)):
        whole = lt.Editor(image)
        whole.trace_all()
    assert len(set(stages)) > 1
    for last in set(stages):

        def interrupt(stage, _, last=last):
            if stage == last:
                raise KeyboardInterrupt

        editor = lt.Editor(image)
        with pytest.raises(KeyboardInterrupt), watched_by(interrupt):
            editor.trace_all()
        assert not editor.history
        editor.trace_all()
        assert is_same_trace(editor.trace, whole.trace)


def test_a_seed_in_an_image_without_fibres_is_refused_plainly():
    editor = lt.Editor(np.random.default_rng(0).normal(100, 3, (100, 100)))
    with pytest.raises(lt.InputError, match="No fibre was found at x = 40, y = 50"):
        editor.seed((50, 40))
    assert not editor.history
