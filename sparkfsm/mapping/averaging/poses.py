"""Motion averaging (paper 4.3): the local models are brought into one frame."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from sparkfsm.geometry.decisions import UNFOLDED, Decision
from sparkfsm.geometry.numerics.arrays import Flags, Floats, Ints
from sparkfsm.geometry.numerics.callbacks import do_nothing
from sparkfsm.geometry.numerics.graphs import components
from sparkfsm.geometry.scene import Scene
from sparkfsm.geometry.trust import nearness_in_order
from sparkfsm.mapping.averaging.closures import along_path, true_closures
from sparkfsm.mapping.averaging.known import in_known_frames, with_known_motions
from sparkfsm.mapping.averaging.motions import LocalPoses, relative_motions
from sparkfsm.mapping.averaging.rotations import ROTATION_STEPS, average_rotations
from sparkfsm.mapping.averaging.scales import average_scales
from sparkfsm.mapping.averaging.translations import TRANSLATION_STEPS, average_translations
from sparkfsm.mapping.local.lenses import agreed_lenses
from sparkfsm.options import AveragingOptions

MAX_STEPS = 2 * (ROTATION_STEPS + TRANSLATION_STEPS)  # Views in an order of capture are averaged twice.


@dataclass(frozen=True)
class Averaged:
    scene: Scene
    motions: int  # the number of motions that the poses rest on
    dropped_motions: int
    scales: Floats  # (L,) of each local pose's model, before any move into a known frame
    decisions: tuple[Decision, ...] = ()


def average_motions(
    local: LocalPoses, scene: Scene, options: AveragingOptions, on_step: Callable[[], object] = do_nothing
) -> Averaged:
    """Averages the rotations, the scales and the positions. Local models that nothing ties together stay separate.

    Any poses that `scene` has are taken as known. They count as one more local model, and give the result its frame.
    """
    decisions = []
    if scene.ranks is not None:
        # Weighted by their nearness in order, the motions follow the path, and the loop closures hardly count.
        weights = local.shared_points * nearness_in_order(scene.ranks, *local.views[local.pairs].T) ** 2
        path = _in_own_frames(replace(local, shared_points=weights), scene, options, on_step)
        is_false = ~true_closures(local, path.scales, path.scene, scene.ranks)
        if is_false.any():
            evidence = f"{is_false.sum()} loop closure(s) contradict the path in the order of capture, and were dropped"
            views = np.unique(local.views[local.pairs[is_false]])
            decisions.append(Decision.on(scene.image_ids[views], UNFOLDED, evidence))
        local = _split_at(local, is_false)
    averaged = _in_own_frames(local, scene, options, on_step)
    return replace(averaged, scene=in_known_frames(averaged.scene, scene), decisions=tuple(decisions))


def _in_own_frames(
    local: LocalPoses, known: Scene, options: AveragingOptions, on_step: Callable[[], object] = do_nothing
) -> Averaged:
    """The averaging itself, which leaves each model in an arbitrary frame."""
    is_step = np.ones(len(local.pairs), bool) if known.ranks is None else along_path(local, known.ranks)
    local = with_known_motions(local, known)
    is_step = np.r_[is_step, np.ones(len(local.pairs) - len(is_step), bool)]
    scene = known.unposed()
    measured_count = len(local.pairs)
    all_motions = relative_motions(local, np.ones(len(local.views), bool))
    rotations, agreeing = average_rotations(len(scene), all_motions, options.max_rotation_error_deg, on_step)
    del all_motions  # The driver should not hold two sets of motions at once.
    local = _split_at(local, ~agreeing)
    scales, rigid_groups = average_scales(local, options.max_rotation_error_deg)
    usable = _in_largest_group(local, rigid_groups, len(scene))
    motions = relative_motions(local, usable)
    first_poses = local.pairs[usable[local.pairs].all(1), 0]
    stretches = _split_at(local, ~is_step[agreeing]).models[first_poses]
    centers = average_translations(motions, stretches, rotations, scales, on_step)

    views = np.unique(np.r_[motions.first, motions.second])
    models = components(len(scene), motions.first, motions.second)
    scene = scene.with_poses(views, models[views], rotations[views], centers[views])
    scene = scene.with_lenses(agreed_lenses(local.views, local.lenses, scene))
    return Averaged(scene.largest_first(), len(motions), measured_count - len(motions), scales[local.models])


def _split_at(local: LocalPoses, outvoted: Flags) -> LocalPoses:
    """Drops the `outvoted` pairs. Parts of a local model that only those joined become models with a scale each."""
    pairs = local.pairs[~outvoted]
    models = np.unique(components(len(local.views), *pairs.T), return_inverse=True)[1]
    return replace(local, models=models, pairs=pairs, shared_points=local.shared_points[~outvoted])


def _in_largest_group(local: LocalPoses, rigid_groups: Ints, views: int) -> Flags:
    """Flags the local poses to use. A view in two rigid groups would be a hinge without a scale, so it stays in the
    larger.
    """
    group = rigid_groups[local.models]
    rank = np.bincount(group)[group] * len(rigid_groups) + group
    best = np.zeros(views, np.int64)
    np.maximum.at(best, local.views, rank)
    return np.asarray(rank == best[local.views])
