"""Gathers what the report shows. Executors sample the points, so the page has a bounded size."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sparkfsm.exports.accuracy import rmse_rows
from sparkfsm.exports.colmap import image_names
from sparkfsm.exports.points import cloud_rows, stored_points
from sparkfsm.exports.report import content
from sparkfsm.exports.report.page import render
from sparkfsm.exports.report.site import site_maps
from sparkfsm.geometry.numerics.arrays import ceil_div
from sparkfsm.geometry.numerics.ragged import joined, rank_in_group
from sparkfsm.spark.arrow import Rows, column, columns
from sparkfsm.spark.spread import MESSAGES, Record, map_batches, message, payloads
from sparkfsm.store.decisions import decision_rows
from sparkfsm.store.input_files import given_paths
from sparkfsm.store.scenes import final_model, read_tree, starting_cameras
from sparkfsm.store.schemas import (
    ADJUSTMENT_ROUNDS,
    CONTROL_POINTS,
    DOUBTS,
    IMAGES,
    INTRINSICS,
    LEFT_OUT,
    MATCHES,
    POSES,
)
from sparkfsm.store.workspace import Summary, Workspace

_EDGE_COLUMNS = "image_id1", "image_id2", "inlier_count"


def report_page(workspace: Workspace, summary: Summary) -> bytes:
    """The report's HTML. A run that made no model gets one too, which says why."""
    left_out = workspace.collect(LEFT_OUT, "name", "stage", "reason").slice(0, content.MAX_ROWS).to_pylist()
    model = _model(workspace, summary) if summary["models"] else None
    shorten = partial(_without_folders, {workspace.path, *given_paths(workspace)})
    texts = {"input": shorten(summary["input"]), "failure": shorten(summary["failure"] or "")}
    shown = summary | texts | {"warnings": list(map(shorten, summary["warnings"]))}
    return render(shown, [row | {"reason": shorten(row["reason"])} for row in left_out], model).encode()


def _without_folders(paths: set[str], text: str) -> str:
    """Removes the folders above these paths from a text.

    The report is passed on, and such folders name people, clients and servers.
    """
    for folder in sorted({path.rpartition("/")[0] for path in paths} - {""}, key=len, reverse=True):
        text = text.replace(f"{folder}/", "")
    return text


def _model(workspace: Workspace, summary: Summary) -> content.Model:
    """Everything that the page shows of model 0, which is the largest."""
    doubts = workspace.collect(DOUBTS)
    control = workspace.collect(CONTROL_POINTS).to_pylist() if workspace.output(CONTROL_POINTS) else []
    rounds = workspace.collect(ADJUSTMENT_ROUNDS).sort_by([("pass", "ascending"), ("round", "ascending")])
    return content.Model(
        views=_views(workspace, doubts),
        cloud=_sampled_cloud(workspace, summary["models"][0]["points"]),
        cameras=_cameras(workspace),
        bodies=_bodies(workspace),
        control_points=control[: content.MAX_ROWS],
        rounds=rounds.to_pylist(),
        accuracy=rmse_rows(workspace),
        doubts=_listed_doubts(doubts),
        decisions=decision_rows(workspace).slice(0, content.MAX_ROWS).to_pylist(),
        site=site_maps(workspace, summary),
    )


def _views(workspace: Workspace, doubts: pa.Table) -> content.Views:
    scene = final_model(workspace, 0)
    tree, clustered_ids = read_tree(workspace)
    poses = workspace.collect(POSES).filter(pc.field("model_id") == 0).sort_by("image_id")
    pairs = columns(workspace.collect(MATCHES, *_EDGE_COLUMNS), *_EDGE_COLUMNS)
    pairs = pairs[np.isin(pairs[:, :2], scene.image_ids).all(1) & (pairs[:, 2] > 0)]
    own_doubts = doubts.filter(pc.field("model_id") == 0)
    by_image = own_doubts.group_by("image_id", use_threads=False).aggregate([("doubt", "list")])
    doubted_views = scene.views_of(column(by_image, "image_id")).tolist()
    doubt_names = map(", ".join, by_image["doubt_list"].to_pylist())
    return content.Views(
        names=image_names(workspace, scene),
        centers=scene.centers,
        rotations=scene.rotations,
        clusters=tree.leaves[np.searchsorted(clustered_ids, scene.image_ids)],
        errors_px=column(poses, "mean_error_px"),
        gps_errors_m=columns(poses, "gps_error_east_m", "gps_error_north_m", "gps_error_up_m"),
        edges=np.c_[scene.views_of(pairs[:, :2]), pairs[:, 2]],
        sigmas=column(poses, "position_sigma"),
        doubts=dict(zip(doubted_views, doubt_names, strict=True)),
    )


def _cameras(workspace: Workspace) -> list[dict[str, Any]]:
    """Each camera's adjusted parameters, with the focal length that it started from."""
    starts = {row["camera_id"]: row for row in starting_cameras(workspace).to_pylist()}
    cameras = []
    for adjusted in workspace.collect(INTRINSICS).slice(0, content.MAX_ROWS).to_pylist():
        start = starts[adjusted["camera_id"]]
        cameras.append(start | adjusted | {"start_focal_px": start["params"][0]})
    return cameras


def _bodies(workspace: Workspace) -> list[str]:
    bodies = workspace.collect(IMAGES, "body")["body"].unique().to_pylist()
    return sorted(filter(None, bodies))[: content.MAX_BODIES]


def _listed_doubts(doubts: pa.Table) -> list[dict[str, Any]]:
    """The rows to show. If they are too many, the kinds of doubt take turns, so that a rare kind is not cut off."""
    turns = rank_in_group(column(doubts, "doubt").astype(str))
    shown = doubts.take(np.argsort(turns, kind="stable")[: content.MAX_ROWS])
    return list(shown.sort_by([("doubt", "ascending"), ("name", "ascending")]).to_pylist())


def _sampled_cloud(workspace: Workspace, point_count: int) -> content.Cloud:
    step = ceil_div(point_count, content.MAX_POINTS)
    samples = map_batches(cloud_rows(workspace, 0), partial(_sample_blocks, step), MESSAGES).collect()
    return content.Cloud(*joined(payloads(samples.sort_by("key"))))


def _sample_blocks(step: int, rows: Rows) -> Iterator[Record]:
    """Sends one point in `step` of each block, as a `Cloud`."""
    for points in stored_points(rows):
        kept = points.ids % step == 0
        clusters = np.full(kept.sum(), points.cluster_id)
        sample = content.Cloud(
            points.xyz[kept], points.rgb[kept], points.errors_px[kept], points.lengths[kept], clusters
        )
        yield message(points.cluster_id, sample)
