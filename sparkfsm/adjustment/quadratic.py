"""The local model of a cost, cost + 2 gᵀx + xᵀ S x, with as much of S as a metric needs; and its sum over blocks."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from sparkfsm.adjustment.coarse import CoarseSpace, Grouping
from sparkfsm.adjustment.jacobians import linearize, schur_diagonal
from sparkfsm.adjustment.schur import projected_schur
from sparkfsm.adjustment.unknowns import WIDTH, Unknowns
from sparkfsm.geometry.blocks import Blocks, Send
from sparkfsm.geometry.numerics.arrays import Floats, Ints, ceil_div
from sparkfsm.geometry.numerics.block_matrix import BlockMatrix
from sparkfsm.geometry.numerics.ragged import ranges, starts_of
from sparkfsm.geometry.tracks import Points

_FEW_BLOCKS = 32  # The driver adds up so many sooner than a shuffle starts.
_GROUPS_PER_BAND = 200  # One task adds up so many rows of the matrix, which are some 10 MB.


@dataclass(frozen=True)
class Quadratic:
    cost: float
    gradient: Floats  # (slots, 6)
    diagonal: Floats  # (slots, 6, 6) D
    coarse: BlockMatrix  # Pᵀ S P

    @staticmethod
    def of(
        points: Points, unknowns: Unknowns, space: CoarseSpace, loss_px: float, survey_weights: Floats | None = None
    ) -> "Quadratic":
        cost, gradient, jacobians = linearize(points, unknowns, loss_px, survey_weights)
        return Quadratic(cost, gradient, schur_diagonal(jacobians, len(gradient)), projected_schur(jacobians, space))

    @staticmethod
    def zero(space: CoarseSpace) -> "Quadratic":
        diagonal = np.zeros((len(space.groups), WIDTH, WIDTH))
        return Quadratic(0.0, np.zeros(diagonal.shape[:2]), diagonal, BlockMatrix.of_diagonal(space.project(diagonal)))

    def plus(self, parts: Iterable["Part"]) -> "Quadratic":
        """Returns the sum. It goes through the parts once, so that the driver holds only a few at a time."""
        costs = [self.cost]
        gradient = self.gradient.copy()
        diagonal = self.diagonal.copy()

        def matrices() -> Iterator[BlockMatrix]:
            yield self.coarse
            for slots, term in parts:
                costs.append(term.cost)
                gradient[slots] += term.gradient
                diagonal[slots] += term.diagonal
                yield term.coarse

        coarse = BlockMatrix.sum(matrices())
        return Quadratic(sum(costs), gradient, diagonal, coarse)


class Part(NamedTuple):
    """A term of the whole scene's quadratic. Its vectors have only some slots, and its matrix is numbered in full."""

    slots: Ints
    term: Quadratic

    @staticmethod
    def of(size: int, slots: Ints, groups: Ints, own: Quadratic) -> "Part":
        """From a block's own quadratic, its slots, and their groups among the `size` of the whole scene."""
        return Part(slots, replace(own, coarse=own.coarse.within(size, np.unique(groups))))

    def in_bands(self, groups: Ints, band_size: int) -> Iterator[tuple[int, "Part"]]:
        """Splits it by bands of the matrix's rows. `groups` are those of its slots. The first band gets the cost."""
        slots, term = self
        matrix = term.coarse
        for nth, band in enumerate(np.unique(groups // band_size).tolist()):
            own = groups // band_size == band
            rows = matrix.rows // band_size == band
            coarse = BlockMatrix(matrix.size, matrix.rows[rows], matrix.columns[rows], matrix.blocks[rows])
            cost = 0.0 if nth else term.cost
            yield band, Part(slots[own], Quadratic(cost, term.gradient[own], term.diagonal[own], coarse))


def _sum_parts(parts: list[Part]) -> Part:
    slots = np.unique(np.concatenate([part.slots for part in parts]))
    first = parts[0].term.coarse
    no_entries = BlockMatrix(first.size, first.rows[:0], first.columns[:0], first.blocks[:0])
    zero = Quadratic(0.0, np.zeros((len(slots), WIDTH)), np.zeros((len(slots), WIDTH, WIDTH)), no_entries)
    return Part(slots, zero.plus(Part(np.searchsorted(slots, own), term) for own, term in parts))


class Copies:
    """E_k: the unknowns that each block has copies of. They are those of the whole groups that it sees."""

    def __init__(self, blocks: Blocks[Points], unknowns: Unknowns, grouping: Grouping) -> None:
        view_groups = grouping.groups[unknowns.frame_rows]
        by_group = np.argsort(view_groups)
        starts = starts_of(np.bincount(view_groups))
        self.grouping = grouping
        self.views: dict[int, Ints] = {}
        self.slots: dict[int, Ints] = {}
        for number, views in blocks.views.items():
            groups = np.unique(view_groups[views])
            self.views[number] = np.sort(by_group[ranges(starts[groups], starts[groups + 1])])
            self.slots[number] = unknowns.slots_of(self.views[number])

    def share(self, unknowns: Unknowns, number: int) -> tuple[Unknowns, Grouping]:
        """One block's copies, and their groups."""
        return unknowns.take(self.views[number]), self.grouping.take(unknowns, self.views[number])

    def rows_of(self, first: Floats, second: Floats) -> Send:
        """Sends each block its own slots of both arrays."""
        return lambda number: (first[self.slots[number]], second[self.slots[number]])

    def quadratics(self, blocks: Blocks[Points], unknowns: Unknowns, loss_scale_px: float) -> Blocks[Quadratic]:
        return blocks.map(partial(_quadratic, loss_scale_px), partial(self.share, unknowns))

    def total(self, quadratics: Blocks[Quadratic], prior: Quadratic, space: CoarseSpace) -> Quadratic:
        """Adds the blocks' quadratics to the prior. Neighbours share most entries, so executors add up many blocks."""
        slots, groups, size = self.slots, space.groups, space.size
        if len(slots) <= _FEW_BLOCKS:
            return prior.plus(Part.of(size, slots[n], groups[slots[n]], own) for n, own in quadratics.collect())
        split = partial(_bands, size, _GROUPS_PER_BAND)
        bands = quadratics.map(split, lambda number: (slots[number], groups[slots[number]]))
        return prior.plus(bands.reduce(_sum_parts, ceil_div(size, _GROUPS_PER_BAND)))


def _bands(size: int, band_size: int, own: Quadratic, places: tuple[Ints, Ints]) -> list[tuple[int, Part]]:
    return list(Part.of(size, *places, own).in_bands(places[1], band_size))


def _quadratic(loss_scale_px: float, points: Points, share: tuple[Unknowns, Grouping]) -> Quadratic:
    return Quadratic.of(points, share[0], CoarseSpace.of(*share), loss_scale_px)
