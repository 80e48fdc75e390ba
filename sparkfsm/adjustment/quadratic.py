"""The local model of a cost, cost + 2 gᵀx + xᵀ S x, with as much of S as a metric needs; and its sum over blocks."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from sparkfsm.adjustment.coarse import CoarseSpace, Grouping
from sparkfsm.adjustment.jacobians import linearize, schur_diagonal
from sparkfsm.adjustment.schur import projected_schur
from sparkfsm.adjustment.variables import Layout, slots_of
from sparkfsm.geometry.blocks import Blocks, Send
from sparkfsm.geometry.scene import Scene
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
        points: Points, scene: Scene, space: CoarseSpace, loss_px: float, survey_weights: Floats | None = None
    ) -> "Quadratic":
        cost, gradient, jacobians = linearize(points, scene, loss_px, survey_weights)
        return Quadratic(cost, gradient, schur_diagonal(jacobians, len(gradient)), projected_schur(jacobians, space))

    def plus(self, terms: Iterable[tuple[Ints, Ints, "Quadratic"]]) -> "Quadratic":
        """Each term comes after the slots and the groups that it covers."""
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
    """E_k: the views that each block has copies of, which are the whole groups that it sees, and their slots."""

    def __init__(self, blocks: Blocks[Points], scene: Scene, grouping: Grouping) -> None:
        by_group, starts = np.argsort(grouping.groups), starts_of(np.bincount(grouping.groups))
        self.grouping, self.views, self.slots, layout = grouping, {}, {}, Layout.of(scene)
        for number, views in blocks.views.items():
            groups = np.unique(grouping.groups[views])
            self.views[number] = np.sort(by_group[ranges(starts[groups], starts[groups + 1])])
            self.slots[number] = slots_of(scene, layout, self.views[number])

    def share(self, scene: Scene, number: int) -> tuple[Scene, Grouping]:
        return scene.take(self.views[number]), self.grouping.take(scene, self.views[number])

    def rows_of(self, first: Floats, second: Floats) -> Send:
        """For each block, its slots of both."""
        return lambda number: (first[self.slots[number]], second[self.slots[number]])

    def quadratics(self, blocks: Blocks[Points], scene: Scene, loss_scale_px: float) -> Blocks[Quadratic]:
        return blocks.map(partial(_quadratic, loss_scale_px), partial(self.share, scene))

    def total(self, quadratics: Blocks[Quadratic], prior: Quadratic, space: CoarseSpace) -> Quadratic:
        terms = ((self.slots[number], term) for number, term in quadratics.collect())
        return prior.plus((slots, np.unique(space.groups[slots]), term) for slots, term in terms)


def _quadratic(loss_scale_px: float, points: Points, share: tuple[Scene, Grouping]) -> Quadratic:
    return Quadratic.of(points, share[0], CoarseSpace.of(*share), loss_scale_px)
