"""A large thing that moves through the picture pulls the poses along, and the still scene then fits those views badly.

The thing may fill more of a view than the scene does, so the views in which it is absent have to decide.
"""

from dataclasses import dataclass

import numpy as np

from sparkfsm.adjustment.residuals import reprojection_errors, settled_points
from sparkfsm.adjustment.statistics import measure_depths
from sparkfsm.checks.thresholds import FEWEST_VIEWS
from sparkfsm.geometry.blocks import BlocksInMemory
from sparkfsm.geometry.numerics.arrays import Flags, Floats, Ints
from sparkfsm.geometry.scene import Scene
from sparkfsm.geometry.tracks import NO_POINT, Observations, Triangulation
from sparkfsm.geometry.triangulation.rays import triangulate
from sparkfsm.geometry.triangulation.registration import best_points, triangulate_and_register
from sparkfsm.mapping.local.polishing import LocalModel, adjust_cluster
from sparkfsm.mapping.local.thinning import shared_counts
from sparkfsm.options import TriangulationOptions

_MARKEDLY = 2.0  # An error this many times another is not explained by blur or by the direction of view.
_TIGHT = 4.0  # A still point stays within this many times the mean error of the views that fit well.
_LARGEST_PULL = 0.1  # A moving thing pulls a camera by at most this share of its distance from the scene.
_ROUNDS = 15


@dataclass(frozen=True)
class StillScene:
    model: LocalModel  # without the moving tracks
    moving_tracks: Ints  # their ids
    evidence: str


def without_moving_things(model: LocalModel, tracks: Observations, options: TriangulationOptions) -> StillScene | None:
    """Registers the views that fit badly again, against the points of the others. None if that does not help.

    `tracks` are all of the cluster's, and `model` may have been made from a sample of them.
    """
    scene = model.scene
    sample = model.block.tracks
    errors_px = _mean_errors_px(model.block, scene)
    if not np.isfinite(errors_px).any():
        return None
    low_px, high_px = np.nanquantile(errors_px, [0.25, 0.9], method="higher")
    if high_px < _MARKEDLY * low_px:
        return None

    # The moving thing would outvote the still scene, so the suspect views are registered on the others' tracks alone.
    suspect = worse_half(sample, scene, errors_px)
    trusted_tracks = _seen_by_others(sample, scene, suspect)
    if not len(trusted_tracks):
        return None
    tight_px = np.full(len(scene), _TIGHT * low_px)
    again = _adjusted(sample, scene.without(suspect), scene.limits_px(), options)
    again = _registered(trusted_tracks, again, tight_px, options)
    again = _adjusted(trusted_tracks, again, tight_px, options)
    if not _is_a_small_correction(model, again):
        return None

    worst = errors_px >= high_px
    before_px = _median_error_px(trusted_tracks, scene, worst, options)
    after_px = _median_error_px(trusted_tracks, again, worst, options)
    if not before_px > _MARKEDLY * after_px:  # Either may be NaN.
        return None

    moving = _broken_tracks(triangulate(tracks, again, tight_px, options.min_angle_deg), again)
    sample = sample.take(~np.isin(sample.track_ids, moving))
    again = _adjusted(sample, again, tight_px, options)
    still = triangulate(sample, again, tight_px, options.min_angle_deg)
    evidence = f"without {len(moving):,} tracks, the other images' points fit to {after_px:.2f} px, not {before_px:.2f}"
    return StillScene(LocalModel(again, still), moving, evidence)


def _errors_px(block: Triangulation, scene: Scene) -> Floats:
    """(O,) each observation's error, or the limit if it is not of its track's best point. NaN if there is none."""
    points = block.points()
    best = best_points(block)
    errors_px = np.where(best == NO_POINT, np.nan, scene.limits_px()[scene.views_of(block.tracks.image_ids)])
    if len(points):
        # A point that is settled robustly leaves its error in the views that cause it.
        points = settled_points(points, scene, float(np.median(reprojection_errors(points, scene))))
        rows = np.flatnonzero(block.point_rows != NO_POINT)
        rows = rows[np.argsort(block.point_rows[rows], kind="stable")]
        own_px = np.minimum(reprojection_errors(points, scene), errors_px[rows])
        errors_px[rows] = np.where(block.point_rows[rows] == best[rows], own_px, errors_px[rows])
    return errors_px


def _mean_errors_px(block: Triangulation, scene: Scene) -> Floats:
    """(N,) each view's mean error. It is NaN for a view that has no pose, or sees no point."""
    views = scene.views_of(block.tracks.image_ids)
    errors_px = _errors_px(block, scene)
    known = np.isfinite(errors_px) & scene.posed[views]
    counts = np.bincount(views[known], minlength=len(scene))
    sums = np.bincount(views[known], errors_px[known], len(scene))
    return np.asarray(sums / np.where(counts > 0, counts, np.nan))


def worse_half(tracks: Observations, scene: Scene, errors_px: Floats) -> Flags:
    """(N,) flags the views whose partners fit worst. A view that the thing fills fits well itself, by following it."""
    is_known = np.isfinite(errors_px)
    shared = shared_counts(scene.views_of(tracks.image_ids), tracks.track_starts(), len(scene))[:, is_known]
    around_px = shared @ errors_px[is_known] / shared.sum(1).clip(1)
    return np.asarray(is_known & (around_px > np.median(around_px[is_known])))


def _adjusted(tracks: Observations, scene: Scene, limits_px: Floats, options: TriangulationOptions) -> Scene:
    block = triangulate(tracks, scene, limits_px, options.min_angle_deg)
    return adjust_cluster(block, scene, scene.cameras, _ROUNDS).scene if len(block.xyz) else scene


def _registered(tracks: Observations, scene: Scene, limits_px: Floats, options: TriangulationOptions) -> Scene:
    bare = BlocksInMemory.whole(Triangulation.without_points(tracks), scene)
    return triangulate_and_register(bare, scene, limits_px, options)[1]


def _is_a_small_correction(model: LocalModel, again: Scene) -> bool:
    """A view that jumps has followed a look-alike or a part of the frame, and not the still scene."""
    scene = model.scene
    depths = measure_depths(BlocksInMemory.whole(model.block.points(), scene), scene)
    is_near = np.linalg.norm(again.centers - scene.centers, axis=1) <= _LARGEST_PULL * depths
    return bool((is_near & (again.models == scene.models))[scene.posed].all())


def _seen_by_others(tracks: Observations, scene: Scene, suspect: Flags) -> Observations:
    """Returns the tracks that are seen by enough views that are not suspect."""
    starts = tracks.track_starts()
    is_trusted = ~suspect[scene.views_of(tracks.image_ids)]
    trusted_views = np.add.reduceat(is_trusted.astype(int), starts[:-1])
    return tracks.take(np.repeat(trusted_views >= FEWEST_VIEWS, np.diff(starts)))


def _median_error_px(tracks: Observations, scene: Scene, views: Flags, options: TriangulationOptions) -> float:
    errors_px = _errors_px(triangulate(tracks, scene, scene.limits_px(), options.min_angle_deg), scene)
    errors_px = errors_px[views[scene.views_of(tracks.image_ids)] & np.isfinite(errors_px)]
    return float(np.median(errors_px)) if len(errors_px) else np.nan


def _broken_tracks(block: Triangulation, scene: Scene) -> Ints:
    """Returns the ids of the tracks that have two posed views or more, and whose views do not all see one point."""
    posed = scene.posed[scene.views_of(block.tracks.image_ids)]
    tracks = block.tracks.take(posed)
    starts = tracks.track_starts()
    lowest_points = np.minimum.reduceat(block.point_rows[posed], starts[:-1])
    highest_points = np.maximum.reduceat(block.point_rows[posed], starts[:-1])
    is_one_point = (lowest_points == highest_points) & (lowest_points != NO_POINT)
    return np.asarray(tracks.track_ids[starts[:-1]][(np.diff(starts) > 1) & ~is_one_point])
