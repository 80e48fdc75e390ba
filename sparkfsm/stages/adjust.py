"""Bundle adjustment across the executors, then the move to map coordinates."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import pyarrow as pa

from sparkfsm.adjustment.choice import choose_solver
from sparkfsm.adjustment.holding import with_free_principals
from sparkfsm.adjustment.passes import State, move_points, point_models, refine
from sparkfsm.adjustment.residuals import reprojection_errors
from sparkfsm.adjustment.statistics import measure_depths, measure_errors, measure_ground_sample, point_means
from sparkfsm.adjustment.uncertainty import Uncertainty
from sparkfsm.doubts.splitting import split_models
from sparkfsm.errors import InputError, NoModelError
from sparkfsm.geo.anchoring import Survey
from sparkfsm.geo.placing import Placed, place
from sparkfsm.geometry.blocks import Blocks
from sparkfsm.geometry.projection import READOUT
from sparkfsm.geometry.scene import Scene
from sparkfsm.geometry.tracks import Points, Triangulation
from sparkfsm.inputs.residuals import AXES, offsets_m, write_survey
from sparkfsm.inputs.survey import read_survey
from sparkfsm.spark.arrow import Rows, from_columns, from_records
from sparkfsm.spark.blocks import block_rows
from sparkfsm.spark.spread import Record, one_task_each, shared
from sparkfsm.workspace import checkpoint, scenes, schemas
from sparkfsm.workspace.doubts import doubt_rows, model_doubts, survey_doubts
from sparkfsm.workspace.neighbours import read_neighbours
from sparkfsm.workspace.rigs import frame_rows
from sparkfsm.workspace.workspace import Summary, Workspace


def run(workspace: Workspace) -> Summary:
    scene = scenes.read_scene(workspace, schemas.INITIAL_POSES)
    survey, options = read_survey(workspace, scene), workspace.options
    if (
        options.adjust.readout_ms
        and options.adjust.rolling_shutter
        and survey.times_s is None
        and not options.adjust.speed_m_s
    ):
        raise InputError(
            "adjust.readout_ms needs the time of every photo. Set adjust.speed_m_s, or let it be estimated."
        )
    # On the map, a principal point would take up what the shutter does, and shift the ground.
    is_on_map = survey.control or np.isfinite(survey.places).any()
    if options.adjust.hold_unseen and scenes.cameras_are_assumed(workspace) and not is_on_map:
        scene = with_free_principals(scene)
    context, numbers = workspace.engine.context, list(np.arange(scenes.cluster_tasks(workspace))[:, None])
    stored = one_task_each(context, numbers).map(shared(context, workspace.lookup(schemas.INITIAL_POINTS).rows))
    initial = scenes.keep_blocks(workspace, stored, scenes.triangulation_from)
    first_points = initial.map(Triangulation.points).keep()
    solver = choose_solver(first_points, scene, options.adjust)
    first_points.release()
    state = checkpoint.load(workspace, scene) or State(scene, [], np.zeros(len(scene), bool))
    on_round, save = workspace.progress.counter(None, "rounds"), partial(checkpoint.save, workspace)
    expected = scenes.expected_cameras(workspace)
    split = partial(split_models, read_neighbours(workspace), options, bool(is_on_map or survey.rigs))
    refined = refine(initial, state, expected, survey, solver, split, options, on_round, save)
    state, points = refined.state, refined.points
    if not state.scene.posed.any():
        raise NoModelError("no poses")
    adjusted = state.scene.largest_first()
    depths = measure_depths(points, adjusted)
    placed = place(adjusted, depths, survey, options.geo, bool(state.passes))
    doubts = model_doubts(workspace, refined, adjusted, depths, placed, survey.rigs)
    final = points.map(partial(move_points, moves=placed.point_moves), points.scenes(adjusted)).keep()
    poses = _pose_rows(final, placed, survey, refined.uncertainty)
    counts = dict(final.map(len).collect())
    first_ids = dict(zip(counts, np.cumsum([1, *counts.values()]).tolist(), strict=False))
    rows = block_rows(
        final, _point_records, schemas.POINTS.schema, final.scenes(placed.scene), lambda k: (k, first_ids[k])
    )
    timed = survey.times_s is not None or options.adjust.speed_m_s > 0
    workspace.write(schemas.POINTS, rows)
    workspace.write(schemas.POSES, poses)
    workspace.write(schemas.INTRINSICS, _lens_rows(placed.scene, refined.uncertainty, timed))
    workspace.write(schemas.ADJUSTMENT_ROUNDS, _round_rows(solver.name, state.passes))
    workspace.write_if_any(schemas.FRAMES, frame_rows(workspace, placed.scene, survey.rigs if state.passes else None))
    on_map = np.isin(adjusted.models, list(placed.sites))
    ground_sample_m = measure_ground_sample(final, placed.scene, on_map) if placed.sites else None
    for blocks in final, points, refined.blocks, initial:
        blocks.release()
    surveyed = write_survey(workspace, placed, adjusted, survey)
    doubts += survey_doubts(workspace, surveyed, ground_sample_m, placed)
    workspace.write_if_any(schemas.DOUBTS, doubt_rows(workspace, doubts, adjusted))
    how = {"solver": solver.name, "metric": solver.metric, "blocks": len(counts), "passes": state.passes}
    how["refuted"] = sorted({doubt.name for doubt in doubts if doubt.refutes})
    how["decisions"] = list(map(vars, state.decisions))
    how["scaled_by_rig"] = bool(survey.rigs and survey.rigs.scales_to_metres(adjusted))
    return {**how, "ground_sample_m": ground_sample_m, **surveyed}


def _round_rows(solver: str, passes: list[Summary]) -> Rows:
    places = ((number, *each) for number, one in enumerate(passes, 1) for each in enumerate(one["rounds"], 1))
    rounds = ({"pass": number, "round": nth, "solver": solver, **each} for number, nth, each in places)
    return from_records(schemas.ADJUSTMENT_ROUNDS.schema, rounds)


def _pose_rows(points: Blocks[Points], placed: Placed, survey: Survey, uncertainty: Uncertainty) -> Rows:
    scene, views = placed.scene, np.flatnonzero(placed.scene.posed)
    counts, errors = measure_errors(points, scene)
    gps_errors, has_fix = offsets_m(placed.places, survey.places)[views], np.isfinite(survey.places[views, 0])
    values = scenes.pose_columns(scene, views) | {"observation_count": counts[views], "mean_error_px": errors[views]}
    values |= dict(zip(("longitude_deg", "latitude_deg", "height_m"), placed.places[views].T, strict=True))
    values |= {f"gps_error_{axis}_m": each for axis, each in zip(AXES, gps_errors.T, strict=True)}
    values["gps_used"] = pa.array(placed.gps_used[views], mask=~has_fix)
    values["position_sigma"] = (uncertainty.position_sigmas * placed.scales)[views]
    return from_columns(schemas.POSES.schema, values)


def _lens_rows(scene: Scene, uncertainty: Uncertainty, timed: bool) -> Rows:
    """Without a time or a speed, an estimated read-out has no unit."""
    cameras, rolling = scene.cameras, timed and scene.velocities is not None
    records = (
        cameras[row].to_row(cameras.ids[row])
        | {
            "focal_sigma_px": uncertainty.focal_sigmas_px[row],
            "readout_ms": cameras.lenses[row, READOUT] if rolling else None,
        }
        for row in np.unique(scene.camera_rows[scene.posed])
    )
    return from_records(schemas.INTRINSICS.schema, records)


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
