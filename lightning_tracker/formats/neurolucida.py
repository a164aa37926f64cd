"""Neurolucida's text files, as SWC's nodes.

A file is a row of lists in brackets. A contour begins with its name in quotes, a marker with a word, and a tree with
neither. A point is `(x y z diameter)` in µm. A tree's last list holds its branches, parted by `|`. Spines are in `<>`.
"""

import math
import re
from pathlib import Path
from typing import Any

import numpy as np

from lightning_tracker.errors import InputError
from lightning_tracker.formats.swc import Node, Tracing
from lightning_tracker.formats.text import read_lines

TOKEN = re.compile(r'"[^"]*"|;[^\n]*|[()<>|]|[^\s,;()<>|"]+')
NUMBER = re.compile(r"[+-]?\.?\d")
KINDS = {"axon": 2, "dendrite": 3, "apical": 4}  # SWC's type codes
SOMA = re.compile(r'"?(cell ?body|soma)[ \d]*"?', re.IGNORECASE)
Point = tuple[float, float, float, float]  # x, y, z and the radius


def read_neurolucida(path: Path) -> Tracing:
    """An `.asc` file. Each tree hangs on the nearest soma; markers, spines and other contours are left out."""
    contours, trees = list[np.ndarray](), list[tuple[list[Any], int]]()
    for item in _lists(path):
        if not item or not isinstance(item, list):
            continue
        name, points = item[0] if isinstance(item[0], str) else "", [part for part in item if isinstance(part, tuple)]
        words = [part[0].lower() for part in item if isinstance(part, list) and len(part) == 1 and type(part[0]) is str]
        if points and name[:1] in ("", '"') and any(map(SOMA.fullmatch, [name, *words])):
            contours.append(np.array(points)[:, :3])
        elif not name and (points or KINDS.keys() & words):
            trees.append((item, next((KINDS[word] for word in words if word in KINDS), 0)))
    somata = [Node(number, 1, *soma, -1) for number, soma in enumerate(_somata(contours), 1)]
    nodes = somata.copy()
    for tree, kind in trees:
        _add_tree(nodes, tree, kind)
    for row, node in enumerate(nodes):
        if node.parent < 0 and row >= len(somata) > 0:
            nodes[row] = node._replace(parent=min((math.dist(soma[2:5], node[2:5]), soma.id) for soma in somata)[1])
    if not nodes:
        raise InputError(f"{path} holds no tree and no cell body of Neurolucida's.")
    return Tracing(nodes, unit="um")


def _lists(path: Path) -> list[Any]:
    """The file as lists of words, points and further lists."""
    text, opened = "\n".join(read_lines(path)), list[int]()
    stack: list[list[Any]] = [[]]

    def fault(at: int, cause: str) -> InputError:
        return InputError(f"{path}, line {text.count(chr(10), 0, at) + 1}: {cause}.")

    for match in TOKEN.finditer(text):
        if (token := match[0]) in ("(", "<"):
            stack.append([])
            opened.append(match.start())
        elif token in (")", ">"):
            if not opened or text[opened.pop()] + token not in ("()", "<>"):
                raise fault(match.start(), f"{token} closes nothing")
            item: Any = stack.pop()
            if item and isinstance(item[0], str) and NUMBER.match(item[0]) and len(stack) > 1:
                item = _point(item)
                # Lists of numbers mean other things within what begins with a word.
                if not item and not any(type(first) is str and first[0] != '"' for it in stack[1:] for first in it[:1]):
                    raise fault(match.start(), "a point needs x, y, z and a diameter")
            stack[-1] += [item] * (token == ")")
        elif token[0] != ";":
            stack[-1].append(token)
    if opened:
        raise fault(opened[0], "this bracket is never closed, so the file is truncated or damaged")
    return stack[0]


def _point(words: list[Any]) -> Point | None:
    try:
        x, y, z, diameter = map(float, [*words, 0][:4])
    except (TypeError, ValueError):
        return None
    return (x, y, z, diameter / 2) if math.isfinite(x + y + z + diameter) else None


def _somata(contours: list[np.ndarray]) -> list[Point]:
    """A ball for each cell body. One that was outlined at several depths is as large as its largest outline."""
    balls: list[Point] = []
    for points in contours:
        x, y, z = points.mean(0).tolist()
        balls.append((x, y, z, float(np.linalg.norm(points - (x, y, z), axis=1).mean())))
    somata: list[Point] = []
    for ball in sorted(balls, key=lambda ball: -ball[3]):
        if not any(math.dist(ball[:2], it[:2]) <= it[3] and abs(ball[2] - it[2]) <= 4 * it[3] for it in somata):
            somata.append(ball)
    return sorted(somata, key=balls.index)


def _add_tree(nodes: list[Node], tree: list[Any], kind: int) -> None:
    """Append its nodes, without recursion: an axon may fork thousands of times."""
    waiting = [(tree, -1)]
    while waiting:
        parts, fork = waiting.pop()
        last = fork
        for part in parts:
            if isinstance(part, tuple):
                # Some writers begin each branch with the point at which it forks.
                if not (last == fork > 0 and part[:3] == nodes[last - 1][2:5]):
                    nodes.append(Node._make((len(nodes) + 1, kind, *part, last)))
                    last = len(nodes)
            elif part == "|":
                last = fork
            elif isinstance(part, list) and part and (not isinstance(part[0], str) or part[0] == "|"):
                waiting.append((part, last))
