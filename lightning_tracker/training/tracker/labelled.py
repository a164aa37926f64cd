"""A folder of images with traces or masks, as scenes."""

import re
import warnings
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from lightning_tracker.errors import InputError, TracingWarning, check_ranges, check_within
from lightning_tracker.formats.naming import stem_of
from lightning_tracker.io.images import read_image
from lightning_tracker.io.labels import pair_files, read_label
from lightning_tracker.simulation import Scene
from lightning_tracker.simulation.scene import clip_fibres
from lightning_tracker.tracing.preprocess.image import PolarityOption, Preprocessing
from lightning_tracker.training.batches import TEST, TRAIN
from lightning_tracker.training.tracker.augment import ZOOMS, augment
from lightning_tracker.training.tracker.data import SimulatedScenes
from lightning_tracker.training.tracker.strokes import fibres_of


def folds_of(names: list[str], folds: int, group: str | None = None) -> list[int]:
    """The fold of each of `names`. Those in which the pattern `group` finds the same text share one."""
    keys = names
    if group:
        try:
            matches = [re.search(group, name) for name in names]
        except re.error as error:
            raise InputError(f"data.group: {group!r} is not a regular expression ({error}).") from error
        if unmatched := [name for name, match in zip(names, matches, strict=True) if not match]:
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
        polarity: of the fibres, as for `trace`; the images are screened as it screens them.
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
        if fold is not None and not 0 <= fold < folds > 1:
            raise InputError(f"data.fold must lie between 0 and data.folds − 1, with at least 2 folds; not {fold}.")
        pairs = pair_files(
            *((Path(folder), Path(labels)) if labels else (Path(folder, "images"), Path(folder, "labels")))
        )
        self.training_pairs = self.held_out_pairs = pairs
        if fold is not None:
            parts = folds_of([stem_of(image) for image, _ in pairs], folds, group)
            self.training_pairs = [pair for pair, part in zip(pairs, parts, strict=True) if part != fold]
            self.held_out_pairs = [pair for pair, part in zip(pairs, parts, strict=True) if part == fold]
        self.complete, self.project, self.channel, self.crop = complete, project, channel, crop
        self.zooms, self.polarity, self.simulated = zooms, polarity, 0.0

    @cached_property
    def training_images(self) -> list[Scene]:
        """The whole images that training crops from."""
        return self._load(self.training_pairs)

    def training_scenes(self, seed: int) -> list[Scene]:
        """One epoch's crops, and its share of simulated scenes."""
        drawn, images = round(self.simulated * self.scenes), self.training_images
        rng = np.random.default_rng((TRAIN, seed))
        order = np.resize(rng.permutation(len(images)), self.scenes - drawn)
        simulated = [self.structure.scene((TRAIN, seed, index), self.difficulty) for index in range(drawn)]
        return [self._cropped(rng, images[index], vary=True) for index in order] + simulated

    def held_out_scenes(self, purpose: int) -> list[Scene]:
        """This rank's share of fixed crops from the held-out images. Every second of those is kept for `TEST`."""
        pairs = self.held_out_pairs
        if len(pairs) > 1 and pairs is not self.training_pairs:
            pairs = pairs[purpose == TEST :: 2]
        elif purpose == TEST:
            message = "the test's crops are from images that validation saw too, so its scores are optimistic."
            warnings.warn(f"{message} Hold out at least two images.", TracingWarning, stacklevel=2)
        images = self._load(pairs)
        return [
            self._cropped(np.random.default_rng((purpose, index)), images[index % len(images)], vary=False)
            for index in self.share(self.held_out)
        ]

    def _cropped(self, rng: np.random.Generator, scene: Scene, vary: bool) -> Scene:
        for _ in range(100):
            crop = augment(rng, scene, self.crop, vary, self.zooms)
            seen = [
                max((len(part.points) for part in clip_fibres([f], crop.extent)), default=0) for f in crop.fibres[:12]
            ]
            if max(seen, default=0) >= 3:
                return crop.led_by(int(np.argmax(seen)))
        raise InputError("A label has no fibre that is long enough to train on.")

    def _load(self, pairs: list[tuple[Path, Path]]) -> list[Scene]:
        scenes = []
        for image_path, label_path in pairs:
            whole = read_image(image_path, self.channel)
            specimen = Preprocessing(self.polarity, self.project)(whole)
            image, zoom = specimen.image, specimen.zoom
            label = read_label(label_path, whole, image.dims)
            points = ((label.points + 0.5) / zoom - 0.5) * image.aspect
            if fibres := fibres_of(points, label.radius / zoom, label.pairs):
                known = {"complete": self.complete, "is_wired": label.is_tree, "rooted": False}
                scenes.append(Scene(np.asarray(image.data, np.float32), fibres, image.aspect, **known))
            else:
                warnings.warn(f"left out because its label is empty: {image_path.name}", TracingWarning, stacklevel=2)
        if not scenes:
            raise InputError(f"All labels are empty: {', '.join(label.name for _, label in pairs)}.")
        return scenes
