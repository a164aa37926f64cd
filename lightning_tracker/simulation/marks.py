"""What people and programs burn into an image: scale bars, text, time stamps, arrows and outlines."""

from functools import cache
from pathlib import Path

import numpy as np
from numpy.random import Generator
from PIL import Image, ImageDraw, ImageFont

from lightning_tracker.geometry import Array
from lightning_tracker.simulation.curves import log_uniform

# These come with Matplotlib, except the empty name, which stands for Pillow's own font.
FONTS = ("DejaVuSans", "DejaVuSans-Bold", "DejaVuSansMono", "DejaVuSerif", "STIXGeneral", "STIXGeneralBolIta", "")
LETTERS = list("ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789*#+-=/() ")
# The strokes of a seven-segment display, as x, y of both ends in a box of 1 × 2.
DIGIT_STROKES = np.array(
    [[0, 0, 1, 0], [0, 1, 1, 1], [0, 2, 1, 2], [0, 0, 0, 1], [1, 0, 1, 1], [0, 1, 0, 2], [1, 1, 1, 2]]
)


def random_mark(rng: Generator, shape: tuple[int, ...]) -> Array:
    """The opacity, from 0 to 1, of one mark anywhere on an image of `shape`."""
    zoom = 1 if rng.random() < 0.35 else 3  # A mark that is drawn larger and then shrunk has smooth edges.
    layer = Image.new("L", (zoom * shape[1], zoom * shape[0]))
    position = rng.uniform(0, 0.9, 2) * layer.size
    draw = (_draw_scale_bar, _draw_text, _draw_arrow, _draw_outline)[rng.choice(4, p=[0.3, 0.33, 0.3, 0.07])]
    draw(rng, layer, position, zoom)
    return np.asarray(layer.reduce(zoom), np.float32) / 255


def draw_text_page(rng: Generator, shape: tuple[int, ...]) -> Array:
    """The opacity, from 0 to 1, of lines of random letters that fill an image of `shape`."""
    size = round(log_uniform(rng, 12, 80))
    font = _load_font(FONTS[rng.integers(len(FONTS))], size)
    page = Image.new("L", (shape[1], shape[0]))
    pen = ImageDraw.Draw(page)
    for top in range(0, shape[0], round(size * rng.uniform(1.1, 2.2))):
        line = "".join(rng.choice(LETTERS + 15 * [" "], 3 * shape[1] // size))
        pen.text((rng.uniform(-size, 3 * size), top), line, 255, font)
    return np.asarray(page, np.float32) / 255


@cache
def _load_font(name: str, size: int) -> ImageFont.FreeTypeFont | ImageFont.ImageFont:
    """One of `FONTS`, `size` pixels high."""
    import matplotlib

    if not name:
        return ImageFont.load_default(size)
    return ImageFont.truetype(Path(matplotlib.get_data_path(), "fonts", "ttf", f"{name}.ttf"), size)


def _draw_text(rng: Generator, layer: Image.Image, position: Array, zoom: int) -> None:
    """Draw a length, a time or random letters on `layer`, near `position` (x, y)."""
    size = zoom * 8 * 9 ** (rng.random() ** 1.5)
    number = rng.choice([1, 2, 5, 10, 20, 25, 50, 100, 200, 500])
    if rng.random() < 0.12:
        _draw_segment_digits(rng, layer, position, size)
        return
    clock = ":".join(f"{part:02}" for part in rng.integers(60, size=rng.integers(2, 4)))
    letters = "".join(rng.choice(LETTERS, rng.integers(1, 9)))
    texts = [f"{number} µm", str(number), clock, f"t = {number} min", letters]
    text = texts[rng.integers(len(texts))]
    # Some large text is a small bitmap font, enlarged into blocks.
    block = int(size // 9) if size > 18 and rng.random() < 0.15 else 1
    font = _load_font(FONTS[rng.integers(len(FONTS))], round(size / block))
    _, _, width, height = font.getbbox(text)
    label = Image.new("L", (int(width) + 2, int(height) + 2))
    pen = ImageDraw.Draw(label)
    is_aliased = block > 1 or rng.random() < 0.3
    pen.fontmode = "1" if is_aliased else "L"
    pen.text((0, 0), text, 255, font)
    label = label.resize((block * label.width, block * label.height), Image.Resampling.NEAREST)
    angle = rng.choice([0.0, 90.0 * int(rng.integers(4)), rng.uniform(0, 360)], p=[0.75, 0.2, 0.05])
    label = label.rotate(angle, Image.Resampling.BILINEAR, expand=True)
    layer.paste(255, (int(position[0] - label.width / 3), int(position[1] - label.height)), label)


def _draw_segment_digits(rng: Generator, layer: Image.Image, position: Array, size: float) -> None:
    """Draw a few random patterns of a seven-segment display, `size` pixels high."""
    pen = ImageDraw.Draw(layer)
    thickness = np.array([0, 0, 1, 1]) * size / 9
    for index in range(rng.integers(1, 6)):
        corner = np.add(position, [0.7 * size * index, 0])
        is_lit = rng.random(len(DIGIT_STROKES)) < 0.75
        for stroke in np.tile(corner, 2) + DIGIT_STROKES[is_lit] * size / 2.4:
            pen.rectangle((stroke + thickness).tolist(), 255)


def _draw_scale_bar(rng: Generator, layer: Image.Image, position: Array, zoom: int) -> None:
    """Draw a horizontal or a vertical bar, perhaps with ticks and a label."""
    pen = ImageDraw.Draw(layer)
    thickness = zoom * log_uniform(rng, 1, 22)
    length = max(3 * thickness, zoom * log_uniform(rng, 15, 260))
    width = thickness - 1  # Pillow's rectangles include both of their edges.
    is_horizontal = rng.random() < 0.8

    def to_xy(along: float, across: float) -> Array:
        return np.array([along, across] if is_horizontal else [across, along])

    corner = position - to_xy(length, width) / 3
    pen.rectangle([*corner, *(corner + to_xy(length, width))], 255)
    if thickness < 5 * zoom and rng.random() < 0.3:
        for tick in np.linspace(0, length - width, rng.choice([2, 2, 3, 6])):
            low = corner + to_xy(tick, -4 * zoom)
            high = corner + to_xy(tick + width, width + 4 * zoom)
            pen.rectangle([*low, *high], 255)
    if rng.random() < 0.6:
        _draw_text(rng, layer, position - [0, thickness + zoom * rng.uniform(0, 6)], zoom)


def _draw_arrow(rng: Generator, layer: Image.Image, position: Array, zoom: int) -> None:
    """Draw a filled or an open arrowhead that points at `position`, mostly with a shaft."""
    pen = ImageDraw.Draw(layer)
    angle = rng.uniform(0, 2 * np.pi)
    head_length = zoom * log_uniform(rng, 5, 30)
    transform = head_length * np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])
    half_width = rng.uniform(0.3, 0.6)
    notch = rng.choice([1, 0.7])
    corners = position + np.array([[0, 0], [1, half_width], [notch, 0], [1, -half_width]]) @ transform
    line_width = max(zoom, int(head_length * rng.uniform(0.08, 0.4)))
    if rng.random() < 0.8:
        pen.polygon(corners.ravel().tolist(), 255)
    else:
        pen.line(corners[[1, 0, 3]].ravel().tolist(), 255, line_width)
    if rng.random() < 0.7:
        shaft = position + np.array([[0.3, 0], [rng.uniform(2, 5), 0]]) @ transform
        pen.line(shaft.ravel().tolist(), 255, line_width)


def _draw_outline(rng: Generator, layer: Image.Image, position: Array, zoom: int) -> None:
    """Draw the outline of a box or an ellipse around `position`."""
    pen = ImageDraw.Draw(layer)
    half_size = zoom * rng.uniform(8, 90, 2)
    draw = pen.rectangle if rng.random() < 0.75 else pen.ellipse
    draw([*(position - half_size), *(position + half_size)], outline=255, width=zoom * int(rng.integers(1, 4)))
