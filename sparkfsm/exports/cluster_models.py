"""One small COLMAP model for each overlapping cluster, all in one frame, for tools that cannot open the whole."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import pyarrow.compute as pc

from sparkfsm.exports.colmap import image_names
from sparkfsm.exports.points import stored_points
from sparkfsm.exports.target import Target
from sparkfsm.formats import colmap_model
from sparkfsm.formats.colmap_rigs import colmap_poses
from sparkfsm.geometry.numerics.arrays import Ints
from sparkfsm.geometry.numerics.ragged import groups, joined, ranges, rank_in_group
from sparkfsm.geometry.scene import Scene
from sparkfsm.spark.arrow import Rows, columns, listed
from sparkfsm.spark.spread import MESSAGES, Record, map_batches, map_groups, message, payloads, shared, stream
from sparkfsm.store.scenes import cluster_tasks, final_model
from sparkfsm.store.schemas import CLUSTERS, POINTS
from sparkfsm.store.workspace import Workspace
from sparkfsm.system.files import write_file


def write(workspace: Workspace, target: Target) -> None:
    scene, members = (
        final_model(workspace, target.model),
        columns(workspace.collect(CLUSTERS), "cluster_id", "image_id"),
    )
    points = workspace.read(POINTS).where(pc.field("model_id") == target.model)
    context, tasks = workspace.engine.context, cluster_tasks(workspace)
    shares = map_batches(
        points, shared(context, partial(_share_out, members[np.argsort(members[:, 1])].T.copy())), MESSAGES
    )
    models = map_groups(
        shares, tasks, shared(context, partial(_encode, scene, image_names(workspace, scene))), MESSAGES
    )
    for cluster, (name, data) in stream(models):
        write_file(target.files, f"{target.path}/{cluster}/{name}", data)


def _share_out(members: Ints, rows: Rows) -> Iterator[Record]:
    """To each cluster, the points that two of its images see, with the observations in those images.

    `members` (2, M) has clusters and their images, by ascending image.
    """
    for row, points in enumerate(stored_points(rows)):
        pixels = np.c_[listed(rows["observed_x_px"][row]), listed(rows["observed_y_px"][row])]
        of_point = np.repeat(np.arange(len(points.ids)), points.lengths)
        seen = np.unique(points.image_ids)
        near = members.T[ranges(np.searchsorted(members[1], seen), np.searchsorted(members[1], seen, "right"))]
        for cluster, some in groups(near[:, 0]):
            inside = np.isin(points.image_ids, near[some, 1])
            lengths = np.bincount(of_point[inside], minlength=len(points.ids))
            kept, inside = lengths >= 2, inside & (lengths >= 2)[of_point]
            if kept.any():
                described = points.ids[kept], points.xyz[kept], points.rgb[kept], points.errors_px[kept], lengths[kept]
                yield message(cluster, (*described, points.image_ids[inside], pixels[inside]))


def _encode(scene: Scene, names: list[str], cluster: int, rows: Rows) -> Iterator[Record]:
    pieces = sorted(payloads(rows), key=lambda piece: piece[0][0])
    ids, xyz, rgb, errors, lengths, image_ids, pixels = joined(pieces)
    views, point_ids = scene.views_of(np.unique(image_ids)), np.repeat(ids, lengths)
    part = scene.take(views)
    images = [
        colmap_model.image_record(image_id, pose, camera_id, names[view], pixels[own], point_ids[own])
        for (image_id, own), view, pose, camera_id in zip(
            groups(image_ids),
            views,
            colmap_poses(part.rotations, part.centers),
            part.cameras.ids[part.camera_rows],
            strict=True,
        )
    ]
    points = colmap_model.point_records(ids, xyz, rgb, errors, lengths, np.c_[image_ids, rank_in_group(image_ids)])
    for name, count, records in (
        (colmap_model.CAMERAS, len(part.cameras), colmap_model.camera_records(part.cameras)),
        (colmap_model.IMAGES, len(images), b"".join(images)),
        (colmap_model.POINTS, len(ids), points),
    ):
        yield message(cluster, (name, colmap_model.count_header(count) + records))
