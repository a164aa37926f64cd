"""Convolutions over some blocks of a stack only, as if all else were padding (Graham and van der Maaten 2017).

A box around an oblique fibre is nearly empty, and each new shape of box costs PyTorch milliseconds to prepare for.
"""

from functools import cache

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from lightning_tracker.geometry import Indices
from lightning_tracker.geometry.thinning import NEIGHBOUR_OFFSETS, neighbours_of

SITES_AT_ONCE = 2048  # always as many, so that one compiled kernel serves, and few enough for the cache


def take_rows(table: Tensor, index: Indices) -> Tensor:
    """`table[index]`, for which NumPy is twice as quick."""
    if not table.is_cpu:
        return table[torch.from_numpy(index).long().to(table.device)]
    same_size = torch.int16 if table.itemsize == 2 else torch.int32
    return torch.from_numpy(table.view(same_size).numpy().take(index, 0)).view(table.dtype)


@cache
def _neighbour_sites(size: tuple[int, ...]) -> tuple[Indices, Indices]:
    """For each site of a block of `size` and each of `NEIGHBOUR_OFFSETS`: the block and the site that it leads to."""
    block_step, site = np.divmod(np.argwhere(np.ones(size))[:, None] + NEIGHBOUR_OFFSETS, size)
    return ((block_step + 1) @ [9, 3, 1]).ravel(), np.ravel_multi_index(tuple(site.T), size).T.ravel()


class Sites:
    """Some `blocks` (n, 3), in reading order, each of `size` (3,) sites, in a grid of `shape` (3,) sites.

    Their features are a table with a row for each site, block by block, and then one block of zeros.
    """

    def __init__(self, blocks: Indices, size: Indices, shape: Indices) -> None:
        self.blocks, self.size, self.shape = blocks, size, shape
        self._sites_per_block = int(size.prod())
        self._inner = np.argwhere(np.ones(size))
        self.count = len(blocks) * self._sites_per_block
        self._neighbour_starts = (neighbours_of(blocks) % (len(blocks) + 1)).astype(np.intp) * self._sites_per_block
        at_edge = np.flatnonzero(((blocks + 1) * size > shape).any(1))
        rows = (at_edge[:, None] * self._sites_per_block + np.arange(self._sites_per_block)).ravel()
        beyond_grid = rows[(self.positions(rows) >= shape).any(1)]
        self._padding = np.r_[beyond_grid, self.count + np.arange(self._sites_per_block)]

    def positions(self, rows: Indices) -> Indices:
        """(n, 3), where the sites of `rows` (n,) lie in the grid."""
        block, inner = np.divmod(rows, self._sites_per_block)
        return self.blocks[block] * self.size + self._inner[inner]

    def to_table(self, features: Tensor) -> Tensor:
        """`features` (count, channels) as a table."""
        return self.zero_padding(functional.pad(features, (0, 0, 0, self._sites_per_block)))

    def zero_padding(self, table: Tensor) -> Tensor:
        """`table`, with zeros put back wherever there is no site."""
        return table.index_fill_(0, torch.from_numpy(self._padding).to(table.device), 0)

    def convolve(self, table: Tensor, weight: Tensor, bias: Tensor) -> Tensor:
        """`table` convolved with `weight` (outputs, inputs, 3, 3, 3) and `bias` (outputs,), after a ReLU."""
        kernel = weight.permute(2, 3, 4, 1, 0).reshape(-1, len(weight)).to(table.dtype)
        bias = bias.to(table.dtype)
        neighbour, site = _neighbour_sites(tuple(self.size.tolist()))
        per_block = self._sites_per_block
        batch = SITES_AT_ONCE // per_block if per_block > 1 else SITES_AT_ONCE // 8  # in blocks
        result = table.new_empty(len(table) + batch * per_block, len(weight))
        starts = np.pad(self._neighbour_starts, ((0, -len(self.blocks) % batch), (0, 0)))
        for first in range(0, len(starts), batch):
            rows = starts[first : first + batch].take(neighbour, 1) + site
            target = result[first * per_block : (first + batch) * per_block]
            windows = take_rows(table, rows.ravel()).view(len(target), -1)
            torch.addmm(bias, windows, kernel, out=target).relu_()
        return self.zero_padding(result[: len(table)])

    def halve(self) -> tuple["Sites", Indices, Indices]:
        """The m sites of a grid half as fine, the rows (8, m) of each one's children, and each row's parent (count,).

        A child that is missing is replaced by a sibling, which leaves the maximum over them as it is.
        """
        merged = np.where(self.size == 1, 2, 1)  # along an axis on which a block is one site, two blocks become one
        grid = -(-self.shape // self.size // merged)
        codes, block = np.unique(np.ravel_multi_index(tuple((self.blocks // merged).T), grid), return_inverse=True)
        coarse = Sites(np.column_stack(np.unravel_index(codes, grid)), self.size * merged // 2, -(-self.shape // 2))
        inner = np.ravel_multi_index(tuple((self._inner // 2).T), coarse.size)
        parents = (block[:, None] * coarse._sites_per_block + inner).astype(np.int32)
        corner = (self.blocks * self.size % 2 @ [4, 2, 1])[:, None] + self._inner % 2 @ [4, 2, 1]
        rows = np.arange(self.count, dtype=np.int32)
        rows[self._padding[: -self._sites_per_block]] = -1
        children = np.full((8, coarse.count), -1, np.int32)
        children[corner.ravel(), parents.ravel()] = rows
        return coarse, np.where(children < 0, children.max(0), children), parents.ravel()
