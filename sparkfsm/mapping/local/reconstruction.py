"""Local SfM (paper 4.2): the poses of one overlapping cluster, in frames of its own."""

from dataclasses import dataclass, replace

import numpy as np

from sparkfsm.checks.splitting import split_cluster
from sparkfsm.checks.tears import Neighbours
from sparkfsm.geometry.blocks import BlocksInMemory
from sparkfsm.geometry.decisions import LENS_REFUTED, LENS_REVISED, MOTION_IGNORED, NO_BASELINE, UNFOLDED, Decision
from sparkfsm.geometry.numerics.arrays import Flags, Ints
from sparkfsm.geometry.scene import Scene
from sparkfsm.geometry.tracks import Observations
from sparkfsm.mapping.local.baseline import without_baseline
from sparkfsm.mapping.local.borders import border_tracks
from sparkfsm.mapping.local.focal import estimate_focals
from sparkfsm.mapping.local.mapping import map_cluster
from sparkfsm.mapping.local.moving import without_moving_things
from sparkfsm.mapping.local.polishing import LocalModel
from sparkfsm.mapping.local.revision import has_suspect_cameras, revise_cameras, with_shifted_sheets
from sparkfsm.mapping.local.stretching import evidence_of_stretching
from sparkfsm.mapping.local.thinning import closest_partners, cluster_sample, confirmed, shared_counts
from sparkfsm.mapping.local.unfolding import cut_tracks, unfold
from sparkfsm.options import Options

_MOTIONS_PER_VIEW = 8  # More add time and little else.


@dataclass(frozen=True)
class Cluster:
    scene: Scene  # without poses
    neighbours: Neighbours
    assumed: bool = False  # whether its cameras are only assumed, and may be of the wrong kind
    divisible: bool = True  # whether one of its cameras may turn out to be several, which a rig's may not
    only_matched: bool = False  # whether tracks are cut to the pairs of `neighbours`, which are then the safe ones


@dataclass(frozen=True)
class LocalResult:
    scene: Scene
    shared_points: Ints  # (N, N) of the pairs whose relative motion is worth averaging; 0 for the others
    conflicts: Flags  # (N, N) the pairs that show a fold, or did in a first model
    only_turned: Flags  # (N,) views that have no pose for want of a baseline
    moving_tracks: Ints  # the ids of the tracks of things that moved
    decisions: list[Decision]


def reconstruct_cluster(tracks: Observations, cluster: Cluster, options: Options) -> LocalResult:
    """Maps the cluster, and then mends what its own evidence contradicts: the cameras, moving things, and folds."""
    scene, neighbours = cluster.scene, cluster.neighbours
    decisions: list[Decision] = []

    def log(decision: str, evidence: str | None) -> None:
        if evidence:
            decisions.append(Decision.on(scene.image_ids, decision, evidence))

    if cluster.only_matched:
        tracks = cut_tracks(tracks, scene, neighbours.matches.toarray() > 0)
    # Tracks that were cut have new ids, which would name the wrong tracks to later stages.
    ignores_moving = options.local.ignore_moving and not cluster.only_matched
    moving = border_tracks(tracks, scene) if ignores_moving else np.empty(0, np.int64)
    if len(moving):
        tracks = tracks.take(~np.isin(tracks.track_ids, moving))
        log(MOTION_IGNORED, f"{len(moving):,} tracks stay at the edge of the picture while the scene moves by")

    sample = cluster_sample(tracks, scene, options.local.keypoints)
    scene = estimate_focals(sample, scene, check_known=cluster.assumed)
    model = map_cluster(sample, neighbours, options, scene)

    if cluster.assumed and options.local.revise_cameras and not scene.cameras.fixed.any():
        model, revision, refutation = _with_fitting_cameras(model, cluster, options, has_border=len(moving) > 0)
        if revision:
            scene = model.scene.without(model.scene.posed)
        log(LENS_REVISED, revision)
        log(LENS_REFUTED, refutation)

    if ignores_moving and (still := without_moving_things(model, tracks, options.triangulate)):
        model = still.model
        moving = np.r_[moving, still.moving_tracks]
        tracks = tracks.take(~np.isin(tracks.track_ids, moving))
        log(MOTION_IGNORED, still.evidence)

    conflicts = np.zeros((len(scene), len(scene)), bool)
    if options.local.unfold:
        model, conflicts, evidence = unfold(model, tracks, scene, neighbours, options)
        log(UNFOLDED, evidence)

    repair = split_cluster(BlocksInMemory.whole(model.block, model.scene), model.scene, neighbours, options)
    decisions += [replace(each, evidence=f"within a cluster, {each.evidence}") for each in repair.decisions]

    only_turned = _left_out_for_turning(sample, repair.scene, options)
    if only_turned.any():
        evidence = "a mere turn explains all of their matches"
        decisions.append(Decision.on(scene.image_ids[only_turned], NO_BASELINE, evidence))
    return LocalResult(repair.scene, _shared_points(model, repair.scene), conflicts, only_turned, moving, decisions)


def _with_fitting_cameras(
    model: LocalModel, cluster: Cluster, options: Options, has_border: bool
) -> tuple[LocalModel, str | None, str | None]:
    """Returns the best model, the evidence if it has other cameras, and the evidence if no camera fits."""
    if has_border and cluster.divisible:
        shifted, evidence = with_shifted_sheets(model, options.triangulate)
        if evidence:
            return shifted, evidence, None
    if not has_suspect_cameras(model, cluster.neighbours, options.triangulate):
        return model, None, None
    model, evidence = revise_cameras(model, cluster.scene.cameras, cluster.neighbours, options, cluster.divisible)
    return model, evidence, evidence_of_stretching(model, options.triangulate)


def _left_out_for_turning(tracks: Observations, scene: Scene, options: Options) -> Flags:
    """(N,) flags the views that have no pose because they only turned."""
    if options.local.check_baselines and scene.posed.any() and not scene.posed.all():
        return without_baseline(tracks, scene) & ~scene.posed
    return np.zeros(len(scene), bool)


def _shared_points(model: LocalModel, scene: Scene) -> Ints:
    """(N, N) the points that each view shares with its closest partners in its own model."""
    points = confirmed(model.block.points(), model.scene)
    shared = shared_counts(scene.views_of(points.observations.image_ids), points.starts, len(scene))
    shared *= scene.models[:, None] == scene.models
    return np.asarray(shared * closest_partners(shared, _MOTIONS_PER_VIEW))
