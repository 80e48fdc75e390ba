"""COLMAP's mappers on one cluster's tracks, in memory, on one thread and with fixed seeds, so that they repeat."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import pycolmap
from scipy import sparse

from sparkfsm.checks.thresholds import MIN_MATCHES
from sparkfsm.geometry.numerics.arrays import Flags
from sparkfsm.geometry.numerics.ragged import groups, rank_in_group
from sparkfsm.geometry.projection import FX
from sparkfsm.geometry.scene import Cameras, Scene, make_lens
from sparkfsm.geometry.tracks import Observations
from sparkfsm.mapping.local.thinning import closest_partners, shared_counts

_PARTNERS = 10  # A mapper gets so many pairs of each view. Tracks link it to the others anyway.
_START_ANGLE_DEG = 8.0  # A model is started from a pair whose rays meet at this angle, if there is one.
_START_PROBES = 24  # So many pairs are enough to show what angles a cluster has.


def map_incrementally(tracks: Observations, scene: Scene, keypoints: int, pairs: Flags | bool = True) -> Scene:
    """Runs the incremental mapper on the `pairs` (N, N). It adjusts sparingly, as its model is polished afterwards."""
    free = not scene.cameras.fixed.all()
    limit_px = float(np.median(scene.limits_px()))
    options = pycolmap.IncrementalPipelineOptions(
        {
            "num_threads": 1,
            "random_seed": 0,
            "extract_colors": False,
            "min_model_size": min(3, len(scene)),
            "max_model_overlap": 5,
            "init_num_trials": 30,
            "structure_less_registration_fallback": False,
            "ba_refine_focal_length": free and not scene.cameras.focal_known.all(),
            "ba_refine_extra_params": free,
            **_lens_limits(scene.cameras),
            "ba_global_frames_ratio": 1.8,
            "ba_global_points_ratio": 1.8,
            "ba_global_max_refinements": 1,
            "ba_local_max_refinements": 1,
            "ba_global_max_num_iterations": 12,
            "ba_local_max_num_iterations": 3,
            "ba_global_function_tolerance": 1e-4,
            "ba_local_function_tolerance": 1e-3,
            "mapper": {
                "init_min_num_inliers": min(100, keypoints // 3),
                "init_min_tri_angle": _START_ANGLE_DEG,
                "init_max_forward_motion": 1.0,
                "abs_pose_min_num_inliers": 20,
                "abs_pose_refine_focal_length": free,
                "abs_pose_refine_extra_params": free,
                "ba_local_num_images": 4,
                "init_max_error": limit_px,
                "abs_pose_max_error": 3 * limit_px,
                "filter_max_reproj_error": limit_px,
            },
            "triangulation": {
                "ignore_two_view_tracks": False,
                "merge_max_reproj_error": limit_px,
                "complete_max_reproj_error": limit_px,
            },
        }
    )
    with _database(tracks, scene, pairs, verify=False) as database:
        _relax_start(options.mapper, database, scene)
        return _run(pycolmap.IncrementalPipeline, options, database, scene)


def _relax_start(mapper: Any, database: Any, scene: Scene) -> None:
    """Asks of the first pair no wider an angle than a sample of pairs has.

    A camera that moves forward has only narrow ones. COLMAP would come to the same limits by halving them, but would
    first estimate every pair's geometry four times in vain.
    """
    least_matches = mapper.init_min_num_inliers // 2
    widest_deg = 0.0
    pair_ids, counts = map(np.array, database.read_two_view_geometry_num_inliers())
    # The pairs that share least are the widest.
    candidates = pair_ids[np.argsort(counts, kind="stable")][np.sort(counts) >= least_matches]
    for pair_id in candidates[:: len(candidates) // _START_PROBES + 1].tolist():
        widest_deg = max(widest_deg, _angle_deg(database, scene, *pycolmap.pair_id_to_image_pair(pair_id)))
        if widest_deg >= _START_ANGLE_DEG:
            return
    if reached := [angle for angle in (_START_ANGLE_DEG / 2, _START_ANGLE_DEG / 4) if angle <= widest_deg]:
        mapper.init_min_tri_angle = reached[0]
        mapper.init_min_num_inliers = least_matches


def _angle_deg(database: Any, scene: Scene, first_id: int, second_id: int) -> float:
    """The median angle at which the rays of two images meet."""
    first, second = (
        (database.read_camera(scene.camera_rows[image_id - 1] + 1), database.read_keypoints(image_id)[:, :2])
        for image_id in (first_id, second_id)
    )
    matches = database.read_two_view_geometry(first_id, second_id).inlier_matches
    options = _verification(scene.limits_px()[first_id - 1])
    options.compute_relative_pose = True
    return float(
        np.degrees(pycolmap.estimate_calibrated_two_view_geometry(*first, *second, matches, options).tri_angle)
    )


def _lens_limits(cameras: Cameras) -> dict[str, float]:
    """COLMAP drops the images of a lens outside its limits, so they are widened around the given lenses."""
    ratios = cameras.lenses[:, FX] / cameras.sizes.max(1)
    terms = (cameras[row].params[cameras[row].model.focals + 2 :] for row in range(len(cameras)))
    return {
        "min_focal_length_ratio": min(0.1, ratios.min() / 2),
        "max_focal_length_ratio": max(10.0, ratios.max() * 2),
        # A lens that sees a narrow angle needs large terms for a small distortion.
        "max_extra_param": max(1.0, (ratios.max() / 2) ** 2, *(2 * abs(term) for each in terms for term in each)),
    }


def map_globally(tracks: Observations, scene: Scene, pairs: Flags | bool = True) -> Scene:
    """Runs the global mapper. It needs no good first pair, and so succeeds where the incremental one cannot start."""
    free = not scene.cameras.fixed.all()
    adjustment = {
        "refine_focal_length": free and not scene.cameras.focal_known.all(),
        "refine_extra_params": free,
        "ceres": {"solver_options": {"max_num_iterations": 15, "function_tolerance": 1e-3}},
    }
    mapper = {"bundle_adjustment": adjustment, "ba_num_iterations": 2, "skip_retriangulation": True}
    options = pycolmap.GlobalPipelineOptions({"num_threads": 1, "random_seed": 0, "mapper": mapper})
    with _database(tracks, scene, pairs, verify=True) as database:
        return _run(pycolmap.GlobalPipeline, options, database, scene)


@contextmanager
def _database(tracks: Observations, scene: Scene, pairs: Flags | bool, verify: bool) -> Iterator[Any]:
    with pycolmap.Database.open(":memory:") as database:
        _fill(database, tracks, scene, pairs, verify)
        yield database


def _run(pipeline: Any, options: Any, database: Any, scene: Scene) -> Scene:
    """Runs one of COLMAP's pipelines, and returns the scene with the poses and lenses of its models."""
    pycolmap.set_random_seed(0)
    found = pycolmap.ReconstructionManager()
    pipeline(options, database, found).run()
    # Smallest first, so that the largest model has the last word on a view or a camera.
    models = sorted((found.get(index) for index in range(found.size())), key=lambda model: model.num_reg_images())
    lenses = scene.cameras.lenses.copy()
    for number, model in enumerate(models):
        images = [model.images[image_id] for image_id in model.reg_image_ids()]
        if images:
            views = np.array([image.image_id - 1 for image in images])
            rotations = np.array([image.cam_from_world().rotation.matrix() for image in images])
            centers = np.array([image.projection_center() for image in images])
            scene = scene.with_poses(views, number, rotations, centers)
            for row in np.unique(scene.camera_rows[views]):
                lenses[row] = make_lens(scene.cameras[row].model, model.cameras[row + 1].params)
    return scene.with_lenses(lenses).largest_first()


def _fill(database: Any, tracks: Observations, scene: Scene, pairs: Flags | bool, verify: bool) -> None:
    """Writes the cameras, the images, and each pair's common tracks as its matches. An id is a row plus one."""
    cameras = [scene.cameras[row].to_colmap() for row in range(len(scene.cameras))]
    for camera, images in zip(cameras, np.bincount(scene.camera_rows), strict=True):
        # A guess that several views have voted on serves as well as EXIF.
        camera.has_prior_focal_length |= bool(images > 1)
        camera.camera_id = database.write_camera(camera)
        rig = pycolmap.Rig()
        rig.add_ref_sensor(camera.sensor_id)
        database.write_rig(rig)
    for view, row in enumerate(scene.camera_rows.tolist()):
        image = pycolmap.Image(name=str(view), camera_id=row + 1)
        image.image_id = database.write_image(image)
        frame = pycolmap.Frame()
        frame.rig_id = row + 1
        frame.add_data_id(image.data_id)
        database.write_frame(frame)

    views, starts = scene.views_of(tracks.image_ids), tracks.track_starts()
    pixels = {view: tracks.pixels[rows] for view, rows in groups(views)}
    for view, xy in pixels.items():
        database.write_keypoints(view + 1, xy)
    shared = shared_counts(views, starts, len(scene)) * pairs
    counted_from_one = sparse.csc_matrix((rank_in_group(views) + 1, views, starts), (len(scene), len(starts) - 1))
    keypoints = np.ascontiguousarray(counted_from_one.toarray() - 1)  # (N, tracks) the keypoint in the view, or -1
    for a, b in np.argwhere(np.triu(closest_partners(shared, _PARTNERS) & (shared >= MIN_MATCHES))).tolist():
        matches = keypoints[[a, b]][:, (keypoints[a] >= 0) & (keypoints[b] >= 0)].T.astype(np.uint32)
        if verify:
            ends = cameras[scene.camera_rows[a]], pixels[a], cameras[scene.camera_rows[b]], pixels[b]
            geometry = pycolmap.estimate_two_view_geometry(*ends, matches, _verification(scene.limits_px()[a]))
        else:
            geometry = _taken_as_verified(matches)
        database.write_two_view_geometry(a + 1, b + 1, geometry)


def _verification(limit_px: float) -> Any:
    ransac = {"max_error": limit_px, "random_seed": 0, "min_num_trials": 20, "max_num_trials": 200}
    return pycolmap.TwoViewGeometryOptions({"ransac": ransac})


def _taken_as_verified(matches: Any) -> Any:
    geometry = pycolmap.TwoViewGeometry()
    geometry.config, geometry.inlier_matches = pycolmap.TwoViewGeometryConfiguration.CALIBRATED, matches
    return geometry
