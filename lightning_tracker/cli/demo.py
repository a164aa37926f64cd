"""Trace a drawn neuron from one click and a retina's vessels from none, and write a report. Then train a small agent.

The images stay in the demo's folder, for the tutorials.
"""

import io
from contextlib import chdir, redirect_stdout
from importlib import import_module
from pathlib import Path

from lightning_tracker.cli.options import Parser
from lightning_tracker.errors import InputError


def main(args: list[str]) -> int:
    """Run the demonstration."""
    parser = Parser("demo", __doc__)
    parser.add_argument(
        "--out", type=Path, default=Path("runs"), metavar="DIR", help="gets a new folder (default: runs)"
    )
    parser.add_argument("--no-training", action="store_true", help="stop after the report")
    options = parser.parse_args(args)
    from lightning_tracker.runtime.batch import check_writable
    from lightning_tracker.training.runs import new_run_folder

    check_writable(options.out)
    folder = new_run_folder(options.out, "demo")
    print(f"In {folder}:")
    with chdir(folder):
        results = _trace_neuron() | _trace_vessels()
        _run("measure traces --out figures")
    results["figures/report.html"] = "The report on both, for a browser."
    if not options.no_training:
        results |= _train_agent(folder)
    print()
    for name, text in results.items():
        print(f"{text}\n  {folder / name}")
    return 0


def _run(line: str) -> None:
    """Show a command, and run it without its own output."""
    print(f"  lightning-tracker {line}", flush=True)
    command, *args = line.split()
    with redirect_stdout(io.StringIO()):
        if import_module(f"lightning_tracker.cli.{command}").main(args):
            raise InputError(f"The demo stops here, since {command} failed.")


def _trace_neuron() -> dict[str, str]:
    """Draw a neuron and trace it. Like the other steps, return a caption for each file that is worth a look."""
    import numpy as np
    import tifffile

    from lightning_tracker import read_trace
    from lightning_tracker.metrics.centreline import polyline_segments, score_centreline
    from lightning_tracker.simulation import Neuron

    scene = Neuron(size=512, radius=(0.9, 1.8), axons=0, trunks=0, padded=0).scene(seed=27, difficulty=0.5)
    twelve_bits = np.rint(4095 * (scene.image - scene.image.min()) / np.ptp(scene.image))
    tifffile.imwrite("neuron.tif", twelve_bits.astype(np.uint16))
    soma = scene.somata[0]
    y, x = soma.centre
    _run(f"trace neuron.tif --seed {x:.0f},{y:.0f} --out traces")
    own_fibres = (fibre for fibre, cell in zip(scene.fibres, scene.cells, strict=True) if cell == scene.cells[0])
    truth = np.vstack([polyline_segments(fibre.points) for fibre in own_fibres])
    outside = np.linalg.norm(truth - soma.centre, axis=-1).min(1) > soma.radius
    score = score_centreline(read_trace("traces/neuron.swc").segments, truth[outside])
    return {"traces/neuron.png": f"A drawn neuron among others, from a click on its soma: F1 {score.f1:.0f}."}


def _trace_vessels() -> dict[str, str]:
    import tifffile
    from skimage.data import retina

    from lightning_tracker import read_trace

    tifffile.imwrite("retina.tif", retina())
    _run("trace retina.tif --model vessel --out traces")
    length = read_trace("traces/retina.swc").length
    return {"traces/retina.png": f"A photograph of a retina, with no clicks: {length:,.0f} px of vessel."}


def _train_agent(folder: Path) -> dict[str, str]:
    from lightning_tracker import Image, trace
    from lightning_tracker.cli import lightning
    from lightning_tracker.io.results import write_results
    from lightning_tracker.metrics.centreline import polyline_segments, score_centreline
    from lightning_tracker.simulation import Axon
    from lightning_tracker.simulation.scene import clip_fibres

    print("\nTraining a small agent in the simulator ...")
    lightning.main(["fit", "--config", "demo", "--out", str(folder), "--wandb", "disabled"])
    scene = Axon(size=256).scene(seed=3, difficulty=0.3)
    truth = clip_fibres(scene.fibres[:1], scene.extent)[0].points
    image = Image(scene.image, name="simulated")
    click = truth[len(truth) // 2].round()
    axon = trace(image, [click], mode="follow", model=folder / "model.pt")
    write_results(image, axon, folder, image.name)
    score = score_centreline(axon.segments, polyline_segments(truth))
    text = f"A drawn axon, by the agent just trained: {score.coverage:.0f}% covered, {score.error:.2f} px off."
    return {"simulated.png": text}
