"""A loop that no cluster closed stays open by its drift, and its closing tracks become two points each.

Points that are made within a far wider limit take those tracks in, and pull the ends together. Look-alikes are further
apart than drift can explain, and stay out.
"""

from dataclasses import replace

import numpy as np

from sparkfsm.checks.agreement import AGREED, Agreement
from sparkfsm.checks.neighbours import in_one_model
from sparkfsm.checks.thresholds import FEWEST_VIEWS, MIN_MATCHES
from sparkfsm.geometry.blocks import Blocks
from sparkfsm.geometry.decisions import LOOP_CLOSED, Decision
from sparkfsm.geometry.numerics.graphs import adjacency
from sparkfsm.geometry.tracks import Triangulation
from sparkfsm.geometry.triangulation.registration import loose_error_px, triangulate_blocks
from sparkfsm.mapping.refinement.state import Adjustment, Job, State

_WIDENINGS = 8, 2  # times the loose limit: drift stays under the first, which is about 4°
_ROUNDS = 10  # The passes that follow finish the work.


def close_loops(job: Job, state: State, blocks: Blocks[Triangulation], adjustment: Adjustment) -> State | None:
    """Returns None unless some torn pairs nearly agree, and an adjustment with them leaves fewer torn in all."""
    scene = state.scene
    if state.has_closed_loops or not job.options.adjust.split:
        return None
    min_angle_deg = job.options.triangulate.min_angle_deg
    pairs = job.neighbours.pairs[in_one_model(scene, job.neighbours.pairs)]
    before = Agreement.of(blocks, scene, pairs)
    is_torn = before.torn(before.usual)
    # A pair whose views both agree with a third is spoilt by wrong matches, and is no gap in a loop.
    agreed = pairs[(before.agreeing >= MIN_MATCHES) & (before.shares >= AGREED)]
    links = adjacency(len(scene), agreed[:, 0], agreed[:, 1], np.ones(len(agreed)))
    torn = pairs[is_torn][links[pairs[is_torn, 0]].multiply(links[pairs[is_torn, 1]]).getnnz(axis=1) == 0]
    if len(torn) < FEWEST_VIEWS:
        return None
    wide = triangulate_blocks(blocks, scene, _WIDENINGS[0] * loose_error_px(scene), min_angle_deg)
    closures = torn[Agreement.of(wide, scene, torn).shares >= AGREED]
    if 2 * len(closures) <= len(torn):  # Where most are far off, the others are look-alikes too.
        return None

    for widening in _WIDENINGS:
        limits_px = widening * loose_error_px(scene)
        points = triangulate_blocks(blocks, scene, limits_px, min_angle_deg).map(Triangulation.points).keep()
        goal = replace(adjustment.goal, loss_scale_px=float(np.median(limits_px)) / 2, max_rounds=_ROUNDS)
        scene = job.solver.adjust(points, scene, goal).scene
        points.release()
    after = Agreement.of(triangulate_blocks(blocks, scene, scene.limits_px(), min_angle_deg), scene, pairs)
    mended = is_torn.sum() - after.torn(before.usual).sum()
    if 2 * mended < len(closures):
        return None
    evidence = f"drift had torn {mended} pair(s) apart"
    decision = Decision.on(scene.image_ids[np.unique(closures)], LOOP_CLOSED, evidence)
    return replace(state, scene=scene, has_closed_loops=True).logging(decision)
