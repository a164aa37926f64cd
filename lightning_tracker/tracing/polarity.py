"""Whether fibres are brighter or darker than their background."""

import numpy as np

from lightning_tracker.geometry import Array
from lightning_tracker.image import Image
from lightning_tracker.io.cleaning import cleaned

# Set by hand, on the sets of docs/results.md.
MARGIN = 1.12  # dark lines must beat bright ones by this factor, since most micrographs are bright on dark


def looks_dark(whole: Image) -> bool:
    """Whether the strongest lines in the image are valleys rather than ridges.

    A line must differ from both of its sides, so the edge of a field of view counts for neither.
    """
    strength = np.zeros(2)
    # The mean along z treats dark and bright alike, as no maximum or minimum would.
    data = np.asarray(whole.around().data)
    image = cleaned(data if whole.dims == 2 else data.mean(0, dtype=np.float32 if data.itemsize < 4 else float))
    for _ in range(3):
        height, width = image.shape[0] // 2, image.shape[1] // 2
        if min(height, width) < 12:
            break
        rows = image[0 : 2 * height : 2] + image[1 : 2 * height : 2]
        image = (rows[:, 0 : 2 * width : 2] + rows[:, 1 : 2 * width : 2]) / 4

        def at(dy: int, dx: int, image: Array = image) -> Array:
            return image[3 + dy : image.shape[0] - 3 + dy, 3 + dx : image.shape[1] - 3 + dx]

        best = np.zeros((2, height - 6, width - 6), np.float32)
        for dy, dx in ((0, 1), (1, 1), (1, 0), (1, -1)):
            # A speck is high at one point only, and a line at three in a row.
            line = (at(0, 0), at(dx, -dy), at(-dx, dy))
            sides = at(2 * dy, 2 * dx), at(-2 * dy, -2 * dx)
            np.maximum(best[0], np.minimum.reduce(line) - np.maximum(*sides), out=best[0])
            np.maximum(best[1], np.minimum(*sides) - np.maximum.reduce(line), out=best[1])
        strength += np.sqrt((best.astype(float) ** 2).mean(axis=(1, 2)))
    return bool(strength[1] > MARGIN * strength[0])
