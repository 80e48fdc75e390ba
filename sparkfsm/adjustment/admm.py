"""Consensus ADMM. Poses and intrinsics are the consensus z.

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
from sparkfsm.adjustment.rigid import exactly_rigid, rigid_solver
from sparkfsm.adjustment.rounds import COST_NOISE, FIRST_DAMPING, MOST_DAMPING, Curvature, Goal, Outcome, Stop, harder
from sparkfsm.adjustment.subproblem import RELAXATION, BlockState
from sparkfsm.adjustment.variables import stepped
from sparkfsm.geometry.blocks import Blocks
from sparkfsm.geometry.scene import Scene
from sparkfsm.geometry.tracks import Points
from sparkfsm.numerics.arrays import Floats
from sparkfsm.numerics.linear import Operator

# Groups cannot bend, so their metric is up to ten times too stiff. ADMM is quickest in the geometric middle.
_SOFTENING = 0.3
_STALE = 0.8  # of the cost at which a metric was made
_MAX_MISSES = 3  # rounds in a row above that cost; ADMM overshoots, and comes back
# Rounds with one metric, which also bounds the lineage of a lost block. An exact metric gains most from being renewed.
_ROUNDS, _EXACT_ROUNDS = 20, 4
_SMALL_RESIDUAL = 0.05  # of a small step: the slowest drift loses only a fifth of itself in a round
_PATIENCE = 15  # rounds that together gain less than the cost's noise, as a long tail of errors does for ever


@dataclass(frozen=True)
class Update:
    """The driver's answer to a round."""

    step: Floats  # (slots, 6) for the duals
    move: Floats  # (slots, 6) of z: the step, but shorter where no block has solved for it


def adjust_by_admm(blocks: Blocks[Points], scene: Scene, goal: Goal, grouping: Grouping) -> Outcome:
    """Rounds that end above the cost that they began with are undone, and the next metric is damped harder."""
    outcome, copies, damping = Outcome(scene), Copies(blocks, scene, grouping), FIRST_DAMPING
    while not outcome.stopped:
        start = outcome.scene
        quadratics = copies.quadratics(blocks, start, goal.loss_scale_px).keep()
        _with_one_metric(blocks, copies, quadratics, outcome, goal, damping)
        quadratics.release()
        damping = harder(damping) if outcome.scene is start else max(damping / 30, FIRST_DAMPING)
        if damping >= MOST_DAMPING:
            outcome.stopped = Stop.NO_DESCENT
    return outcome


def _with_one_metric(
    blocks: Blocks[Points], copies: Copies, quadratics: Blocks[Quadratic], outcome: Outcome, goal: Goal, damping: float
) -> None:
    """The first round sets y_k = −g_k, which is exact at the optimum. Then x_k = E_k z, with no solve."""
    scene, softening = outcome.scene, 1.0 if copies.grouping.is_single else _SOFTENING
    space, outcome.curvature = CoarseSpace.of(scene, copies.grouping), None
    prior = goal.priors.quadratic(scene, space)
    total = copies.total(quadratics, prior, space)
    seen = total.diagonal - prior.diagonal
    # The priors enter by their gradient alone, so their part of the metric must not be softened.
    weights = definite(softening * (1 + damping) * seen + prior.diagonal)
    metric = Metric(space, weights, total.coarse.scaled(softening).plus(prior.coarse.scaled(1 - softening)), damping)
    try:
        solve = rigid_solver(metric, scene, goal.rigs) if goal.rigs else metric.inverse(coarse_solver(metric, scene))
    except np.linalg.LinAlgError:
        return
    outcome.curvature = Curvature(scene, lambda: lambda gradient: softening * solve(gradient))
    step = solve(-total.gradient)
    update, moved = Update(step, softening * step), -softening * float(np.vdot(step, total.gradient))
    best = first = total.cost
    outcome.add_round(goal, best, moved, moved)
    del total

    shares, strengths = partial(copies.share, scene), subproblem.strengths(seen)
    own_metric = partial(subproblem.own_metric, softening, damping)
    metrics = quadratics.map(own_metric, shares, copies.rows_of(weights, strengths)).keep()
    states = quadratics.map(subproblem.first_state, shares).keep()
    solve_block = partial(subproblem.next_state, goal.loss_scale_px)
    misses = _MAX_MISSES - 1  # the first move must lower the cost
    for _ in range(_EXACT_ROUNDS if copies.grouping.is_single else _ROUNDS):
        if outcome.stopped:
            break
        move = exactly_rigid(scene, update.move, goal.rigs)
        scene, earlier = stepped(scene, move), states
        states = blocks.map(solve_block, metrics, earlier, copies.rows_of(update.step, move)).keep()
        cost, update, apart, moved = _consensus(states, copies, goal.priors.gradient(scene), solve)
        earlier.release()
        if cost < best * (1 + COST_NOISE):
            best, outcome.scene = min(best, cost), scene
            stalled = len(outcome.rounds) >= _PATIENCE and outcome.costs[-_PATIENCE] < best * (1 + COST_NOISE)
            if stalled or apart + moved < _SMALL_RESIDUAL * goal.small_step:
                outcome.scene, outcome.stopped = (
                    stepped(scene, exactly_rigid(scene, update.move, goal.rigs)),
                    Stop.CONVERGED,
                )
        outcome.add_round(goal, best, apart, moved)
        misses = 0 if cost < first * (1 + COST_NOISE) else misses + 1
        if misses >= _MAX_MISSES or not np.isfinite(cost) or best < _STALE * first:
            break
    metrics.release()
    states.release()


def _consensus(
    states: Blocks[BlockState], copies: Copies, prior: tuple[float, Floats], solve: Operator
) -> tuple[float, Update, float, float]:
    """The cost at z, the update, and the squares of the primal and the dual residual."""
    cost, duals = prior[0], -prior[1]
    push, distance = np.zeros_like(duals), 0.0
    for number, state in states.collect():
        cost += state.cost
        distance += state.distance
        duals[copies.slots[number]] += state.duals
        push[copies.slots[number]] += state.push
    pull = RELAXATION * push + duals
    step = solve(pull)
    moved = float(np.vdot(step, pull))  # ‖step‖²_M
    apart = distance - 2 * float(np.vdot(step, push)) + moved  # Σ ‖x_k − E_k (z + step)‖²_{M_k}
    return cost, Update(step, step), apart, moved
