import os
import resource
import signal
import socket
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from drawing import BRIEF

RUN = ("fit", "--config", "demo", *BRIEF, "--trainer.max_epochs", 4, "--trainer.callbacks+", "mishaps.Mishap")


@pytest.mark.parametrize(
    ("mishap", "words"),
    [("interrupt", ""), ("kill while saving", ""), ("full disk", ".ckpt could not be written"), ("nan", "finite")],
)
def test_a_broken_run_resumes_to_the_weights_of_an_unbroken_one(cli, monkeypatch, mishap, words):
    monkeypatch.setenv("MISHAP", mishap)
    if mishap == "kill while saving":
        command = [sys.executable, "-m", "lightning_tracker", *map(str, RUN), "--out", "broken"]
        killed = subprocess.run(
            command, env=os.environ | {"PYTHONPATH": str(Path(__file__).parent)}, capture_output=True
        )
        assert killed.returncode == -signal.SIGKILL
    else:
        limits, handler = (
            resource.getrlimit(resource.RLIMIT_FSIZE),
            signal.signal(signal.SIGINT, signal.default_int_handler),
        )
        try:
            assert words in cli(*RUN, "--out", "broken", status=1).err
        finally:
            resource.setrlimit(resource.RLIMIT_FSIZE, limits)
            signal.signal(signal.SIGINT, handler)
    monkeypatch.delenv("MISHAP")
    assert torch.load("broken/last.ckpt", weights_only=True)["epoch"] == 1

    cli("fit", "--config", "broken/config.yaml", "--ckpt_path", "broken/last.ckpt", "--out", "resumed")
    cli(*RUN, "--out", "unbroken")
    resumed, unbroken = (torch.load(f"{run}/last.ckpt", weights_only=True) for run in ("resumed", "unbroken"))
    assert resumed["frames"] == unbroken["frames"] == 4 * 64
    assert resumed["callbacks"]["Curriculum"] == unbroken["callbacks"]["Curriculum"]
    torch.testing.assert_close(resumed["state_dict"], unbroken["state_dict"], rtol=0, atol=0)


def test_an_unreachable_wandb_server_leaves_an_offline_run(cli, monkeypatch):
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))  # ours, and not listening
        monkeypatch.setenv("WANDB_BASE_URL", f"http://127.0.0.1:{deaf.getsockname()[1]}")
        monkeypatch.setenv("WANDB_API_KEY", "0" * 40)
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        assert "does not answer" in cli("fit", "--config", "demo", *BRIEF, "--wandb", "auto", "--out", "run").err
    assert Path("run/model.pt").exists() and list(Path("run/wandb").glob("offline-run-*"))
