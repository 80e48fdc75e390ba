"""The adjustment beside Ceres (through pycolmap), on the same problem and the same cost: plain squared errors."""

import bz2
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pycolmap
from scipy.spatial.transform import Rotation

from benchmarks.accuracy import Rows
from benchmarks.harness import Bench, print_table
from benchmarks.scenes import in_blocks
from sparkfsm.adjustment.choice import choose_solver
from sparkfsm.adjustment.gauss_newton import adjust_by_gauss_newton
from sparkfsm.adjustment.priors import Priors
from sparkfsm.adjustment.residuals import BEHIND_PX, reprojection_errors
from sparkfsm.adjustment.rounds import Goal
from sparkfsm.formats import colmap_model as files
from sparkfsm.formats.colmap_rigs import colmap_poses
from sparkfsm.geometry.cameras import CAMERA_MODEL_BY_NAME
from sparkfsm.geometry.numerics.ragged import groups, rank_in_group
from sparkfsm.geometry.scene import Cameras, Scene, make_lens
from sparkfsm.geometry.tracks import Observations, Points
from sparkfsm.options import AdjustOptions
from sparkfsm.spark.blocks import BlocksOnSpark
from sparkfsm.spark.session import Engine
from sparkfsm.spark.spread import MESSAGES, map_items, message
from sparkfsm.store.scenes import read_scene, triangulation_from
from sparkfsm.store.schemas import INITIAL_POINTS, INITIAL_POSES
from sparkfsm.store.workspace import Workspace

_SQUARED = 1e6  # a scale at which Cauchy's loss is the square


def bal(bench: Bench) -> None:
    """The problems of Bundle Adjustment in the Large in DATA/bal, in 4 blocks, by each solver."""

    def rows() -> Rows:
        for path in sorted((bench.data / "bal").glob("*.bz2")):
            scene, points = _read_bal(path)
            blocks, reached = in_blocks(points, scene, 4), _ceres(_reconstruction(scene, [points]))[0]
            for options in AdjustOptions(solver="admm"), AdjustOptions(solver="gauss-newton"):
                solver = choose_solver(blocks, scene, options)
                costs = solver.adjust(blocks, scene, Goal(Priors(), _SQUARED, 30, 0.1)).costs
                yield (
                    path.name.split(".")[0],
                    solver.name,
                    len(costs),
                    costs[-1],
                    reached,
                    100 * (costs[-1] / reached - 1),
                )

    print_table("BAL", "Problem|Solver|Rounds|Σ squared px|Ceres|% above", rows())


def adjustment(bench: Bench) -> None:
    """One adjustment of the flight's triangulated points, on Spark and in Ceres."""
    path = bench.ours("aerial1000", label="adjustment")["workspace"]
    workspace = Workspace(str(path), Engine())
    scene, rows = read_scene(workspace, INITIAL_POSES), workspace.collect(INITIAL_POINTS)
    parts = [triangulation_from(rows.slice(row, 1)).points() for row in range(len(rows))]
    parts = [part.keeping(reprojection_errors(part, scene) < 4) for part in parts]
    # In a run, Spark and its workers are up long before this stage. Sending the blocks is timed.
    cores = workspace.engine.context.defaultParallelism
    map_items(workspace.engine.context, [0] * cores, lambda key: [message(key, None)], MESSAGES).collect()
    started = time.monotonic()
    items = workspace.engine.context.parallelize(parts, len(parts))
    views = {number: scene.views_of(np.unique(part.observations.image_ids)) for number, part in enumerate(parts)}
    blocks = BlocksOnSpark(items, views).keep()
    costs = adjust_by_gauss_newton(blocks, scene, Goal(Priors(), _SQUARED, 30, 1.0)).costs
    ours_s = time.monotonic() - started
    workspace.engine.stop()
    # Ceres stops as soon as it matches our cost, so that it is not charged for polishing.
    model = _reconstruction(scene, parts)
    for steps in 1, 2, 3, 4, 6, 8, 11, 15, 20, 30, 50, 100:  # noqa: B007
        if (found := _ceres(pycolmap.Reconstruction(model), steps))[0] <= costs[-1] * (1 + 1e-5):
            break
    table = [("sparkfsm", len(costs), costs[-1], ours_s, found[1] / ours_s), ("Ceres", steps, *found, 1.0)]
    print_table("Adjustment of 1,000 images", "Solver|Rounds or steps|Σ squared px|Seconds|Times faster", table)


def _read_bal(path: Path) -> tuple[Scene, Points]:
    """BAL's cameras look down −z with y up. Observations that start behind their camera are dropped on both sides."""
    numbers = np.array(bz2.decompress(path.read_bytes()).split(), float)
    views, _, count = numbers[:3].astype(int)
    seen, cameras, xyz = np.split(numbers[3:], [4 * count, 4 * count + 9 * views])
    seen, cameras, flip = seen.reshape(-1, 4), cameras.reshape(-1, 9), np.diag([1.0, -1.0, -1.0])
    rotations = Rotation.from_rotvec(cameras[:, :3])
    lenses = np.array([make_lens(CAMERA_MODEL_BY_NAME["RADIAL"], [f, 0, 0, k1, k2]) for f, k1, k2 in cameras[:, 6:]])
    ids, free = np.arange(1, views + 1, dtype=np.int32), np.zeros(views, bool)
    scene = Scene.without_poses(ids, ids - 1, Cameras(ids, np.full((views, 2), 2000), lenses, free, free, free, free))
    scene = scene.with_poses(ids - 1, 0, flip @ rotations.as_matrix(), -rotations.inv().apply(cameras[:, 3:6]))
    image_ids, pixels = seen[:, 0].astype(np.int32) + 1, (seen[:, 2:] * [1, -1]).astype(np.float32)
    tracks = Observations.by_track(
        [Observations(seen[:, 1].astype(np.int64), image_ids, image_ids, pixels, np.zeros((count, 3), np.uint8))]
    )
    points = Points(xyz.reshape(-1, 3), tracks.track_starts(), tracks)
    return scene, points.keeping(reprojection_errors(points, scene) != BEHIND_PX)


def _ceres(model: Any, max_steps: int = 100) -> tuple[float, float]:
    """The cost that it reaches, and its seconds."""
    config = pycolmap.BundleAdjustmentConfig()
    for image_id in model.reg_image_ids():
        config.add_image(image_id)
    config.fix_gauge(pycolmap.BundleAdjustmentGauge.TWO_CAMS_FROM_WORLD)
    options = pycolmap.BundleAdjustmentOptions({"print_summary": False})
    options.ceres.solver_options.max_num_iterations = max_steps
    started = time.monotonic()
    summary = pycolmap.create_default_ceres_bundle_adjuster(options, config, model).solve()
    return 2 * summary.ceres_summary.final_cost, time.monotonic() - started


def _reconstruction(scene: Scene, parts: list[Points]) -> Any:
    def joined(take: Callable[[Points], Any]) -> Any:
        return np.concatenate([take(part) for part in parts])

    xyz, lengths = joined(lambda part: part.xyz), joined(lambda part: part.lengths)
    image_ids, pixels = joined(lambda part: part.observations.image_ids), joined(lambda part: part.observations.pixels)
    ids, poses = np.arange(1, len(xyz) + 1), colmap_poses(scene.rotations, scene.centers)
    point_ids, images = np.repeat(ids, lengths), []
    for image_id, rows in groups(image_ids):
        view = int(np.searchsorted(scene.image_ids, image_id))
        camera_id = scene.cameras.ids[scene.camera_rows[view]]
        images.append(
            files.image_record(image_id, poses[view], camera_id, str(image_id), pixels[rows], point_ids[rows])
        )
    points = files.point_records(ids, xyz, 0 * xyz, 0 * ids, lengths, np.c_[image_ids, rank_in_group(image_ids)])
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, files.CAMERAS).write_bytes(
            files.count_header(len(scene.cameras)) + files.camera_records(scene.cameras)
        )
        Path(folder, files.IMAGES).write_bytes(files.count_header(len(images)) + b"".join(images))
        Path(folder, files.POINTS).write_bytes(files.count_header(len(xyz)) + points)
        return pycolmap.Reconstruction(folder)
