from dataclasses import fields
from pathlib import Path

import numpy as np
import pytest
import tifffile
import torch
import zarr
from drawing import BRIEF, draw, line

import lightning_tracker as lt
from lightning_tracker.cli.predict import trace_options
from lightning_tracker.tracing.job import Job

PREDICT = ("predict", "--config", "axon")
# The seed x = 140, y = 40 is on the first fibre; with its numbers swapped it would be on the second.
IMAGE = draw(line((40, 100), (40, 180)), line((100, 40), (180, 40)))


def files_in(folder):
    return {path.name: path.read_bytes() for path in Path(folder).iterdir()}


@pytest.mark.parametrize(
    "options",
    [
        ("--seed", "140,40", "--spacing", "0.5", "--mode", "follow"),
        ("--trace.seed", "140,40", "--trace.spacing=0.5", "--trace.mode", "follow"),
        ("--trace.seed", "[[140,40]]", "--trace.spacing", "[0.5]", "--trace.mode", "follow"),
    ],
)
def test_predict_writes_what_trace_does_however_its_options_are_spelt(cli, options):
    tifffile.imwrite("a.tif", IMAGE)
    cli("trace", "a.tif", "--seed", "140,40", "--spacing", 0.5, "--mode", "follow", "--out", "traced")
    cli(*PREDICT, "--weights", "axon", "--images", "a.tif", *options, "--out", "predicted")
    assert files_in("predicted") == files_in("traced")
    assert lt.read_trace("predicted/a.swc").points[:, 0] == pytest.approx(40, abs=0.5)


def test_every_option_of_trace_is_one_of_predict():
    flags = (
        "--channel 1 --time 0 --series 0 --axes CYX --spacing 1 --seed-units pixel --mode tree --project --rois"
        " --polarity dark --sensitivity 0 --units pixel --skip-existing --nuclei 0 --prune 2 --seeds s.csv"
        " --keep-artefacts --screen s.pt --mask --region r.roi --corrections c --interleaved 2"
    )
    rest, options = trace_options(["predict", "--weights", "axon", *flags.split(), "--seed_everything", "1"])
    assert rest == ["predict", "--weights", "axon", "--seed_everything", "1"]
    assert {*options, "seed", "screen"} == {field.name for field in fields(Job)}  # screen is an old name


def test_zarr_is_read_and_the_flags_that_the_error_names_work(cli):
    zarr.save_array("images/a.zarr", IMAGE)
    command = (*PREDICT, "--weights", "axon", "--out", "out", "--images")
    assert "2 trees" in cli(*command, "images/a.zarr").out
    assert "--overwrite or --skip-existing" in cli(*command, "images", status=1).err
    assert "skipped" in cli(*command, "images", "--skip-existing").out
    assert "2 trees" in cli(*command, "images/*.zarr", "--overwrite").out


def test_a_checkpoint_traces_alike_in_both(cli):
    tifffile.imwrite("a.tif", np.hstack([IMAGE, draw(line((20, 20), (40, 30)), brightness=[0.4], seed=1)]))
    cli("fit", "--config", "axon", *BRIEF, "--weights", "axon", "--model.learning_rate", 0, "--out", "run")
    contents = torch.load("run/last.ckpt")
    contents["agent"]["caution"] = 3.0
    torch.save(contents, "wary.ckpt")
    cli("trace", "a.tif", "--model", "run/last.ckpt", "--out", "usual")
    cli("trace", "a.tif", "--model", "wary.ckpt", "--out", "traced")
    cli("predict", "--config", "run/config.yaml", "--ckpt_path", "wary.ckpt", "--images", "a.tif", "--out", "predicted")
    assert files_in("predicted") == files_in("traced") != files_in("usual")
