"""COLMAP's global mapper on one cluster's tracks, in memory, on one thread and with fixed seeds, so that it repeats."""

from typing import Any

import numpy as np
import pycolmap
from scipy import sparse

from sparkfsm.checks.thresholds import MIN_MATCHES
from sparkfsm.geometry.numerics.ragged import groups, rank_in_group
from sparkfsm.geometry.scene import Scene, make_lens
from sparkfsm.geometry.tracks import Observations
from sparkfsm.mapping.local.thinning import closest_partners, shared_counts

_PARTNERS = 10  # A mapper gets so many pairs of each view. Tracks link it to the others anyway.


def map_globally(tracks: Observations, scene: Scene) -> Scene:
    """Returns the scene with the mapper's poses and lenses. It needs no first pair, and so is a second opinion."""
    free = not scene.cameras.fixed.all()
    adjustment = {
        "refine_focal_length": free and not scene.cameras.focal_known.all(),
        "refine_extra_params": free,
        "ceres": {"solver_options": {"max_num_iterations": 15, "function_tolerance": 1e-3}},
    }
    mapper = {"bundle_adjustment": adjustment, "ba_num_iterations": 2, "skip_retriangulation": True}
    options = pycolmap.GlobalPipelineOptions({"num_threads": 1, "random_seed": 0, "mapper": mapper})
    pycolmap.set_random_seed(0)
    found = pycolmap.ReconstructionManager()
    with pycolmap.Database.open(":memory:") as database:
        _fill(database, tracks, scene)
        pycolmap.GlobalPipeline(options, database, found).run()
    return _with_models(scene, found)


def _with_models(scene: Scene, found: Any) -> Scene:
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


def _fill(database: Any, tracks: Observations, scene: Scene) -> None:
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
    shared = shared_counts(views, starts, len(scene))
    counted_from_one = sparse.csc_matrix((rank_in_group(views) + 1, views, starts), (len(scene), len(starts) - 1))
    keypoints = np.ascontiguousarray(counted_from_one.toarray() - 1)  # (N, tracks) the keypoint in the view, or -1
    for a, b in np.argwhere(np.triu(closest_partners(shared, _PARTNERS) & (shared >= MIN_MATCHES))).tolist():
        matches = keypoints[[a, b]][:, (keypoints[a] >= 0) & (keypoints[b] >= 0)].T.astype(np.uint32)
        ends = cameras[scene.camera_rows[a]], pixels[a], cameras[scene.camera_rows[b]], pixels[b]
        ransac = {"max_error": scene.limits_px()[a], "random_seed": 0, "min_num_trials": 20, "max_num_trials": 200}
        options = pycolmap.TwoViewGeometryOptions({"ransac": ransac})
        database.write_two_view_geometry(a + 1, b + 1, pycolmap.estimate_two_view_geometry(*ends, matches, options))
