"""Consensus ADMM. The frames and sensors are the consensus z.

Block k has the cost f_k, its own copies x_k of E_k z, the duals y_k and the metric M_k. A round is

    blocks   y_k += M_k (h_k − E_k z)                              with the last round's h_k
             x_k = argmin f_k(x) + 2 y_kᵀx + ‖x − E_k z‖²_{M_k}
             h_k = α x_k + (1 − α) E_k z
    driver   z += (Σ E_kᵀ M_k E_k)⁻¹ (Σ E_kᵀ (M_k (h_k − E_k z) + y_k) − g_priors)

At a fixed point y_k = −g_k and the gradients sum to zero, whatever the metric. So the metric can be as sparse as
memory demands. `subproblem` has the blocks' half of a round, and this module the driver's.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np

from sparkfsm.adjustment import subproblem
from sparkfsm.adjustment.coarse import CoarseSpace, Grouping
from sparkfsm.adjustment.metric import Metric, coarse_solver, definite
from sparkfsm.adjustment.quadratic import Copies, Quadratic
from sparkfsm.adjustment.rounds import (
    COST_NOISE,
    DAMPING_FACTOR,
    FIRST_DAMPING,
    MOST_DAMPING,
    Curvature,
    Goal,
    Outcome,
    Stop,
    raised_damping,
)
from sparkfsm.adjustment.subproblem import RELAXATION, BlockState
from sparkfsm.adjustment.unknowns import Unknowns
from sparkfsm.geometry.blocks import Blocks
from sparkfsm.geometry.numerics.arrays import Floats
from sparkfsm.geometry.numerics.linear import Operator
from sparkfsm.geometry.tracks import Points

# A group cannot bend, so the metric is up to ten times stiffer than the cost. ADMM converges fastest with a metric
# between the two, near their geometric mean.
_SOFTENING = 0.3
_STALE = 0.8  # Once the cost is below this share of that at which the metric was made, a new metric is made.
_MAX_MISSES = 3  # ADMM overshoots and comes back, so this many rounds in a row may end above the first cost.
_ROUNDS = 20  # A metric serves this many rounds, which also bounds the lineage of a lost block.
_EXACT_ROUNDS = 4  # An exact metric gains most from being renewed, so it serves fewer.
_SMALL_RESIDUAL = 0.01  # of a small step: with groups, the slowest drift loses only a fifth of itself in a round
_PATIENCE = 15  # Heavy-tailed errors gain a little for ever, so this many rounds must beat the cost's noise.


@dataclass(frozen=True)
class Update:
    """The driver's answer to a round."""

    step: Floats  # (slots, 6) for the duals
    move: Floats  # (slots, 6) of z: the step, but shorter where no block has solved for it


def adjust_by_admm(blocks: Blocks[Points], unknowns: Unknowns, goal: Goal, grouping: Grouping) -> Outcome:
    """Rounds that end above the cost that they began with are undone, and the next metric is damped harder."""
    outcome = Outcome(unknowns)
    copies = Copies(blocks, unknowns, grouping)
    damping = FIRST_DAMPING
    while not outcome.stopped:
        start = outcome.unknowns
        quadratics = copies.quadratics(blocks, start, goal.loss_scale_px).keep()
        while not outcome.stopped and outcome.unknowns is start:
            _with_one_metric(blocks, copies, quadratics, outcome, goal, damping)
            is_undone = outcome.unknowns is start
            damping = raised_damping(damping) if is_undone else max(damping / DAMPING_FACTOR, FIRST_DAMPING)
            if damping >= MOST_DAMPING:
                outcome.stopped = Stop.NO_DESCENT
        quadratics.release()
    return outcome


def _with_one_metric(
    blocks: Blocks[Points], copies: Copies, quadratics: Blocks[Quadratic], outcome: Outcome, goal: Goal, damping: float
) -> None:
    """Adds to `outcome` the rounds that one metric serves.

    The first sets y_k = −g_k, which is exact at the optimum. That makes x_k = E_k z, so the blocks need no solve.
    """
    unknowns = outcome.unknowns
    is_exact = copies.grouping.is_single
    softening = 1.0 if is_exact else _SOFTENING
    small_residual = goal.small_step if is_exact else _SMALL_RESIDUAL * goal.small_step
    outcome.curvature = None  # The driver must not hold two at once.

    space = CoarseSpace.of(unknowns, copies.grouping)
    prior = goal.priors.quadratic(unknowns, space)
    total = copies.total(quadratics, prior, space)
    of_pictures = total.diagonal - prior.diagonal
    # The priors enter by their gradient alone, so their part of the metric must not be softened.
    weights = definite(softening * (1 + damping) * of_pictures + prior.diagonal)
    coarse = total.coarse if is_exact else total.coarse.scaled(softening).plus(prior.coarse.scaled(1 - softening))
    metric = Metric(space, weights, coarse, damping)
    try:
        solve = metric.inverse(coarse_solver(metric, unknowns))
    except np.linalg.LinAlgError:
        return

    def solve_unsoftened(gradient: Floats) -> Floats:
        return softening * solve(gradient)

    outcome.curvature = Curvature(unknowns, lambda: solve_unsoftened, is_exact)

    step = solve(-total.gradient)
    update = Update(step, softening * step)
    dual_squared = -softening * float(np.vdot(step, total.gradient))
    best_cost = first_cost = total.cost
    if is_exact and dual_squared < small_residual:  # So small a step needs no round to check it.
        outcome.converge_at(unknowns.stepped(step))
    outcome.add_round(goal, best_cost, dual_squared, dual_squared)
    del total, coarse
    if outcome.stopped:
        return

    shares = partial(copies.share, unknowns)
    traces = subproblem.slot_traces(of_pictures)
    own_metric = partial(subproblem.own_metric, softening, damping)
    metrics = quadratics.map(own_metric, shares, copies.rows_of(weights, traces)).keep()
    states = quadratics.map(subproblem.first_state, shares).keep()
    solve_block = partial(subproblem.next_state, goal.loss_scale_px)
    misses = _MAX_MISSES - 1  # The first move must lower the cost.
    for _ in range(_EXACT_ROUNDS if is_exact else _ROUNDS):
        if outcome.stopped:
            break
        unknowns = unknowns.stepped(update.move)
        earlier = states
        states = blocks.map(solve_block, metrics, earlier, copies.rows_of(update.step, update.move)).keep()
        cost, update, primal_squared, dual_squared = _consensus(states, copies, goal.priors.gradient(unknowns), solve)
        earlier.release()
        if cost < best_cost * (1 + COST_NOISE):
            left = primal_squared + dual_squared
            # With an exact metric, the residuals are what is left to gain. If the cost cannot show that, it is noise.
            is_noise = is_exact and cost >= best_cost and left < COST_NOISE * best_cost
            best_cost = min(best_cost, cost)
            outcome.unknowns = unknowns
            stalled = len(outcome.rounds) >= _PATIENCE and outcome.costs[-_PATIENCE] < best_cost * (1 + COST_NOISE)
            if is_noise or stalled or left < small_residual:
                outcome.converge_at(unknowns.stepped(update.move))
        outcome.add_round(goal, best_cost, primal_squared, dual_squared)
        misses = 0 if cost < first_cost * (1 + COST_NOISE) else misses + 1
        if misses >= _MAX_MISSES or not np.isfinite(cost) or best_cost < _STALE * first_cost:
            break
    metrics.release()
    states.release()


def _consensus(
    states: Blocks[BlockState], copies: Copies, prior: tuple[float, Floats], solve: Operator
) -> tuple[float, Update, float, float]:
    """Returns the cost at z, the update, and the squares of the primal and the dual residual."""
    cost, prior_gradient = prior
    duals = -prior_gradient
    weighted_offsets = np.zeros_like(duals)
    squared_distance = 0.0
    for number, state in states.collect():
        cost += state.cost
        squared_distance += state.squared_distance
        duals[copies.slots[number]] += state.duals
        weighted_offsets[copies.slots[number]] += state.weighted_offset
    right_side = RELAXATION * weighted_offsets + duals
    step = solve(right_side)
    dual_squared = float(np.vdot(step, right_side))  # ‖step‖²_M
    # This is Σ ‖x_k − E_k (z + step)‖²_{M_k}, multiplied out.
    primal_squared = squared_distance - 2 * float(np.vdot(step, weighted_offsets)) + dual_squared
    return cost, Update(step, step), primal_squared, dual_squared
