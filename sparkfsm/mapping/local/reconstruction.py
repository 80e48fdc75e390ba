"""Local SfM (paper 4.2): the poses of one overlapping cluster, in frames of its own."""

from dataclasses import dataclass, replace

import numpy as np

from sparkfsm.checks.conflicts import conflicts_in
from sparkfsm.checks.judge import cut_model
from sparkfsm.checks.neighbours import Neighbours
from sparkfsm.geometry.blocks import BlocksInMemory
from sparkfsm.geometry.decisions import LENS_REFUTED, LENS_REVISED, MODEL_SPLIT, MOTION_IGNORED, NO_BASELINE, Decision
from sparkfsm.geometry.numerics.arrays import Flags, Ints
from sparkfsm.geometry.numerics.linear import Sparse
from sparkfsm.geometry.scene import Scene
from sparkfsm.geometry.tracks import Observations, Triangulation
from sparkfsm.geometry.trust import nearness_in_order
from sparkfsm.mapping.local.baseline import without_baseline
from sparkfsm.mapping.local.borders import border_tracks
from sparkfsm.mapping.local.focal import estimate_focals
from sparkfsm.mapping.local.mapping import map_cluster
from sparkfsm.mapping.local.moving import without_moving_things
from sparkfsm.mapping.local.polishing import LocalModel
from sparkfsm.mapping.local.revision import Workbench, revise_cameras
from sparkfsm.mapping.local.thinning import closest_partners, cluster_sample, confirmed, shared_counts
from sparkfsm.options import Options

_MOTIONS_PER_VIEW = 8  # More add time and little else.


@dataclass(frozen=True)
class Cluster:
    scene: Scene  # without poses
    matches: Sparse  # (N, N) the number of each pair's verified matches
    assumed: bool = False  # whether its cameras are only assumed, and may be of the wrong kind
    divisible: bool = True  # whether one of its cameras may turn out to be several, which a rig's may not


@dataclass(frozen=True)
class LocalResult:
    scene: Scene
    shared_points: Ints  # (N, N) of the pairs whose relative motion is worth averaging; 0 for the others
    conflicts: Flags  # (N, N) the pairs that show a fold
    only_turned: Flags  # (N,) views that have no pose for want of a baseline
    moving_tracks: Ints  # the ids of the tracks of things that moved
    decisions: list[Decision]


def reconstruct_cluster(tracks: Observations, cluster: Cluster, options: Options) -> LocalResult:
    """Maps the cluster, and then mends what its own evidence contradicts: the cameras, and moving things."""
    scene = cluster.scene if options.local.unfold else replace(cluster.scene, ranks=None)
    decisions: list[Decision] = []

    def log(decision: str, evidence: str | None) -> None:
        if evidence:
            decisions.append(Decision.on(scene.image_ids, decision, evidence))

    ignores_moving = options.local.ignore_moving
    moving = border_tracks(tracks, scene) if ignores_moving else np.empty(0, np.int64)
    if len(moving):
        tracks = tracks.take(~np.isin(tracks.track_ids, moving))
        log(MOTION_IGNORED, f"{len(moving):,} tracks stay at the edge of the picture while the scene moves by")

    neighbours = Neighbours.of(
        cluster.matches, BlocksInMemory.whole(Triangulation.without_points(tracks), scene), scene
    )
    sample = cluster_sample(tracks, scene, options.local.keypoints, options.clusters.seed)
    scene = estimate_focals(sample, scene, check_known=cluster.assumed)
    model = map_cluster(sample, neighbours, options, scene)

    if cluster.assumed and options.local.revise_cameras and not scene.cameras.fixed.any():
        bench = Workbench(sample, neighbours, options, cluster.scene.cameras, cluster.divisible, len(moving) > 0)
        revision = revise_cameras(model, bench)
        model = revision.model
        log(LENS_REVISED, revision.evidence)
        log(LENS_REFUTED, revision.refutation)

    if ignores_moving and (still := without_moving_things(model, tracks, options.triangulate)):
        model = still.model
        moving = np.r_[moving, still.moving_tracks]
        log(MOTION_IGNORED, still.evidence)

    scene = model.scene
    conflicts = conflicts_in(model.block.points(), scene, neighbours.pairs)
    # Other clusters give the scale, and outvote the motions of the views beside a tear.
    blocks = BlocksInMemory.whole(model.block, scene)
    if options.adjust.split and (cut := cut_model(blocks, scene, neighbours, options.triangulate.min_angle_deg, True)):
        scene = cut.parts
        decisions.append(Decision.on(scene.image_ids[cut.parted], MODEL_SPLIT, f"within a cluster, {cut.evidence}"))

    only_turned = _left_out_for_turning(sample, scene, options)
    scene = scene.without(only_turned)
    if only_turned.any():
        evidence = "a mere turn explains all of their matches"
        decisions.append(Decision.on(scene.image_ids[only_turned], NO_BASELINE, evidence))
    return LocalResult(scene, _shared_points(model, scene), conflicts, only_turned, moving, decisions)


def _left_out_for_turning(tracks: Observations, scene: Scene, options: Options) -> Flags:
    """(N,) flags the views that have no pose because they only turned."""
    if options.local.check_baselines and scene.posed.any() and scene.models.any():
        return without_baseline(tracks, scene)
    return np.zeros(len(scene), bool)


def _shared_points(model: LocalModel, scene: Scene) -> Ints:
    """(N, N) the points that each view shares with its closest partners in its own model."""
    points = confirmed(model.block.points(), model.scene)
    shared = shared_counts(scene.views_of(points.observations.image_ids), points.starts, len(scene))
    shared *= (scene.models[:, None] == scene.models) & scene.posed
    views = np.arange(len(scene))
    along_path = closest_partners(
        shared * nearness_in_order(scene.ranks, views[:, None], views), _MOTIONS_PER_VIEW // 2
    )
    return np.asarray(shared * (closest_partners(shared, _MOTIONS_PER_VIEW) | along_path))
