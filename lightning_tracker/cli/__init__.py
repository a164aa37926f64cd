"""The `lightning-tracker` command. Each command has a module with a `main(args)`, imported only when it runs."""

import errno
import gc
import io
import os
import sys
import warnings
from collections.abc import Sequence
from importlib import import_module
from typing import Any

from lightning_tracker import InputError, TracingWarning, __version__
from lightning_tracker.errors import report_out_of_memory
from lightning_tracker.runtime.memory import tune_memory

COMMANDS = {
    "trace": "trace the fibres in images",
    "info": "show how a file will be read",
    "view": "see a trace and correct it, in napari",
    "evaluate": "score a result against a reference",
    "benchmark": "score a model, or two, on a folder of labelled images",
    "measure": "measure cells and networks, compare groups, write a report",
    "boundaries": "find cells in electron micrographs",
    "proofread": "mend merge and split errors in their labels",
    "bundles": "detect fibre bundles in tracer sections",
    "demo": "trace a neuron and a retina, write a report, and train briefly",
    "train": "train a model by a recipe of several stages",
    "fit": "train a model from a config",
    "validate": "score a model on held-out scenes",
    "test": "score it on scenes that validation never saw",
    "predict": "trace a folder of images, on one machine or many",
    "dashboard": "lay out a W&B workspace for what fit logs",
}
LIGHTNING_COMMANDS = ("fit", "validate", "test", "predict")
USAGE = "\n".join(
    [
        "usage: lightning-tracker COMMAND [options]\n",
        *(f"  {name:<12}{summary}" for name, summary in COMMANDS.items()),
        "\nlightning-tracker COMMAND --help describes one command.",
    ]
)


def report(message: object, kind: str = "error") -> None:
    """Print one line to standard error."""
    print(f"{kind}: {message}", file=sys.stderr)


def main(args: Sequence[str] | None = None) -> int:
    """Run a command and return its exit status: 0, 1 for unusable input, 2 for a wrong command line."""
    words = sys.argv[1:] if args is None else args
    command, *rest = words or ["--help"]
    if command in ("-h", "--help", "--version"):
        print(__version__ if command == "--version" else USAGE)
        return 0
    if command not in COMMANDS:
        report(f"there is no command {command!r}. Choose from {', '.join(COMMANDS)}.")
        return 2
    # The networks are small: a second thread gains little, and costs up to 20× when another process is busy.
    os.environ.setdefault("OMP_NUM_THREADS", "1")
    with warnings.catch_warnings():
        show_default = warnings.showwarning

        def show_warning(message: Any, category: type[Warning], *more: Any) -> None:
            if issubclass(category, TracingWarning):
                report(message, "warning")
            else:
                show_default(message, category, *more)

        warnings.showwarning = show_warning  # type: ignore[assignment]
        warnings.simplefilter("always", TracingWarning)
        try:
            with report_out_of_memory():
                if command in LIGHTNING_COMMANDS:
                    return import_module(f"{__name__}.lightning").main([command, *rest])
                return import_module(f"{__name__}.{command}").main(rest)
        except (InputError, OSError) as error:
            is_full = getattr(error, "errno", None) in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
            report(f"{error}; is the disk full? Files that were finished are intact." if is_full else error)
            return 1
        except KeyboardInterrupt:
            report("interrupted.")
            return 130


def run() -> None:
    """The installed command."""
    command = sys.argv[1] if len(sys.argv) > 1 else ""
    if command not in (*LIGHTNING_COMMANDS, "demo"):
        tune_memory()
    if isinstance(sys.stdout, io.TextIOWrapper):  # a name or a µ that the terminal lacks is no reason to fail
        sys.stdout.reconfigure(errors="backslashreplace")
    status = main()
    gc.freeze()  # spares the collector a last search of all objects at exit
    sys.exit(status)
