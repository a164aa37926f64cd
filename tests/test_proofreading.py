import csv
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np
import pytest
import tifffile
import torch
from drawing import QUIET, tissue, tissue_folder, tissue_volume
from hearing import warned
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.ndimage import binary_dilation, binary_erosion
from skimage.metrics import adapted_rand_error, variation_of_information
from skimage.segmentation import expand_labels
from tensordict import TensorDict
from torchrl.envs.utils import check_env_specs

from lightning_tracker import InputError
from lightning_tracker.em.boundaries.acquisition import Acquisition
from lightning_tracker.em.boundaries.greys import standardise
from lightning_tracker.em.proofreading import Edit, apply_edits, proofread, read_edits
from lightning_tracker.em.proofreading.api import load_team
from lightning_tracker.em.proofreading.environment import ProofreadingEnv, reward_for
from lightning_tracker.em.proofreading.episodes import PointingMerger
from lightning_tracker.em.proofreading.exercises import (
    CUT_COST_FACTOR,
    Exercise,
    Scene,
    add_errors,
    segment_automatically,
)
from lightning_tracker.em.proofreading.features import CONTEXT_FEATURE_COUNT
from lightning_tracker.em.proofreading.policies import ROLES, Team
from lightning_tracker.em.proofreading.squares import Square, cover_with_windows
from lightning_tracker.em.proofreading.workspace import KINDS, Workspace
from lightning_tracker.image import Image
from lightning_tracker.io.models import save_module
from lightning_tracker.metrics.segmentation import score_partition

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


def scene():
    membrane = np.where(CELLS == 0, 0.95, 0.02).astype(np.float32)
    return Scene(standardise(IMAGE)[None], membrane[None], CELLS[None], Acquisition())


def exercise():
    return Exercise(scene(), faulty()[None])


def find_best_edit(workspace, kind):
    """The two fragments of the best edit on offer, if it helps."""
    rows = workspace.offers(kind)
    gains = workspace.gains(kind, rows)
    return workspace.fragments.pairs[rows[gains.argmax()]].tolist() if gains.max(initial=0) > 0 else None


def voi(truth, labels):
    return sum(variation_of_information(truth, np.unique(labels, return_inverse=True)[1], ignore_labels=[0]))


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
        assert (
            proofread(Image(np.stack([IMAGE, IMAGE, spoilt, IMAGE, IMAGE]), (8, 1, 1)), np.stack([CLEAN] * 5)).edits
            == []
        )


def test_a_volume_is_mended_as_whole_objects_and_its_edits_replay(cli):
    image, cells = tissue_volume()
    clean = expand_labels(cells, 9)
    labels = np.where(clean == 2, 1, clean)  # two cells are one, and two others are cut between sections
    labels[:12][clean[:12] == 3], labels[52:][clean[52:] == 8] = 20, 21
    tifffile.imwrite("a.tif", image)
    tifffile.imwrite("b.tif", labels)
    given = ("proofread", "a.tif", "--labels", "b.tif")
    cli(*given, "--out", "out")
    edits, mended = read_edits("out/a.edits.csv"), tifffile.imread("out/a.labels.tif")
    assert sorted(edit.kind for edit in edits) == ["merge_stack", "merge_stack", "split_stack"]
    assert voi(cells, mended) < 0.02 < 0.3 < voi(cells, labels)
    assert np.array_equal(mended[clean > 2], clean[clean > 2])
    cli(*given, "--out", "again", "--edits", "out/a.edits.csv")
    assert np.array_equal(tifffile.imread("again/a.labels.tif"), mended)
    assert proofread(image, clean).edits == []


def test_sections_whose_ids_are_unrelated_are_mended_each_on_its_own():
    with warned() as messages:
        result = proofread(np.stack([IMAGE] * 2), np.stack([faulty(), CLEAN + 100]))
    assert "on its own" in messages[0] and {edit.z for edit in result.edits} == {0}
    assert np.array_equal(result.labels[1], CLEAN + 100) and voi(CELLS, result.labels[0]) < 0.02


def test_doubtful_edits_are_only_suggested_and_can_be_applied():
    result = proofread(IMAGE, faulty(), confidence=1)
    assert result.edits == [] and np.array_equal(result.labels, faulty())
    confidences = [edit.confidence for edit in result.suggestions]
    assert confidences == sorted(confidences, reverse=True)
    sure = [edit for edit in result.suggestions if edit.confidence > 0.5]
    assert voi(CELLS, apply_edits(IMAGE, faulty(), sure).labels) < 0.02


def test_nothing_is_edited_in_an_image_without_membranes():
    with warned() as messages:
        result = proofread(np.random.default_rng(0).normal(size=CLEAN.shape), CLEAN)
    assert result.edits == [] and "does not look like cell membranes" in messages[0]


def test_a_list_of_the_first_release_is_applied_and_a_cut_needs_no_membrane():
    (y, x), (other_y, other_x) = np.argwhere(CELLS == 5)[[200, -200]]
    Path("old.csv").write_text(
        "kind,x,y,z,other_x,other_y,id,new_id,confidence\n"
        f"split,{x},{y},1,{other_x},{other_y},5,99,0.9\nmerge,150,150,0,130,130,77,9,0.9\n"
        "merge_stack,150,150,0,130,130,77,9,0.9\n"
    )
    labels = np.stack([faulty()] * 2)
    mended = apply_edits(np.stack([IMAGE] * 2), labels, read_edits("old.csv")).labels
    assert 77 not in mended and 99 not in mended[0]
    assert (mended[1, y, x], mended[1, other_y, other_x]) == (99, 2**60 + 5)


def test_a_model_of_the_first_release_reads_its_own_features():
    team = Team(ROLES)
    save_module("proofreading", team, Path("old.pt"))
    contents = torch.load("old.pt")
    for name in ("features", "width", "pixels"):
        del contents["proofreading"]["init_args"][name]
    torch.save(contents | {"format_version": 1}, "old.pt")
    features = exercise().features["merge"][:1] + np.arange(27, dtype=np.float32) / 27
    by_hand = team.policies["merger"].kinds[0](torch.tensor([*features[0, :14].tolist(), 1, 0])).item()
    assert load_team("old.pt").predict_logits("merge", features)[0] == pytest.approx(by_hand, abs=0.01)


def test_no_edit_that_would_undo_another_is_on_offer():
    for kind, other in (KINDS, KINDS[::-1]):
        workspace = exercise()
        pair = find_best_edit(workspace, kind)
        workspace.make(workspace.plan_change(kind, *pair))
        one, rest = (side.toarray()[:, pair] > 0 for side in workspace.sides(other, workspace.offers(other)))
        assert not (one & rest[:, ::-1]).any()


@settings(max_examples=6)
@given(st.integers(0, 10**6))
def test_after_any_edits_the_offers_are_those_of_a_fresh_start_and_gain_what_the_pixels_do(seed):
    rng = np.random.default_rng(seed)
    image, cells = (array[:12, :40, :40] for array in tissue_volume())
    noisy = (0.6 * (cells == 0) + 0.4 * rng.random(cells.shape) ** 2).astype(np.float32)
    volume = Scene(standardise(image), noisy, cells, Acquisition(0.016, aspect=rng.choice([1, 4])))
    workspace = Exercise(volume, np.indices(cells.shape)[1:].sum(0) // 14 + 1 + 9 * (np.arange(12) > 5)[:, None, None])
    for kind in rng.choice(KINDS, 5):
        rows, before = workspace.offers(kind), workspace.score()
        row = rows[[rng.integers(len(rows))]]
        gain = workspace.gains(kind, row)[0]
        workspace.make(workspace.plan_smaller_change(kind, *workspace.fragments.pairs[row[0]].tolist()))
        split, merge = np.subtract(before[:2], score_partition(workspace.segment[workspace.fragments.map], cells)[:2])
        assert gain == pytest.approx(merge + split * (CUT_COST_FACTOR if kind == "split" else 1), abs=1e-9)
    fresh = Workspace(replace(workspace.fragments, segment=workspace.segment), workspace.image)
    rows = workspace.offers("merge")
    assert set(rows) <= set(fresh.offers("merge"))
    assert workspace.features["merge"][rows, :-CONTEXT_FEATURE_COUNT] == pytest.approx(
        fresh.features["merge"][rows, :-CONTEXT_FEATURE_COUNT], abs=1e-4
    )
    for row in workspace.offers("split")[:3]:  # a cut has the features of the merge that would undo it
        cut = workspace.copy()
        pair = workspace.fragments.pairs[row].tolist()
        cut.make(cut.plan_change("split", *pair))
        fresh = Workspace(replace(workspace.fragments, segment=cut.segment), workspace.image)
        rows = fresh.offers("merge")
        (undo,) = rows[np.isin(cut.segment[workspace.fragments.pairs[rows]], cut.segment[pair]).all(1)]
        assert workspace.features["split"][row, :-CONTEXT_FEATURE_COUNT] == pytest.approx(
            fresh.features["merge"][undo, :-CONTEXT_FEATURE_COUNT], abs=1e-3
        )


@pytest.mark.parametrize("shape", [(9, 5), (40, 300)])
def test_any_size(shape):
    image, cells = tissue(shape=shape, cells=4) if shape[0] > 10 else (np.zeros(shape, np.uint8), np.ones(shape, int))
    assert proofread(image, cells).labels.shape == shape
    assert not proofread(image, 0 * cells).labels.any()
    covered = np.zeros(shape, bool)
    for top, left, side, *_ in cover_with_windows((1, *shape), Square(0, 0, 256)):
        covered[top : top + side, left : left + side] = True
    assert covered.all()


def test_suggestions_can_be_edited_and_applied(cli):
    tifffile.imwrite("a.tif", IMAGE)
    tifffile.imwrite("a.labels.tif", faulty())
    given = ("proofread", "a.tif", "--labels", "{stem}.labels.tif")
    assert "is an input" in cli(*given, "--out", ".", "--overwrite", status=1).err
    cli(*given, "--out", "direct")
    cli(*given, "--out", "asked", "--suggest")
    assert sorted(path.name for path in Path("asked").iterdir()) == ["a.edits.csv", "a.png", "a.suggestions.csv"]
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
    rng = np.random.default_rng(0)
    made = np.array([add_errors(rng, standardise(IMAGE), CELLS, merges=2, splits=3) for _ in range(4)])
    assert made.min() > 0 and all(len(np.unique(ids)) == 9 - 2 + 3 for ids in made)
    assert np.mean([score_partition(ids, CELLS)[:2] for ids in made], axis=0).min() > 0.05
    assert (made == CELLS).mean() < 0.3


def test_an_exercise_scores_as_the_pixels_do_and_knows_the_right_edits():
    workspace = exercise()
    assert workspace.score() == pytest.approx(score_partition(faulty(), CELLS))
    for kind, count in (("merge", 2), ("split", 1)):
        for _ in range(count):
            workspace.make(workspace.plan_change(kind, *find_best_edit(workspace, kind)))
    assert workspace.score().cremi_score == 0 and not find_best_edit(workspace, "merge")


def test_automatic_segmentations_range_from_right_to_cut_along_all_that_is_dark():
    rng, striped = np.random.default_rng(0), scene()
    for row in (26, 80, 133):
        striped.image[0, row - 2 : row + 2] = striped.image.min()
    errors = [voi(CELLS, segment_automatically(rng, striped)[0]) for _ in range(12)]
    assert min(errors) < 0.05 and max(errors) > 0.5


def test_equation_1():
    assert reward_for(0.2, 0.05, "merger", stopped=False, errors_left=True) == pytest.approx(1.75)
    assert reward_for(0.2, 0.2, "locator", stopped=False, errors_left=True) == -1
    assert [
        reward_for(0, 0, role, True, left)
        for role, left in (("splitter", False), ("selector", True), ("selector", False))
    ] == [0, 0, 1]


def test_the_papers_merger_merges_on_its_second_pick_and_marks_both():
    team = Team(("merger",), "residual")
    env = ProofreadingEnv([exercise()], team, "merger", 1, 0)
    env.episodes[0] = episode = PointingMerger(exercise(), Square(50, 50, 60), team)
    before = episode.workspace.score().cremi_score
    first, second = (
        env.step(TensorDict({"action": torch.tensor([place])}, [1]))["next"] for place in (15 * 7 + 7, 15 * 7 + 9)
    )
    assert first["reward"].item() == 0
    assert second["reward"].item() == pytest.approx(2 - episode.workspace.score().cremi_score / before)
    assert second["observation"][0, -1, 64, [64, 81]].min() > 0.9 > 0.01 > second["observation"][0, -1, 0, 0]


@pytest.mark.parametrize("role", ROLES)
def test_specs(role):
    check_env_specs(ProofreadingEnv([exercise()], load_team(None), role, 2, 0))


SMALL = (
    *QUIET,
    *("--data.scenes", 2, "--data.rollouts", 2, "--data.crop", 128),
    *("--model.agents", 2, "--model.rollout_steps", 2),
)


def test_the_four_configs_train_bottom_up_into_one_model(cli):
    options = (*SMALL, "--data.folders", f"[{tissue_folder()}]", "--model.warm_start", 0)
    stacks = {"merger": ("--data.stacks", 1, "--data.crop", 80)}
    assert "Train that first" in cli("fit", "--config", "proofreading/selector", *options, status=1).err
    for below, role in zip((None, *ROLES), ROLES, strict=False):
        weights = ("--weights", f"{below}/model.pt") if below else ()
        cli("fit", "--config", f"proofreading/{role}", *options, *stacks.get(role, ()), *weights, "--out", role)
    with pytest.raises(InputError, match="no selector"):
        load_team("splitter/model.pt")
    first, last = (torch.load(f"{role}/model.pt")["proofreading"]["weights"] for role in ("merger", "locator"))
    assert all(torch.equal(first[key], last[key]) for key in first)
    assert proofread(IMAGE, CELLS, model="locator/last.ckpt").labels.shape == CELLS.shape


def test_the_papers_network_trains_by_advantage_actor_critic(cli):
    options = ("--data.folders", f"[{tissue_folder()}]", "--model.role", "splitter", "--trainer.limit_val_batches", 0)
    options += ("--trainer.log_every_n_steps", 1)
    cli("fit", "--config", "proofreading/paper-small", *SMALL, *options, "--out", "run")
    with Path("run/metrics.csv").open() as file:
        row = next(csv.DictReader(file))
    assert float(row["train/grad_norm"]) > 0 and "train/clip_fraction" not in row
    weights = torch.load("run/model.pt")["proofreading"]["weights"]
    assert (
        weights["policies.splitter.head.weight"].shape[0] == 15 * 15
        and weights["policies.splitter.trunk.0.weight"].shape[1] == 3
    )
