"""Bundle adjustment across the executors, then the move to map coordinates."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from sparkfsm.adjustment.residuals import reprojection_errors
from sparkfsm.geo.anchoring import Survey
from sparkfsm.geo.placing import Placed, place
from sparkfsm.geometry.scene import Scene
from sparkfsm.geometry.tracks import Block, Points
from sparkfsm.mapping.refinement.passes import State, choose_metric, move_points, point_models, refine
from sparkfsm.mapping.refinement.statistics import measure_depths, measure_errors, point_means
from sparkfsm.stages import checkpoint
from sparkfsm.stages.diagnosis import no_poses
from sparkfsm.stages.survey import AXES, control_records, offsets_m, read_survey, residual_summary
from sparkfsm.tables.engine.arrow import Rows, columns, from_columns, from_records
from sparkfsm.tables.engine.spread import PARCELS, BlocksOnSpark, Record, map_groups, parcel
from sparkfsm.tables.scenes import bare_scene, block_from, cluster_tasks, pose_columns, read_scene
from sparkfsm.tables.schemas import CONTROL_POINTS, INITIAL_POINTS, INITIAL_POSES, INTRINSICS, POINTS, POSES
from sparkfsm.tables.workspace import Json, Workspace


def run(workspace: Workspace) -> Json:
    metric = choose_metric(workspace.options.adjust, workspace.summary_of("clusters")["edges"])
    options = replace(workspace.options, adjust=replace(workspace.options.adjust, metric=metric))
    scene, survey = read_scene(workspace, INITIAL_POSES), read_survey(workspace)
    rows = workspace.read(INITIAL_POINTS).withColumnRenamed("cluster_id", "key")
    initial = BlocksOnSpark[Block](
        map_groups(rows, cluster_tasks(workspace), lambda key, row: [parcel(key, block_from(row))], PARCELS)
    )

    state = checkpoint.load(workspace, scene) or State(scene, [], np.zeros(len(scene), bool))
    costs: list[float] = []
    workspace.progress.count(costs.__len__, None, "rounds")
    save = partial(checkpoint.save, workspace)
    points, state = refine(initial, state, bare_scene(workspace).cameras, survey, options, costs.append, save)
    if not state.scene.posed.any():
        raise no_poses(workspace)

    adjusted, statistics = state.scene.largest_first(), measure_depths(points, state.scene)
    placed = place(adjusted, statistics.depths, survey, options.geo, bool(state.passes))
    final = points.transform(lambda _, block: move_points(block, adjusted, placed.point_moves))
    assert isinstance(final, BlocksOnSpark)
    poses, gps = _pose_rows(final, placed, survey)
    first_ids = dict(zip(statistics.points, np.cumsum([1, *statistics.points.values()]).tolist(), strict=False))
    with workspace.writing(POSES, poses), workspace.writing(INTRINSICS, _lens_rows(placed.scene)):
        workspace.write(POINTS, final.rows(partial(_point_records, placed.scene, first_ids), POINTS.schema))
    residuals = {"gps": gps} | _write_control(workspace, placed, adjusted, survey)
    for blocks in final, points, initial:
        blocks.release()

    frame = {"crs": placed.crs, "origin": placed.origin.tolist(), "models_on_map": placed.on_map}
    return {"metric": metric, "blocks": len(first_ids), "passes": state.passes, "frame": frame, **residuals}


def _pose_rows(points: BlocksOnSpark[Points], placed: Placed, survey: Survey) -> tuple[Rows, Json | None]:
    """And how far they are from their GPS fixes."""
    scene, views = placed.scene, np.flatnonzero(placed.scene.posed)
    counts, errors = measure_errors(points, scene)
    gps_errors = offsets_m(placed.places, survey.places)[views]
    values = pose_columns(scene, views) | {"observation_count": counts[views], "mean_error_px": errors[views]}
    values |= dict(zip(("longitude_deg", "latitude_deg", "height_m"), placed.places[views].T, strict=True))
    values |= {f"gps_error_{axis}_m": each for axis, each in zip(AXES, gps_errors.T, strict=True)}
    return from_columns(POSES.schema, values), residual_summary(gps_errors)


def _lens_rows(scene: Scene) -> Rows:
    cameras = scene.take(np.flatnonzero(scene.posed)).cameras
    lenses = [
        {"camera_id": cameras.ids[row], "model": cameras.model(row).name, "params": cameras.params(row)}
        | {"width": cameras.sizes[row, 0], "height": cameras.sizes[row, 1]}
        for row in range(len(cameras))
    ]
    return from_records(INTRINSICS.schema, lenses)


def _write_control(workspace: Workspace, placed: Placed, adjusted: Scene, survey: Survey) -> Json:
    if survey.control is None:
        workspace.files.delete(workspace.delta(CONTROL_POINTS).path)
        return {"control_points": None, "check_points": None, "warnings": []}
    records = control_records(survey.control, placed, adjusted)
    rows = from_records(CONTROL_POINTS.schema, records)
    workspace.write(CONTROL_POINTS, rows)
    errors, roles = columns(rows, *(f"error_{axis}_m" for axis in AXES)), np.array(rows["role"].to_pylist())
    summary: Json = {f"{role}_points": residual_summary(errors[roles == role]) for role in ("control", "check")}
    return summary | {
        "warnings": [f"Control point {each['name']}: {each['note']}." for each in records if each["note"]]
    }


def _point_records(scene: Scene, first_ids: dict[int, int], cluster_id: int, block: Points) -> Iterator[Record]:
    models, first_id = point_models(block, scene), first_ids[cluster_id]
    for model in np.unique(models):
        points = block.keeping((models == model)[block.point_rows])
        seen, errors = points.observations, reprojection_errors(points, scene).astype(np.float32)
        red, green, blue = (point_means(points, channel).round().astype(np.int32) for channel in seen.colors.T)
        yield {
            "cluster_id": cluster_id,
            "model_id": model,
            "first_point_id": first_id,
            "point_count": len(points),
            **dict(zip("xyz", points.xyz.T.copy(), strict=True)),
            "rgb": red << 16 | green << 8 | blue,
            "error_px": point_means(points, errors).astype(np.float32),
            "track_length": points.lengths.astype(np.int32),
            "observed_point": points.point_rows.astype(np.int32),
            "observed_image_id": seen.image_ids,
            "observed_keypoint": seen.keypoints,
            "observed_x_px": seen.pixels[:, 0].copy(),
            "observed_y_px": seen.pixels[:, 1].copy(),
            "observed_error_px": errors,
        }
        first_id += len(points)
