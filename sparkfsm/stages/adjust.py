"""Bundle adjustment across the executors, then the move to map coordinates."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from sparkfsm.adjustment.choice import choose_solver
from sparkfsm.adjustment.passes import State, move_points, point_models, refine
from sparkfsm.adjustment.residuals import reprojection_errors
from sparkfsm.adjustment.statistics import measure_depths, measure_errors, point_means
from sparkfsm.errors import NoModelError
from sparkfsm.geo.anchoring import Survey
from sparkfsm.geo.placing import Placed, place
from sparkfsm.geometry.scene import Scene
from sparkfsm.geometry.tracks import Points, Triangulation
from sparkfsm.inputs.survey import AXES, control_records, offsets_m, read_survey, residual_summary
from sparkfsm.spark.arrow import Rows, columns, from_columns, from_records
from sparkfsm.spark.blocks import BlocksOnSpark
from sparkfsm.spark.spread import Record
from sparkfsm.workspace import checkpoint, scenes, schemas
from sparkfsm.workspace.workspace import Summary, Workspace


def run(workspace: Workspace) -> Summary:
    scene, survey, options = (
        scenes.read_scene(workspace, schemas.INITIAL_POSES),
        read_survey(workspace),
        workspace.options,
    )
    rows = workspace.read(schemas.INITIAL_POINTS).withColumnRenamed("cluster_id", "key")
    initial = scenes.gather_blocks(workspace, rows, scenes.triangulation_from)
    first_points = initial.map(Triangulation.points).keep()
    solver = choose_solver(first_points, scene, options.adjust)
    first_points.release()

    state = checkpoint.load(workspace, scene) or State(scene, [], np.zeros(len(scene), bool))
    on_round = workspace.progress.counter(None, "rounds")
    save, expected = partial(checkpoint.save, workspace), scenes.bare_scene(workspace).cameras
    points, state = refine(initial, state, expected, survey, solver, options, on_round, save)
    if not state.scene.posed.any():
        raise NoModelError("no poses")

    adjusted = state.scene.largest_first()
    placed = place(adjusted, measure_depths(points, adjusted), survey, options.geo, bool(state.passes))
    final = points.map(partial(move_points, moves=placed.point_moves), points.scenes(adjusted)).keep()
    assert isinstance(final, BlocksOnSpark)
    poses, gps = _pose_rows(final, placed, survey)
    counts = dict(final.map(len).collect())
    first_ids = dict(zip(counts, np.cumsum([1, *counts.values()]).tolist(), strict=False))
    rows = final.rows(_point_records, schemas.POINTS.schema, final.scenes(placed.scene), lambda k: (k, first_ids[k]))
    with (
        workspace.writing(schemas.POSES, poses),
        workspace.writing(schemas.INTRINSICS, _lens_rows(placed.scene)),
        workspace.writing(schemas.ADJUSTMENT_ROUNDS, _round_rows(solver.name, state.passes)),
    ):
        workspace.write(schemas.POINTS, rows)
    residuals = {"gps": gps} | _write_control(workspace, placed, adjusted, survey)
    for blocks in final, points, initial:
        blocks.release()

    frame = {"crs": placed.crs, "origin": placed.origin.tolist(), "models_on_map": placed.on_map}
    how = {"solver": solver.name, "metric": solver.metric, "blocks": len(counts), "passes": state.passes}
    return {**how, "frame": frame, **residuals}


def _round_rows(solver: str, passes: list[Summary]) -> Rows:
    places = ((number, *each) for number, one in enumerate(passes, 1) for each in enumerate(one["rounds"], 1))
    rounds = ({"pass": number, "round": nth, "solver": solver, **each} for number, nth, each in places)
    return from_records(schemas.ADJUSTMENT_ROUNDS.schema, rounds)


def _pose_rows(points: BlocksOnSpark[Points], placed: Placed, survey: Survey) -> tuple[Rows, Summary | None]:
    """And how far they are from their GPS fixes."""
    scene, views = placed.scene, np.flatnonzero(placed.scene.posed)
    counts, errors = measure_errors(points, scene)
    gps_errors = offsets_m(placed.places, survey.places)[views]
    values = scenes.pose_columns(scene, views) | {"observation_count": counts[views], "mean_error_px": errors[views]}
    values |= dict(zip(("longitude_deg", "latitude_deg", "height_m"), placed.places[views].T, strict=True))
    values |= {f"gps_error_{axis}_m": each for axis, each in zip(AXES, gps_errors.T, strict=True)}
    return from_columns(schemas.POSES.schema, values), residual_summary(gps_errors)


def _lens_rows(scene: Scene) -> Rows:
    cameras = scene.take(np.flatnonzero(scene.posed)).cameras
    return from_records(
        schemas.INTRINSICS.schema, (cameras[row].to_row(number) for row, number in enumerate(cameras.ids))
    )


def _write_control(workspace: Workspace, placed: Placed, adjusted: Scene, survey: Survey) -> Summary:
    if survey.control is None:
        workspace.files.delete(workspace.delta(schemas.CONTROL_POINTS).path)
        return {"control_points": None, "check_points": None, "warnings": []}
    records = control_records(survey.control, placed, adjusted)
    rows = from_records(schemas.CONTROL_POINTS.schema, records)
    workspace.write(schemas.CONTROL_POINTS, rows)
    errors, roles = columns(rows, *(f"error_{axis}_m" for axis in AXES)), np.array(rows["role"].to_pylist())
    summary: Summary = {f"{role}_points": residual_summary(errors[roles == role]) for role in ("control", "check")}
    return summary | {
        "warnings": [f"Control point {each['name']}: {each['note']}." for each in records if each["note"]]
    }


def _point_records(block: Points, scene: Scene, numbers: tuple[int, int]) -> Iterator[Record]:
    models, (cluster_id, first_id) = point_models(block, scene), numbers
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
