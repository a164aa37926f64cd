import numpy as np
import pytest
import tifffile
from drawing import QUIET, compare, draw, wave
from hypothesis import given
from hypothesis import strategies as st

import lightning_tracker as lt
from lightning_tracker.simulation import Axon, Mixture, Stained, optics
from lightning_tracker.simulation.artefacts import add_artefacts
from lightning_tracker.tracing.preprocess import image as preprocessed_image
from lightning_tracker.tracing.preprocess import tiles
from lightning_tracker.tracing.preprocess.artefacts import paint_over
from lightning_tracker.tracing.preprocess.labels import count_labels
from lightning_tracker.tracing.preprocess.polarity import halve

SEEDS = st.integers(0, 10**6)


@given(SEEDS)
def test_painting_over_keeps_what_is_known_and_never_reads_what_is_hidden(seed):
    rng = np.random.default_rng(seed)
    plane = rng.random(rng.integers(4, 60, 2), np.float32)
    hidden = rng.random(plane.shape) < rng.random()
    hidden[0, 0] = False
    painted = paint_over(np.where(hidden, np.float32(1000), plane), hidden)
    assert np.array_equal(painted[~hidden], plane[~hidden])
    assert plane[~hidden].min() - 1e-5 <= painted.min() and painted.max() <= plane[~hidden].max() + 1e-5


def test_a_fibre_goes_on_under_a_seam():
    plane, hidden = draw(wave(height=0), noise=0), np.zeros((200, 200), bool)
    hidden[:, 99:102] = True
    across = paint_over(plane, hidden)[:, 100]
    assert across.argmax() == 100 and across.max() > 0.6


@given(SEEDS)
def test_tiles_and_levels_read_as_the_whole_image_does(seed):
    rng = np.random.default_rng(seed)
    plane, level = rng.random(rng.integers(30, 90, 2), np.float32), int(rng.integers(3))
    with pytest.MonkeyPatch.context() as patch:
        for name, value in (("MAX_UNTILED_SIZE", 10), ("TILE_SIDE", 16), ("TILE_MARGIN", 4)):
            patch.setattr(tiles, name, value)
        lazy, whole = tiles.map_tiles(tiles.at_level(plane, level), np.sqrt), np.sqrt(halve(plane, level))
        box = tuple(slice(*sorted(rng.choice(size + 1, 2, replace=False))) for size in whole.shape)
        assert lazy[box] == pytest.approx(whole[box], abs=1e-6)


def test_a_large_image_is_preprocessed_tile_by_tile(monkeypatch):
    for module in (tiles, preprocessed_image):
        monkeypatch.setattr(module, "MAX_UNTILED_SIZE", 10_000)
    monkeypatch.setattr(tiles, "TILE_SIDE", 128)
    curve = wave(10, 290, 100, 30, 200)
    image = 2 - draw(curve, shape=(300, 300))
    image[:, 150:152] = image[200:202] = 0
    assert all(min(compare(lt.trace(image, seeds), curve)[:2]) > 0.97 for seeds in (None, [curve[0]]))


def test_dim_or_saturated_micrographs_are_no_label_images():
    image = draw(wave())
    counts = np.random.default_rng(0).poisson(3 * (image - 0.2).clip(0))
    assert count_labels(counts) == count_labels((600 * (image - 0.5)).clip(0, 255).astype(np.uint8)) == 0
    assert count_labels((image > 0.7) * np.repeat([3, 7], 100)) == 2


def test_what_an_artefact_hides_is_labelled():
    """Two images that are spoilt alike still differ where they are clear, and not where they are hidden."""
    changes, ramp = {True: [], False: []}, np.linspace(0.4, 0.6, 64 * 64, dtype=np.float32).reshape(64, 64)
    for seed in range(60):
        (dim, hidden), (light, _) = (add_artefacts(np.random.default_rng(seed), ramp + more) for more in (0, 0.01))
        if np.ptp(dim) < 100:  # not stored in 8 bits
            for is_hidden, found in changes.items():
                found.extend((light - dim)[hidden == is_hidden])
    assert np.mean(np.abs(changes[True]) < 1e-4) > 0.8 and min(changes[False]) > 0.002


def test_defocus_moves_light_and_loses_none():
    phase = 0.5 * (draw(wave(60, 140), noise=0) - 0.2)
    assert optics.defocus(np.exp(1j * phase), 0) == pytest.approx(1, abs=1e-4)
    before, behind = (optics.defocus(np.exp(1j * phase), distance) for distance in (-2, 2))
    assert before.mean() == pytest.approx(1, abs=1e-4)
    assert before[phase > 0.45].max() < 0.8 and behind[phase > 0.45].min() > 1.2  # a fibre is a converging lens


def test_a_mixture_draws_each_structure_by_its_share():
    mixture = Mixture([Axon(size=32), Stained(size=48)], [3, 1])
    assert 0.1 < np.mean([mixture.scene(seed, 0).dark for seed in range(60)]) < 0.4
    with pytest.raises(lt.InputError, match="positive share for each"):
        Mixture([Axon()], [1, 1])


def test_the_screen_trains_and_traces(cli):
    brief = ("--data.batches", 2, "--data.batch_size", 2, "--data.held_out", 2, "--data.crop", 64)
    gentle = ("--weights", "screen", "--model.learning_rate", 1e-5)
    cli("fit", "--config", "screen", *gentle, *QUIET, *brief, "--out", "run")
    cli("test", "--config", "run/config.yaml", "--ckpt_path", "run/best.ckpt", "--out", "tested")
    tifffile.imwrite("a.tif", 2 - draw(wave()))
    assert "of dark fibre" in cli("trace", "a.tif", "--screen", "run/model.pt", "--out", "out").out
    assert "not a model for screen" in cli("trace", "a.tif", "--screen", "axon", "--out", "other", status=1).err
