import csv
import json
from pathlib import Path

import numpy as np
import pytest
import tifffile
import torch
from drawing import QUIET, tissue, tissue_folder, tissue_volume
from hearing import warned
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage
from scipy.cluster.hierarchy import fcluster, linkage
from scipy.spatial.distance import squareform
from skimage.metrics import adapted_rand_error, variation_of_information
from skimage.segmentation import expand_labels, watershed

from lightning_tracker.em.boundaries import find_boundaries
from lightning_tracker.em.boundaries.acquisition import measure_aspect
from lightning_tracker.em.boundaries.membranes import load_membrane_network
from lightning_tracker.em.boundaries.tissue import Tissue
from lightning_tracker.geometry.agglomeration import agglomerate, label_groups
from lightning_tracker.geometry.flooding import flood
from lightning_tracker.image import Image
from lightning_tracker.networks.unet import UNet


def voi(truth, labels):
    return sum(variation_of_information(truth, labels, ignore_labels=[0]))


@given(st.integers(0, 10**6), st.sampled_from([(40, 50), (14, 16, 18)]))
def test_flooding_agrees_with_scikit_image_and_keeps_within_regions(seed, shape):
    rng = np.random.default_rng(seed)
    height = ndimage.gaussian_filter(rng.random(shape), 2)
    height = (height - height.min()) / np.ptp(height)
    seeds = ndimage.label(height == ndimage.minimum_filter(height, 3))[0]
    # They differ on ridges and plateaus, where ours floods in steps.
    assert (flood(height, seeds, np.ones(shape, int)) == watershed(height, seeds)).mean() > 0.75
    regions = np.indices(shape).sum(0) // 12
    found = flood(height, seeds, regions)
    assert set(zip(found[found > 0], regions[found > 0], strict=True)) == set(
        zip(seeds[seeds > 0], regions[seeds > 0], strict=True)
    )
    assert not found[(regions == 0) & (seeds == 0)].any()


@given(st.integers(0, 10**6))
def test_agglomeration_of_regions_that_all_touch_is_average_linkage(seed):
    rng = np.random.default_rng(seed)
    pairs, values, threshold = np.column_stack(np.triu_indices(9, 1)), rng.random(36), rng.uniform(0.2, 0.6)
    ours = label_groups(pairs[agglomerate(pairs, np.ones(36), values, threshold)], 9)
    theirs = fcluster(linkage(squareform(squareform(values)), "average"), threshold, "distance")
    assert np.array_equal(ours[:, None] == ours, theirs[:, None] == theirs)


@pytest.mark.filterwarnings("error::lightning_tracker.TracingWarning")
@pytest.mark.parametrize("method", ["learned", "fusion"])
@pytest.mark.parametrize(("zoom", "bright"), [(1, True), (3, False), (0.6, True)])
def test_polarity_and_scale_are_found(method, zoom, bright):
    image, cells = tissue()
    shown = ndimage.zoom(255 - image if bright else image, zoom, order=1)
    found = find_boundaries(shown, method, amend=False)
    assert found.look.bright == bright
    assert found.look.pixel_size * zoom == pytest.approx(find_boundaries(image).look.pixel_size, rel=0.2)
    assert adapted_rand_error(ndimage.zoom(cells, zoom, order=0), found.labels)[0] < 0.03


@pytest.mark.parametrize(("stated", "used", "words"), [(0.02, True, "is used"), (353, False, "ignored")])
def test_a_stated_pixel_size_is_used_unless_it_cannot_be_of_membranes(stated, used, words):
    with warned(words):
        acquisition = find_boundaries(Image(tissue()[0], (stated,) * 2, "um")).look
    assert (acquisition.pixel_size == stated) == used


def test_a_network_of_unknown_scale_sees_the_image_as_it_is():
    network = UNet(**load_membrane_network(None).sizes)
    network.load_state_dict(load_membrane_network(None).state_dict())
    image, cells = tissue()
    assert adapted_rand_error(cells, find_boundaries(image, model=network).labels)[0] < 0.02
    assert not find_boundaries(255 - image, model=network).look.bright


def test_sections_without_membranes_are_named(cli):
    noise = np.random.default_rng(0).integers(256, size=(160, 160), dtype=np.uint8)
    tifffile.imwrite("a.tif", np.stack([tissue(0)[0], noise, tissue(1)[0], tissue(2)[0], tissue(3)[0]]))
    printed = cli("boundaries", "a.tif", "--link", "--out", "out").err
    assert "at z = 1 does not look like cell membranes" in printed and "little in common" in printed


@pytest.mark.parametrize("step", [1, 2, 5])
def test_the_distance_between_sections_is_measured(step):
    volume = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(40, 128, 128)), 3)
    assert measure_aspect(volume[::step]) == pytest.approx(step, rel=0.15)


@pytest.mark.parametrize(
    ("method", "step", "max_voi"), [("learned", 1, 0.05), ("learned", 4, 0.05), ("fusion", 1, 0.6)]
)
def test_linking_gives_a_cell_one_id(cli, method, step, max_voi):
    wandering = [np.stack([array[3 * z :][:128, :128] for z in range(8)]) for array in tissue()]
    image, cells = tissue_volume() if step == 1 else wandering
    for name, array in (("a", image), ("truth", cells)):
        tifffile.imwrite(f"{name}.tif", array)
    options = ("--method", method, "--no-amend")
    if step > 1:
        options += ("--spacing", "0.005,0.005,0.02")
    printed = cli("boundaries", "a.tif", "--link", *options, "--out", "out").out
    labels = tifffile.imread("out/a.labels.tif")
    assert ("isotropic" if step == 1 else "serial") in printed
    assert labels.min() == 1 and len(np.unique(labels)) == labels.max() and voi(cells, labels) < max_voi
    scores = json.loads(cli("evaluate", "out/a.labels.tif", "truth.tif").out)
    assert scores["volume_voi_split"] + scores["volume_voi_merge"] == pytest.approx(voi(cells, labels), abs=1e-5)


def test_evaluate_tells_linked_cells_from_right_sections(cli):
    truth = expand_labels(np.stack([tissue()[1]] * 2), 9)
    tifffile.imwrite("truth.tif", truth)
    tifffile.imwrite("apart.tif", truth + np.array([0, 50], np.uint16)[:, None, None])
    scores = json.loads(cli("evaluate", "apart.tif", "truth.tif").out)
    assert (scores["voi_split"], scores["volume_voi_split"], scores["volume_voi_merge"]) == (0, 1, 0)
    assert "volume_voi_split" not in json.loads(cli("evaluate", "truth.tif", "apart.tif").out)


def test_simulated_membranes_lie_between_simulated_cells():
    rng = np.random.default_rng(0)
    grown = Tissue.grow(rng, 64)
    border = ndimage.morphological_gradient(grown.cells, footprint=ndimage.generate_binary_structure(3, 1)) > 0
    assert grown.cells.min() == 1 and grown.parts[0][border].mean() > 0.6
    assert grown.parts[0][~ndimage.binary_dilation(border, iterations=2)].max() < 0.1
    image, cells = grown.cut_stack(rng, 4)
    assert image.shape == cells.shape == (16, 62, 62)


def test_with_a_pixel_size_the_shipped_configs_train_a_gauge_and_a_model_that_records_its_scale(cli):
    options = (*QUIET, "--data.folders", f"[{tissue_folder(2)}]", "--data.crop", 48, "--data.simulated", 0)
    assert "--data.pixel_size" in cli("fit", "--config", "gauge", *options, status=1).err
    options += ("--data.pixel_size", 0.005, "--data.batch_size", 8)
    cli("fit", "--config", "gauge", *options, "--data.batches", 60, "--out", "gauge")
    with Path("gauge/metrics.csv").open() as file:
        assert float([row["val/polarity_error"] for row in csv.DictReader(file)][-1]) < 0.25
    wide = ("--config", "membranes-wide", "--weights", "membranes", "--data.batches", 1)
    assert "do not fit" not in cli("fit", *wide, *options, "--data.simulated", 0.5, "--out", "wide").err
    assert torch.load("wide/model.pt")["membranes"]["init_args"]["pixel_size"] == 0.006
