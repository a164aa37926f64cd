import csv
import json
import re
from functools import cache
from pathlib import Path

import numpy as np
import pytest
import tifffile
import torch
from drawing import QUIET
from PIL import Image as Pillow

from lightning_tracker import TracingWarning
from lightning_tracker.bundles import Filters, detect_bundles
from lightning_tracker.bundles.api import Prediction, load_detector, measure_fibres, regions_of
from lightning_tracker.bundles.continuity import align
from lightning_tracker.bundles.data import Sample, TracerSections
from lightning_tracker.bundles.ensembling import TemporalEnsembling
from lightning_tracker.bundles.networks import contrastive_loss, focal_loss
from lightning_tracker.bundles.sections import Section
from lightning_tracker.bundles.simulation import Animal
from lightning_tracker.metrics.detection import score_detections


@cache
def series():
    return [Animal(3000).section(z) for z in range(3, 7)]


def round_patch(shape, centre, radius):
    return np.linalg.norm(np.moveaxis(np.indices(shape), 0, -1) - centre, axis=-1) < radius


def test_losses_by_hand():
    logits = torch.tensor([0.8, 0.8]).logit()
    expected = -(0.25 * 0.2**2 * np.log(0.8) + 0.75 * 0.8**2 * np.log(0.2)) / 2
    assert focal_loss(logits, torch.tensor([1.0, 0.0])).item() == pytest.approx(expected, rel=1e-5)
    # Each has its positive at a cosine of 1, and two others at 0.
    assert contrastive_loss(torch.eye(2), 3 * torch.eye(2)).item() == pytest.approx(
        -np.log(np.e**2 / (np.e**2 + 2)), rel=1e-5
    )


def test_a_hit_needs_30_per_cent_both_ways():
    chart, mask = np.zeros((40, 100), np.uint8), np.zeros((40, 100), bool)
    chart[:10, :10], chart[:10, 20:30], chart[:10, 40:50], chart[:10, 70:80] = 2, 255, 1, 1
    mask[:3, :10] = mask[:2, 20:30] = mask[:10, 40:50] = mask[:, 65:85] = mask[30:, :5] = True
    assert score_detections([(mask, chart), (0 * mask, 0 * chart)]) == (0.5, 0.5, 1.0)


@pytest.mark.parametrize("angle", [0, 30, 100])
def test_fibre_orientation_and_density(angle):
    y, x = np.indices((120, 120))
    stripes = np.cos((x * np.sin(np.radians(angle)) + y * np.cos(np.radians(angle))) * 0.7) ** 8
    inside = x < 60
    density, orientation = measure_fibres(stripes * inside + np.random.default_rng(0).normal(0, 0.01, x.shape), inside)
    assert abs((orientation - angle + 90) % 180 - 90) < 3
    # The brightest 5% of the box, all in its one half; more where CLAHE saturates whole rows alike.
    assert density == pytest.approx(0.1, abs=0.02 if angle else 0.05)


def test_sections_are_aligned_by_outline_and_ventricle():
    def brain(shape, centre):
        return round_patch(shape, centre, 18) & ~round_patch(shape, np.add(centre, 4), 3)

    assert align([brain((50, 50), (25, 25)), brain((60, 44), (30, 22)), brain((50, 50), (22, 28))]).tolist() == [
        [5, 3],
        [0, 6],
        [8, 0],
    ]


def test_each_filter_removes_its_own_false_region():
    tissue, shape = round_patch((60, 60), (30, 30), 26), (150, 150)
    lasting = round_patch(shape, (60, 55), 10)
    small = round_patch(shape, (100, 55), 5)
    at_rim = round_patch(shape, (75, 137), 8)
    probability = np.stack([0.7 * (lasting | small | at_rim)] * 5)
    probability[2, round_patch(shape, (55, 100), 9)] = 0.7  # in one section only
    predictions = [Prediction(plane, tissue) for plane in probability]

    def count(prior=True, **filters):
        return regions_of(load_detector(None), predictions, Filters(**filters), prior)[2].max()

    assert [count(), count(prior=False), count(area=0.05), count(outline=0), count(threshold=0.8)] == [1, 2, 2, 2, 0]


def test_the_bundled_model_finds_the_bundles_of_another_animal(cli):
    for z, (image, _) in enumerate(series()):
        Pillow.fromarray(image).save(f"s{z}.png")
    names = [f"s{z}.png" for z in range(4)]
    assert "--spacing" in cli("bundles", *names, "--out", "out", status=1).err
    assert "simulation only" in cli("bundles", *names, "--spacing", 10, "--out", "out").err
    masks = [tifffile.imread(f"out/s{z}.mask.tif") for z in range(4)]
    dense, moderate, false = score_detections(
        (mask > 0, chart) for mask, (_, chart) in zip(masks, series(), strict=True)
    )
    assert min(dense, moderate) >= 0.75 and false <= 1
    rows = list(csv.DictReader(Path("out/s1.bundles.csv").read_text().splitlines()))
    for row in rows:
        pixels = np.argwhere(masks[1] == int(row["bundle"]))
        assert (float(row["y"]), float(row["x"]), float(row["area_mm2"])) == pytest.approx(
            (*pixels.mean(0), len(pixels) / 1e4), rel=0.01
        )
    assert len(rows) == masks[1].max() > 0
    tifffile.imwrite("chart.tif", series()[1][1])
    assert json.loads(cli("evaluate", "out/s1.mask.tif", "chart.tif").out)["false_positives"] <= 1


def test_the_command_has_the_librarys_defaults(cli):
    shown = re.findall(r"\(default:\s+([\d.]+)\)", cli("bundles", "--help").out)
    assert list(map(float, shown)) == list(vars(Filters()).values())


def test_a_single_section_says_so_and_finer_pixels_give_the_same_bundles():
    image = series()[0][0]
    tifffile.imwrite("fine.tif", image.repeat(3, 0).repeat(3, 1), resolution=(3000, 3000), resolutionunit="centimeter")
    with pytest.warns(TracingWarning, match="single section"):
        (plain,), (fine,) = detect_bundles([image], 10), detect_bundles(["fine.tif"])
    assert plain.bundles and np.array_equal(fine.mask[1::3, 1::3], plain.mask)


def own_folder():
    for part in ("images", "labels"):
        Path("own", part).mkdir(parents=True)
    for z, (image, chart) in enumerate(series()[:3]):
        Pillow.fromarray(image[100:400, 100:400]).save(f"own/images/{z}.png")
        if z == 0:
            Pillow.fromarray(chart[100:400, 100:400]).save("own/labels/0.png")
    return "own"


def test_augmented_charts_stay_on_their_bundles():
    blob = round_patch((300, 260), (200, 90), 40)
    section = Section.open(np.repeat(50 + 100 * blob[..., None], 3, -1).astype(np.uint8), 10, None)
    data, rng = TracerSections(own_folder(), spacing=10, tone=0), np.random.default_rng(0)
    data.local = False
    for _ in range(10):
        patch, positive, chart = data.patches(rng, Sample(section, blob[2::4, 2::4]))
        assert ((patch[0] > 0.6) == (chart > 0)).float().mean() > 0.95
        assert 0 < (patch - positive).abs().mean() < 0.2


def test_ensembling_averages_three_different_predictions_and_survives_a_resume(cli, monkeypatch):
    seen, original = {}, TemporalEnsembling.on_train_epoch_start

    def watched(self, trainer, module):
        original(self, trainer, module)
        seen[trainer.current_epoch] = [epoch[0] for epoch in self.history], trainer.datamodule.uncharted[0].chart

    monkeypatch.setattr(TemporalEnsembling, "on_train_epoch_start", watched)
    callback = "[{class_path: lightning_tracker.bundles.ensembling.TemporalEnsembling, init_args: {pretraining: 1}}]"
    options = ("--data.folder", own_folder(), "--data.spacing", 10)
    options += ("--data.batches", 2, "--data.batch_size", 2, "--data.patch", 64)
    options += ("--trainer.callbacks", callback, "--weights", "bundles")
    cli("fit", "--config", "bundles", *QUIET, *options, "--trainer.max_epochs", 5, "--out", "run")
    assert seen[0] == ([], None)
    assert all(np.array_equal(seen[epoch][1], seen[1][0][0] > 102) for epoch in (1, 2, 3))
    (first, second, third), chart = seen[4]
    assert not torch.equal(first, second) and not torch.equal(second, third) and not torch.equal(first, third)
    assert np.array_equal(chart, (first.int() + second + third) > 306) and chart.any()

    cli(
        "fit", "--config", "run/config.yaml", "--ckpt_path", "run/last.ckpt", "--trainer.max_epochs", 6, "--out", "more"
    )
    assert torch.equal(seen[5][0][0], second) and torch.equal(seen[5][0][1], third)
    assert not load_detector("more/model.pt").simulated


@pytest.mark.parametrize(
    "options", [("bundles", "--data.animals", 1, "--data.sections", 2), ("bundles-wide", "--data.fields", 1)]
)
def test_the_shipped_configs_train_on_simulation(cli, options):
    cli("fit", "--config", *options, *QUIET, "--data.batches", 2, "--out", "run")
    assert load_detector("run/best.ckpt").simulated and load_detector("run/model.pt").local
