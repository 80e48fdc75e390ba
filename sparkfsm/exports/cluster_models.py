"""One small COLMAP model for each overlapping cluster, all in one frame, for tools that cannot open the whole."""

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
import pyarrow.compute as pc

from sparkfsm.exports.colmap import image_names
from sparkfsm.exports.points import stored_points
from sparkfsm.exports.target import Target
from sparkfsm.formats import colmap_model
from sparkfsm.formats.colmap_rigs import colmap_poses
from sparkfsm.geometry.numerics.arrays import Bytes, Floats, Ints, Positions
from sparkfsm.geometry.numerics.ragged import groups, joined, ranges, rank_in_group
from sparkfsm.geometry.scene import Scene
from sparkfsm.spark.arrow import Rows, columns, listed
from sparkfsm.spark.spread import MESSAGES, Record, map_batches, map_groups, message, payloads, shared, stream
from sparkfsm.store.scenes import cluster_tasks, final_model
from sparkfsm.store.schemas import CLUSTERS, POINTS
from sparkfsm.store.workspace import Workspace
from sparkfsm.system.files import write_file


class _Share(NamedTuple):
    """The points of one block that a cluster's images see, with their observations in those images."""

    ids: Ints  # (P,)
    xyz: Positions  # (P, 3)
    rgb: Bytes  # (P, 3)
    errors_px: Floats  # (P,)
    lengths: Ints  # (P,)
    image_ids: Ints  # (O,) point after point
    pixels: Floats  # (O, 2)


class _File(NamedTuple):
    """A whole file of one cluster's model, which the driver writes."""

    name: str
    data: bytes


def write(workspace: Workspace, target: Target) -> None:
    """Writes each cluster's model into a folder that is named by the cluster's id."""
    context = workspace.engine.context
    scene = final_model(workspace, target.model)
    members = columns(workspace.collect(CLUSTERS), "cluster_id", "image_id")
    member_clusters, member_images = members[np.argsort(members[:, 1])].T.copy()
    points = workspace.read(POINTS).where(pc.field("model_id") == target.model)
    shares = map_batches(points, shared(context, partial(_share_out, member_clusters, member_images)), MESSAGES)
    encode = shared(context, partial(_encode_model, scene, image_names(workspace, scene)))
    for cluster, file in stream(map_groups(shares, cluster_tasks(workspace), encode, MESSAGES)):
        write_file(target.files, f"{target.path}/{cluster}/{file.name}", file.data)


def _share_out(member_clusters: Ints, member_images: Ints, rows: Rows) -> Iterator[Record]:
    """Sends each cluster a `_Share` of each block: the points that at least two of its images see.

    The two arrays (M,) list which cluster holds which image, sorted by image id.
    """
    for row, points in enumerate(stored_points(rows)):
        pixels = np.c_[listed(rows["observed_x_px"][row]), listed(rows["observed_y_px"][row])]
        point_rows = np.repeat(np.arange(len(points.ids)), points.lengths)
        image_ids = np.unique(points.image_ids)
        members = ranges(member_images.searchsorted(image_ids), member_images.searchsorted(image_ids, "right"))
        for cluster, own in groups(member_clusters[members]):
            is_inside = np.isin(points.image_ids, member_images[members[own]])
            lengths = np.bincount(point_rows[is_inside], minlength=len(points.ids))
            kept_points = lengths >= 2
            kept_observations = is_inside & kept_points[point_rows]
            if kept_points.any():
                share = _Share(
                    ids=points.ids[kept_points],
                    xyz=points.xyz[kept_points],
                    rgb=points.rgb[kept_points],
                    errors_px=points.errors_px[kept_points],
                    lengths=lengths[kept_points],
                    image_ids=points.image_ids[kept_observations],
                    pixels=pixels[kept_observations],
                )
                yield message(cluster, share)


def _encode_model(scene: Scene, names: list[str], cluster: int, messages: Rows) -> Iterator[Record]:
    """Makes the three files of one cluster. An image lists only those of its keypoints that see a point there."""
    points = _Share(*joined(sorted(payloads(messages), key=lambda share: share.ids[0])))
    point_ids = np.repeat(points.ids, points.lengths)
    views = scene.views_of(np.unique(points.image_ids))
    part = scene.take(views)
    poses = colmap_poses(part.rotations, part.centers)
    camera_ids = part.cameras.ids[part.camera_rows]
    image_records = [
        colmap_model.image_record(image_id, pose, camera_id, names[view], points.pixels[own], point_ids[own])
        for (image_id, own), view, pose, camera_id in zip(
            groups(points.image_ids), views, poses, camera_ids, strict=True
        )
    ]
    tracks = np.c_[points.image_ids, rank_in_group(points.image_ids)]
    point_records = colmap_model.point_records(
        points.ids, points.xyz, points.rgb, points.errors_px, points.lengths, tracks
    )
    for name, count, records in (
        (colmap_model.CAMERAS, len(part.cameras), colmap_model.camera_records(part.cameras)),
        (colmap_model.IMAGES, len(image_records), b"".join(image_records)),
        (colmap_model.POINTS, len(points.ids), point_records),
    ):
        yield message(cluster, _File(name, colmap_model.count_header(count) + records))
