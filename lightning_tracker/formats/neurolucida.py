"""Neurolucida's text files, as SWC's nodes.

A file is a sequence of lists in brackets. A contour begins with its name in quotes, a marker with a word, and a tree
with neither. A point is `(x y z diameter)` in µm. A tree's last list holds its branches, separated by `|`. Spines are
in `<>`.
"""

import math
import re
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from lightning_tracker.errors import InputError
from lightning_tracker.formats.swc import Node, TraceRecords
from lightning_tracker.formats.text import read_lines

TOKEN = re.compile(r'"[^"]*"|;[^\n]*|[()<>|]|[^\s,;()<>|"]+')
NUMBER = re.compile(r"[+-]?\.?\d")
SWC_TYPES = {"axon": 2, "dendrite": 3, "apical": 4}
SOMA_NAME = re.compile(r'"?(cell ?body|soma)[ \d]*"?', re.IGNORECASE)
MAX_OUTLINE_DEPTH = 4  # in radii of a soma: how far above or below it another of its outlines may lie


class Point(NamedTuple):
    """A place and a radius, in µm."""

    x: float
    y: float
    z: float
    radius: float


def read_neurolucida(path: Path) -> TraceRecords:
    """Read an `.asc` file. Each tree hangs on the nearest soma; markers, spines and other contours are left out."""
    outlines: list[np.ndarray] = []
    trees: list[tuple[list[Any], int]] = []
    for item in _parse_lists(path):
        if not item or not isinstance(item, list):
            continue
        name = item[0] if isinstance(item[0], str) else ""
        points = [part for part in item if isinstance(part, Point)]
        tags = [part[0].lower() for part in item if _is_tag(part)]
        kinds = [SWC_TYPES[tag] for tag in tags if tag in SWC_TYPES]
        is_marker = name[:1] not in ("", '"')
        if points and not is_marker and any(map(SOMA_NAME.fullmatch, [name, *tags])):
            outlines.append(np.array(points)[:, :3])
        elif not name and (points or kinds):
            trees.append((item, kinds[0] if kinds else 0))
    somata = [Node(number, 1, *soma, -1) for number, soma in enumerate(_fit_somata(outlines), 1)]
    nodes = somata.copy()
    for tree, kind in trees:
        _add_tree(nodes, tree, kind)
    for row, node in enumerate(nodes):
        if somata and row >= len(somata) and node.parent < 0:
            distances = [math.dist(soma.xyz, node.xyz) for soma in somata]
            nodes[row] = node._replace(parent=somata[np.argmin(distances)].id)
    if not nodes:
        raise InputError(f"{path} holds no tree and no cell body of Neurolucida's.")
    return TraceRecords(nodes, unit="um")


def _is_tag(part: Any) -> bool:
    """Whether `part` is a list of one word, such as `(Axon)`."""
    return isinstance(part, list) and len(part) == 1 and isinstance(part[0], str)


def _parse_lists(path: Path) -> list[Any]:
    """The file as nested lists of words, `Point`s and further lists, without comments and spines."""
    text = "\n".join(read_lines(path))
    stack: list[list[Any]] = [[]]
    open_brackets: list[int] = []  # their offsets in the text

    def error_at(offset: int, cause: str) -> InputError:
        line = text.count("\n", 0, offset) + 1
        return InputError(f"{path}, line {line}: {cause}.")

    for match in TOKEN.finditer(text):
        token = match[0]
        if token in ("(", "<"):
            stack.append([])
            open_brackets.append(match.start())
        elif token in (")", ">"):
            opening = text[open_brackets.pop()] if open_brackets else ""
            if opening + token not in ("()", "<>"):
                raise error_at(match.start(), f"{token} closes nothing")
            item: Any = stack.pop()
            if item and isinstance(item[0], str) and NUMBER.match(item[0]) and len(stack) > 1:
                item = _parse_point(item)
                # Within a list that begins with a word, a list of numbers need not be a point.
                if item is None and not any(map(_begins_with_word, stack[1:])):
                    raise error_at(match.start(), "a point needs x, y, z and a diameter")
            if token == ")":
                stack[-1].append(item)
        elif not token.startswith(";"):
            stack[-1].append(token)
    if open_brackets:
        raise error_at(open_brackets[0], "this bracket is never closed, so the file is truncated or damaged")
    return stack[0]


def _begins_with_word(item: list[Any]) -> bool:
    return bool(item) and isinstance(item[0], str) and not item[0].startswith('"')


def _parse_point(words: list[Any]) -> Point | None:
    """The point that `words` give, or None if they give none. A missing diameter is 0."""
    try:
        x, y, z, diameter = map(float, [*words, 0][:4])
    except (TypeError, ValueError):
        return None
    return Point(x, y, z, diameter / 2) if math.isfinite(x + y + z + diameter) else None


def _fit_somata(outlines: list[np.ndarray]) -> list[Point]:
    """A ball for each soma, from `outlines` (n, 3). One that was outlined at several depths takes its largest."""
    balls = []
    for points in outlines:
        centre = points.mean(0)
        x, y, z = centre.tolist()
        balls.append(Point(x, y, z, radius=float(np.linalg.norm(points - centre, axis=1).mean())))
    somata: list[Point] = []
    for ball in sorted(balls, key=lambda ball: -ball.radius):
        if not any(_is_outline_of(ball, soma) for soma in somata):
            somata.append(ball)
    return sorted(somata, key=balls.index)


def _is_outline_of(ball: Point, soma: Point) -> bool:
    is_in_line = math.dist((ball.x, ball.y), (soma.x, soma.y)) <= soma.radius
    return is_in_line and abs(ball.z - soma.z) <= MAX_OUTLINE_DEPTH * soma.radius


def _add_tree(nodes: list[Node], tree: list[Any], kind: int) -> None:
    """Append the nodes of `tree` to `nodes`. It does not recurse, since an axon may fork thousands of times."""
    pending = [(tree, -1)]
    while pending:
        parts, fork = pending.pop()
        parent = fork
        for part in parts:
            if isinstance(part, Point):
                # Some writers begin each branch with the point at which it forks.
                repeats_fork = parent == fork > 0 and (part.x, part.y, part.z) == nodes[fork - 1].xyz
                if not repeats_fork:
                    nodes.append(Node(len(nodes) + 1, kind, *part, parent))
                    parent = len(nodes)
            elif part == "|":
                parent = fork
            elif isinstance(part, list) and part and (not isinstance(part[0], str) or part[0] == "|"):
                pending.append((part, parent))
