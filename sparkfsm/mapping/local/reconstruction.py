"""Local SfM (paper 4.2): the poses of one overlapping cluster, in frames of its own."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from sparkfsm.doubts.splitting import split_cluster
from sparkfsm.doubts.tears import Neighbours
from sparkfsm.geometry.blocks import BlocksInMemory
from sparkfsm.geometry.decisions import LENS_REFUTED, LENS_REVISED, MOTION_IGNORED, NO_BASELINE, UNFOLDED, Decision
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
from sparkfsm.mapping.local.thinning import closest_partners, confirmed, shared_counts, thin
from sparkfsm.mapping.local.unfolding import cut_tracks, unfold
from sparkfsm.numerics.arrays import Flags, Ints
from sparkfsm.options.declarations import Options

_POLISH_OBSERVATIONS = 50_000  # A whole cluster is adjusted on about so many.
_MOTIONS_PER_VIEW = 8  # More add time and little else.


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
    moving_tracks: Ints  # the ids of the tracks of things that moved
    decisions: list[Decision]


def reconstruct_cluster(tracks: Observations, cluster: Cluster, options: Options) -> LocalResult:
    """Maps the cluster, and then mends what its own evidence contradicts: the cameras, moving things, and folds."""
    scene, decisions = cluster.scene, list[Decision]()

    def decide(decision: str, evidence: str | None) -> None:
        decisions.extend([Decision.on(scene.image_ids, decision, evidence)] if evidence else [])

    def thinned(some: Observations) -> Observations:
        return thin(some, scene, max(_POLISH_OBSERVATIONS // len(scene), 3 * options.local.keypoints))

    def solve_again(some: Observations, pairs: Flags) -> LocalModel:
        return map_cluster(thinned(some), cluster.neighbours, options, scene, pairs)

    if cluster.only_matched:
        tracks = cut_tracks(tracks, scene, cluster.neighbours.matches.toarray() > 0)
    ignores = options.local.ignore_moving and not cluster.only_matched
    moving = border_tracks(tracks, scene) if ignores else np.empty(0, np.int64)
    if len(moving):
        tracks = tracks.take(~np.isin(tracks.track_ids, moving))
        decide(MOTION_IGNORED, f"{len(moving):,} tracks stay at the edge of the picture while the scene moves by")
    sample = thinned(tracks)
    scene = estimate_focals(sample, scene, check_known=cluster.assumed)
    model = map_cluster(sample, cluster.neighbours, options, scene)
    if cluster.assumed and options.local.revise_cameras and not scene.cameras.fixed.any():
        model, revised, refuted = _with_fitting_cameras(model, cluster, options, has_border=len(moving) > 0)
        scene = model.scene.without(model.scene.posed) if revised else scene
        decide(LENS_REVISED, revised)
        decide(LENS_REFUTED, refuted)
    if ignores and (still := without_moving_things(model, tracks, options.triangulate)):
        model, moving = still.model, np.r_[moving, still.moving_tracks]
        tracks = tracks.take(~np.isin(tracks.track_ids, moving))
        decide(MOTION_IGNORED, still.evidence)
    conflicts = np.zeros((len(scene), len(scene)), bool)
    if options.local.unfold:
        model, conflicts, evidence = unfold(model, tracks, cluster.neighbours, solve_again, options.triangulate)
        decide(UNFOLDED, evidence)
    posed, only_turned, last = _checked(model, sample, cluster.neighbours, options)
    return LocalResult(posed, _shared_points(model, posed), conflicts, only_turned, moving, decisions + last)


def _with_fitting_cameras(
    model: LocalModel, cluster: Cluster, options: Options, has_border: bool
) -> tuple[LocalModel, str | None, str | None]:
    """Returns the best model, the evidence if it has other cameras, and the evidence if no camera fits."""
    rules = options.triangulate
    if has_border and cluster.divisible and (shifted := with_shifted_sheets(model, rules))[1]:
        return *shifted, None
    is_suspect = partial(has_suspect_cameras, neighbours=cluster.neighbours, options=rules)
    if not is_suspect(model):
        return model, None, None
    solve = partial(map_cluster, model.block.tracks, cluster.neighbours, options, persist=False)
    model, evidence = revise_cameras(model, cluster.scene.cameras, solve, is_suspect, rules, cluster.divisible)
    return model, evidence, evidence_of_stretching(model, rules)


def _checked(
    model: LocalModel, tracks: Observations, neighbours: Neighbours, options: Options
) -> tuple[Scene, Flags, list[Decision]]:
    """Splits the model where it is torn, and flags the views that have no pose because they only turned."""
    in_one_block = BlocksInMemory.whole(model.block, model.scene)
    repair = split_cluster(in_one_block, model.scene, neighbours, options)
    scene = repair.scene
    decisions = [replace(each, evidence=f"within a cluster, {each.evidence}") for each in repair.decisions]
    only_turned = np.zeros(len(scene), bool)
    if options.local.check_baselines and scene.posed.any() and not scene.posed.all():
        only_turned = without_baseline(tracks, scene) & ~scene.posed
    if only_turned.any():
        evidence = "a mere turn explains all of their matches"
        decisions.append(Decision.on(scene.image_ids[only_turned], NO_BASELINE, evidence))
    return scene, only_turned, decisions


def _shared_points(model: LocalModel, scene: Scene) -> Ints:
    """(N, N) the points that each view shares with its closest partners in its own model."""
    points = confirmed(model.block.points(), model.scene)
    shared = shared_counts(scene.views_of(points.observations.image_ids), points.starts, len(scene))
    shared *= scene.models[:, None] == scene.models
    return np.asarray(shared * closest_partners(shared, _MOTIONS_PER_VIEW))
