"""A folder of images with traces or masks, as scenes."""

import re
import warnings
from functools import cached_property
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
import torch

from lightning_tracker.agent import Agent, Pyramid
from lightning_tracker.errors import InputError, TracingWarning, check_ranges, check_within
from lightning_tracker.formats.naming import stem_of
from lightning_tracker.geometry import tangents
from lightning_tracker.geometry.curves import smooth
from lightning_tracker.io.images import read_image
from lightning_tracker.io.labels import pair_files, read_label
from lightning_tracker.simulation import Scene
from lightning_tracker.simulation.scene import clip_fibres
from lightning_tracker.tracing.predictor import Predictor
from lightning_tracker.tracing.preprocess.image import PolarityOption, Preprocessing
from lightning_tracker.training.batches import TEST, TRAIN, VALIDATE
from lightning_tracker.training.held_out import HeldOutImage, image_from_files, spread_indices
from lightning_tracker.training.tracker.augment import ZOOMS, augment
from lightning_tracker.training.tracker.data import SimulatedScenes
from lightning_tracker.training.tracker.strokes import build_fibres

RADIUS_STRIDE = 4  # radii are measured at every so many of a fibre's points

Pair = tuple[Path, Path]  # an image and its label


def folds_of(names: list[str], folds: int, group: str | None = None) -> list[int]:
    """The fold of each of `names`. Those in which the pattern `group` finds the same text share one."""
    keys = names
    if group:
        try:
            matches = [re.search(group, name) for name in names]
        except re.error as error:
            raise InputError(f"data.group: {group!r} is not a regular expression ({error}).") from error
        unmatched = [name for name, match in zip(names, matches, strict=True) if not match]
        if unmatched:
            raise InputError(f"data.group: {group!r} finds nothing in {', '.join(unmatched)}.")
        keys = [match[match.lastindex or 0] for match in matches if match]
    distinct = list(dict.fromkeys(keys))
    if len(distinct) < folds:
        raise InputError(
            f"{len(distinct)} {'groups' if group else 'images'} cannot be split into {folds} folds."
            " Lower data.folds, or set data.fold to null to train on all."
        )
    return [distinct.index(key) % folds for key in keys]


class LabelledImages(SimulatedScenes):
    """Crops of your own images, with simulated scenes mixed in if a `FineTune` callback asks for them.

    Args:
        folder: holds `images/` and `labels/`. A label is a trace or a mask with its image's name.
        labels: if given, the labels' folder; `folder` then holds the images themselves.
        folds: into how many parts the images are split.
        fold: the part held out, from 0; null trains on all and validates on the same images.
        group: a regular expression; images in whose names it finds the same text (an animal, say) stay together.
        complete: whether every fibre is labelled. If not, nothing is learned from unlabelled places.
        project: use the projection of stacks.
        channel: which channel to use: from 0, or its name.
        crop: the width of a training crop, in pixels.
        zooms: the least and greatest factor by which half of the crops are shrunk.
        polarity: of the fibres, as for `trace`; the images are preprocessed as they are there.
        **kwargs: see `SimulatedScenes`.
    """

    def __init__(
        self,
        folder: str | None = None,
        labels: str | None = None,
        folds: int = 4,
        fold: int | None = 0,
        group: str | None = None,
        complete: bool = True,
        project: bool = False,
        channel: int | str | None = None,
        crop: int = 256,
        zooms: tuple[float, float] = ZOOMS,
        polarity: PolarityOption = "auto",
        **kwargs: Any,
    ) -> None:
        super().__init__(**kwargs)
        check_within(16, crop=crop)
        check_ranges(zooms=zooms)
        if folder is None:
            raise InputError("Name your images with --data.folder DIR, which holds images/ and labels/.")
        if fold is not None and (folds < 2 or not 0 <= fold < folds):
            raise InputError(f"data.fold must lie between 0 and data.folds − 1, with at least 2 folds; not {fold}.")
        if labels:
            pairs = pair_files(Path(folder), Path(labels))
        else:
            pairs = pair_files(Path(folder, "images"), Path(folder, "labels"))
        self.training_pairs = self.held_out_pairs = pairs
        if fold is not None:
            parts = folds_of([stem_of(image) for image, _ in pairs], folds, group)
            self.training_pairs = [pair for pair, part in zip(pairs, parts, strict=True) if part != fold]
            self.held_out_pairs = [pair for pair, part in zip(pairs, parts, strict=True) if part == fold]
        self.complete = complete
        self.project = project
        self.channel = channel
        self.crop = crop
        self.zooms = zooms
        self.polarity = polarity
        self.simulated = 0.0  # the share of each epoch's scenes; `FineTune` sets it
        self._whole_images: dict[Pair, HeldOutImage] = {}

    @cached_property
    def training_images(self) -> list[Scene]:
        """The whole images that training crops from."""
        return self._load(self.training_pairs)

    def training_scenes(self, seed: int) -> list[Scene]:
        """One epoch's crops, and its share of simulated scenes."""
        simulated_count = round(self.simulated * self.scenes)
        images = self.training_images
        rng = np.random.default_rng((TRAIN, seed))
        order = np.resize(rng.permutation(len(images)), self.scenes - simulated_count)
        simulated = [self.structure.scene((TRAIN, seed, index), self.difficulty) for index in range(simulated_count)]
        return [self.draw_crop(rng, images[index], vary=True) for index in order] + simulated

    def held_out_scenes(self, purpose: int) -> list[Scene]:
        """This rank's share of fixed crops from the held-out images. Every second of those is kept for `TEST`."""
        pairs = self._pairs_for(purpose)
        if purpose == TEST and pairs == self._pairs_for(VALIDATE):
            message = "the test's crops are from images that validation saw too, so its scores are optimistic."
            warnings.warn(f"{message} Hold out at least two images.", TracingWarning, stacklevel=2)
        images = self._load(pairs)
        return [
            self.draw_crop(np.random.default_rng((purpose, index)), images[index % len(images)], vary=False)
            for index in self.share(self.held_out)
        ]

    def whole_images(self, purpose: int, count: int) -> list[HeldOutImage]:
        """This rank's share of at most `count` held-out images for `VALIDATE` or `TEST`, as their files hold them.

        An image whose label is empty cannot be scored, and another takes its place.
        """
        pairs = self._pairs_for(purpose)
        preferred = [pairs[index] for index in spread_indices(len(pairs), count)]
        images = (self._read_whole(pair) for pair in dict.fromkeys(preferred + pairs))
        chosen = list(islice((image for image in images if len(image.segments)), count))
        return [chosen[index] for index in self.share(len(chosen))]

    def _read_whole(self, pair: Pair) -> HeldOutImage:
        if pair not in self._whole_images:
            # Whatever there is to say about these files was said when they were read for the crops.
            with warnings.catch_warnings(action="ignore", category=TracingWarning):
                self._whole_images[pair] = image_from_files(*pair, self.channel, self.project, self.polarity)
        return self._whole_images[pair]

    def _pairs_for(self, purpose: int) -> list[Pair]:
        """The held-out images for `VALIDATE` or `TEST`. The two share them if only one, or none, is held out."""
        pairs = self.held_out_pairs
        if len(pairs) == 1 or pairs is self.training_pairs:
            return pairs
        return pairs[1::2] if purpose == TEST else pairs[::2]

    def draw_crop(self, rng: np.random.Generator, scene: Scene, vary: bool) -> Scene:
        """A random crop of `scene`. Of its first dozen fibres, the one with the longest stretch in view comes first."""
        for _ in range(100):
            crop = augment(rng, scene, self.crop, vary, self.zooms)
            stretches = [clip_fibres([fibre], crop.extent) for fibre in crop.fibres[:12]]
            lengths = [max((len(stretch.points) for stretch in in_view), default=0) for in_view in stretches]
            if max(lengths, default=0) >= 3:
                return crop.led_by(int(np.argmax(lengths)))
        raise InputError("A label has no fibre that is long enough to train on.")

    def _load(self, pairs: list[Pair]) -> list[Scene]:
        """The preprocessed images of `pairs` with their labels, without those whose label is empty."""
        scenes = []
        for image_path, label_path in pairs:
            whole = read_image(image_path, self.channel)
            preprocessed = Preprocessing(self.polarity, self.project)(whole)
            image = preprocessed.image
            label = read_label(label_path, whole, image.dims)
            points = ((label.points + 0.5) / preprocessed.zoom - 0.5) * image.aspect
            fibres = build_fibres(points, label.radius / preprocessed.zoom, label.pairs)
            if not fibres:
                warnings.warn(f"left out because its label is empty: {image_path.name}", TracingWarning, stacklevel=2)
                continue
            pixels = np.asarray(image.data, np.float32)
            scene = Scene(pixels, fibres, image.aspect, complete=self.complete, is_wired=label.is_tree, rooted=False)
            scenes.append(scene)
        if not scenes:
            raise InputError(f"All labels are empty: {', '.join(label.name for _, label in pairs)}.")
        return scenes


@torch.no_grad()
def measure_radii(agent: Agent, scene: Scene) -> None:
    """Set the radii of `scene`'s fibres to what `agent` sees there."""
    predictor = Predictor(agent, Pyramid([scene.bright], [scene.spacing], agent.device))
    sparse = slice(None, None, RADIUS_STRIDE)
    points = np.vstack([fibre.points[sparse] for fibre in scene.fibres])
    headings = np.vstack([tangents(fibre.points, 3)[sparse] for fibre in scene.fibres])
    radius = np.concatenate([fibre.radius[sparse] for fibre in scene.fibres]).clip(1.5, 12)
    for side in (1, -1):
        radius = predictor.predict(points, side * headings, radius).radius
    counts = np.cumsum([len(fibre.points[sparse]) for fibre in scene.fibres])
    for fibre, measured in zip(scene.fibres, np.split(radius, counts[:-1]), strict=True):
        along = np.arange(len(fibre.points))
        log_radius = smooth(np.log(measured)[:, None], 2)[:, 0]
        fibre.radius = np.exp(np.interp(along, along[sparse], log_radius))
