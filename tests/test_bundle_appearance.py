from functools import cache

import numpy as np
import pytest
import tifffile
import torch
from PIL import Image as Pillow
from scipy.ndimage import gaussian_filter

from lightning_tracker import InputError, TracingWarning
from lightning_tracker.bundles import Filters, detect_bundles
from lightning_tracker.bundles.api import Prediction, filter_regions, load_detector, measure_and_warn
from lightning_tracker.bundles.continuity import align
from lightning_tracker.bundles.data import TracerSections
from lightning_tracker.bundles.networks import Detector
from lightning_tracker.bundles.photography import draw_field
from lightning_tracker.bundles.sections import Section
from lightning_tracker.io.models import pack_module
from lightning_tracker.metrics.detection import dice, score_detections
from tools.papers.second_sections import Series

GREY, WHITE, BUNDLE = (23, 27, 29), (50, 63, 79), (74, 88, 98)


@cache
def figure_like():
    """Two consecutive sections from the second generator, at 11 µm."""
    return [Series(0, 2, 6.0).section(z) for z in range(2)]


def read_whole(section, local=True):
    return section.read(tuple(slice(0, size) for size in section.shape), local)


def detect_alone(image, pixel_size, **options):
    with pytest.warns(TracingWarning) as caught:
        return detect_bundles([image], pixel_size, **options)[0], " ".join(str(w.message) for w in caught)


def test_a_bundle_reads_the_same_whatever_the_light_and_however_much_grey_matter_is_in_view():
    readings = []
    for width, light in ((1500, (1, 1, 1)), (400, (3, 2, 0.7))):
        image = np.full((600, 1500, 3), GREY, np.float32)
        image[:, :width], image[270:330, 150:250] = WHITE, BUNDLE
        image *= np.float32(light) * np.exp(np.linspace(0, 0.1, 1500, dtype=np.float32))[:, None]
        section = Section.open(image, 10, None)
        readings.append(read_whole(section)[:, [300, 100], 200])
        assert section.tissue.all()  # grey matter is not the slide
        assert np.allclose(
            section.read((slice(130, 411), slice(77, 300)), True), read_whole(section)[:, 130:411, 77:300]
        )
    assert readings[0] == pytest.approx(readings[1], abs=0.04) and np.abs(readings[0][:, 1]).max() < 0.05


def test_fields_without_an_outline_are_aligned_by_their_white_matter():
    image = figure_like()[0][0]
    crops = (Section.open(crop, 10, None).anatomy for crop in (image[:450, 80:], image[60:, :470]))
    assert np.abs(align(list(crops)) - [[0, 8], [6, 0]]).max() <= 1
    assert align([np.ones((20, 20)), np.ones((10, 30))]).tolist() == [[0, 5], [5, 0]]


def test_the_simulator_spans_the_published_figure():
    measured = []
    for image, chart, pixel_size in (draw_field((7, index), 224) for index in range(40)):
        assert image.shape == (*chart.shape, 3) and image.dtype == np.uint8
        grey = image.mean(-1)
        near = (gaussian_filter((chart > 0) * 1.0, 8) > 0.02) & (chart == 0)
        if (chart > 0).sum() > 500:
            fine, level = grey - gaussian_filter(grey, 4), grey[near].mean()
            colour = image[near].mean(0)
            contrasts = grey[chart > 0].mean() / level, fine[chart > 0].std() / fine[near].std()
            measured.append([level, colour[2] / colour[0], *contrasts, pixel_size])
    published = [np.mean(WHITE), 79 / 50, np.mean(BUNDLE) / np.mean(WHITE), 14 / 9, 11]
    assert (np.min(measured, 0) < published).all() and (np.max(measured, 0) > published).all()
    assert np.array_equal(draw_field(3, 128).image, draw_field(3, 128).image)


@pytest.mark.parametrize("view", ["plain", "dim JPEG", "warm and bright", "coarse", "grey", "16 bits"])
def test_the_bundled_model_finds_the_second_generators_bundles(view):
    image, chart = figure_like()[0]
    pixel_size = 22 if view == "coarse" else 11
    if view == "coarse":
        image, chart = np.asarray(Pillow.fromarray(image).reduce(2)), chart[::2, ::2]
    elif view == "dim JPEG":
        Pillow.fromarray(image // 2).save("a.jpg", quality=60)
        image = "a.jpg"
    elif view == "warm and bright":
        image = (image * (2.6, 1.8, 0.9)).clip(0, 255).astype(np.uint8)
    elif view == "grey":
        Pillow.fromarray(image).convert("L").save("a.png")
        image = "a.png"
    elif view == "16 bits":
        tifffile.imwrite("a.tif", image.astype(np.uint16) * 40, photometric="rgb")
        image = "a.tif"
    pairs = [(detect_alone(image, pixel_size)[0].mask > 0, chart)]
    assert score_detections(pairs)[:2] == (1, 1) and dice(pairs) > 0.5


def test_an_empty_result_says_what_was_seen(cli):
    plain = np.random.default_rng(0).normal(WHITE, 3, (300, 400, 3)).astype(np.uint8)
    Pillow.fromarray(plain).save("plain.png")
    printed = cli("bundles", "plain.png", "--spacing", 10, "--out", "out")
    assert "0 bundles" in printed.out and "plain.png: no bundle. It was read as 4.0 × 3.0 mm" in printed.err
    assert "highest probability is 0." in printed.err and "bundles-adapt" in printed.err
    assert "blank" in detect_alone(0 * plain, 10)[1]
    found, said = detect_alone(figure_like()[0][0], 11, filters=Filters(area=9))
    assert not found.bundles and "fell short of --area" in said


def test_regions_that_the_prior_takes_are_reported():
    section, probability = Section.open(np.full((600, 600, 3), WHITE, np.uint8), 10, None), np.zeros((5, 150, 150))
    section.colours[0][0, 0] = 0
    probability[2, 40:56, 40:56] = probability[2, 100:116, 40:56] = 0.7

    def middle(**filters):
        predictions = [Prediction(plane, section.tissue) for plane in probability]
        filtered = filter_regions(load_detector(None), predictions, Filters(**filters))
        return measure_and_warn(section, predictions[2], filtered[2], Filters(**filters)).bundles

    with pytest.warns(TracingWarning, match="no bundle.* 2 did not go on.*--continuity inf"):
        assert not middle()
    assert len(middle(continuity=np.inf)) == 2
    probability[:, 70:90, 110:130] = 0.7
    with pytest.warns(TracingWarning, match="2 of 3 regions did not go on"):
        assert len(middle()) == 1


def test_a_model_of_the_first_release_still_reads_against_the_whole_section(monkeypatch):
    contents = pack_module("bundles", Detector()) | {"format_version": 1}
    del contents["bundles"]["init_args"]["local"]
    torch.save(contents, "old.pt")
    asked, read = [], Section.read
    monkeypatch.setattr(Section, "read", lambda self, box, local: asked.append(local) or read(self, box, local))
    for model in ("old.pt", None):
        detect_alone(figure_like()[0][0][:100, :100], 10, model=model)
    assert asked == [False, True]


def test_charted_sections_are_kept_at_the_models_size_and_fields_must_suit_that(tmp_path):
    image, chart = figure_like()[0]
    for name, pixels in (("images", image), ("labels", chart)):
        (tmp_path / name).mkdir()
        Pillow.fromarray(pixels).save(tmp_path / name / "a.png")
    (sample,) = TracerSections(str(tmp_path), spacing=5, pixel_size=10).charted
    assert sample.section.zoom == 1
    assert np.abs(read_whole(sample.section) - read_whole(Section.open(image, 5, 10))).mean() < 0.02
    with pytest.raises(InputError, match=r"--data\.fields 0"):
        TracerSections(str(tmp_path), spacing=1.6, fields=1)
