"""The simulator's kinds of scene show what their true fibres say."""

import gzip
from pathlib import Path

import numpy as np
import pytest
from scipy.ndimage import binary_fill_holes, distance_transform_edt, map_coordinates
from scipy.spatial import KDTree

from lightning_tracker import InputError
from lightning_tracker.geometry import is_in_box
from lightning_tracker.networks.survey import Maps
from lightning_tracker.simulation import (
    Arterioles,
    Axon,
    Canvas,
    Cords,
    DenseAxons,
    Faults,
    Fibre,
    Neuron,
    Reconstructions,
)
from lightning_tracker.simulation.axial_blur import spread_in_cones
from lightning_tracker.simulation.dense_axons import _paint_axons
from lightning_tracker.training.tracker.survey_targets import true_maps
from lightning_tracker.training.tracker.surveying import StackCrops

NO_FAULTS = {"moved": 0, "glowing": 0, "unwritten": 0, "masks": 0}


def visible_points(scene):
    points = np.vstack([fibre.points for fibre in scene.fibres])
    return points[is_in_box(points, scene.extent)]


def values_on_fibres(scene):
    return map_coordinates(scene.bright, (visible_points(scene) / scene.spacing).T, order=1)


def write_cell(path, radii=(3, 3, 2.5, 2, 1.5, 0.6, 0.5)):
    """A soma; a dendrite that forks, with one daughter out of the plane; and an axon."""
    places = [(0, 0, 0), (3, 0, 0), (50, 0, 0), (90, 30, 0), (90, -30, 25), (-3, 0, 0), (-60, 9, 0)]
    rows = zip((1, 3, 3, 3, 3, 2, 2), places, radii, (-1, 1, 2, 3, 3, 1, 6), strict=True)
    Path(path).parent.mkdir(exist_ok=True)
    np.savetxt(path, [(n, kind, *at, r, parent) for n, (kind, at, r, parent) in enumerate(rows, 1)], "%g")


@pytest.mark.parametrize("depth", [0, 150])
def test_a_reconstruction_keeps_its_branches_types_and_radii(depth):
    write_cell("cells/a.swc")
    structure = Reconstructions("cells", 160, crowds=0, depth=depth, zoom=(0.6, 0.7), anisotropy=(6, 6))
    whole = 0
    for seed in range(12):
        rng = np.random.default_rng(seed)
        canvas = structure.canvas(rng)
        fibres = structure.fibres(rng, canvas, 0.5)
        is_inside = all(is_in_box(fibre.points, canvas.extent, 10).all() for fibre in fibres)
        if len(fibres) != 4 or not fibres[0].soma or not is_inside:
            continue  # it is cut, seen end on, or drawn without its soma
        whole += 1
        [axon] = [fibre for fibre in fibres if fibre.kind == 2]
        [stem] = [fibre for fibre in fibres if fibre.kind == 3 and fibre.parent is None]
        daughters = [fibre for fibre in fibres if fibre.parent is not None]
        assert [np.linalg.norm(fibre.points[0] - stem.points[-1]) for fibre in daughters] == pytest.approx([0, 0])
        assert np.median(stem.radius) > 1.2 * np.median(axon.radius)
        if depth:  # turning and scaling keep the ratio of the daughters' lengths
            chords = sorted(np.linalg.norm(fibre.points[-1] - fibre.points[0]) for fibre in daughters)
            assert chords[1] / chords[0] == pytest.approx(np.hypot(50, 25) / 50, rel=0.01)
    assert whole >= 6
    scene = structure.scene(0, 0.0)
    assert np.median(values_on_fibres(scene)) > np.quantile(scene.image, 0.9)


def test_without_a_folder_the_cells_are_invented():
    assert len(Reconstructions(None, 64).scene(0, 0.5).fibres)


@pytest.mark.parametrize(
    ("name", "contents", "message"),
    [
        ("b.swc", b"1 1 0 0 0 1 -1\n", "holds no fibre"),
        ("b.swc", b"1 1 0 0 0 1 -1\n2 3 x 0 0 1 1\n", "line 2"),
        ("b.swc.gz", gzip.compress(b"1 1 0 0 0 1 -1\n2 3 x 0 0 1 1\n"), "line 2"),
        ("b.swc.gz", gzip.compress(b"1 1 0 0 0 1 -1\n")[:-9], "cannot be unpacked"),
    ],
    ids=["empty", "garbled", "garbled and packed", "cut short"],
)
def test_a_bad_reconstruction_is_named_before_any_scene_is_drawn(name, contents, message):
    with pytest.raises(InputError, match="no such folder"):
        Reconstructions("cells")
    write_cell("cells/a.swc")
    Path("cells", name).write_bytes(contents)
    with pytest.raises(InputError, match=f"cells.{name}.*{message}"):
        Reconstructions("cells")


def test_a_dense_axon_is_a_gaussian_of_its_brightness_about_its_centreline():
    canvas = Canvas((15, 30, 30), (2.0, 1.0, 1.0), depth_blur=3)
    points = np.column_stack([np.full(70, 13.3), np.full(70, 14.6), np.arange(-20.0, 50)])
    z, y, _ = np.moveaxis(canvas.positions() - points[0], -1, 0)
    painted = _paint_axons(canvas, [Fibre(points, 1.4, 5.0)], 1.4)
    assert painted == pytest.approx(5 * np.exp(-0.5 * ((z / 3) ** 2 + (y / 1.4) ** 2)), abs=0.2)


def test_dense_axons_crowd_and_span_a_wide_range_of_brightness():
    scenes = [DenseAxons(48, depth=32).scene(seed, 1.0) for seed in range(10)]
    ranges = [np.ptp(np.log([np.median(fibre.brightness) for fibre in scene.fibres])) for scene in scenes]
    assert max(ranges) > np.log(20) and max(len(scene.fibres) for scene in scenes) > 40
    assert all(np.median(values_on_fibres(scene)) > np.median(scene.image) for scene in scenes)
    assert all(scene.marks_somata and not scene.rooted for scene in scenes)


def test_arterioles_dive_coil_and_bear_thinner_vessels():
    structure = Arterioles(96, radius=(8, 12), tortuous=0.5, depth=64)
    steepness, tortuosity = [], []
    for rng in map(np.random.default_rng, range(20)):
        fibres = structure.fibres(rng, structure.canvas(rng), 1.0)
        for fibre in fibres:
            chord = fibre.points[-1] - fibre.points[0]
            steepness.append(abs(chord[0]) / np.linalg.norm(chord))
            tortuosity.append(len(fibre.points) / np.linalg.norm(chord))
            if fibre.parent is not None:
                assert KDTree(fibres[fibre.parent].points).query(fibre.points[0])[0] < 1e-6
                assert fibre.radius.mean() < fibres[0].radius.mean()
    assert np.mean(np.array(steepness) > 0.95) > 0.05 and max(tortuosity) > 1.8 and min(tortuosity) < 1.05


def test_moved_slices_leave_the_truth_where_it_was():
    structure = Axon(size=48, depth=24)
    plain, moved = structure.scene(1, 1.0), Faults(structure, **NO_FAULTS | {"moved": 1}).scene(1, 1.0)
    assert np.array_equal(visible_points(plain), visible_points(moved))
    assert values_on_fibres(moved).mean() < values_on_fibres(plain).mean()
    assert np.array_equal(Faults(structure, **NO_FAULTS).scene(1, 1.0).image, plain.image)


def test_axial_blur_spreads_light_along_z_alone():
    structure = Axon(size=64, depth=48, anisotropy=(1, 1))
    plain, smeared = structure.scene(0, 1.0), Faults(structure, **NO_FAULTS, smeared=1).scene(0, 1.0)
    assert np.array_equal(visible_points(plain), visible_points(smeared))
    assert np.corrcoef(plain.image.mean(0).ravel(), smeared.image.mean(0).ravel())[0, 1] > 0.95
    assert smeared.image.std(0).max() < 0.8 * plain.image.std(0).max()


@pytest.mark.parametrize("seed", range(4))
def test_defocus_spreads_a_point_the_wider_the_further_from_its_slice(seed):
    point = np.zeros((21, 96, 96), np.float32)
    point[10, 48, 48] = 1
    cones = spread_in_cones(np.random.default_rng(seed), point, 4.0)
    areas = (cones > 0.3 * cones.max((1, 2), keepdims=True)).sum((1, 2))
    assert areas[10] == 1 and areas[13] > areas[11] and areas[7] > areas[9]
    assert cones[10, 48, 48] == cones.max()


def test_fading_dims_some_fibres_more_than_others():
    structure = Arterioles(160, radius=(3, 4), dark=0)
    ranges = []
    for seed in range(6):
        plain, faded = structure.scene(seed, 1.0), Faults(structure, **NO_FAULTS, faded=1).scene(seed, 1.0)
        assert np.array_equal(visible_points(plain), visible_points(faded))
        before, after = (values_on_fibres(scene) - np.median(scene.image) for scene in (plain, faded))
        is_bright = before > np.median(before)
        ranges.append(np.quantile(after[is_bright] / before[is_bright], [0.1, 0.9]))
    low, high = np.median(ranges, axis=0)
    assert 0 < low < 0.7 * high and high < 1.1


def test_overexposure_saturates_fibres_but_not_the_background():
    structure = Arterioles(160, radius=(3, 4), dark=0)
    on_fibres, aside = [], []
    for seed in range(6):
        scene = Faults(structure, **NO_FAULTS, overexposed=1).scene(seed, 1.0)
        assert np.array_equal(visible_points(structure.scene(seed, 1.0)), visible_points(scene))
        is_saturated = scene.image == scene.image.max()
        on_fibres.append(np.mean(values_on_fibres(scene) == scene.image.max()))
        distance, _ = KDTree(visible_points(scene)).query(np.argwhere(is_saturated))
        aside.append((distance > 12).sum() / is_saturated.size)
    assert np.median(on_fibres) > 0.4 and max(aside) < 0.02


def test_cords_meet_in_clumps_that_are_no_somata():
    structure = Cords(256, radius=(2, 2), dark=0)
    at_junctions, midway = [], []
    for scene in (structure.scene(seed, 0.0) for seed in range(5)):
        assert not scene.all_somata and scene.marks_somata
        width = distance_transform_edt(scene.image > np.median(scene.image) + 0.3)
        for fibre in scene.fibres:
            places = fibre.points[[0, len(fibre.points) // 2]]
            if fibre.parent is not None and is_in_box(places, scene.extent).all():
                first, middle = map_coordinates(width, places.T, order=1)
                at_junctions.append(first)
                midway.append(middle)
    assert len(midway) > 10 and np.median(at_junctions) > 2 * np.median(midway)


def test_a_bipolar_cell_has_its_stems_at_the_poles_of_a_spindle():
    structure = Neuron(spindles=1)
    for rng in map(np.random.default_rng, range(10)):
        fibres = structure.fibres(rng, structure.canvas(rng), 0.0)
        stems = [fibre for fibre in fibres if fibre.soma]
        outline = stems[0].soma.radius * stems[0].soma.outline
        assert len(stems) <= 2 and outline.max() > 1.75 * outline.min()
        assert all(np.linalg.norm(stem.points[0] - stem.soma.centre) > 0.85 * outline.max() for stem in stems)


def test_no_true_fibre_lies_in_an_unwritten_block():
    structure = DenseAxons(48, depth=32)
    erased_scenes = 0
    for seed in range(8):
        scene = Faults(structure, **NO_FAULTS | {"unwritten": 1}).scene(seed, 1.0)
        is_erased = scene.image != structure.scene(seed, 1.0).image
        erased_scenes += is_erased.any()
        assert len(np.unique(scene.image[is_erased])) <= 1
        assert not is_erased[*np.rint(visible_points(scene) / scene.spacing).astype(int).T].any()
    assert erased_scenes >= 3


def test_a_mask_holds_its_fibres_and_has_pinholes():
    structure = Faults(Arterioles(96, radius=(8, 12), tortuous=0), **NO_FAULTS | {"masks": 1})
    scenes = [structure.scene(seed, 1.0) for seed in range(6)]
    assert all(set(np.unique(scene.image)) == {0, 1} and values_on_fibres(scene).mean() > 0.8 for scene in scenes)
    trunks = [
        Canvas(scene.image.shape, scene.spacing).tubes(scene.fibres[:1]) / scene.fibres[0].brightness.max()
        for scene in scenes
    ]
    assert any(
        (binary_fill_holes(s.image) & (s.image == 0) & (t > 0.8)).any() for s, t in zip(scenes, trunks, strict=True)
    )


def test_the_survey_is_taught_to_mark_a_soma_without_fibres():
    scenes = (Neuron(96, axons=0, padded=0).scene(seed, 1.0) for seed in range(60))
    scene = next(scene for scene in scenes if scene.bare_somata)
    soma_map = Maps(*true_maps(scene)[0]).soma
    for soma in scene.bare_somata:
        assert soma_map[*np.rint(soma.centre).astype(int)] == 1 and soma not in scene.somata


def test_the_survey_learns_from_stacks_as_its_levels_see_them():
    scenes = [Axon((2, 2.5), size=96, depth=48, anisotropy=(1, 1)).scene(0, 0.0)] * 12
    crops = StackCrops(scenes, 0, 64)
    assert {tuple(image.shape) for image in crops.images} == {(25, 96, 96), (13, 48, 48), (7, 24, 24)}
    for image, truth in zip(crops.images, crops.truths, strict=True):
        centre, light = truth[0, 0].float().numpy(), (image - image.median()).clamp(min=0).numpy() ** 2
        middles = [np.average(np.argwhere(np.ones(image.shape)), 0, weights.ravel()) for weights in (centre, light)]
        assert middles[0] == pytest.approx(middles[1], abs=0.04 * image.shape[1])
        assert np.corrcoef(centre.ravel(), light.ravel())[0, 1] > 0.75
