"""Test images drawn by brute force, independently of the simulator, and scores measured the same way."""

from functools import cache
from pathlib import Path

import numpy as np
import tifffile
from scipy.ndimage import gaussian_filter
from scipy.spatial import KDTree

from lightning_tracker import Trace
from lightning_tracker.formats.provenance import Provenance
from lightning_tracker.simulation import Fibre, Scene

# Overrides that make any config, and any tracker's config, run for a moment only.
QUIET = ("--wandb", "disabled", "--trainer.max_epochs", 1, "--trainer.enable_progress_bar", "false")
BRIEF = (
    *QUIET,
    *("--data.scenes", 3, "--data.rollouts", 2, "--data.held_out", 2, "--trainer.log_every_n_steps", 1),
    *("--model.agents", 8, "--model.rollout_steps", 4, "--model.epochs", 1, "--model.traced_images", 0),
)
# The other models' configs, as brief; those for EM still need their --data.folders.
MEMBRANES = ("--config", "membranes", *QUIET, "--data.batches", 1, "--data.crop", 64, "--data.batch_size", 2)
BUNDLES = ("--config", "bundles", *QUIET, "--data.animals", 1, "--data.sections", 1, "--data.batches", 1)
MERGER = (
    *("--config", "proofreading/merger", *QUIET, "--data.scenes", 4, "--data.rollouts", 1, "--data.crop", 96),
    *("--model.agents", 2, "--model.rollout_steps", 2),
)


def line(start, end):
    start, end = np.array(start, float), np.array(end, float)
    return np.linspace(start, end, int(np.linalg.norm(end - start) * 10) + 1)


def wave(start=20, stop=180, middle=100, height=14, period=110):
    x = np.arange(start, stop + 0.01, 0.1)
    return np.column_stack([middle + height * np.sin(2 * np.pi * x / period), x])


def length_of(*curves):
    return sum(np.linalg.norm(np.diff(curve, axis=0), axis=1).sum() for curve in curves)


def draw(*curves, shape=(200, 200), sigma=1.3, noise=0.06, seed=0, brightness=None, spacing=1):
    """Gaussian tubes of height 1 over a background of 0.2."""
    pixels = np.argwhere(np.ones(shape)) * spacing
    image = np.zeros(len(pixels))
    for curve, height in zip(curves, brightness or [1] * len(curves), strict=True):
        distance = KDTree(curve).query(pixels, distance_upper_bound=5 * sigma)[0]
        image = np.maximum(image, height * np.exp(-0.5 * (distance / sigma) ** 2))
    return (0.2 + image.reshape(shape) + np.random.default_rng(seed).normal(0, noise, shape)).astype(np.float32)


def disc(centre, radius, shape=(200, 200)):
    distance = np.linalg.norm(np.moveaxis(np.indices(shape), 0, -1) - centre, axis=-1)
    return np.exp(-0.5 * (distance / radius) ** 6).astype(np.float32)


def compare(trace, *curves, tolerance=2.0):
    """Coverage and precision as shares, and the mean distance of the trace from the curves."""
    traced, truth = np.vstack([line(*segment) for segment in trace.segments]), np.vstack(curves)
    distance = KDTree(truth).query(traced)[0]
    return (KDTree(traced).query(truth)[0] < tolerance).mean(), (distance < tolerance).mean(), distance.mean()


def scene_of(*ends, parents=None, shape=(100, 100), radius=1.0):
    """Straight fibres with nodes 1 px apart."""
    curves = [line(*pair) for pair in ends]
    fibres = [Fibre(c[::10], radius, 1.0, p) for c, p in zip(curves, parents or [None] * len(curves), strict=True)]
    return Scene(draw(*curves, shape=shape, sigma=radius), fibres, (1.0,) * len(shape))


def labelled_folder(count, unlabelled=None):
    """`count` images of one wavy fibre, labelled by an SWC file or a mask in turn; `unlabelled` is another's σ."""
    folder = Path("labelled")
    for part in ("images", "labels", "seeds"):
        (folder / part).mkdir(parents=True)
    for number in range(count):
        name, curve = f"mouse{number // 2} cell{number}", wave(10, 118, 34, 8 + number, 90)
        image = draw(curve, shape=(128, 128), seed=number)
        if unlabelled:
            image += draw(wave(10, 118, 92, 10, 100 + number), shape=(128, 128), sigma=unlabelled, noise=0)
        tifffile.imwrite(folder / f"images/{name}.tif", image)
        (folder / f"seeds/{name}.csv").write_text(f"{curve[0, 1]},{curve[0, 0]}")
        if number % 2:
            tifffile.imwrite(folder / f"labels/{name}.tif", draw(curve, shape=(128, 128), noise=0) > 0.6)
        else:
            np.savetxt(
                folder / f"labels/{name}.swc",
                [[i + 1, 2, x, y, 0, 1, i or -1] for i, (y, x) in enumerate(curve[::10])],
                "%g",
            )
    return folder


def tissue(seed=0, shape=(160, 160), cells=9):
    """Voronoi cells with dark membranes, as an 8-bit image and ids that are 0 on the membranes."""
    rng, pixels = np.random.default_rng(seed), np.argwhere(np.ones(shape))
    side = round(cells**0.5)
    centres = (np.argwhere(np.ones((side, side))) + rng.uniform(0.3, 0.7, (side**2, 2))) * shape / side
    distance, nearest = KDTree(centres).query(pixels, 2)
    margin = (distance[:, 1] - distance[:, 0]).reshape(shape) / 2
    dark = np.exp(-0.5 * (margin / 1.5) ** 2)
    image = 175 - 110 * dark + gaussian_filter(rng.normal(0, 25, shape), 1)
    return image.clip(0, 255).astype(np.uint8), ((nearest[:, 0] + 1).reshape(shape) * (margin > 1)).astype(np.uint16)


@cache
def tissue_volume(side=64):
    """As `tissue`, for eight cells in an isotropic cube."""
    rng, shape = np.random.default_rng(0), (side,) * 3
    centres = (np.argwhere(np.ones((2, 2, 2))) + rng.uniform(0.25, 0.75, (8, 3))) * side / 2
    distance, nearest = KDTree(centres).query(np.argwhere(np.ones(shape)), 2)
    margin = (distance[:, 1] - distance[:, 0]).reshape(shape) / 2
    image = 175 - 110 * np.exp(-0.5 * (margin / 1.2) ** 2) + gaussian_filter(rng.normal(0, 40, shape), 1)
    return image.clip(0, 255).astype(np.uint8), ((nearest[:, 0] + 1).reshape(shape) * (margin > 1)).astype(np.uint16)


def tissue_folder(count=3):
    for part in ("images", "labels"):
        Path("tissue", part).mkdir(parents=True)
    for seed in range(count):
        for part, data in zip(("images", "labels"), tissue(seed), strict=True):
            tifffile.imwrite(f"tissue/{part}/{seed}.tif", data)
    return "tissue"


def rods(lengths, image="", confidence=1.0, **known):
    """A trace in µm of a 300-pixel-wide image, with a soma of radius 5 and one straight fibre for each length."""
    points = [(20 + 20 * cell, x) for cell, length in enumerate(lengths) for x in (20, 25, 25 + length)]
    index, image = np.arange(len(points)), image and str(Path(image).resolve())
    return Trace(
        np.reshape(points, (-1, 2)),
        np.where(index % 3, index - 1, -1),
        np.where(index % 3, 1, 5),
        np.full(len(index), confidence),
        kinds=np.where(index % 3, 2, 1),
        unit="um",
        provenance=Provenance(image, shape=(300, 300), **known),
    )
