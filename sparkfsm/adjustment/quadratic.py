"""The local model of a cost: cost + 2 gᵀx + xᵀ S x, over some of the slots."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from sparkfsm.adjustment.variables import WIDTH
from sparkfsm.kernels import Array
from sparkfsm.linear import Sparse
from sparkfsm.runs import starts_of


@dataclass(frozen=True)
class Quadratic:
    cost: float
    slots: Array  # (B,) ascending
    gradient: Array  # (B, 6)
    rows: Array  # (E,) slots, at most `columns`; each pair comes once, and every slot pairs with itself
    columns: Array  # (E,)
    blocks: Array  # (E, 6, 6) the upper half of S

    @staticmethod
    def separable(cost: float, gradient: Array, curvature: Array) -> "Quadratic":
        """Over all slots, with the diagonal matrix `curvature` (slots, 6)."""
        slots = np.arange(len(gradient))
        return Quadratic(cost, slots, gradient, slots, slots, curvature[:, :, None] * np.eye(WIDTH))

    @staticmethod
    def sum(terms: Sequence["Quadratic"], slots: int) -> "Quadratic":
        """Over all slots."""
        keys = np.unique(np.concatenate([np.arange(slots) * (slots + 1), *(t.rows * slots + t.columns for t in terms)]))
        gradient, blocks = np.zeros((slots, WIDTH)), np.zeros((len(keys), WIDTH, WIDTH))
        for term in terms:
            gradient[term.slots] += term.gradient
            blocks[np.searchsorted(keys, term.rows * slots + term.columns)] += term.blocks
        return Quadratic(sum(term.cost for term in terms), np.arange(slots), gradient, *np.divmod(keys, slots), blocks)

    def diagonal(self) -> Array:
        """(B, 6, 6)"""
        return np.asarray(self.blocks[self.rows == self.columns])

    def matrix(self, added_diagonal: Array | float = 0.0) -> Sparse:
        """The whole of S over its own slots, in 6 x 6 blocks."""
        rows, columns = np.searchsorted(self.slots, self.rows), np.searchsorted(self.slots, self.columns)
        upper = np.flatnonzero(rows != columns)
        rows, columns = np.r_[rows, columns[upper]], np.r_[columns, rows[upper]]
        order = np.lexsort((columns, rows))
        place = np.argsort(order)
        blocks = np.empty((len(rows), WIDTH, WIDTH))
        blocks[place[: len(self.rows)]] = self.blocks
        blocks[place[len(self.rows) :]] = self.blocks[upper].transpose(0, 2, 1)
        blocks[(rows == columns)[order]] += added_diagonal
        size = WIDTH * len(self.slots)
        starts = starts_of(np.bincount(rows, minlength=len(self.slots)))
        return sparse.bsr_matrix((blocks, columns[order], starts), shape=(size, size))


def damping_blocks(diagonal: Array, damping: float) -> Array:
    """Marquardt's damping, and 1 for a variable that nothing depends on."""
    scale = np.einsum("nii->ni", diagonal)
    return np.asarray(np.where(scale > 0, damping * scale, 1.0)[:, :, None] * np.eye(WIDTH))


def multiply(blocks: Array, vectors: Array) -> Array:
    return np.asarray(np.einsum("nij,nj->ni", blocks, vectors))
