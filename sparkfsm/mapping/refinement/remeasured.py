"""One more pass, on observations that were measured again in the full photos, and with the lenses that they support."""

from dataclasses import replace
from functools import partial

from sparkfsm.adjustment.priors import Priors
from sparkfsm.adjustment.residuals import settled_points
from sparkfsm.adjustment.statistics import Noise, measure_depths, measure_noise
from sparkfsm.checks.cameras.richer_lenses import choose_richer_lenses
from sparkfsm.checks.shape import count_domes
from sparkfsm.geometry.blocks import Blocks
from sparkfsm.geometry.scene import Scene
from sparkfsm.geometry.tracks import Points
from sparkfsm.mapping.refinement.state import Adjustment, Job, Pass


def adjust_remeasured(job: Job, last: Pass, points: Blocks[Points], may_revise_lenses: bool) -> Pass:
    """Returns the pass that replaces `last`. `points` are those of `last`, with their new observations."""
    last.adjustment.release()
    scene = last.state.scene
    noise = measure_noise(points, scene)
    if may_revise_lenses and (richer := _with_richer_lenses(job, last, points, noise)):
        points.release()
        return richer
    adjustment = _adjust_again(job, last.adjustment, points, scene, noise, last.adjustment.goal.priors)
    return replace(last, state=last.state.after(adjustment), adjustment=adjustment)


def _with_richer_lenses(job: Job, last: Pass, points: Blocks[Points], noise: Noise) -> Pass | None:
    """Returns None unless lenses with more freedom fit clearly better, and leave the model's shape sound."""
    scene = last.state.scene
    goal = replace(last.adjustment.goal, loss_scale_px=noise.loss_scale_px)
    richer = choose_richer_lenses(job.solver, points, scene, goal, noise, job.options.adjust.hold_unseen)
    if richer is None:
        return None
    settle = partial(settled_points, loss_scale_px=noise.loss_scale_px)
    settled = points.map(settle, points.scenes(richer.scene)).keep()
    new_noise = measure_noise(settled, richer.scene)
    adjustment = _adjust_again(job, last.adjustment, settled, richer.scene, new_noise, richer.priors)
    # Over flat ground, more terms of distortion can buy a lower error with a dome, which is no gain.
    depths = measure_depths(points, scene)
    if count_domes(adjustment.outcome.scene, depths) > count_domes(scene, depths):
        adjustment.release()
        return None
    return replace(last, state=last.state.after(adjustment).logging(*richer.decisions), adjustment=adjustment)


def _adjust_again(
    job: Job, earlier: Adjustment, points: Blocks[Points], scene: Scene, noise: Noise, priors: Priors
) -> Adjustment:
    """Adjusts in the frame of the earlier adjustment, with a loss and a rule for stopping that suit the new noise."""
    goal = replace(earlier.goal, priors=priors, loss_scale_px=noise.loss_scale_px, small_step=noise.small_step(scene))
    return Adjustment(earlier.anchored, points, noise, goal, job.solver.adjust(points, scene, goal))
