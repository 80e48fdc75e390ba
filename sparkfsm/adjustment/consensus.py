"""Rounds of consensus until the cameras stop moving. A round that raises the cost is undone."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from sparkfsm.adjustment.curvature import consensus_step, total_quadratic
from sparkfsm.adjustment.priors import Priors
from sparkfsm.adjustment.variables import stepped
from sparkfsm.blocks import Blocks
from sparkfsm.geometry.scene import Scene
from sparkfsm.geometry.tracks import Points

CONVERGED = "converged"
_FIRST_DAMPING, _LEAST_DAMPING, _MOST_DAMPING = 1e-9, 1e-12, 1e4
_COST_NOISE = 2e-4  # under a robust loss a point can settle in either of two minima, which hides a smaller gain


@dataclass(frozen=True)
class Goal:
    """What one pass minimises, and when it may stop."""

    priors: Priors
    loss_scale_px: float
    max_rounds: int
    # A step x is small when xᵀ S x is below this, in px². Against the variance of a keypoint, that measures the
    # step in standard deviations of the result, so smooth drift counts, which the relative cost would hide.
    small_step: float
    on_round: Callable[[float], None] = lambda cost: None


@dataclass
class Outcome:
    scene: Scene
    costs: list[float] = field(default_factory=list)  # at the consensus, in each round
    stopped: str = "reached adjust.max_rounds"

    def add_round(self, cost: float, goal: Goal) -> None:
        self.costs.append(cost)
        goal.on_round(cost)


def adjust_by_curvature(blocks: Blocks[Points], scene: Scene, goal: Goal) -> Outcome:
    outcome, damping = Outcome(scene), _FIRST_DAMPING
    best, trial, gain = None, scene, 0.0
    for _ in range(goal.max_rounds):
        total = total_quadratic(blocks, trial, goal.priors, goal.loss_scale_px)
        if best is None:
            best = total
        elif total.cost < best.cost:
            foreseen = best.cost - total.cost > 0.5 * gain
            best, outcome.scene, damping = total, trial, max(damping / 10 if foreseen else damping, _LEAST_DAMPING)
        elif max(gain, total.cost - best.cost) < _COST_NOISE * best.cost:
            outcome.add_round(best.cost, goal)
            outcome.stopped = CONVERGED
            break
        else:
            damping = max(30 * damping, 1e-6)
        del total
        outcome.add_round(best.cost, goal)

        step = None
        while step is None and damping < _MOST_DAMPING:
            try:
                step = consensus_step(best, outcome.scene, damping)
            except np.linalg.LinAlgError:
                damping *= 100
        if step is None or not np.isfinite(step).all():
            outcome.stopped = "no step lowers the cost"
            break
        trial, gain = stepped(outcome.scene, step), -float(np.vdot(step, best.gradient))
        if gain < goal.small_step:
            # So small a step needs no round to check it.
            outcome.scene, outcome.stopped = trial, CONVERGED
            break
    return outcome
