"""Compare your images with the simulator's, as Appendix D.1 of Dai et al. does, and plot the result."""

import argparse
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from jsonargparse import ArgumentParser
from matplotlib.figure import Figure
from scipy.stats import gamma, gaussian_kde, wasserstein_distance

import lightning_tracker as lt
from lightning_tracker.cli.options import find_user_modules
from lightning_tracker.geometry import Array
from lightning_tracker.simulation import Structure
from lightning_tracker.tracing.polarity import looks_dark
from tools.benchmarks.common import launch, print_markdown

PATCH_SIDE = 25  # pixels
PATCH_COUNT = 200  # of each image
EIGENVALUE_COUNT = 20  # that are compared
EIGEN_IMAGE_COUNT = 10  # that are plotted


def sample_patches(images: Sequence[Array], rng: np.random.Generator) -> Array:
    """(n, 625): random patches of each of `images`, whose 0.1st and 99.9th percentiles are brought to 0 and 1."""
    rows = []
    for image in images:
        if min(image.shape) < PATCH_SIDE:
            raise lt.InputError(f"An image of shape {image.shape} is smaller than a patch of {PATCH_SIDE}² px.")
        low, high = np.nanquantile(image, [0.001, 0.999])
        windows = np.lib.stride_tricks.sliding_window_view(image, (PATCH_SIDE, PATCH_SIDE))
        corners = rng.integers(windows.shape[:2], size=(PATCH_COUNT, 2))
        chosen = windows[tuple(corners.T)].reshape(PATCH_COUNT, -1)
        rows.append(np.nan_to_num((chosen - low) / (high - low or 1)))
    return np.vstack(rows)


def compute_spectrum(patches: Array) -> tuple[Array, Array]:
    """The largest eigenvalues of the patches' covariance, as shares of all, and their eigen-images."""
    values, vectors = np.linalg.eigh(np.cov(patches.T))
    shares = (values / np.abs(values).sum())[::-1]
    eigen_images = vectors.T[::-1].reshape(-1, PATCH_SIDE, PATCH_SIDE)
    return shares[:EIGENVALUE_COUNT], eigen_images[:EIGEN_IMAGE_COUNT]


def main() -> None:
    """Print two distances and save the figure."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("images", nargs="+", type=Path)
    parser.add_argument("--structure", default="lightning_tracker.simulation.Axon", help="a class path")
    parser.add_argument("--difficulty", type=float, default=1.0)
    parser.add_argument("--plot", type=Path, default=Path("reality_gap.png"))
    options = parser.parse_args()
    find_user_modules()
    builder = ArgumentParser()
    builder.add_argument("--structure", type=Structure)
    structure = builder.instantiate(builder.parse_args(["--structure", options.structure])).structure

    rng = np.random.default_rng(0)
    real = []
    for image in map(lt.read_image, options.images):
        dark = looks_dark(image)
        real.append(np.asarray(image.projected(dark).data, float) * (-1 if dark else 1))
    drawn = [lt.Image(structure.scene(seed, options.difficulty).bright).projected().data for seed in range(20)]
    sets = {"real": sample_patches(real, rng), "simulated": sample_patches(drawn, rng)}
    if not np.ptp(sets["real"]):
        raise lt.InputError("These images are blank.")
    shape, _, scale = gamma.fit(rng.choice(sets["real"].ravel(), 20_000).clip(min=1e-3), floc=0)
    sets["gamma noise"] = rng.gamma(shape, scale, sets["real"].shape)

    figure = Figure((10, 6), layout="constrained")
    top, bottom = figure.subfigures(2, squeeze=False)[:, 0]
    density, eigen = top.subplots(1, 2)
    pictures = bottom.subplots(len(sets), EIGEN_IMAGE_COUNT)
    spectra = {}
    samples = {}
    grid = np.linspace(0, 1, 200)
    for row, (name, patches) in zip(pictures, sets.items(), strict=True):
        samples[name] = rng.choice(patches.ravel(), 20_000)
        spectra[name], images = compute_spectrum(patches)
        density.semilogy(grid, gaussian_kde(samples[name])(grid), label=name)
        eigen.semilogy(np.arange(1, EIGENVALUE_COUNT + 1), spectra[name], ".-")
        for axes, picture in zip(row, images, strict=True):
            axes.imshow(picture, cmap="gray")
            axes.set(xticks=[], yticks=[])
        row[0].set_ylabel(name, size="small")
    density.set(xlabel="intensity", ylabel="density", ylim=1e-3)
    density.legend()
    eigen.set(xlabel="component", ylabel="share of variance", xticks=[1, 5, 10, 15, 20])
    figure.savefig(options.plot, dpi=80)
    rows = []
    for name in ("simulated", "gamma noise"):
        intensity_gap = wasserstein_distance(samples[name], samples["real"])
        spectrum_gap = np.abs(np.log10(spectra[name] / spectra["real"])).mean()
        rows.append([name, intensity_gap, spectrum_gap])
    print_markdown(["against real", "intensities (Wasserstein)", "eigen-spectrum (mean log₁₀ gap)"], rows)


if __name__ == "__main__":
    launch(main)
