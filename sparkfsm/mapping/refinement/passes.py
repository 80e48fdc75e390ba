"""Bundle adjustment (paper 4.4) in passes, each of which triangulates all tracks anew and adjusts them.

The stage `adjust` takes three steps: `adjust_in_passes`, then `remeasured.adjust_remeasured` if the full photos give
better observations, and then `finishing.finish`.
"""

from collections.abc import Iterator
from dataclasses import replace

from sparkfsm.checks.cameras.holding import judge_intrinsics
from sparkfsm.checks.lost_observations import excessive_loss
from sparkfsm.geometry.blocks import Blocks
from sparkfsm.geometry.tracks import Triangulation
from sparkfsm.mapping.refinement.adjusting import adjust_with_priors
from sparkfsm.mapping.refinement.retriangulation import triangulate_anew
from sparkfsm.mapping.refinement.revisions import revise_model
from sparkfsm.mapping.refinement.state import Adjustment, Job, Pass, State

_SETTLED = 0.9  # A pass that keeps this share of its cost moved too little for new points to change much.


def adjust_in_passes(job: Job, state: State) -> Iterator[Pass]:
    """Yields each pass, until the cost has settled and no revision helps. Only the last one keeps its blocks."""
    while not (done := _make_pass(job, state)).is_last:
        done.adjustment.release()
        if done.blocks is not job.tracks:
            done.blocks.release()
        yield done
        state = done.state
    yield done


def _make_pass(job: Job, state: State) -> Pass:
    """Triangulates, adjusts, judges the intrinsics and, once the cost has settled, tries to revise the model."""
    blocks, start = triangulate_anew(job, state)
    adjustment = adjust_with_priors(job, blocks, start)
    state = start.after(adjustment)

    if _must_judge_intrinsics(job, state, adjustment):
        holding = judge_intrinsics(adjustment.points, adjustment.outcome, adjustment.goal, job.expected)
        if holding.freed_principals_in_vain:
            # That freedom has bent the poses, so the pass does not count, and is made again without it.
            return Pass(replace(start, holding=holding), blocks, adjustment)
        state = replace(state, holding=holding)

    if not _has_settled(job, state):
        return Pass(state, blocks, adjustment)

    loss = _excessive_loss(job, state, blocks)
    if revised := revise_model(job, state, blocks, adjustment, has_lost_many=loss is not None):
        return Pass(revised, blocks, adjustment)

    # A revision can reopen the question of the intrinsics, so only now is the answer final.
    state = state.logging(*state.holding.decisions) if state.holding else state
    return Pass(state, blocks, adjustment, is_last=True, excessive_loss=loss)


def _must_judge_intrinsics(job: Job, state: State, adjustment: Adjustment) -> bool:
    """Nothing is held in a set with control points, which tell the focal length where the pictures do not."""
    return state.holding is None and job.options.adjust.hold_unseen and not adjustment.anchored.control


def _has_settled(job: Job, state: State) -> bool:
    """Another pass pays only if the last one started far from where it ended."""
    if len(state.passes) >= job.options.adjust.max_passes:
        return True
    comparable = state.passes[1:] if job.survey.rigs else state.passes  # The first pass ignores rigs.
    if len(comparable) < 2:
        return False
    rounds = comparable[-1].rounds
    return rounds[-1].cost > _SETTLED * rounds[0].cost


def _excessive_loss(job: Job, state: State, blocks: Blocks[Triangulation]) -> float | None:
    """A loss is no fault after a split, which parts look-alikes, or under the user's own limit, which may be tight."""
    if state.is_split or job.options.adjust.max_error_px:
        return None
    totals = state.passes[0].noise.observations, state.passes[-1].noise.observations
    return excessive_loss(job.tracks, blocks, state.scene, *totals)
