"""Gathers what the report shows. Executors sample the points, so the page has a bounded size."""

from collections.abc import Iterator
from functools import partial

import numpy as np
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
from sparkfsm.store.schemas import ADJUSTMENT_ROUNDS, CONTROL_POINTS, DOUBTS, INTRINSICS, LEFT_OUT, MATCHES, POSES
from sparkfsm.store.workspace import Summary, Workspace


def report_page(workspace: Workspace, summary: Summary) -> bytes:
    left_out = workspace.collect(LEFT_OUT, "name", "stage", "reason").slice(0, content.MAX_ROWS).to_pylist()
    model = _model(workspace, summary) if summary["models"] else None
    shorten = partial(_without_folders, {workspace.path, *given_paths(workspace)})
    texts = {"input": shorten(summary["input"]), "failure": shorten(summary["failure"] or "")}
    shown = summary | texts | {"warnings": list(map(shorten, summary["warnings"]))}
    return render(shown, [row | {"reason": shorten(row["reason"])} for row in left_out], model).encode()


def _without_folders(paths: set[str], text: str) -> str:
    """The report is passed on, and the folders above the user's files name people, clients and servers."""
    for folder in sorted({path.rpartition("/")[0] for path in paths} - {""}, key=len, reverse=True):
        text = text.replace(f"{folder}/", "")
    return text


def _model(workspace: Workspace, summary: Summary) -> content.Model:
    scene, (tree, clustered_ids) = final_model(workspace, 0), read_tree(workspace)
    poses = workspace.collect(POSES).filter(pc.field("model_id") == 0).sort_by("image_id")
    pairs = columns(
        workspace.collect(MATCHES, "image_id1", "image_id2", "inlier_count"), "image_id1", "image_id2", "inlier_count"
    )
    pairs = pairs[np.isin(pairs[:, :2], scene.image_ids).all(1) & (pairs[:, 2] > 0)]
    doubts = workspace.collect(DOUBTS)
    own = (
        doubts.filter(pc.field("model_id") == 0).group_by("image_id", use_threads=False).aggregate([("doubt", "list")])
    )
    views = content.Views(
        image_names(workspace, scene),
        scene.centers,
        scene.rotations,
        tree.leaves[np.searchsorted(clustered_ids, scene.image_ids)],
        column(poses, "mean_error_px"),
        columns(poses, "gps_error_east_m", "gps_error_north_m", "gps_error_up_m"),
        np.c_[scene.views_of(pairs[:, :2]), pairs[:, 2]],
        column(poses, "position_sigma"),
        dict(
            zip(
                scene.views_of(column(own, "image_id")).tolist(),
                map(", ".join, own["doubt_list"].to_pylist()),
                strict=True,
            )
        ),
    )
    rows = cloud_rows(workspace, 0)
    step = ceil_div(summary["models"][0]["points"], content.MAX_POINTS)
    samples = payloads(map_batches(rows, partial(_sample, step), MESSAGES).collect().sort_by("key"))
    cloud = content.Cloud(*joined(samples))

    before = {row["camera_id"]: row for row in starting_cameras(workspace).to_pylist()}
    lenses = workspace.collect(INTRINSICS).slice(0, content.MAX_ROWS).to_pylist()
    cameras = [
        before[row["camera_id"]] | row | {"start_focal_px": before[row["camera_id"]]["params"][0]} for row in lenses
    ]
    control = workspace.collect(CONTROL_POINTS).to_pylist() if workspace.output(CONTROL_POINTS) else []
    rounds = workspace.collect(ADJUSTMENT_ROUNDS).sort_by([("pass", "ascending"), ("round", "ascending")]).to_pylist()
    listed = doubts.take(
        np.argsort(rank_in_group(column(doubts, "doubt").astype(str)), kind="stable")[: content.MAX_ROWS]
    )
    tables = (
        rmse_rows(workspace),
        listed.sort_by([("doubt", "ascending"), ("name", "ascending")]).to_pylist(),
        decision_rows(workspace).slice(0, content.MAX_ROWS).to_pylist(),
    )
    return content.Model(
        views, cloud, cameras, control[: content.MAX_ROWS], rounds, *tables, site=site_maps(workspace, summary)
    )


def _sample(step: int, rows: Rows) -> Iterator[Record]:
    for points in stored_points(rows):
        some = points.ids % step == 0
        clusters = np.full(some.sum(), points.cluster_id)
        yield message(
            points.cluster_id,
            (points.xyz[some], points.rgb[some], points.errors_px[some], points.lengths[some], clusters),
        )
