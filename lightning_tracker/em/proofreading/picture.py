"""A picture of the edits."""

import math
from collections import Counter

from numpy.typing import NDArray
from PIL import Image as Pillow
from PIL import ImageDraw, ImageFont
from scipy.ndimage import binary_dilation

from lightning_tracker.em.proofreading.api import Proofreading
from lightning_tracker.em.proofreading.edits import Edit
from lightning_tracker.image import Image
from lightning_tracker.io.images import load_sections
from lightning_tracker.io.label_maps import tint_section
from lightning_tracker.io.overlay import DOUBT_COLOUR, PALETTE, SEED_COLOUR, arrange_in_grid
from lightning_tracker.metrics.segmentation import membranes_of

MAX_SHOWN_SECTIONS = 16


def draw_edits(image: Image, labels: NDArray, result: Proofreading) -> Pillow.Image:
    """The most edited sections: kept borders in cyan, removed ones in yellow, cuts in red, and edits' numbers."""
    sections = load_sections(image)
    old_labels = labels.reshape(sections.shape)
    new_labels = result.labels.reshape(sections.shape)
    edit_counts = Counter(edit.z for edit in result.edits)
    shown = sorted(z for z, _ in edit_counts.most_common(MAX_SHOWN_SECTIONS)) or [0]
    columns = math.ceil(math.sqrt(len(shown)))
    max_side = max(300, 4000 // columns)
    pictures = []
    for z in shown:
        picture = _draw_borders(sections[z], old_labels[z], new_labels[z])
        picture.thumbnail((max_side, max_side))
        _annotate(picture, result.edits, z, zoom=picture.width / sections.shape[2])
        pictures.append(picture)
    return arrange_in_grid(pictures, columns)


def _draw_borders(section: NDArray, old_ids: NDArray, new_ids: NDArray) -> Pillow.Image:
    before = membranes_of(old_ids) & (old_ids != 0)
    after = membranes_of(new_ids) & (old_ids != 0)
    removed = binary_dilation(before & ~after)
    added = binary_dilation(after & ~before)
    return tint_section(section, [(after, PALETTE[0], 0.6), (removed, SEED_COLOUR, 1), (added, DOUBT_COLOUR, 1)])


def _annotate(picture: Pillow.Image, edits: list[Edit], z: int, zoom: float) -> None:
    """Write a legend on the `picture` of section z, and the number of each of the `edits` that lie in it."""
    pen = ImageDraw.Draw(picture)
    font = ImageFont.load_default(14)
    for number, edit in enumerate(edits, 1):
        if edit.z == z:
            colour = DOUBT_COLOUR if "split" in edit.kind else SEED_COLOUR
            place = edit.x * zoom, edit.y * zoom
            pen.text(place, str(number), colour, font, "mm", stroke_width=2, stroke_fill="black")
    pen.text((4, 2), f"z = {z}: merged (yellow), split (red)", "white", font, stroke_width=2, stroke_fill="black")
