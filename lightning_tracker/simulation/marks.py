"""What people and programs burn into an image: scale bars, text, time stamps, arrows and outlines."""

from functools import cache
from pathlib import Path

import numpy as np
from numpy.random import Generator
from PIL import Image, ImageDraw, ImageFont

from lightning_tracker.geometry import Array
from lightning_tracker.simulation.curves import log_uniform

FONTS = ("DejaVuSans", "DejaVuSans-Bold", "DejaVuSansMono", "DejaVuSerif", "STIXGeneral", "STIXGeneralBolIta", "")
LETTERS = list("ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789*#+-=/() ")
# The strokes of a seven-segment display, as x, y of both ends in a box of 1 × 2.
SEGMENTS = np.array([[0, 0, 1, 0], [0, 1, 1, 1], [0, 2, 1, 2], [0, 0, 0, 1], [1, 0, 1, 1], [0, 1, 0, 2], [1, 1, 1, 2]])


def random_mark(rng: Generator, shape: tuple[int, ...]) -> Array:
    """The opacity, from 0 to 1, of one mark anywhere on an image of `shape`."""
    fine = 1 if rng.random() < 0.35 else 3  # drawn finer and then shrunk, its edges are smooth
    sheet = Image.new("L", (fine * shape[1], fine * shape[0]))
    place = rng.uniform(0, 0.9, 2) * sheet.size
    draw = (_bar, _text, _arrow, _outline)[rng.choice(4, p=[0.3, 0.33, 0.3, 0.07])]
    draw(rng, sheet, place, fine)
    return np.asarray(sheet.reduce(fine), np.float32) / 255


@cache
def _font(name: str, size: int) -> ImageFont.FreeTypeFont | ImageFont.ImageFont:
    """Pillow's own font, or one of those that come with Matplotlib."""
    import matplotlib

    if not name:
        return ImageFont.load_default(size)
    return ImageFont.truetype(Path(matplotlib.get_data_path(), "fonts", "ttf", f"{name}.ttf"), size)


def _text(rng: Generator, sheet: Image.Image, place: Array, fine: int) -> None:
    size, number = fine * 8 * 9 ** (rng.random() ** 1.5), rng.choice([1, 2, 5, 10, 20, 25, 50, 100, 200, 500])
    if rng.random() < 0.12:
        for index in range(rng.integers(1, 6)):
            corner = np.tile(np.add(place, [0.7 * size * index, 0]), 2)
            for stroke in corner + SEGMENTS[rng.random(7) < 0.75] * size / 2.4:
                ImageDraw.Draw(sheet).rectangle((stroke + np.array([0, 0, 1, 1]) * size / 9).tolist(), 255)
        return
    clock = ":".join(f"{part:02}" for part in rng.integers(60, size=rng.integers(2, 4)))
    words = [f"{number} µm", str(number), clock, f"t = {number} min", "".join(rng.choice(LETTERS, rng.integers(1, 9)))]
    text, block = words[rng.integers(len(words))], int(size // 9) if size > 18 and rng.random() < 0.15 else 1
    font = _font(FONTS[rng.integers(len(FONTS))], round(size / block))
    label = Image.new("L", tuple(int(side) + 2 for side in font.getbbox(text)[2:]))  # type: ignore[arg-type]
    pen = ImageDraw.Draw(label)
    pen.fontmode = "1" if block > 1 or rng.random() < 0.3 else "L"
    pen.text((0, 0), text, 255, font)
    label = label.resize((block * label.width, block * label.height), Image.Resampling.NEAREST)
    angle = rng.choice([0.0, 90.0 * int(rng.integers(4)), rng.uniform(0, 360)], p=[0.75, 0.2, 0.05])
    label = label.rotate(angle, Image.Resampling.BILINEAR, expand=True)
    sheet.paste(255, (int(place[0] - label.width / 3), int(place[1] - label.height)), label)


def _bar(rng: Generator, sheet: Image.Image, place: Array, fine: int) -> None:
    pen, thickness = ImageDraw.Draw(sheet), fine * log_uniform(rng, 1, 22)
    size = np.array([max(3 * thickness, fine * log_uniform(rng, 15, 260)), thickness - 1])
    order = slice(None, None, 1 if rng.random() < 0.8 else -1)
    corner = place - size[order] / 3
    pen.rectangle([*corner, *(corner + size[order])], 255)
    if thickness < 5 * fine and rng.random() < 0.3:
        for along in np.linspace(0, size[0] - size[1], rng.choice([2, 2, 3, 6])):
            low, high = np.array([[along, -4 * fine], [along + size[1], size[1] + 4 * fine]])[:, order]
            pen.rectangle([*(corner + low), *(corner + high)], 255)
    if rng.random() < 0.6:
        _text(rng, sheet, place - [0, thickness + fine * rng.uniform(0, 6)], fine)


def _arrow(rng: Generator, sheet: Image.Image, place: Array, fine: int) -> None:
    pen, angle, head = ImageDraw.Draw(sheet), rng.uniform(0, 2 * np.pi), fine * log_uniform(rng, 5, 30)
    turn = head * np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])
    breadth, notch = rng.uniform(0.3, 0.6), rng.choice([1, 0.7])
    corners = place + np.array([[0, 0], [1, breadth], [notch, 0], [1, -breadth]]) @ turn
    width = max(fine, int(head * rng.uniform(0.08, 0.4)))
    if rng.random() < 0.8:
        pen.polygon(corners.ravel().tolist(), 255)
    else:
        pen.line(corners[[1, 0, 3]].ravel().tolist(), 255, width)
    if rng.random() < 0.7:
        pen.line((place + np.array([[0.3, 0], [rng.uniform(2, 5), 0]]) @ turn).ravel().tolist(), 255, width)


def _outline(rng: Generator, sheet: Image.Image, place: Array, fine: int) -> None:
    pen, half = ImageDraw.Draw(sheet), fine * rng.uniform(8, 90, 2)
    shape = pen.rectangle if rng.random() < 0.75 else pen.ellipse
    shape([*(place - half), *(place + half)], outline=255, width=fine * int(rng.integers(1, 4)))
