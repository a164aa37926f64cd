"""Random pixels, by which a reader that mixes up any two axes is caught."""

import numpy as np
import tifffile

RNG = np.random.default_rng(0)
FLAT = RNG.integers(0, 256, (20, 30), np.uint8)
FIVE = RNG.integers(0, 4096, (2, 5, 3, 20, 30), np.uint16)  # t, z, c, y, x
STACK = FIVE[0, :, 0]


def written(data, name="a.tif", **options):
    tifffile.imwrite(name, data, **options)
    return name
