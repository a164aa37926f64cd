import csv
from pathlib import Path

import numpy as np
import pytest
import tifffile
import torch
from drawing import QUIET, tissue, tissue_folder
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image as Pillow
from scipy import ndimage
from skimage.draw import circle_perimeter
from skimage.metrics import adapted_rand_error

from lightning_tracker.em.boundaries import find_boundaries
from lightning_tracker.em.boundaries.amendment import Amendment
from lightning_tracker.em.boundaries.cells import keep_between_cells
from lightning_tracker.em.boundaries.curves import MOVES, find_open_ends, fit_polynomials
from lightning_tracker.em.boundaries.greys import standardise
from lightning_tracker.em.boundaries.membranes import load_membrane_network
from lightning_tracker.em.boundaries.walker import Walker


@given(st.integers(0, 10**6))
def test_gradient_descent_reaches_the_least_squares_fit(seed):
    x, y = np.linspace(-1, 1, 12), np.random.default_rng(seed).normal(size=12)
    assert fit_polynomials(x[None], y[None], np.ones((1, 12)), 2)[0] == pytest.approx(
        np.polyfit(x, y, 2)[::-1], abs=1e-4
    )


def test_open_ends_leave_out_the_images_edge_and_stubs():
    skeleton = np.zeros((30, 30), bool)
    skeleton[15, :20] = skeleton[13:15, 5] = True
    tails, valid = find_open_ends(skeleton, 8)
    assert tails.tolist() == [[[15, x] for x in range(19, 11, -1)]] and valid.all()


def test_figure_1_the_nearest_point_is_the_wrong_end():
    boundary = np.zeros((60, 60), bool)
    boundary[30, :25] = boundary[30, 33:] = True  # A at x = 24, and B 9 px ahead
    boundary[34, :] = True  # C, only 4 px from A
    added = Amendment(max_speck_area=0)(boundary)
    assert np.argwhere(added).tolist() == [[30, x] for x in range(25, 33)]


def test_a_gap_in_a_ring_is_closed_along_the_ring_and_a_wide_one_is_not():
    ring = np.zeros((60, 60), bool)
    ring[circle_perimeter(30, 30, 18)] = True
    for half, closed in ((4, True), (12, False)):
        broken = ring.copy()
        broken[30 - half : 30 + half, 30:] = False
        added = Amendment(max_speck_area=0)(broken)
        assert ndimage.label(~(broken | added))[1] >= 2 if closed else not added.any()
        assert np.abs(np.linalg.norm(np.argwhere(added) - 30, axis=1) - 18).max(initial=0) < 1.5


def test_the_walkers_values_converge_on_a_known_case():
    reward, terminal = -np.ones((1, 9, 9)), np.ones((1, 9, 9), bool)
    terminal[0, 1:-1, 1:-1] = False
    reward[terminal], reward[0, 4, 8] = -5, 10
    walker = Walker(episodes=1500, threshold=-99, alpha=0.1, gamma=0.9, epsilon=0.5)
    values = walker.learn(reward, terminal, np.zeros((1, 9, 9, 8)))
    # Four steps to the right: three blank pixels, then the marked one.
    assert values[0, 4, 4:8, 0] == pytest.approx([-1 - 0.9 - 0.81 + 7.29, -1 - 0.9 + 8.1, -1 + 9, 10], abs=0.25)
    assert MOVES[values[0, 4, 4].argmax()].tolist() == [0, 1]
    assert walker.walk_greedily(reward, terminal, values)[0].total_reward == 7


@pytest.mark.parametrize("method", ["learned", "fusion"])
def test_cells_are_found(method):
    image, cells = tissue()
    found = find_boundaries(image, method)
    assert found.labels.min() == 1 and adapted_rand_error(cells, found.labels)[0] < 0.02
    assert found.membrane[cells == 0].mean() > 0.9


def test_amendment_parts_two_cells_that_a_gap_joined(cli):
    y, x = np.indices((96, 96))
    wall = np.exp(-0.5 * ((x - 48) / 1.5) ** 2) * (np.abs(y - 48) > 4)
    tifffile.imwrite("a.tif", (180 - 120 * wall + np.random.default_rng(0).normal(0, 3, x.shape)).astype(np.uint8))
    for flags, count in ((["--no-amend"], 1), ([], 2)):
        cli("boundaries", "a.tif", "--method", "fusion", "--spacing", 0.004, "--out", "out", "--overwrite", *flags)
        assert len(np.unique(tifffile.imread("out/a.labels.tif"))) == count
        assert ndimage.label(tifffile.imread("out/a.boundaries.tif"))[1] == count
        red, green, _ = np.asarray(Pillow.open("out/a.png")).astype(int).transpose(2, 0, 1)
        assert (red - green > 150).any() == (count == 2)


def test_an_amendment_is_kept_between_cells_but_not_round_something_dark():
    membrane, added = np.zeros((2, 40, 40), bool)
    membrane[:, 20], membrane[18:22, 20], added[18:22, 20] = True, False, True
    height = membrane * 1.0
    assert np.array_equal(keep_between_cells(membrane, added, height, 0.5), added)
    assert not keep_between_cells(membrane, added, 0.4 * height, 0.5).any()
    height[:, 21:] = 0.7
    assert not keep_between_cells(membrane, added, height, 0.5).any()


def test_a_stack_gets_other_ids_in_each_section_and_a_blank_section_one(cli):
    tifffile.imwrite("a.tif", np.stack([tissue()[0], np.zeros((160, 160), np.uint8)]))
    cli("boundaries", "a.tif", "--out", "out")
    first, blank = tifffile.imread("out/a.labels.tif")
    assert np.unique(blank).tolist() == [first.max() + 1]


def test_tiles_leave_no_seams():
    section, network = standardise(tissue(shape=(400, 390), cells=49)[0]), load_membrane_network(None)
    tiled = np.zeros_like(section)
    for box, part in network.in_tiles(lambda box: section[box][None], section.shape, side=128):
        tiled[box] = part
    with torch.no_grad():
        assert tiled == pytest.approx(network(torch.from_numpy(section)[None, None])[0].sigmoid().numpy(), abs=0.02)


def test_the_shipped_config_learns_membranes(cli):
    sizes = ("--data.crop", 64, "--data.batches", 50, "--data.batch_size", 4)
    cli("fit", "--config", "membranes", *QUIET, *sizes, "--data.folders", f"[{tissue_folder()}]", "--out", "run")
    with Path("run/metrics.csv").open() as file:
        assert float([row["val/rand_error"] for row in csv.DictReader(file)][-1]) < 0.1
    image, cells = tissue(9)
    assert adapted_rand_error(cells, find_boundaries(image, model="run/last.ckpt").labels)[0] < 0.1
    assert (
        "not a model for membranes"
        in cli("boundaries", "tissue/images/0.tif", "--model", "axon", "--out", "o", status=1).err
    )
