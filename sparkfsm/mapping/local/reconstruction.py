"""Local SfM (paper 4.2): the poses of one overlapping cluster, in frames of its own."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from sparkfsm.doubts.splitting import split_models
from sparkfsm.doubts.tears import Neighbours
from sparkfsm.geometry.blocks import BlocksInMemory
from sparkfsm.geometry.decisions import LENS_REVISED, NO_BASELINE, UNFOLDED, Decision
from sparkfsm.geometry.scene import Scene
from sparkfsm.geometry.tracks import Observations
from sparkfsm.mapping.local.baseline import without_baseline
from sparkfsm.mapping.local.focal import estimate_focals
from sparkfsm.mapping.local.mapping import Attempt, map_cluster
from sparkfsm.mapping.local.polishing import LocalModel
from sparkfsm.mapping.local.revision import revise_cameras
from sparkfsm.mapping.local.thinning import closest_partners, confirmed, shared_counts, thin
from sparkfsm.mapping.local.unfolding import cut_tracks, unfold
from sparkfsm.numerics.arrays import Flags, Ints
from sparkfsm.options.declarations import Options

_POLISH_OBSERVATIONS = 50_000  # in the whole cluster
_MOTIONS_PER_VIEW = 8  # more add time and little else


@dataclass(frozen=True)
class Cluster:
    scene: Scene  # without poses
    neighbours: Neighbours
    assumed: bool = False  # its cameras may be of the wrong kind
    divisible: bool = True  # or be several; a rig's are not
    only_matched: bool = False  # tracks are cut to the pairs of `neighbours`, which are the safe ones


@dataclass(frozen=True)
class LocalResult:
    scene: Scene
    shared_points: Ints  # (N, N) of the pairs whose relative motion is worth averaging; 0 for the others
    conflicts: Flags  # (N, N) the pairs that show a fold, or did in a first model
    only_turned: Flags  # (N,) views that have no pose for want of a baseline
    decisions: list[Decision]


def reconstruct_cluster(tracks: Observations, cluster: Cluster, options: Options) -> LocalResult:
    def thinned(some: Observations) -> Observations:
        return thin(some, cluster.scene, max(_POLISH_OBSERVATIONS // len(cluster.scene), 3 * options.local.keypoints))

    def solve_again(some: Observations, pairs: Flags) -> LocalModel:
        return map_cluster(thinned(some), neighbours, options, scene, pairs)

    neighbours, image_ids, decisions = cluster.neighbours, cluster.scene.image_ids, []
    if cluster.only_matched:
        tracks = cut_tracks(tracks, cluster.scene, neighbours.matches.toarray() > 0)
    sample = thinned(tracks)
    scene = estimate_focals(sample, cluster.scene, check_known=cluster.assumed)
    model = map_cluster(sample, neighbours, options, scene)
    if cluster.assumed and options.local.revise_cameras and not scene.cameras.fixed.any():
        solve = partial(map_cluster, model.block.tracks, neighbours, options, persist=False)
        is_explained = Attempt(model, neighbours).is_explained
        model, evidence = revise_cameras(
            model, is_explained, cluster.scene.cameras, solve, options.triangulate, cluster.divisible
        )
        if evidence:
            scene = model.scene.without(model.scene.posed)
            decisions.append(Decision.on(image_ids, LENS_REVISED, evidence))
    conflicts = np.zeros((len(scene), len(scene)), bool)
    if options.local.unfold:
        model, conflicts, evidence = unfold(model, tracks, neighbours, solve_again, options.triangulate)
        decisions += [Decision.on(image_ids, UNFOLDED, evidence)] if evidence else []

    in_one_block = BlocksInMemory({0: model.block}, {0: np.arange(len(scene))})
    posed, splits = split_models(neighbours, options, True, in_one_block, model.scene, False)
    decisions += [replace(each, evidence=f"within a cluster, {each.evidence}") for each in splits]
    only_turned = np.zeros(len(scene), bool)
    if options.local.check_baselines and posed.posed.any() and not posed.posed.all():
        only_turned = without_baseline(sample, posed) & ~posed.posed
    if only_turned.any():
        decisions.append(Decision.on(image_ids[only_turned], NO_BASELINE, "a mere turn explains all of their matches"))
    points = confirmed(model.block.points(), model.scene)
    shared = shared_counts(scene.views_of(points.observations.image_ids), points.starts, len(scene))
    shared *= posed.models[:, None] == posed.models
    return LocalResult(posed, shared * closest_partners(shared, _MOTIONS_PER_VIEW), conflicts, only_turned, decisions)
