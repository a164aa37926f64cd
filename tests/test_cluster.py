"""Real schedulers and workers, each a process of its own, on loopback."""

import json
import os
import socket
import subprocess
import sys
import time
import warnings
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path

import dask
import psutil
import pytest
import tifffile
from drawing import draw, wave

import lightning_tracker as lt
from lightning_tracker.formats import lazy
from lightning_tracker.runtime import cluster
from lightning_tracker.runtime.worker import RunSettings, run_task
from lightning_tracker.tracing.blocks import steps

# Workers import this. It makes small images large, and kills one worker amid a file and another amid a block.
SABOTAGE = """
import os, signal
from pathlib import Path
from lightning_tracker.formats import lazy
from lightning_tracker.tracing.blocks import steps

def once(name):
    try:
        Path(name).touch(exist_ok=False)
    except FileExistsError:
        return
    os.kill(os.getpid(), signal.SIGKILL)

if "IS_WORKER" in os.environ:
    lazy.IN_MEMORY, steps.BLOCK_SIDE = 30_000, {2: 128}
    replace, follow = Path.replace, steps.Steps.follow
    Path.replace = lambda draft, to: (to.name == "2.graphml" and once("killed.1")) or replace(draft, to)
    steps.Steps.follow = lambda *args: once("killed.2") or follow(*args)
"""


def files_in(folder):
    return {file.name: file.read_bytes() for file in Path(folder).iterdir()}


@pytest.fixture
def scheduler(tmp_path):
    """The address of a scheduler with two workers, which are restarted if they die. They work in another folder."""
    elsewhere = tmp_path / "elsewhere"
    elsewhere.mkdir()
    file = elsewhere / "scheduler.json"
    common = "--host 127.0.0.1 --no-dashboard --dashboard-address 127.0.0.1:0 --scheduler-file scheduler.json"
    with ExitStack() as stack:
        for command in ("scheduler --port 0", "worker --nworkers 2 --nthreads 1 --local-directory ."):
            words = [sys.executable, "-m", "dask", *command.split(), *common.split()]
            options = {"cwd": elsewhere, "env": os.environ | {"IS_WORKER": "1"}, "stderr": subprocess.DEVNULL}
            process = stack.enter_context(subprocess.Popen(words, **options))
            stack.callback(process.terminate)
            while not (file.exists() and file.read_text().rstrip().endswith("}")):
                assert process.poll() is None
                time.sleep(0.1)
        yield json.loads(file.read_text())["address"]


def test_killed_workers_lose_nothing_and_the_files_are_those_of_one_process(cli, scheduler, monkeypatch):
    for number in range(5):
        fibres = [] if number == 3 else [wave(10, 110, 50, 8 + number)]
        tifffile.imwrite(f"{number}.tif", draw(*fibres, shape=(100, 120)))
    tifffile.imwrite("large.tif", draw(wave(), wave(middle=40)), tile=(64, 64))
    Path("broken.tif").write_text("no image")
    Path("sabotage.py").write_text(SABOTAGE)
    monkeypatch.setattr(lazy, "IN_MEMORY", 30_000)
    monkeypatch.setattr(steps, "BLOCK_SIDE", {2: 128})
    monkeypatch.setattr(sys, "path", sys.path.copy())
    alone = cli("trace", "*.tif", "--out", "alone", status=1)
    shared = cli("trace", "*.tif", "--out", "shared", "--scheduler", scheduler, "--import", "sabotage", status=1)
    assert Path("killed.1").exists() and Path("killed.2").exists()
    assert files_in("shared") == files_in("alone") and len(files_in("alone")) == 6 * 6
    assert shared.out == alone.out.replace("alone", "shared")
    assert shared.err.removeprefix(f"The scheduler at {scheduler} has no worker yet; waiting for one.\n") == alone.err
    assert "3.tif: no fibre found" in shared.err and "1 of 7 images failed" in shared.err

    Path("shared/1.swc").rename("shared/.77.draft.1.swc")  # as a killed run leaves it
    resumed = cli("trace", "?.tif", "--out", "shared", "--scheduler", scheduler, "--skip-existing")
    assert resumed.out.count("skipped") == 4 and files_in("shared") == files_in("alone")


def test_a_machines_own_workers_are_private_and_outlive_an_item_that_kills_them():
    def listening(known=()):
        ours = [psutil.Process(), *(child for child in psutil.Process().children() if child not in known)]
        return {port.laddr for process in ours for port in process.net_connections() if port.status == "LISTEN"}

    others = psutil.Process().children()
    before = listening(others)
    with dask.config.set({"distributed.scheduler.allowed-failures": 0}), cluster.open_cluster(2, None) as workers:
        ports = listening(others) - before
        assert len(ports) >= 3 and {port.ip for port in ports} == {"127.0.0.1"}
        assert workers._client.scheduler.address.startswith("tls://")
        items = ["1", "__import__('os')._exit(1)", "3", "4", "5"]
        assert list(workers.map(eval, items, "", "", lambda item: "lost")) == [1, "lost", 3, 4, 5]


def test_jobs_share_a_batch(cli):
    for number in range(3):
        tifffile.imwrite(f"{number}.tif", draw(wave(10, 110, 50, 8 + number), shape=(100, 120)))
    for jobs in (1, 2):
        assert not cli("trace", "*.tif", "--out", jobs, "--jobs", jobs, "--seed", "55,50", "--model", "vessel").err
    assert files_in("1") == files_in("2") and len(files_in("1")) == 3 * 6


def test_a_worker_that_cannot_do_as_the_command_would_says_why():
    for change, words in (({"version": "0.0"}, "this is 0.0"), ({"folder": "/no/such"}, "cannot see /no/such")):
        with pytest.raises(lt.InputError, match=words):
            run_task(replace(RunSettings(), **change), b"", b"")


def test_wrong_ways_to_ask_for_workers(cli, monkeypatch):
    command = ("trace", "a.tif", "--out", "out")
    assert "--jobs" in cli(*command, "--jobs", 0, status=2).err
    assert "not allowed with" in cli(*command, "--jobs", 2, "--scheduler", "ADDRESS", status=2).err
    monkeypatch.setattr(cluster, "CONNECT_TIMEOUT", 0.3)
    with socket.socket() as taken, warnings.catch_warnings(action="ignore"):
        taken.bind(("127.0.0.1", 0))
        for address in (f"tcp://127.0.0.1:{taken.getsockname()[1]}", "nonsense://"):
            (error,) = cli(*command, "--scheduler", address, status=1).err.splitlines()
            assert error.startswith(f"error: No Dask scheduler answers at {address}")
    monkeypatch.delitem(sys.modules, cluster.__name__)
    monkeypatch.setitem(sys.modules, "distributed", None)
    assert '".[cluster]"' in cli(*command, "--jobs", 2, status=1).err
