"""The last step: what the final model cannot uphold is dropped, and its uncertainty is measured."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from sparkfsm.adjustment.points import without_outliers
from sparkfsm.adjustment.uncertainty import Uncertainty, measure_uncertainty
from sparkfsm.checks.cameras.vibration import without_outvoted_views
from sparkfsm.geometry.blocks import Blocks
from sparkfsm.geometry.scene import Scene
from sparkfsm.geometry.tracks import Points, Triangulation
from sparkfsm.mapping.refinement.state import Job, Pass, State


@dataclass(frozen=True)
class Refined:
    """The final model, in the frame of its adjustment."""

    state: State
    blocks: Blocks[Triangulation]  # as the last pass began
    points: Blocks[Points]
    uncertainty: Uncertainty
    excessive_loss: float | None = None  # the share of observations that the passes lost, if it refutes the model
    sigma_px: float = np.nan  # the standard deviation of an observation whose weight is 1


def finish(job: Job, last: Pass) -> Refined:
    """Drops the shaking views that GPS contradicts and the outlying observations, and measures the uncertainty."""
    state = last.state
    adjustment = last.adjustment
    if state.scene.vibration:
        scene, decisions = without_outvoted_views(state.scene, job.survey, job.options.geo)
        state = replace(state, scene=scene).logging(*decisions)
    drop_outliers = partial(without_outliers, adjustment.noise, job.options.adjust.max_error_px)
    points = adjustment.points.map(drop_outliers, adjustment.points.scenes(state.scene)).keep()
    uncertainty = measure_uncertainty(adjustment.points, adjustment.outcome, adjustment.goal)
    return Refined(state, last.blocks, points, uncertainty, last.excessive_loss, adjustment.noise.sigma_px)


def unadjusted(job: Job, scene: Scene) -> Refined:
    """Returns the model as it was triangulated, for `adjust.max_rounds=0`."""
    points = job.tracks.map(Triangulation.points).keep()
    return Refined(State(scene), job.tracks, points, Uncertainty.unknown(scene))
