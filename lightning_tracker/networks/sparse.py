"""Convolutions over some blocks of a stack only, as if all else were padding (Graham and van der Maaten 2017).

A box around an oblique fibre is nearly empty, and each new shape of box costs PyTorch milliseconds to prepare for.
"""

from functools import cache

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from lightning_tracker.geometry import Indices
from lightning_tracker.geometry.thinning import STEPS, neighbours_of

ROWS = 2048  # sites that are multiplied at once: always as many, for one kernel, and few enough for the cache


def rows_of(table: Tensor, index: Indices) -> Tensor:
    """`table[index]`, for which NumPy is twice as quick."""
    if not table.is_cpu:
        return table[torch.from_numpy(index).long().to(table.device)]
    same_size = torch.int16 if table.itemsize == 2 else torch.int32
    return torch.from_numpy(table.view(same_size).numpy().take(index, 0)).view(table.dtype)


@cache
def _ways(size: tuple[int, ...]) -> tuple[Indices, Indices]:
    """For each site of a block of `size` and each of `STEPS`: into which block beside it that leads, and where."""
    step, place = np.divmod(np.argwhere(np.ones(size))[:, None] + STEPS, size)
    return ((step + 1) @ [9, 3, 1]).ravel(), np.ravel_multi_index(tuple(place.T), size).T.ravel()


class Sites:
    """Some `blocks` (n, 3), in reading order, each of `size` (3,) sites, in a grid of `shape` (3,) sites.

    Their features are a table with a row for each site, block by block, and then one block of zeros.
    """

    def __init__(self, blocks: Indices, size: Indices, shape: Indices) -> None:
        self.blocks, self.size, self.shape = blocks, size, shape
        self._each, self._inner = int(size.prod()), np.argwhere(np.ones(size))
        self.count = len(blocks) * self._each
        self._beside = (neighbours_of(blocks) % (len(blocks) + 1)).astype(np.intp) * self._each
        at_edge = np.flatnonzero(((blocks + 1) * size > shape).any(1))
        rows = (at_edge[:, None] * self._each + np.arange(self._each)).ravel()
        self._padding = np.r_[rows[(self.places(rows) >= shape).any(1)], self.count + np.arange(self._each)]

    def places(self, rows: Indices) -> Indices:
        """(n, 3), where the sites of `rows` (n,) lie in the grid."""
        block, inner = np.divmod(rows, self._each)
        return self.blocks[block] * self.size + self._inner[inner]

    def table(self, features: Tensor) -> Tensor:
        """`features` (count, channels) as a table."""
        return self.padded(functional.pad(features, (0, 0, 0, self._each)))

    def padded(self, table: Tensor) -> Tensor:
        """`table`, with zeros put back wherever there is no site."""
        return table.index_fill_(0, torch.from_numpy(self._padding).to(table.device), 0)

    def convolved(self, table: Tensor, weight: Tensor, bias: Tensor) -> Tensor:
        """By a kernel (outputs, inputs, 3, 3, 3), and then a ReLU."""
        kernel, bias = weight.permute(2, 3, 4, 1, 0).reshape(-1, len(weight)).to(table.dtype), bias.to(table.dtype)
        (step, place), some = _ways(tuple(self.size.tolist())), ROWS // self._each // (1 if self._each > 1 else 8)
        result = table.new_empty(len(table) + some * self._each, len(weight))
        beside = np.pad(self._beside, ((0, -len(self.blocks) % some), (0, 0)))
        for start in range(0, len(beside), some):
            around = rows_of(table, (beside[start : start + some].take(step, 1) + place).ravel())
            target = result[start * self._each : (start + some) * self._each]
            torch.addmm(bias, around.view(len(target), -1), kernel, out=target).relu_()
        return self.padded(result[: len(table)])

    def halved(self) -> tuple["Sites", Indices, Indices]:
        """The sites of a grid half as fine, rows (8, m) that cover the children of each, and each row's parent."""
        merged = 1 + (self.size == 1)
        grid = -(-self.shape // self.size // merged)
        codes, block = np.unique(np.ravel_multi_index(tuple((self.blocks // merged).T), grid), return_inverse=True)
        above = Sites(np.column_stack(np.unravel_index(codes, grid)), self.size * merged // 2, -(-self.shape // 2))
        inner = np.ravel_multi_index(tuple((self._inner // 2).T), above.size)
        parents = (block[:, None] * above._each + inner).astype(np.int32)
        corner = (self.blocks * self.size % 2 @ [4, 2, 1])[:, None] + self._inner % 2 @ [4, 2, 1]
        rows = np.arange(self.count, dtype=np.int32)
        rows[self._padding[: -self._each]] = -1
        children = np.full((8, above.count), -1, np.int32)
        children[corner.ravel(), parents.ravel()] = rows
        return above, np.where(children < 0, children.max(0), children), parents.ravel()
