import csv
import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import tifffile
from drawing import compare, draw, length_of, line, wave
from PIL import Image as Pillow

import lightning_tracker as lt
from lightning_tracker.geometry.curves import smooth


@pytest.mark.parametrize("sigma", [0.9, 1.5, 3.0, 5.0])
def test_a_fibre_of_any_width_is_followed_both_ways_from_a_sloppy_click(sigma):
    curve = wave()
    trace = lt.trace(draw(curve, sigma=sigma), [curve[700] + (3, 1)], mode="follow")
    coverage, precision, error = compare(trace, curve)
    assert coverage > 0.98 and precision > 0.98 and error < 0.15
    assert trace.length == pytest.approx(length_of(curve), rel=0.03)
    assert np.median(trace.radius) == pytest.approx(sigma, rel=0.15)
    (branch,) = trace.branches
    assert (branch.start, branch.stop) == ("end", "end")
    assert branch.confidence > 0.9 and (trace.entropy < 0).all()


def test_it_stops_at_the_edge_and_says_so():
    trace = lt.trace(draw(line((60, 40), (120, 230))), [(60, 41)], mode="follow")
    assert (trace.branches[0].start, trace.branches[0].stop) == ("end", "edge")
    assert trace.points[-1, 1] == pytest.approx(199.2, abs=0.6)


def test_it_keeps_to_its_fibre_through_a_crossing_and_a_gap():
    whole = line((100, 15), (100, 185))
    image = draw(whole[:1200], whole[1280:], line((40, 20), (160, 130)))
    coverage, precision, _ = compare(lt.trace(image, [whole[0]], mode="follow"), whole)
    assert coverage > 0.98 and precision > 0.98


def test_a_ring_is_followed_once():
    angle = np.linspace(0, 2 * np.pi, 3000)
    ring = 100 + 50 * np.column_stack([np.sin(angle), np.cos(angle)])
    assert lt.trace(draw(ring), [ring[0]], mode="follow").length == pytest.approx(2 * np.pi * 50, rel=0.03)


def test_seeds_on_one_fibre_give_it_once():
    curve = wave()
    trace = lt.trace(draw(curve), curve[::200], mode="follow")
    assert len(trace.branches) == 1
    assert trace.length == pytest.approx(length_of(curve), rel=0.03)


@pytest.mark.parametrize("image", [draw(wave()), draw(noise=0.3), np.zeros((200, 200), np.uint8)])
@pytest.mark.parametrize("mode", ["follow", "tree"])
def test_a_seed_on_background_gives_a_warning_and_no_fibre(image, mode):
    with pytest.warns(lt.TracingWarning, match="no fibre at the seed x = 150, y = 30"):
        assert len(lt.trace(image, [(30, 150)], mode=mode)) == 0


def test_smoothing_leaves_parabolas_alone_up_to_their_ends():
    t = np.arange(20.0)
    curve = np.column_stack([t, 0.1 * t**2])
    assert smooth(curve, 2) == pytest.approx(curve)
    assert smooth(np.random.default_rng(0).normal(size=(500, 1)), 2).std() < 0.6


@pytest.mark.parametrize(
    ("name", "kind", "top"),
    [("a.png", np.uint8, 180), ("a.png", np.uint16, 40000), ("a.jpg", np.uint8, 180), ("a.tif", np.float32, 1e-3)],
)
def test_the_command_writes_its_files(cli, name, kind, top):
    curve = wave(middle=60)
    Pillow.fromarray((draw(curve, shape=(120, 200)).clip(0) * top).astype(kind)).save(name)
    Path("a.csv").write_text(f"x,y\n{curve[0, 1]},{curve[0, 0]}\n")
    cli("trace", name, "--seeds", "{stem}.csv", "--mode", "follow", "--out", "out")
    swc = np.loadtxt("out/a.swc")
    assert swc[[0, -1], 2:4] == pytest.approx(curve[[0, -1], ::-1], abs=1.5)
    nodes = np.genfromtxt("out/a.nodes.csv", delimiter=",", names=True)
    assert nodes.dtype.names[:6] == ("x", "y", "z", "radius", "confidence", "entropy")
    assert nodes["x"] == pytest.approx(swc[:, 2], abs=1e-3)
    (branch,) = csv.DictReader(Path("out/a.branches.csv").read_text().splitlines())
    assert float(branch["tortuosity"]) == pytest.approx(length_of(curve) / length_of(curve[[0, -1]]), rel=0.01)
    assert branch["stop"] == "end"
    picture = np.asarray(Pillow.open("out/a.png")).astype(int)
    y, x = ((curve[800] + 0.5) * picture.shape[1] / 200).astype(int)
    assert np.ptp(picture[y - 2 : y + 3, x], axis=-1).max() > 100  # colour, where the fibre is

    np.savetxt("truth.swc", [[i + 1, 2, x, y, 0, 1, i or -1] for i, (y, x) in enumerate(curve[::10])], "%g")
    score = json.loads(cli("evaluate", "out/a.swc", "truth.swc").out)
    assert score["f1"] > 99 and score["error"] < 0.15


def test_results_are_in_microns_where_the_image_is_calibrated(cli):
    options = dict(imagej=True, resolution=(4, 4), metadata={"unit": "um"})
    tifffile.imwrite("a.tif", draw(line((100, 20), (100, 180))), **options)
    Pillow.fromarray(draw(line((100, 20), (100, 180)), noise=0) > 0.8).save("mask.png")
    for units, size in (("physical", 0.25), ("pixel", 1)):
        cli("trace", "a.tif", "--seed", "20,100", "--units", units, "--out", units)
        assert np.loadtxt(f"{units}/a.swc")[-1, 2:4] == pytest.approx(np.array([180, 100]) * size, rel=0.01)
        assert lt.read_trace(f"{units}/a.swc").length == pytest.approx(160 * size, rel=0.02)
        assert json.loads(cli("evaluate", f"{units}/a.swc", "mask.png").out)["f1"] > 99
    Path("bare.swc").write_text("1 2 5 25 0 1 -1\n2 2 45 25 0 1 1\n")
    assert "# unit: um" in cli("evaluate", "physical/a.swc", "bare.swc", status=1).err


@pytest.mark.parametrize(
    ("args", "status", "words"),
    [
        (["missing.tif", "--seed", "1,1"], 1, "missing.tif: no such file"),
        (["a.tif", "--seed", "812,4"], 1, "outside the 200 × 200 image"),
        (["a.tif", "--seed", "1"], 2, "--seed"),
        (["a.tif", "--mode", "follow"], 1, "needs a seed"),
        (["a.tif", "--model", "a.tif"], 1, "not a model file"),
        (["a.tif", "--model", "axom"], 1, "axon"),
        (["a.tif", "--sensitivity", "3"], 1, "between 0 and 1"),
    ],
)
def test_mistakes_get_one_line(cli, args, status, words):
    tifffile.imwrite("a.tif", draw())
    (error,) = cli("trace", *args, "--out", "out", status=status).err.splitlines()
    assert words in error
    assert not Path("out").exists()


def test_tracing_imports_no_training_library():
    tifffile.imwrite("a.tif", draw(wave()))
    program = (
        "import sys; from lightning_tracker.cli import main; main(['trace', 'a.tif', '--out', 'out']);"
        "sys.exit(sorted({'lightning', 'torchrl', 'wandb', 'matplotlib'} & set(sys.modules)) or 0)"
    )
    subprocess.run([sys.executable, "-c", program], check=True)
    assert Path("out/a.swc").exists()
