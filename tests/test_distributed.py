import csv
import json
import os
import socket
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from drawing import BRIEF, labelled_folder

CURRICULUM = "{class_path: lightning_tracker.callbacks.Curriculum, init_args: {coverage: 0}}"
FIT = (
    "fit",
    "--config",
    "demo",
    *BRIEF,
    "--trainer.max_epochs",
    2,
    "--data.held_out",
    5,
    "--trainer.accelerator",
    "cpu",
)
FIT += ("--wandb", "auto", "--model.supervised_networks.crops", 1, "--model.supervised_networks.graphs", 1)
FIT += ("--model.traced_images", 4)
FIT += ("--trainer.callbacks", f"[{CURRICULUM}, mishaps.Witness]")


def run_together(*commands):
    environment = os.environ | {
        "PYTHONPATH": os.pathsep.join(map(str, Path(__file__).parents[:2])),
        "GLOO_SOCKET_IFNAME": socket.if_nameindex()[0][1],
    }
    options = dict(env=environment, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True)
    processes = [subprocess.Popen([sys.executable, "-m", *map(str, command)], **options) for command in commands]
    try:
        outputs = [process.communicate(timeout=240)[0] for process in processes]
    finally:
        for process in processes:
            process.kill()
    assert [process.returncode for process in processes] == [0] * len(processes), outputs
    return "".join(outputs)


def two_nodes():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    launcher = ("torch.distributed.run", "--nnodes", 2, "--master-addr", "127.0.0.1", "--master-port", port)
    return [
        (*launcher, "--node-rank", node, "-m", "lightning_tracker", *FIT, "--trainer.num_nodes", 2) for node in (0, 1)
    ]


@pytest.mark.parametrize("launch", ["two processes", "two nodes"])
def test_ranks_see_other_scenes_but_share_weights_level_and_figures(launch):
    run_together(*two_nodes() if launch == "two nodes" else [("lightning_tracker", *FIT, "--trainer.devices", 2)])
    first, second = (json.loads(Path(f"rank{rank}.json").read_text()) for rank in (0, 1))
    assert first["weights"] == second["weights"] and first["views"] != second["views"]
    assert first["difficulty"] == second["difficulty"] == 0.5
    (run,) = Path("runs").iterdir()
    assert len(list(run.glob("wandb/offline-run-*"))) == 1
    with (run / "metrics.csv").open() as file:
        rows = [row for row in csv.DictReader(file) if row["val/coverage"]]
    logged = [float(row["val/coverage"]) for row in rows]
    assert first["traces"] == second["traces"] and sorted(first["traces"]) == [f"scene_00{n}" for n in (0, 1, 3, 4)]
    assert float(rows[-1]["val/trace_f1"]) == pytest.approx(np.mean(list(first["traces"].values())), rel=1e-5)
    assert (len(first["coverages"]), len(second["coverages"]), len(logged)) == (3, 2, 2)
    assert logged[-1] == pytest.approx(np.mean(first["coverages"] + second["coverages"]), rel=1e-5)
    assert torch.load(run / "last.ckpt", weights_only=True)["frames"] == 2 * 2 * 64


def test_predict_on_two_ranks_writes_what_trace_does(cli):
    images = labelled_folder(3) / "images"
    options = (
        "--weights",
        "axon",
        "--images",
        images,
        "--out",
        "shared",
        "--trainer.devices",
        2,
        "--trainer.accelerator",
        "cpu",
    )
    printed = run_together(("lightning_tracker", "predict", "--config", "axon", *options))
    assert [printed.count(f"{path}: 1 tree") for path in images.iterdir()] == [1, 1, 1]
    cli("trace", *images.iterdir(), "--out", "alone")
    shared, alone = ({path.name: path.read_bytes() for path in Path(out).iterdir()} for out in ("shared", "alone"))
    assert shared == alone and len(alone) == 18
