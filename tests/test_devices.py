import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import tifffile
import torch
from drawing import BRIEF, BUNDLES, MEMBRANES, MERGER, compare, draw, line, scene_of, tissue_folder, wave
from lightning.pytorch.accelerators import MPSAccelerator

import lightning_tracker as lt
from lightning_tracker.training.tracker.scene_batch import SceneBatch

HERE = Path(__file__).parent


def python(*args):
    return subprocess.run([sys.executable, *map(str, args)], capture_output=True, text=True)


@pytest.mark.parametrize("kind", ["trackers", "others"])
def test_no_float64_and_no_cpu_tensor_reaches_the_device(kind):
    tifffile.imwrite("flat.tif", draw(wave(10, 90, 40), shape=(80, 100)))
    tifffile.imwrite("stack.tif", draw(line((3, 5, 0), (21, 35, 49)), shape=(13, 40, 50), spacing=(2, 1, 1)))
    folders = ("--data.folders", f"[{tissue_folder(2)}]")
    small = (*BRIEF, "--data.rollouts", 1, "--data.structure.size", 48, "--model.evaluator", "Evaluator")
    small += ("--model.traced_images", 1)
    commands = {
        "trackers": [
            *(("fit", "--config", name, *small, "--model.evaluator.max_steps", 3) for name in ("axon", "axon3d")),
            ("fit", "--config", "paper/si", *small, "--model.evaluator.max_steps", 3),
            ("predict", "--config", "axon", "--weights", "axon", "--images", "flat.tif"),
            ("predict", "--config", "axon", "--weights", "axon3d", "--images", "stack.tif", "--spacing", "1,1,2"),
            ("trace", "stack.tif", "--spacing", "1,1,2", "--out", "out"),
        ],
        "others": [("fit", *MEMBRANES, *folders), ("fit", *MERGER, *folders), ("fit", *BUNDLES)],
    }[kind]
    done = python(HERE / "strict_device.py", json.dumps([list(map(str, command)) for command in commands]))
    assert done.returncode == 0 and "could not be traced" not in done.stderr, done.stderr[-3000:]


def test_the_stand_in_device_refuses_both():
    script = f"""
import sys; sys.path.append({str(HERE)!r})
from strict_device import *
with Factories(), FromData():
    ones = torch.ones(2, device=DEVICE)
    print((ones + ones).tolist())
    for fault in (ones.double, lambda: ones + torch.ones(2)):
        try: fault()
        except (TypeError, RuntimeError) as error: print(error)
"""
    printed = python("-c", script).stdout
    assert "[2.0, 2.0]" in printed and "float64 on the device" in printed and "a CPU tensor meets" in printed


def test_a_device_that_is_not_there_is_refused_once(cli, monkeypatch):
    for device in ("cuda:99", "gpu", "meta"):
        (error,) = cli("trace", "a.tif", "b.tif", "--out", "out", "--device", device, status=1).err.splitlines()
        assert error.startswith(f"error: The device {device} cannot be used")
    monkeypatch.setenv("LIGHTNING_TRACKER_PRECISION", "half")
    assert "float32 or bfloat16" in cli("trace", "a.tif", "--out", "out", status=1).err


@pytest.mark.parametrize("shape", [(80, 100), (13, 40, 50)])
def test_both_precisions_trace_alike(shape, monkeypatch):
    spacing = (2, 1, 1)[-len(shape) :]
    curve = wave(10, 90, 40) if len(shape) == 2 else line((3, 5, 4), (21, 35, 45))
    image, traces = lt.Image(draw(curve, shape=shape, spacing=spacing), spacing, "um"), []
    for precision in ("float32", "bfloat16"):
        monkeypatch.setenv("LIGHTNING_TRACKER_PRECISION", precision)
        traces.append(lt.trace(image))
    full, low = traces
    assert 0 < compare(low, *(line(*segment) for segment in full.segments))[2] < 0.1
    assert not np.array_equal(full.points, low.points) and low.length == pytest.approx(full.length, abs=2)


def test_a_mac_trains_on_its_cpu_unless_told_otherwise(cli, monkeypatch):
    monkeypatch.setattr(MPSAccelerator, "is_available", staticmethod(lambda: True))
    cli("validate", "--config", "axon", *BRIEF, "--weights", "axon")


def test_float32_keeps_its_fractions_among_millions_of_nodes():
    scene_batch, far = SceneBatch([scene_of(((50, 10), (50, 90)))], 0), 9_000_000
    for name in ("points", "radius", "ends"):
        own = getattr(scene_batch, name)
        setattr(scene_batch, name, torch.cat([own.new_zeros(far, *own.shape[1:]), own + far * (name == "ends")]))
    fix = scene_batch.locate(torch.tensor([[51, 30.3]]), torch.tensor([far + 20]), torch.ones(1))
    assert (fix.node.item(), fix.beyond.item()) == (far + 20, pytest.approx(0.3, abs=1e-4))
    by = torch.tensor([[-1.5, 2.25]])
    for points in (scene_batch.walk(fix.node, fix.beyond[:, None] + by), scene_batch.walk(fix.along, by)):
        assert points[0, :, 1].tolist() == pytest.approx([28.8, 32.55], abs=1e-4)
