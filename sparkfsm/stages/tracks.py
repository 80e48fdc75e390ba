"""Tracks, merged up the cluster tree with one reduce stage a level, then laid out by image."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import pyarrow.compute as pc
from pyspark.sql import DataFrame
from pyspark.sql import functions as sql

from sparkfsm.kernels import Array
from sparkfsm.mapping.tracks.merging import Matches
from sparkfsm.mapping.tracks.tree_merge import FINISHED, TreeMerge
from sparkfsm.tables.engine.arrow import Rows, column, columns, unpack, unpack_all
from sparkfsm.tables.engine.spread import PARCELS, Record, keep, map_batches, map_groups, opened, parcel, union
from sparkfsm.tables.scenes import by_own_cluster, cluster_tasks, read_tree
from sparkfsm.tables.schemas import CLUSTERS, FEATURES, MATCHES, TRACKS
from sparkfsm.tables.workspace import Json, Workspace

_GREY = 128


def run(workspace: Workspace) -> Json:
    options = workspace.options
    merger = TreeMerge(*read_tree(workspace), _look_alike_pairs(workspace), options.tracks.images_per_task)
    matches = workspace.read(MATCHES).where(sql.col("inlier_count") >= options.matches.min_inliers)
    routed = keep(map_batches(matches.drop("recipe"), partial(_route, merger), PARCELS))

    reduced: list[DataFrame] = []
    for level, nodes in merger.levels.items():
        received = union(routed, *reduced[-1:]).where(sql.col("level") == level)
        tasks = min(len(nodes), 4 * workspace.engine.cores)
        reduced.append(keep(map_groups(received, tasks, partial(_reduce, merger, level), PARCELS)))

    finished = union(*reduced).where(sql.col("level") == FINISHED)
    features = by_own_cluster(workspace, workspace.read(FEATURES).select("image_id", "pixels", "colors"))
    workspace.write(TRACKS, map_groups(union(finished, features), cluster_tasks(workspace), _by_image, TRACKS.schema))
    for frame in *reduced[::-1], routed:
        frame.unpersist()
    return {"reduce_stages": len(merger.levels)}


def _look_alike_pairs(workspace: Workspace) -> Array:
    rows = workspace.collect(CLUSTERS)
    first = column(rows, "image_id")[np.array(pc.list_parent_indices(rows["look_alikes"]))]
    return np.c_[first, np.array(pc.list_flatten(rows["look_alikes"]))]


def _route(merger: TreeMerge, rows: Rows) -> Iterator[Record]:
    keypoints = unpack_all(rows, "keypoints", np.int32, 2)
    matches = Matches(columns(rows, "image_id1", "image_id2"), column(rows, "inlier_count").astype(np.int64), keypoints)
    return (parcel(*message) for message in merger.route(matches))


def _reduce(merger: TreeMerge, level: int, number: int, rows: Rows) -> Iterator[Record]:
    return (parcel(*message) for message in merger.reduce(level, number, opened(rows)))


def _by_image(_: int, rows: Rows) -> Iterator[Record]:
    if not (pieces := [vars(piece).values() for piece in opened(rows)]):
        return
    keys, track_ids, owners = (np.concatenate(arrays) for arrays in zip(*pieces, strict=True))
    order = np.argsort(keys)
    image_ids = keys[order] >> 32
    for image_id, pixels, colors in zip(rows["image_id"].to_pylist(), rows["pixels"], rows["colors"], strict=True):
        if image_id is not None:
            own = order[slice(*np.searchsorted(image_ids, [image_id, image_id + 1]))]
            keypoints = keys[own].astype(np.int32)
            rgb = unpack(colors, np.uint8, 3)[keypoints] if colors.is_valid else np.full((len(own), 3), _GREY, np.uint8)
            seen = {"keypoints": keypoints, "pixels": unpack(pixels, np.float32, 2)[keypoints], "colors": rgb}
            yield {
                "image_id": image_id,
                "observation_count": len(own),
                "track_ids": track_ids[own],
                "owners": owners[own],
                **seen,
            }
