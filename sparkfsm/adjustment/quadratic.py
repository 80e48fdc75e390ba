"""The local model of a cost, cost + 2 gᵀx + xᵀ S x, with as much of S as a metric needs; and its sum over blocks."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from sparkfsm.adjustment.coarse import CoarseSpace, Grouping
from sparkfsm.adjustment.jacobians import linearize, schur_diagonal
from sparkfsm.adjustment.schur import projected_schur
from sparkfsm.adjustment.unknowns import WIDTH, Unknowns
from sparkfsm.geometry.blocks import Blocks, Send
from sparkfsm.geometry.tracks import Points
from sparkfsm.numerics.arrays import Floats, Ints
from sparkfsm.numerics.block_matrix import BlockMatrix
from sparkfsm.numerics.ragged import ranges, starts_of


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

    def plus(self, terms: Iterable[tuple[Ints, Ints, "Quadratic"]]) -> "Quadratic":
        """The sum with other quadratics, each given with the slots and the groups of this one that it covers."""
        costs, gradient, diagonal = [self.cost], self.gradient.copy(), self.diagonal.copy()

        def matrices() -> Iterator[BlockMatrix]:
            yield self.coarse
            for slots, groups, term in terms:
                costs.append(term.cost)
                gradient[slots] += term.gradient
                diagonal[slots] += term.diagonal
                yield term.coarse.within(self.coarse.size, groups)

        coarse = BlockMatrix.sum(matrices())
        return Quadratic(sum(costs), gradient, diagonal, coarse)


class Copies:
    """E_k: the unknowns that each block has copies of. They are those of the whole groups that it sees."""

    def __init__(self, blocks: Blocks[Points], unknowns: Unknowns, grouping: Grouping) -> None:
        view_groups = grouping.groups[unknowns.frame_rows]
        by_group, starts = np.argsort(view_groups), starts_of(np.bincount(view_groups))
        self.grouping, self.views, self.slots = grouping, {}, {}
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
        terms = ((self.slots[number], term) for number, term in quadratics.collect())
        return prior.plus((slots, np.unique(space.groups[slots]), term) for slots, term in terms)


def _quadratic(loss_scale_px: float, points: Points, share: tuple[Unknowns, Grouping]) -> Quadratic:
    return Quadratic.of(points, share[0], CoarseSpace.of(*share), loss_scale_px)
