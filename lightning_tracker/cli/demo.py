"""Train a small agent for half a minute, trace a simulated axon with it and a retina with a bundled model."""

from pathlib import Path

from lightning_tracker.cli.options import Parser


def main(args: list[str]) -> int:
    """Run the demonstration."""
    parser = Parser("demo", __doc__)
    parser.add_argument(
        "--out", type=Path, default=Path("runs"), metavar="DIR", help="gets a new folder (default: runs)"
    )
    options = parser.parse_args(args)
    from skimage.color import rgb2gray
    from skimage.data import retina

    from lightning_tracker import Image, trace
    from lightning_tracker.cli import lightning
    from lightning_tracker.io.batch import check_writable
    from lightning_tracker.io.results import write_results
    from lightning_tracker.metrics.centreline import polyline_segments, score_centreline
    from lightning_tracker.simulation.axon import Axon
    from lightning_tracker.simulation.scene import clip_fibres
    from lightning_tracker.training.runs import new_run_folder

    check_writable(options.out)
    folder = new_run_folder(options.out, "demo")
    print("Training a small agent in the simulator ...")
    lightning.main(["fit", "--config", "demo", "--out", str(folder), "--wandb", "disabled"])

    scene = Axon(size=256).scene(seed=3, difficulty=0.3)
    truth = clip_fibres(scene.fibres[:1], scene.extent)[0].points
    image = Image(scene.image, name="simulated")
    axon = trace(image, [truth[len(truth) // 2].round()], mode="follow", model=folder / "model.pt")
    write_results(image, axon, folder, image.name)
    score = score_centreline(axon.segments, polyline_segments(truth))

    image = Image(rgb2gray(retina()), name="retina")
    vessels = trace(image, model="vessel")
    write_results(image, vessels, folder, image.name)

    print(f"\nA simulated axon, by that agent: {score.coverage:.0f}% covered, {score.error:.2f} px from the truth.")
    print(f"  {folder / 'simulated.png'}")
    print(f"A photograph of a retina, by the bundled vessel model, with no clicks: {vessels.length:.0f} px of vessel.")
    print(f"  {folder / 'retina.png'}")
    return 0
