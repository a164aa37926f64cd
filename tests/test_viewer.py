import os
import shutil
import subprocess
import sys
from importlib.resources import files
from pathlib import Path

import pytest
import yaml

from lightning_tracker.formats.images import OPENERS
from lightning_tracker.io.traces import TRACE_SUFFIXES


@pytest.mark.skipif(not shutil.which("xvfb-run"), reason="the window is driven on a virtual screen: install xvfb")
def test_the_window_under_real_mouse_and_key_events(tmp_path):
    """Qt can abort a process, so it gets its own. napari gets a folder for its settings, to spare the user's."""
    screen = ["xvfb-run", "--auto-servernum", "--server-args=-screen 0 1600x1000x24"]
    window_tests = Path(__file__).with_name("window.py")
    tests = [sys.executable, "-m", "pytest", "--numprocesses=0", "--basetemp=runs", window_tests]
    variables = {"LIBGL_ALWAYS_SOFTWARE": "1", "QT_QPA_PLATFORM": "xcb", "XDG_CONFIG_HOME": str(tmp_path)}
    done = subprocess.run([*screen, *tests], env=os.environ | variables, capture_output=True, text=True, timeout=600)
    assert done.returncode == 0, done.stdout + done.stderr


def test_napari_is_offered_every_kind_of_file():
    manifest = yaml.safe_load((files("lightning_tracker.viewer") / "napari.yaml").read_text("utf-8"))
    patterns = manifest["contributions"]["readers"][0]["filename_patterns"]
    assert sorted(patterns) == sorted(f"*{suffix}" for suffix in (*OPENERS, *TRACE_SUFFIXES))
