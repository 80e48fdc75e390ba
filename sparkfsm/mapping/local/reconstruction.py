"""Local SfM (paper 4.2): the poses of one overlapping cluster, in frames of its own."""

from dataclasses import dataclass
from functools import partial

from sparkfsm.doubts.tears import Neighbours
from sparkfsm.geometry.scene import Scene
from sparkfsm.geometry.tracks import Observations
from sparkfsm.mapping.local.colmap_mappers import map_globally, map_incrementally
from sparkfsm.mapping.local.focal import estimate_focals
from sparkfsm.mapping.local.polishing import LocalModel, polish
from sparkfsm.mapping.local.revision import revise_cameras
from sparkfsm.mapping.local.thinning import closest_partners, confirmed, shared_counts, skeleton, thin
from sparkfsm.mapping.local.unfolding import unfold
from sparkfsm.numerics.arrays import Flags, Ints
from sparkfsm.numerics.linear import Sparse
from sparkfsm.options.declarations import Options

_POLISH_OBSERVATIONS = 50_000  # in the whole cluster
_MOTIONS_PER_VIEW = 8  # more add time and little else
_GOOD_SHARE, _GOOD_FIT = 0.9, 0.6  # of the views, and of the pairs of keypoints
_ALIKE = 0.02  # of those pairs


@dataclass(frozen=True)
class Cluster:
    scene: Scene  # without poses
    matched: Sparse  # (N, N) flags the pairs with verified matches
    neighbours: Neighbours
    assumed: bool = False  # its cameras may be of the wrong kind
    divisible: bool = True  # or be several; a rig's are not


@dataclass(frozen=True)
class LocalResult:
    scene: Scene
    shared_points: Ints  # (N, N) of the pairs whose relative motion is worth averaging; 0 for the others
    conflicts: Flags  # (N, N) the pairs that show a fold, or did in a first model


def reconstruct_cluster(tracks: Observations, cluster: Cluster, options: Options) -> LocalResult:
    def plenty_of(some: Observations) -> Observations:
        return thin(some, cluster.scene, max(_POLISH_OBSERVATIONS // len(cluster.scene), 3 * options.local.keypoints))

    def solve_again(some: Observations, pairs: Flags) -> LocalModel:
        return _solve(plenty_of(some), options, scene, 2, pairs)

    plenty = plenty_of(tracks)
    scene = estimate_focals(plenty, cluster.scene, check_known=cluster.assumed)
    model = first = _solve(plenty, options, scene)
    if cluster.assumed and not scene.cameras.fixed.any():
        model = revise_cameras(
            model, cluster.scene.cameras, partial(_solve, plenty, options), options.triangulate, cluster.divisible
        )
        scene = scene if model is first else model.scene.without(model.scene.posed)
    model, conflicts = unfold(
        model, tracks, cluster.matched.toarray(), cluster.neighbours, solve_again, options.triangulate
    )
    points = confirmed(model.block.points(), model.scene)
    shared = shared_counts(scene.views_of(points.observations.image_ids), points.starts, len(scene))
    return LocalResult(model.scene, shared * closest_partners(shared, _MOTIONS_PER_VIEW), conflicts)


def _alike(model: LocalModel, other: LocalModel) -> bool:
    """In one piece, or in pieces that leave little unexplained."""
    whole = model.largest >= _GOOD_SHARE * len(model.scene) or model.sound_in_pieces
    return whole and abs(model.explained - other.explained) < _ALIKE and model.largest >= _GOOD_SHARE * other.largest


def _solve(
    tracks: Observations, options: Options, scene: Scene, attempts: int = 4, pairs: Flags | bool = True
) -> LocalModel:
    """Tries costlier means until one model explains the tracks."""
    keypoints, models = options.local.keypoints, []
    means = (
        lambda: map_incrementally(thin(skeleton(tracks, scene), scene, keypoints), scene, keypoints, pairs),
        lambda: map_globally(thin(tracks, scene, 2 * keypoints // 3), scene, pairs),
        lambda: map_incrementally(thin(tracks, scene, 3 * keypoints), scene, 3 * keypoints, pairs),
        lambda: map_globally(thin(tracks, scene, 3 * keypoints), scene, pairs),
    )
    for attempt in means[:attempts]:
        models.append(polish(tracks, attempt(), scene.cameras, options.triangulate))
        best = max(models, key=lambda model: model.explained)
        # Where two mappers place the views alike, the fault is in the tracks, and more of them would not help.
        confirmed_by_another = any(each is not best and _alike(each, best) and _alike(best, each) for each in models)
        if confirmed_by_another or (best.largest >= _GOOD_SHARE * len(scene) and best.explained >= _GOOD_FIT):
            break
    return best
