"""W&B's server is a stand-in of our own on loopback, which notes every request."""

import os
import subprocess
import sys
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer
from pathlib import Path

import pytest
import wandb
from drawing import BRIEF

from lightning_tracker import InputError, TracingWarning
from lightning_tracker.training.loggers import loggers, wandb_mode


@pytest.fixture
def server(monkeypatch):
    """The requests that reached the server, to which the user is logged in."""
    heard = []

    class Handler(BaseHTTPRequestHandler):
        def answer(self):
            heard.append(self.command)
            self.send_response(200 if self.command == "HEAD" else 401)
            self.end_headers()

        do_HEAD = do_GET = do_POST = answer

        def log_message(self, *args):
            pass

    with HTTPServer(("127.0.0.1", 0), Handler) as httpd:
        threading.Thread(target=httpd.serve_forever, args=(0.01,), daemon=True).start()
        host = f"127.0.0.1:{httpd.server_port}"
        set_in(Path(os.environ["WANDB_CONFIG_DIR"]), base_url=f"http://{host}")
        Path(os.environ["NETRC"]).write_text(f"machine {host}\n  login user\n  password {'0' * 40}\n")
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        yield heard
        wandb.teardown()
        httpd.shutdown()


def set_in(folder, **settings):
    """Write a settings file as W&B's commands do."""
    folder.mkdir(exist_ok=True)
    (folder / "settings").write_text("[default]\n" + "".join(f"{key} = {value}\n" for key, value in settings.items()))


def test_a_user_who_logged_in_goes_online_at_their_own_server_and_project(server):
    set_in(Path("wandb"), project="theirs")
    assert wandb_mode("auto") == "online" and server == ["HEAD"]
    assert loggers(Path("run"), "online")[1].name == "theirs"


def test_one_who_did_not_stays_offline(server):
    Path(os.environ["NETRC"]).unlink()
    assert wandb_mode("auto") == "offline" and not server
    with pytest.raises(InputError, match="wandb login"):
        wandb_mode("online")


def test_nothing_is_uploaded_after_wandb_offline(server, cli):
    subprocess.run([sys.executable, "-m", "wandb", "offline"], check=True, capture_output=True)
    cli("fit", "--config", "demo", *BRIEF, "--wandb", "auto", "--out", "run")
    assert "not online" in cli("dashboard", "someone", status=1).err
    assert not server and list(Path("run/wandb").glob("offline-run-*"))


@pytest.mark.parametrize("where", ["file", "environment"])
@pytest.mark.parametrize("mode", ["offline", "disabled"])
def test_a_config_cannot_go_online_against_the_settings(server, monkeypatch, where, mode):
    set_in(Path("wandb"), mode=mode) if where == "file" else monkeypatch.setenv("WANDB_MODE", mode)
    with pytest.warns(TracingWarning, match="nothing is uploaded"):
        assert wandb_mode("online") == wandb_mode("auto") == mode
    assert not server


def test_the_flag_holds_for_a_logger_of_the_users_own(server, cli):
    own = "{class_path: WandbLogger, init_args: {save_dir: own}}"
    cli("fit", "--config", "demo", *BRIEF, "--wandb", "offline", "--trainer.logger", own)
    assert not server and list(Path("own/wandb").glob("offline-run-*")) and wandb.run is None


def test_unusable_settings_get_one_line(server, cli, monkeypatch):
    monkeypatch.setenv("WANDB_MODE", "of")
    assert "--wandb disabled" in cli("fit", "--config", "demo", *BRIEF, "--wandb", "auto", status=1).err
