"""Converts between table rows and the algorithms' arrays: scenes, cameras, the cluster tree and blocks of points.

An image's camera comes from up to three tables, each of which overrides the one before: `cameras` has what its header
or the database says, `known_cameras` what came with known poses, and `revised_cameras` what the stage `local` found to
fit better. `bare_scene`, `given_scene` and `calibrated_scene` read the first one, two and three of them.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyspark import RDD
from scipy.spatial.transform import Rotation

from sparkfsm.geometry.blocks import Blocks, BlocksInMemory
from sparkfsm.geometry.cameras import CAMERA_MODEL_BY_NAME, CAMERA_MODELS, FROM_USER, Camera
from sparkfsm.geometry.numerics.arrays import Floats, Ints, Lenses, Positions, Rotations
from sparkfsm.geometry.projection import CAMERA_MODEL, CX, OPENCV
from sparkfsm.geometry.readout import READOUT_SIZE, TRAVEL, TURNS, TURNS_FOCAL, USUAL_DEPTH, is_modelled
from sparkfsm.geometry.scene import Cameras, Scene, make_lens
from sparkfsm.geometry.tracks import Observations, Triangulation
from sparkfsm.mapping.clusters.division import NO_NODE, ClusterTree
from sparkfsm.records import Ingested
from sparkfsm.spark.arrow import Rows, column, columns, unpack_all
from sparkfsm.spark.blocks import BlocksOnSpark
from sparkfsm.spark.joins import rows_by_id
from sparkfsm.store.schemas import (
    CAMERAS,
    CLUSTER_TREE,
    CLUSTERS,
    IMAGES,
    INTRINSICS,
    KNOWN_CAMERAS,
    KNOWN_POSES,
    POSES,
    REVISED_CAMERAS,
    Table,
)
from sparkfsm.store.workspace import Workspace

_QUATERNION = "qw", "qx", "qy", "qz"
_CENTER = "center_x", "center_y", "center_z"
_READOUT_COLUMNS: dict[str, slice | int] = {
    "readout_turns_rad": TURNS,
    "readout_focal_px": TURNS_FOCAL,
    "readout_travel": TRAVEL,
    "readout_depth": USUAL_DEPTH,
}
_SMALL_BLOCK = 200_000  # This many observations are a few megabytes, which the driver may hold.


def used_images(workspace: Workspace) -> Rows:
    """Returns the images that take part, by ascending id. Row v is view v of every scene but the final one."""
    return workspace.collect(IMAGES).filter(pc.field("reason").is_null()).sort_by("image_id")


def gps_places(workspace: Workspace) -> Floats:
    """Returns the longitude, latitude and altitude (N, 3) of the used images, with NaN where unknown."""
    places = columns(used_images(workspace), "longitude_deg", "latitude_deg", "altitude_m")
    # Receivers without a height write 0.
    places[places[:, 2] == 0, 2] = np.nan
    return places if workspace.options.geo.use_gps else np.full_like(places, np.nan)


def cameras_from(rows: Rows) -> Cameras:
    """The cameras in rows of the table `cameras` or `intrinsics`."""
    rows = rows.select([name for name in rows.schema.names if name in ("camera_id", *Camera.__annotations__)])
    cameras = {}
    for row in rows.to_pylist():
        camera_id = row.pop("camera_id")
        row["model"] = CAMERA_MODEL_BY_NAME[row["model"]]
        cameras[camera_id] = Camera(**row)
    return Cameras.of(cameras)


def holds_known_poses(workspace: Workspace) -> bool:
    """Whether the known poses stay fixed. Otherwise they are only where the adjustment starts."""
    return bool(workspace.told(Ingested).holds_poses)


def _given_cameras(workspace: Workspace) -> Rows:
    """Returns the rows of `cameras`, with the known cameras in place of those of the same id."""
    known = workspace.collect(KNOWN_CAMERAS)
    for name, value in ("focal_source", FROM_USER), ("principal_free", False):
        known = known.append_column(name, pa.repeat(value, len(known)))
    assumed = workspace.collect(CAMERAS)
    return _replaced(assumed.append_column("principal_free", pa.repeat(False, len(assumed))), known)


def starting_cameras(workspace: Workspace) -> Rows:
    """Returns the rows of `cameras`, with the known and the revised cameras in place of those of the same id."""
    return _replaced(_given_cameras(workspace), workspace.collect(REVISED_CAMERAS))


def _replaced(cameras: Rows, others: Rows) -> Rows:
    """Returns `others`, and the rows of `cameras` that have another id.

    A column that `others` lack is inherited from the camera that each of them names in `replaces`.
    """
    inherited = rows_by_id(cameras, "camera_id", others["replaces"])
    for name in sorted({"focal_source", "device", "fixed"} - set(others.schema.names)):
        others = others.append_column(name, inherited[name])
    kept = cameras.filter(pc.invert(pc.is_in(cameras["camera_id"], others["camera_id"].combine_chunks())))
    return pa.concat_tables([kept, others.drop_columns("image_ids")], promote_options="default")


def _unposed(images: Rows, cameras: Cameras) -> Scene:
    camera_rows = np.searchsorted(cameras.ids, column(images, "camera_id"))
    return Scene.without_poses(column(images, "image_id").copy(), camera_rows, cameras)


def bare_scene(workspace: Workspace) -> Scene:
    """Returns every used image, without a pose, and with the camera that its header suggests."""
    return _unposed(used_images(workspace), cameras_from(workspace.collect(CAMERAS)))


def given_scene(workspace: Workspace) -> Scene:
    """Returns every used image, without a pose, and with its known camera if it has one."""
    return _with_cameras(used_images(workspace), _given_cameras(workspace), workspace.collect(KNOWN_CAMERAS))


def calibrated_scene(workspace: Workspace) -> Scene:
    """Returns every used image, without a pose, and with the camera that the stage `local` has settled on."""
    others = workspace.collect(KNOWN_CAMERAS), workspace.collect(REVISED_CAMERAS)
    return _with_cameras(used_images(workspace), starting_cameras(workspace), *others)


def _with_cameras(images: Rows, cameras: Rows, *replacing: Rows) -> Scene:
    """Returns a scene without poses, in which each camera of `replacing` has the images that its row lists."""
    camera_ids = column(images, "camera_id").copy()
    for rows in replacing:
        views = np.searchsorted(column(images, "image_id"), np.array(pc.list_flatten(rows["image_ids"])))
        camera_ids[views] = column(rows, "camera_id")[np.array(pc.list_parent_indices(rows["image_ids"]))]
    return _unposed(pa.table({"image_id": images["image_id"], "camera_id": camera_ids}), cameras_from(cameras))


def with_known_poses(workspace: Workspace, scene: Scene) -> Scene:
    """Returns the scene with the poses of the table `known_poses`, which are marked as held if they stay fixed."""
    if not len(rows := workspace.collect(KNOWN_POSES)):
        return scene
    views = scene.views_of(column(rows, "image_id"))
    return _with_held_views(workspace, scene.with_poses(views, column(rows, "model_id"), *poses_from(rows)))


def _with_held_views(workspace: Workspace, scene: Scene) -> Scene:
    """Returns the scene with the views of known poses marked as held, unless those poses are only a start."""
    if not holds_known_poses(workspace):
        return scene
    return replace(scene, held=np.isin(scene.image_ids, column(workspace.collect(KNOWN_POSES), "image_id")))


def cameras_are_assumed(workspace: Workspace) -> bool:
    """Whether the cameras come from the photos' headers, and not from the user or a database."""
    options = workspace.options.ingest
    return not (options.camera or options.fix_intrinsics or options.poses or workspace.told(Ingested).database)


def expected_cameras(workspace: Workspace) -> Cameras:
    """Returns the cameras that the adjustment takes as priors.

    They are the calibrated ones. But where the revision only added terms of distortion to a perspective camera whose
    focal length is known, the prior is the focal length that the camera came with.
    """
    cameras = calibrated_scene(workspace).cameras
    assumed = given_scene(workspace).cameras
    rows = np.flatnonzero(np.isin(cameras.ids, assumed.ids) & cameras.focal_known)
    rows = rows[cameras.lenses[rows, CAMERA_MODEL] <= OPENCV]
    cameras.lenses[rows, :CX] = assumed.lenses[np.searchsorted(assumed.ids, cameras.ids[rows]), :CX]
    return cameras


def poses_from(rows: Rows) -> tuple[Rotations, Positions]:
    """The rotations and the centres in rows of a table of poses."""
    return Rotation.from_quat(columns(rows, *_QUATERNION), scalar_first=True).as_matrix(), columns(rows, *_CENTER)


def readouts_from(rows: Rows) -> Floats:
    """(n, READOUT_SIZE) the read-outs in rows of `poses` or `known_poses`."""
    readouts = np.zeros((len(rows), READOUT_SIZE))
    if (modelled := column(rows, "readout_depth") > 0).any():
        for name, place in _READOUT_COLUMNS.items():
            readouts[modelled, place] = rows[name].filter(modelled).to_pylist()
    return readouts


def readout_columns(readouts: Floats) -> dict[str, Any]:
    """Returns the columns of `poses` that hold these read-outs. They are null where no motion is modelled."""
    if not (modelled := is_modelled(readouts)).any():
        return {}
    return {name: pa.array(readouts[:, place].tolist(), mask=~modelled) for name, place in _READOUT_COLUMNS.items()}


def lenses_from(rows: Rows, scene: Scene) -> Lenses:
    """The lens that each row of a table of poses has in its column `params`."""
    camera_rows = scene.camera_rows[scene.views_of(column(rows, "image_id"))]
    model_ids = scene.cameras.lenses[camera_rows, CAMERA_MODEL].astype(int)
    all_params = rows["params"].to_pylist()
    lenses = [make_lens(CAMERA_MODELS[number], params) for number, params in zip(model_ids, all_params, strict=True)]
    return np.array(lenses)


def read_scene(workspace: Workspace, table: Table) -> Scene:
    """Every used image, with the poses and lenses of the table `averaged_poses` or `initial_poses`."""
    scene = calibrated_scene(workspace)
    rows = workspace.collect(table)
    views = scene.views_of(column(rows, "image_id"))
    lenses = scene.cameras.lenses.copy()
    lenses[scene.camera_rows[views]] = lenses_from(rows, scene)
    scene = scene.with_lenses(lenses).with_poses(views, column(rows, "model_id"), *poses_from(rows))
    return _with_held_views(workspace, scene)


def final_scene(workspace: Workspace) -> Scene:
    """Returns the finished scene, from `poses` and `intrinsics`. Its views are the registered images alone."""
    rows = workspace.collect(POSES).sort_by("image_id")
    scene = _unposed(rows, cameras_from(workspace.collect(INTRINSICS)))
    if (readouts := readouts_from(rows)).any():
        scene = replace(scene, readouts=readouts)
    return scene.with_poses(np.arange(len(scene)), column(rows, "model_id"), *poses_from(rows))


def final_model(workspace: Workspace, model: int) -> Scene:
    """Returns the views of one model of the finished scene."""
    scene = final_scene(workspace)
    return scene.take(np.flatnonzero(scene.models == model))


def pose_columns(scene: Scene, views: Ints) -> dict[str, Any]:
    """Returns the columns that every table of poses has, for these views."""
    quaternions = Rotation.from_matrix(scene.rotations[views]).as_quat(canonical=True, scalar_first=True)
    params = {row: scene.cameras[row].params for row in np.unique(scene.camera_rows[views])}
    return {
        "image_id": scene.image_ids[views],
        "model_id": scene.models[views],
        "camera_id": scene.cameras.ids[scene.camera_rows[views]],
        "params": [params[row] for row in scene.camera_rows[views]],
        **dict(zip(_QUATERNION + _CENTER, np.c_[quaternions, scene.centers[views]].T, strict=True)),
    }


def mapped_clusters(workspace: Workspace) -> Rows:
    """Returns the rows of `clusters` without the settled clusters, which are numbered after all others.

    A settled cluster holds images of the model that is being extended, and is not mapped again.
    """
    rows = workspace.collect(CLUSTERS)
    return rows.filter(pc.invert(rows["settled"].fill_null(False)))


def read_tree(workspace: Workspace, with_settled: bool = True) -> tuple[ClusterTree, Ints]:
    """Returns the cluster tree, and the ascending ids of the images that are its views."""
    members = workspace.collect(CLUSTERS) if with_settled else mapped_clusters(workspace)
    own = members.filter(pc.field("independent")).sort_by("image_id")
    nodes = workspace.collect(CLUSTER_TREE).sort_by("node_id")
    if not with_settled:
        # The settled clusters have the last node ids.
        settled_ids = np.setdiff1d(workspace.collect(CLUSTERS)["cluster_id"], own["cluster_id"])
        nodes = nodes[: len(nodes) - len(settled_ids)]
    parents = np.array(nodes["parent_id"].fill_null(NO_NODE))
    tree = ClusterTree(parents, column(nodes, "depth"), column(nodes, "image_count"), column(own, "cluster_id"))
    return tree, column(own, "image_id")


def observations_from(rows: Rows) -> Observations:
    """The observations in rows of the table `tracks` or `initial_points`, in the order stored."""
    if "image_ids" in rows.schema.names:
        image_ids = unpack_all(rows, "image_ids", np.int32)
    else:
        image_ids = np.repeat(column(rows, "image_id"), column(rows, "observation_count"))
    track_ids = unpack_all(rows, "track_ids", np.int64)
    keypoints = unpack_all(rows, "keypoints", np.int32)
    pixels = unpack_all(rows, "pixels", np.float32, 2)
    colors = unpack_all(rows, "colors", np.uint8, 3)
    return Observations(track_ids, image_ids, keypoints, pixels, colors)


def triangulation_from(row: Rows) -> Triangulation:
    """Returns the block of points in one row of `initial_points`."""
    point_rows = unpack_all(row, "point_rows", np.int32)
    xyz = unpack_all(row, "xyz", np.float64, 3)
    return Triangulation(observations_from(row), point_rows, xyz)


def triangulation_records(block: Triangulation, cluster_id: int) -> list[dict[str, Any]]:
    """Returns the block as one row of `initial_points`, whose columns are named as the block's arrays are."""
    return [{"cluster_id": cluster_id, "point_count": len(block.xyz), **vars(block.tracks), **vars(block)}]


def keep_blocks(
    workspace: Workspace, rows: "RDD[Rows]", make: Callable[[Rows], Triangulation]
) -> Blocks[Triangulation]:
    """Returns the blocks that `make` builds from each partition that has rows, kept until they are released.

    A block has the number of its partition, which is that of an independent cluster.
    """
    blocks = BlocksOnSpark[Triangulation](rows.map(lambda some: make(some) if some else None), {}).keep()
    image_ids = column(used_images(workspace), "image_id")
    contents = dict(blocks.map(_size_and_images).collect())
    blocks.views = {number: np.searchsorted(image_ids, ids) for number, (_, ids) in contents.items()}
    sizes = [size for size, _ in contents.values()]
    if len(sizes) != 1 or sizes[0] > _SMALL_BLOCK:
        return blocks
    # A single small block moves to the driver, where each step on it takes less time than starting a Spark job.
    alone = BlocksInMemory(dict(blocks.collect()), blocks.views)
    blocks.release()
    return alone


def _size_and_images(block: Triangulation) -> tuple[int, Ints]:
    return len(block.tracks), np.unique(block.tracks.image_ids)


def cluster_tasks(workspace: Workspace) -> int:
    """Returns how many tasks it takes to have one for each cluster's number."""
    return int(column(workspace.collect(CLUSTERS), "cluster_id").max()) + 1


def block_count(workspace: Workspace) -> int:
    """Returns how many tasks it takes to have one for each mapped cluster. Only those can own a block of points."""
    return int(column(mapped_clusters(workspace), "cluster_id").max()) + 1
