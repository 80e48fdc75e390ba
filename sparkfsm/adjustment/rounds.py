"""What both solvers are given, and what they give back."""

import time
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from enum import StrEnum

from sparkfsm.adjustment.priors import Priors
from sparkfsm.adjustment.unknowns import Unknowns
from sparkfsm.geometry.numerics.linear import Operator
from sparkfsm.geometry.rigs import Rigs
from sparkfsm.geometry.scene import Scene

FIRST_DAMPING = 1e-9  # This is below the stiffness of a long loop's drift, so it does not slow the first step.
MOST_DAMPING = 1e4  # A step with this much damping hardly moves, so the solver gives up.
COST_NOISE = 2e-4  # Under a robust loss a point can settle in either of two minima, which hides a smaller gain.
DAMPING_FACTOR = 30  # A round costs a Spark stage, so the damping changes in large steps.
_DAMPING_AFTER_FAILURE = 1e-6  # A smaller one would repeat the step that failed.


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
    round_counter: Callable[[], None] | None = None  # from `Progress.counter`; it is advanced after each round
    rigs: Rigs | None = None  # Without them, each view is a frame of its own.

    def unknowns(self, scene: Scene) -> Unknowns:
        """The frames, sensors and biases that a solver starts from."""
        return replace(Unknowns.of(scene, self.rigs), biases=self.priors.biases(scene))


@dataclass(frozen=True)
class Round:
    cost: float  # the lowest so far, px²
    primal_residual: float  # how far the blocks' copies are from the new consensus, in the metric: px
    dual_residual: float  # how far the consensus moved, likewise
    seconds: float


@dataclass(frozen=True)
class Curvature:
    """S of the whole cost, as far as a solver knew it in its last round."""

    unknowns: Unknowns  # where it was measured
    solver: Callable[[], Operator]  # makes a function that multiplies (slots, 6, k) by the inverse of S
    is_exact: bool = True  # False where that function only stands in for the inverse, as a metric with groups does


@dataclass
class Outcome:
    """The best estimate so far, the rounds that led to it, and why the solver stopped."""

    unknowns: Unknowns
    rounds: list[Round] = field(default_factory=list)
    stopped: Stop | None = None
    curvature: Curvature | None = None
    _clock: float = field(default_factory=time.monotonic)

    @property
    def scene(self) -> Scene:
        return self.unknowns.scene

    @property
    def costs(self) -> list[float]:
        return [each.cost for each in self.rounds]

    def converge_at(self, unknowns: Unknowns) -> None:
        self.unknowns = unknowns
        self.stopped = Stop.CONVERGED

    def add_round(self, goal: Goal, cost: float, primal_squared: float, dual_squared: float) -> None:
        """Records a round, and stops the solver if it was the last one allowed."""
        started = self._clock
        self._clock = time.monotonic()
        primal, dual = (max(squared, 0.0) ** 0.5 for squared in (primal_squared, dual_squared))
        self.rounds.append(Round(min([cost, *self.costs]), primal, dual, self._clock - started))
        if goal.round_counter:
            goal.round_counter()
        if len(self.rounds) >= goal.max_rounds:
            self.stopped = self.stopped or Stop.OUT_OF_ROUNDS


def raised_damping(damping: float) -> float:
    """The damping for the step after one that raised the cost."""
    return max(DAMPING_FACTOR * damping, _DAMPING_AFTER_FAILURE)
