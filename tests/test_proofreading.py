import csv
from functools import cache
from pathlib import Path

import numpy as np
import pytest
import tifffile
import torch
from drawing import QUIET, tissue, tissue_folder
from scipy.ndimage import binary_dilation, binary_erosion
from skimage.metrics import adapted_rand_error
from skimage.segmentation import expand_labels
from tensordict import TensorDict
from torchrl.envs.utils import check_env_specs

from lightning_tracker import InputError
from lightning_tracker.boundaries.membranes import standardised
from lightning_tracker.metrics.segmentation import score_partition
from lightning_tracker.proofreading import Edit, apply_edits, proofread, read_edits
from lightning_tracker.proofreading.api import load_team
from lightning_tracker.proofreading.environment import ProofreadingEnv, reward_for
from lightning_tracker.proofreading.episodes import Merger, Square, windows
from lightning_tracker.proofreading.exercises import Exercise, with_errors
from lightning_tracker.proofreading.policies import ROLES

IMAGE, CELLS = tissue()
CLEAN = expand_labels(CELLS, 9).astype(np.uint64) + 2**60


@cache
def faulty():
    """Cells 1 and 2 are merged; cell 9 is cut in two; and cell 5 has a chip of 3 × 3 pixels."""
    labels = CLEAN.copy()
    labels[CLEAN == 2**60 + 2] = 2**60 + 1
    labels[(CLEAN == 2**60 + 9) & (np.arange(160) > 145)] = 77
    labels[79:82, 79:82] = 78
    labels.flags.writeable = False
    return labels


def exercise(labels=None):
    membrane = np.where(CELLS == 0, 0.95, 0.02).astype(np.float32)
    return Exercise(standardised(IMAGE), membrane, faulty() if labels is None else labels, CELLS)


def test_errors_are_mended_down_to_a_tiny_chip_and_nothing_else_changes():
    result = proofread(IMAGE, faulty())
    assert sorted(edit.kind for edit in result.edits) == ["merge", "merge", "split"]
    assert all(0.5 < edit.confidence <= 1 for edit in result.edits)
    assert (
        result.labels.dtype == np.uint64
        and adapted_rand_error(CELLS, np.unique(result.labels, return_inverse=True)[1])[0] < 0.005
    )
    assert np.array_equal(result.labels[CLEAN > 2**60 + 2], CLEAN[CLEAN > 2**60 + 2])


def test_a_correct_segmentation_is_left_alone():
    result = proofread(IMAGE, CELLS)
    assert result.edits == [] and np.array_equal(result.labels, CELLS)


def test_background_stays_background_and_a_full_type_is_widened():
    labels = np.where(CELLS == 0, 0, (faulty() % 256).astype(np.uint8))
    labels[CELLS == 7], labels[CELLS == 3] = 0, 255
    mended = proofread(IMAGE, labels).labels
    assert np.array_equal(mended == 0, labels == 0)
    assert mended.dtype == np.uint16 and mended.max() == 256


def test_ids_stay_consistent_through_a_stack():
    result = proofread(np.stack([IMAGE] * 3), np.stack([faulty()] * 3))
    assert np.array_equal(result.labels[0], result.labels[1]) and np.array_equal(result.labels[0], result.labels[2])
    assert len(np.unique(result.labels)) == 9


def test_a_merge_reaches_sections_where_the_two_ids_do_not_touch():
    lone = np.where(CLEAN == 2**60 + 1, np.uint64(77), CLEAN)
    result = proofread(np.stack([IMAGE] * 2), np.stack([faulty(), lone]))
    assert "merge_stack" in [edit.kind for edit in result.edits] and 77 not in result.labels


def test_a_membrane_that_is_lost_or_invented_in_one_section_is_outvoted():
    border = binary_dilation(CLEAN == 2**60 + 1, iterations=4) & binary_dilation(CLEAN == 2**60 + 2, iterations=4)
    smeared, scratched = IMAGE.copy(), IMAGE.copy()
    smeared[border] = np.random.default_rng(0).choice(IMAGE[binary_erosion(CELLS == 1, iterations=4)], border.sum())
    scratched[78:82] = IMAGE.min()
    for spoilt, kind in ((smeared, "merge"), (scratched, "split")):
        assert kind in [edit.kind for edit in proofread(spoilt, CLEAN).edits]
        assert proofread(np.stack([IMAGE, spoilt, IMAGE]), np.stack([CLEAN] * 3)).edits == []


def test_no_edit_that_would_undo_another_is_on_offer():
    work = exercise()
    offers = work.splits()
    first = int(np.flatnonzero(work.right(offers, "split"))[0])
    work.split(first, second := offers.other[first])
    assert work.merges(second).other[first] == 0
    work.restart()
    work.merge(first, second := int(np.flatnonzero(work.merges(first).other)[0]))
    for fragment in np.flatnonzero((offers := work.splits()).other):
        basin = work.basin(fragment, offers.other[fragment])
        assert (first in basin) == (second in basin)


@pytest.mark.parametrize("shape", [(9, 5), (40, 300)])
def test_any_size(shape):
    image, cells = tissue(shape=shape, cells=4) if shape[0] > 10 else (np.zeros(shape, np.uint8), np.ones(shape, int))
    assert proofread(image, cells).labels.shape == shape
    assert not proofread(image, 0 * cells).labels.any()
    covered = np.zeros(shape, bool)
    for top, left, side in windows(shape, 256):
        covered[top : top + side, left : left + side] = True
    assert covered.all()


def test_suggestions_can_be_edited_and_applied(cli):
    tifffile.imwrite("a.tif", IMAGE)
    tifffile.imwrite("a.labels.tif", faulty())
    given = ("proofread", "a.tif", "--labels", "{stem}.labels.tif")
    assert "is an input" in cli(*given, "--out", ".", "--overwrite", status=1).err
    cli(*given, "--out", "direct")
    cli(*given, "--out", "asked", "--suggest")
    assert sorted(path.name for path in Path("asked").iterdir()) == ["a.edits.csv", "a.png"]
    cli(*given, "--out", "all", "--edits", "asked/{stem}.edits.csv")
    assert np.array_equal(tifffile.imread("all/a.labels.tif"), tifffile.imread("direct/a.labels.tif"))

    rows = [line for line in Path("asked/a.edits.csv").read_text().splitlines() if not line.startswith("merge")]
    Path("chosen.csv").write_text("\r\n".join(rows).replace(",", ";").replace(".", ","), "utf-16")
    cli(*given, "--out", "some", "--edits", "chosen.csv")
    (split,), changed = read_edits("some/a.edits.csv"), tifffile.imread("some/a.labels.tif") != faulty()
    assert split.id == 2**60 + 1 and changed[split.y, split.x] and set(faulty()[changed].tolist()) == {split.id}
    assert np.array_equal(tifffile.imread("a.labels.tif"), faulty())


def test_mistakes_are_named():
    with pytest.raises(InputError, match=r"labels measures 100 × 160, but image measures 160 × 160"):
        proofread(IMAGE, CELLS[:, :100])
    with pytest.raises(InputError, match="whole numbers"):
        proofread(IMAGE, CELLS / 2)
    with pytest.raises(InputError, match="not on a segment"):
        apply_edits(IMAGE, CELLS, [Edit("merge", 500, 1, 0, 1, 1, 0, 0, 1.0)])


def test_made_errors_give_nothing_away():
    ids = with_errors(np.random.default_rng(0), standardised(IMAGE), CELLS, merges=2, splits=3)
    assert ids.min() > 0 and len(np.unique(ids)) == 9 - 2 + 3
    assert min(score_partition(ids, CELLS)[:2]) > 0.05
    assert (ids == CELLS).mean() < 0.3


def test_an_exercise_scores_as_the_pixels_do_and_knows_the_right_edits():
    work = exercise()
    assert work.score() == pytest.approx(score_partition(faulty(), CELLS).cremi_score)
    for kind, count in (("merge", 2), ("split", 1)):
        for _ in range(count):
            offers = work.merges() if kind == "merge" else work.splits()
            fragment = int(np.flatnonzero(work.right(offers, kind))[0])
            getattr(work, kind)(fragment, offers.other[fragment])
    assert work.score() == 0 and not work.right(work.merges(), "merge").any()


def test_equation_1():
    assert reward_for(0.2, 0.05, "merger", stopped=False, errors_left=True) == pytest.approx(1.75)
    assert reward_for(0.2, 0.2, "locator", stopped=False, errors_left=True) == -1
    assert [
        reward_for(0, 0, role, True, left)
        for role, left in (("splitter", False), ("selector", True), ("selector", False))
    ] == [0, 0, 1]


def test_the_merger_merges_on_its_second_pick_and_marks_both():
    env = ProofreadingEnv([exercise()], load_team(None), "merger", 1, 0)
    env.episodes[0] = episode = Merger(exercise(), Square(50, 50, 60), load_team(None))
    before = episode.workspace.score()
    first, second = (
        env.step(TensorDict({"action": torch.tensor([place])}, [1]))["next"] for place in (30 * 15 + 15, 30 * 15 + 18)
    )
    assert first["reward"].item() == 0
    assert second["reward"].item() == pytest.approx(2 - episode.workspace.score() / before)
    assert second["observation"][0, -1, 15, [15, 18]].min() > 0.9 > 0.01 > second["observation"][0, -1, 0, 0]


@pytest.mark.parametrize("role", ROLES)
def test_specs(role):
    check_env_specs(ProofreadingEnv([exercise()], load_team(None), role, 2, 0))


SMALL = (
    *QUIET,
    "--data.scenes",
    2,
    "--data.rollouts",
    2,
    "--data.crop",
    128,
    "--model.agents",
    2,
    "--model.rollout_steps",
    2,
)


def test_the_four_configs_train_bottom_up_into_one_model(cli):
    options = (*SMALL, "--data.folders", f"[{tissue_folder()}]", "--model.warm_start", 0)
    assert "Train that first" in cli("fit", "--config", "proofreading/selector", *options, status=1).err
    for below, role in zip((None, *ROLES), ROLES, strict=False):
        cli(
            "fit",
            "--config",
            f"proofreading/{role}",
            *options,
            "--out",
            role,
            *["--weights", f"{below}/model.pt"] * bool(below),
        )
    with pytest.raises(InputError, match="no selector"):
        load_team("splitter/model.pt")
    first, last = (torch.load(f"{role}/model.pt")["proofreading"]["weights"] for role in ("merger", "locator"))
    assert all(torch.equal(first[key], last[key]) for key in first)
    assert proofread(IMAGE, CELLS, model="locator/last.ckpt").labels.shape == CELLS.shape


def test_the_papers_network_trains_by_advantage_actor_critic(cli):
    options = ("--data.folders", f"[{tissue_folder()}]", "--model.role", "splitter", "--trainer.limit_val_batches", 0)
    cli("fit", "--config", "proofreading/paper", *SMALL, *options, "--trainer.log_every_n_steps", 1, "--out", "run")
    with Path("run/metrics.csv").open() as file:
        row = next(csv.DictReader(file))
    assert float(row["train/grad_norm"]) > 0 and "train/clip_fraction" not in row
    weights = torch.load("run/model.pt")["proofreading"]["weights"]
    assert (
        weights["policies.splitter.head.weight"].shape[0] == 15 * 15
        and weights["policies.splitter.trunk.0.weight"].shape[1] == 3
    )
