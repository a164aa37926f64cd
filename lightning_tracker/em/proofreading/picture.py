"""A picture of the edits."""

import math
from collections import Counter

import numpy as np
from numpy.typing import NDArray
from PIL import Image as Pillow
from PIL import ImageDraw, ImageFont
from scipy.ndimage import binary_dilation

from lightning_tracker.em.proofreading.api import Proofreading
from lightning_tracker.image import Image
from lightning_tracker.io.images import sections_of
from lightning_tracker.io.label_maps import tinted
from lightning_tracker.io.overlay import DOUBT, SEED, TREES, side_by_side
from lightning_tracker.metrics.segmentation import membranes_of

SHOWN = 16  # sections


def draw_edits(image: Image, labels: NDArray, result: Proofreading) -> Pillow.Image:
    """The most edited sections: kept borders in cyan, removed ones in yellow, cuts in red, and edits' numbers."""
    sections, pictures = sections_of(image), []
    edited = sorted(z for z, _ in Counter(edit.z for edit in result.edits).most_common(SHOWN)) or [0]
    columns = math.ceil(math.sqrt(len(edited)))
    for z in edited:
        ids = labels.reshape(sections.shape)[z]
        before, after = (membranes_of(plane) & (ids != 0) for plane in (ids, result.labels.reshape(sections.shape)[z]))
        layers = [
            (after, TREES[0], 0.6),
            (binary_dilation(before & ~after), SEED, 1),
            (binary_dilation(after & ~before), DOUBT, 1),
        ]
        picture = tinted(sections[z], layers)
        picture.thumbnail((max(300, 4000 // columns),) * 2)
        pen, font, zoom = ImageDraw.Draw(picture), ImageFont.load_default(14), picture.width / ids.shape[1]
        for number, edit in enumerate(result.edits, 1):
            if edit.z == z:
                place, colour = (np.array([edit.x, edit.y]) * zoom).tolist(), DOUBT if "split" in edit.kind else SEED
                pen.text(place, str(number), colour, font, "mm", stroke_width=2, stroke_fill="black")
        pen.text((4, 2), f"z = {z}: merged (yellow), split (red)", "white", font, stroke_width=2, stroke_fill="black")
        pictures.append(picture)
    return side_by_side(pictures, columns)
