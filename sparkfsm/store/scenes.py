"""Between table rows and the algorithms' arrays."""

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
from sparkfsm.geometry.scene import Cameras, Scene, make_lens
from sparkfsm.geometry.tracks import Observations, Triangulation
from sparkfsm.mapping.clusters.division import NO_NODE, ClusterTree
from sparkfsm.records import Ingested
from sparkfsm.spark.arrow import Rows, column, columns, unpack_all
from sparkfsm.spark.blocks import BlocksOnSpark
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
_SMALL_BLOCK = 200_000  # This many observations are a few megabytes, which the driver may hold.


def used_images(workspace: Workspace) -> Rows:
    """The images that take part, by ascending id. Row v is view v of every scene but the final one."""
    return workspace.collect(IMAGES).filter(pc.field("reason").is_null()).sort_by("image_id")


def gps_places(workspace: Workspace) -> Floats:
    """(N, 3) the longitude, latitude and altitude of the used images; NaN where unknown."""
    places = columns(used_images(workspace), "longitude_deg", "latitude_deg", "altitude_m")
    # Receivers without a height write 0.
    places[places[:, 2] == 0, 2] = np.nan
    return places if workspace.options.geo.use_gps else np.full_like(places, np.nan)


def cameras_from(rows: Rows) -> Cameras:
    """The cameras in rows of the table `cameras` or `intrinsics`."""
    rows = rows.select([name for name in rows.schema.names if name in ("camera_id", *Camera.__annotations__)])
    by_id = {row.pop("camera_id"): row | {"model": CAMERA_MODEL_BY_NAME[row["model"]]} for row in rows.to_pylist()}
    return Cameras.of({camera_id: Camera(**row) for camera_id, row in by_id.items()})


def holds_known_poses(workspace: Workspace) -> bool:
    """Whether known poses are held, and not only a start."""
    return bool(workspace.told(Ingested).holds_poses)


def _given_cameras(workspace: Workspace) -> Rows:
    """`cameras`, with the known ones in place of those of the same id."""
    known = workspace.collect(KNOWN_CAMERAS)
    for name, value in ("focal_source", FROM_USER), ("principal_free", False):
        known = known.append_column(name, pa.repeat(value, len(known)))
    assumed = workspace.collect(CAMERAS)
    return _replaced(assumed.append_column("principal_free", pa.repeat(False, len(assumed))), known)


def starting_cameras(workspace: Workspace) -> Rows:
    """`cameras`, with the known and the revised ones in place of those of the same id."""
    return _replaced(_given_cameras(workspace), workspace.collect(REVISED_CAMERAS))


def _replaced(cameras: Rows, others: Rows) -> Rows:
    inherited = cameras.take(pc.index_in(others["replaces"], cameras["camera_id"].combine_chunks()))
    for name in sorted({"focal_source", "device", "fixed"} - set(others.schema.names)):
        others = others.append_column(name, inherited[name])
    kept = cameras.filter(pc.invert(pc.is_in(cameras["camera_id"], others["camera_id"].combine_chunks())))
    return pa.concat_tables([kept, others.drop_columns("image_ids")], promote_options="default")


def _unposed(images: Rows, cameras: Cameras) -> Scene:
    camera_rows = np.searchsorted(cameras.ids, column(images, "camera_id"))
    return Scene.without_poses(column(images, "image_id").copy(), camera_rows, cameras)


def bare_scene(workspace: Workspace) -> Scene:
    """Every used image, without a pose, and with the cameras that its header suggests."""
    return _unposed(used_images(workspace), cameras_from(workspace.collect(CAMERAS)))


def given_scene(workspace: Workspace) -> Scene:
    """Every used image, without a pose, and with its known camera if it has one."""
    return _with_cameras(used_images(workspace), _given_cameras(workspace), workspace.collect(KNOWN_CAMERAS))


def calibrated_scene(workspace: Workspace) -> Scene:
    """Every used image, without a pose, and with the cameras that `local` has settled on."""
    others = workspace.collect(KNOWN_CAMERAS), workspace.collect(REVISED_CAMERAS)
    return _with_cameras(used_images(workspace), starting_cameras(workspace), *others)


def _with_cameras(images: Rows, cameras: Rows, *replacing: Rows) -> Scene:
    camera_ids = column(images, "camera_id").copy()
    for rows in replacing:
        views = np.searchsorted(column(images, "image_id"), np.array(pc.list_flatten(rows["image_ids"])))
        camera_ids[views] = column(rows, "camera_id")[np.array(pc.list_parent_indices(rows["image_ids"]))]
    return _unposed(pa.table({"image_id": images["image_id"], "camera_id": camera_ids}), cameras_from(cameras))


def with_known_poses(workspace: Workspace, scene: Scene) -> Scene:
    """The scene with the poses of `known_poses`, held if they are to be."""
    if not len(rows := workspace.collect(KNOWN_POSES)):
        return scene
    views = scene.views_of(column(rows, "image_id"))
    return _holding(workspace, scene.with_poses(views, column(rows, "model_id"), *poses_from(rows)))


def _holding(workspace: Workspace, scene: Scene) -> Scene:
    if not holds_known_poses(workspace):
        return scene
    return replace(scene, held=np.isin(scene.image_ids, column(workspace.collect(KNOWN_POSES), "image_id")))


def cameras_are_assumed(workspace: Workspace) -> bool:
    """Whether the cameras come from the photos' headers, and not from the user or a database."""
    options = workspace.options.ingest
    return not (options.camera or options.fix_intrinsics or options.poses or workspace.told(Ingested).database)


def expected_cameras(workspace: Workspace) -> Cameras:
    """The priors of the adjustment. A camera that only gained terms keeps the focal length that came with it."""
    cameras, assumed = calibrated_scene(workspace).cameras, given_scene(workspace).cameras
    rows = np.flatnonzero(np.isin(cameras.ids, assumed.ids) & cameras.focal_known)
    rows = rows[cameras.lenses[rows, CAMERA_MODEL] <= OPENCV]
    cameras.lenses[rows, :CX] = assumed.lenses[np.searchsorted(assumed.ids, cameras.ids[rows]), :CX]
    return cameras


def poses_from(rows: Rows) -> tuple[Rotations, Positions]:
    """The rotations and the centres in rows of a table of poses."""
    return Rotation.from_quat(columns(rows, *_QUATERNION), scalar_first=True).as_matrix(), columns(rows, *_CENTER)


def lenses_from(rows: Rows, scene: Scene) -> Lenses:
    """The lens that each row of a table of poses has in its column `params`."""
    cameras = scene.camera_rows[scene.views_of(column(rows, "image_id"))]
    kinds = scene.cameras.lenses[cameras, CAMERA_MODEL].astype(int)
    return np.array(
        [make_lens(CAMERA_MODELS[kind], each) for kind, each in zip(kinds, rows["params"].to_pylist(), strict=True)]
    )


def read_scene(workspace: Workspace, table: Table) -> Scene:
    """Every used image, with the poses and lenses of the table `averaged_poses` or `initial_poses`."""
    scene, rows = calibrated_scene(workspace), workspace.collect(table)
    views, lenses = scene.views_of(column(rows, "image_id")), scene.cameras.lenses.copy()
    lenses[scene.camera_rows[views]] = lenses_from(rows, scene)
    return _holding(workspace, scene.with_lenses(lenses).with_poses(views, column(rows, "model_id"), *poses_from(rows)))


def final_scene(workspace: Workspace) -> Scene:
    """The registered images alone."""
    rows = workspace.collect(POSES).sort_by("image_id")
    scene = _unposed(rows, cameras_from(workspace.collect(INTRINSICS)))
    return scene.with_poses(np.arange(len(scene)), column(rows, "model_id"), *poses_from(rows))


def final_model(workspace: Workspace, model: int) -> Scene:
    scene = final_scene(workspace)
    return scene.take(np.flatnonzero(scene.models == model))


def pose_columns(scene: Scene, views: Ints) -> dict[str, Any]:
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
    """The rows of `clusters` but the settled ones, which are numbered after all others."""
    rows = workspace.collect(CLUSTERS)
    return rows.filter(pc.invert(rows["settled"].fill_null(False)))


def read_tree(workspace: Workspace, with_settled: bool = True) -> tuple[ClusterTree, Ints]:
    """The tree, and the ascending ids of the images that are its views."""
    members = workspace.collect(CLUSTERS) if with_settled else mapped_clusters(workspace)
    own = members.filter(pc.field("independent")).sort_by("image_id")
    nodes = workspace.collect(CLUSTER_TREE).sort_by("node_id")
    if not with_settled:
        nodes = nodes[: len(nodes) - len(np.setdiff1d(workspace.collect(CLUSTERS)["cluster_id"], own["cluster_id"]))]
    parents = np.array(nodes["parent_id"].fill_null(NO_NODE))
    tree = ClusterTree(parents, column(nodes, "depth"), column(nodes, "image_count"), column(own, "cluster_id"))
    return tree, column(own, "image_id")


def observations_from(rows: Rows) -> Observations:
    """The observations in rows of the table `tracks` or `initial_points`, in the order stored."""
    if "image_ids" in rows.schema.names:
        image_ids = unpack_all(rows, "image_ids", np.int32)
    else:
        image_ids = np.repeat(column(rows, "image_id"), column(rows, "observation_count"))
    pixels, colors = unpack_all(rows, "pixels", np.float32, 2), unpack_all(rows, "colors", np.uint8, 3)
    return Observations(
        unpack_all(rows, "track_ids", np.int64), image_ids, unpack_all(rows, "keypoints", np.int32), pixels, colors
    )


def triangulation_from(row: Rows) -> Triangulation:
    return Triangulation(
        observations_from(row), unpack_all(row, "point_rows", np.int32), unpack_all(row, "xyz", np.float64, 3)
    )


def triangulation_records(block: Triangulation, cluster_id: int) -> list[dict[str, Any]]:
    return [{"cluster_id": cluster_id, "point_count": len(block.xyz), **vars(block.tracks), **vars(block)}]


def keep_blocks(
    workspace: Workspace, rows: "RDD[Rows]", make: Callable[[Rows], Triangulation]
) -> Blocks[Triangulation]:
    """A block from each partition that has rows. Its number is that of an independent cluster."""
    blocks = BlocksOnSpark[Triangulation](rows.map(lambda some: make(some) if some else None), {}).keep()
    image_ids, sizes = column(used_images(workspace), "image_id"), dict(blocks.map(_size_and_images).collect())
    blocks.views = {number: np.searchsorted(image_ids, ids) for number, (_, ids) in sizes.items()}
    if [size <= _SMALL_BLOCK for size, _ in sizes.values()] != [True]:
        return blocks
    # A lone block has no other to run beside, and each step on it is quicker than the start of a Spark job.
    alone = BlocksInMemory(dict(blocks.collect()), blocks.views)
    blocks.release()
    return alone


def _size_and_images(block: Triangulation) -> tuple[int, Ints]:
    return len(block.tracks), np.unique(block.tracks.image_ids)


def cluster_tasks(workspace: Workspace) -> int:
    """How many tasks it takes to have one for each cluster's number."""
    return int(column(workspace.collect(CLUSTERS), "cluster_id").max()) + 1


def block_count(workspace: Workspace) -> int:
    """The same for the clusters that are mapped, and so can own a block."""
    return int(column(mapped_clusters(workspace), "cluster_id").max()) + 1
