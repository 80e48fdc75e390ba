"""What the solvers ask of a prior. A new kind of prior subclasses `ResidualTerm` and gives only its residuals."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from sparkfsm.adjustment.coarse import CoarseSpace
from sparkfsm.adjustment.quadratic import Quadratic
from sparkfsm.adjustment.unknowns import NO_SLOT, WIDTH, Unknowns
from sparkfsm.geometry.georeferencing.gauge import LOSS_SIGMAS
from sparkfsm.geometry.numerics.arrays import Floats, Ints
from sparkfsm.geometry.numerics.block_matrix import BlockMatrix
from sparkfsm.geometry.numerics.sums import group_sums
from sparkfsm.geometry.scene import Scene


class Term(ABC):
    """A part of the cost. Near the current unknowns, a step x changes it by 2 gᵀx + xᵀ S x."""

    def biases(self, scene: Scene) -> Floats:
        """The best values (B, 3), for this scene, of the unknowns that the term adds."""
        return np.empty((0, 3))

    @abstractmethod
    def gradient(self, unknowns: Unknowns) -> tuple[float, Floats]:
        """The term's cost, and g (slots, 6)."""

    @abstractmethod
    def quadratic(self, unknowns: Unknowns, space: CoarseSpace) -> Quadratic:
        """The cost, g, and as much of S as a metric on this coarse space needs."""

    @abstractmethod
    def random_gradients(self, unknowns: Unknowns, samples: int, rng: np.random.Generator) -> Floats:
        """(slots, 6, samples) the values of g that other noise in the term's measurements could have caused."""


@dataclass(frozen=True)
class Residuals:
    """n residuals of r numbers, each of which depends on k slots. Both arrays include the loss's weight."""

    cost: float
    slots: Ints  # (n, k) ascending in each row, apart from NO_SLOT
    errors: Floats  # (n, r) in standard deviations
    by_slot: Floats  # (n, k, r, 6) their derivatives

    @staticmethod
    def robust(slots: Ints, errors: Floats, by_slot: Floats) -> "Residuals":
        """The same residuals under Cauchy's loss."""
        squares = (errors**2).sum(1) / LOSS_SIGMAS**2
        weights = (1 + squares[:, None]) ** -0.5
        cost = LOSS_SIGMAS**2 * float(np.log1p(squares).sum())
        return Residuals(cost, slots, weights * errors, weights[:, :, None, None] * by_slot)

    def transposed_times(self, right: Floats, slot_count: int) -> Floats:
        """For each slot, the sum of its transposed derivatives times `right` (n, 1 or k, r, columns)."""
        products = self.by_slot.swapaxes(2, 3) @ right
        return group_sums(self.slots.ravel(), products.reshape(-1, WIDTH, right.shape[3]), slot_count)

    def gradient(self, slot_count: int) -> Floats:
        return self.transposed_times(self.errors[:, None, :, None], slot_count)[:, :, 0]


class ResidualTerm(Term):
    """A term that is a sum of squared residuals of the unknowns, under a robust loss."""

    @abstractmethod
    def residuals(self, unknowns: Unknowns) -> Residuals: ...

    def gradient(self, unknowns: Unknowns) -> tuple[float, Floats]:
        residuals = self.residuals(unknowns)
        return residuals.cost, residuals.gradient(unknowns.layout.slots)

    def quadratic(self, unknowns: Unknowns, space: CoarseSpace) -> Quadratic:
        residuals = self.residuals(unknowns)
        slot_count = unknowns.layout.slots
        diagonal = residuals.transposed_times(residuals.by_slot, slot_count)
        coarse = BlockMatrix.of_diagonal(space.project(diagonal))
        # A residual of several slots, such as a frame's and a mount's, also couples them.
        for first, second in zip(*np.triu_indices(residuals.slots.shape[1], 1), strict=True):
            rows = np.flatnonzero((residuals.slots[:, [first, second]] != NO_SLOT).all(1))
            blocks = residuals.by_slot[rows, first].swapaxes(1, 2) @ residuals.by_slot[rows, second]
            coupling = BlockMatrix(slot_count, residuals.slots[rows, first], residuals.slots[rows, second], blocks)
            coarse = coarse.plus(coupling.projected(space.groups, space.basis))
        return Quadratic(residuals.cost, residuals.gradient(slot_count), diagonal, coarse)

    def random_gradients(self, unknowns: Unknowns, samples: int, rng: np.random.Generator) -> Floats:
        residuals = self.residuals(unknowns)
        noise = rng.normal(size=(*residuals.errors.shape, samples))
        return residuals.transposed_times(noise[:, None], unknowns.layout.slots)
