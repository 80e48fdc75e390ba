"""What both solvers are given, and what they give back."""

import time
from collections.abc import Callable
from dataclasses import dataclass, field
from enum import StrEnum

from sparkfsm.adjustment.priors import Priors
from sparkfsm.geometry.rigs import Rigs
from sparkfsm.geometry.scene import Scene
from sparkfsm.numerics.linear import Operator

FIRST_DAMPING, MOST_DAMPING = 1e-9, 1e4  # the least is below the stiffness of a long loop's drift
COST_NOISE = 2e-4  # under a robust loss a point can settle in either of two minima, which hides a smaller gain


class Stop(StrEnum):
    CONVERGED = "converged"
    NO_DESCENT = "no step lowers the cost"
    OUT_OF_ROUNDS = "reached adjust.max_rounds"


@dataclass(frozen=True)
class Goal:
    """What one pass minimises, and when it may stop."""

    priors: Priors
    loss_scale_px: float
    max_rounds: int
    # A step x is small when xᵀ S x is below this, in px². Against the variance of a keypoint, that measures the
    # step in standard deviations of the result, so smooth drift counts, which the relative cost would hide.
    small_step: float
    on_round: Callable[[], None] = lambda: None
    rigs: Rigs | None = None  # that the scene conforms to, and must go on doing


@dataclass(frozen=True)
class Round:
    cost: float  # the lowest so far, px²
    primal_residual: float  # how far the blocks' copies are from the new consensus, in the metric: px
    dual_residual: float  # how far the consensus moved, likewise
    seconds: float


@dataclass(frozen=True)
class Curvature:
    """S of the whole cost, as far as a solver knew it in its last round."""

    scene: Scene  # where it was measured
    solver: Callable[[], Operator]  # makes the product of its inverse with (slots, 6, k)


@dataclass
class Outcome:
    scene: Scene
    rounds: list[Round] = field(default_factory=list)
    stopped: Stop | None = None
    curvature: Curvature | None = None
    _clock: float = field(default_factory=time.monotonic)

    @property
    def costs(self) -> list[float]:
        return [each.cost for each in self.rounds]

    def add_round(self, goal: Goal, cost: float, primal_squared: float, dual_squared: float) -> None:
        started, self._clock = self._clock, time.monotonic()
        primal, dual = (max(squared, 0.0) ** 0.5 for squared in (primal_squared, dual_squared))
        self.rounds.append(Round(min([cost, *self.costs]), primal, dual, self._clock - started))
        goal.on_round()
        if len(self.rounds) >= goal.max_rounds:
            self.stopped = self.stopped or Stop.OUT_OF_ROUNDS


def harder(damping: float) -> float:
    """After a round that raised the cost."""
    return max(30 * damping, 1e-6)
