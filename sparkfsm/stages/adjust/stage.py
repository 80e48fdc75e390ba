"""Bundle adjustment across the executors, then the move to map coordinates."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np
import pyarrow as pa

from sparkfsm.adjustment.choice import Solver, choose_solver
from sparkfsm.adjustment.points import move_points, point_models, with_steady_observations
from sparkfsm.adjustment.residuals import reprojection_errors
from sparkfsm.adjustment.statistics import measure_depths, measure_errors, measure_ground_sample, point_means
from sparkfsm.adjustment.uncertainty import Uncertainty
from sparkfsm.checks.cameras.holding import with_free_principals
from sparkfsm.checks.cameras.vibration import open_poses
from sparkfsm.checks.names import UNEXPLAINED_MATCHES, Doubt
from sparkfsm.checks.neighbours import Neighbours
from sparkfsm.errors import InputError, NoModelError
from sparkfsm.geometry.blocks import Blocks
from sparkfsm.geometry.georeferencing.placing import Placed, place
from sparkfsm.geometry.georeferencing.survey import Survey
from sparkfsm.geometry.numerics.arrays import Floats, Ints, Positions
from sparkfsm.geometry.projection import READOUT
from sparkfsm.geometry.scene import Scene
from sparkfsm.geometry.tracks import Points, Triangulation
from sparkfsm.mapping.refinement.finishing import Refined, finish, unadjusted
from sparkfsm.mapping.refinement.passes import adjust_in_passes
from sparkfsm.mapping.refinement.remeasured import adjust_remeasured
from sparkfsm.mapping.refinement.state import Job, PassRecord, State
from sparkfsm.options import AdjustOptions, GeoOptions
from sparkfsm.spark.arrow import Rows, from_columns, from_records
from sparkfsm.spark.blocks import block_rows
from sparkfsm.spark.spread import Record, Spread, one_task_each, shared
from sparkfsm.stages.adjust import checkpoint
from sparkfsm.stages.adjust.accuracy import AXES, control_records, offsets_m, write_survey
from sparkfsm.stages.adjust.conversion import Conversion
from sparkfsm.stages.adjust.doubts import doubt_rows, model_doubts
from sparkfsm.stages.adjust.readouts import first_state, measure_readouts
from sparkfsm.stages.adjust.reference_doubts import reference_doubts
from sparkfsm.stages.adjust.refinement import Remeasured, may_remeasure, remeasure
from sparkfsm.stages.adjust.splicing import write_spliced
from sparkfsm.stages.adjust.survey import read_survey
from sparkfsm.store import scenes, schemas
from sparkfsm.store.known import has_settled_model, inherited_doubts, numbered, with_held_cameras, with_held_poses
from sparkfsm.store.neighbours import match_counts, with_capture_order
from sparkfsm.store.rigs import frame_rows
from sparkfsm.store.workspace import Summary, Workspace


@dataclass(frozen=True)
class _Model:
    """The adjusted model, before and after its move to the map."""

    local_scene: Scene  # in the frame of the adjustment, with the largest model first
    depths: Floats  # (N,) the usual distance of each view's points, in that frame
    placed: Placed
    points: Blocks[Points]  # on the map, and as a global shutter would have seen them
    readouts: Floats  # (N, READOUT_SIZE) on the map


def run(workspace: Workspace) -> Summary:
    """Adjusts all frames, sensors and points together, puts the model on the map, and checks it."""
    scene, survey, conversion = _read_start(workspace)
    job = _read_job(workspace, scene, survey)
    refined, remeasured = _refine(workspace, job, scene)
    if not refined.state.scene.posed.any():
        raise NoModelError("no poses")
    model = _put_on_map(refined, survey, workspace.options.geo)
    _write_model(workspace, model, refined, survey, job.solver)
    control = control_records(survey.control, model.placed, model.local_scene) if survey.control else []
    accuracy = _write_accuracy(workspace, model, control, survey, conversion)
    of_references = reference_doubts(job.options, model.placed, control, accuracy)
    doubts = _write_doubts(workspace, job, model, refined, of_references)
    for blocks in model.points, refined.points, refined.blocks, job.tracks:
        blocks.release()
    summary = _summary(job.solver, refined.state, model, survey, doubts) | accuracy
    summary["refinement"] = remeasured.summary() if remeasured else None
    summary["warnings"] = [*accuracy.get("warnings", []), *(remeasured.warnings() if remeasured else [])]
    return summary


def _refine(workspace: Workspace, job: Job, scene: Scene) -> tuple[Refined, Remeasured | None]:
    """Adjusts in passes, measures the observations again in the full photos, adjusts once more, and finishes."""
    if job.options.adjust.max_rounds == 0:
        return unadjusted(job, scene), None

    start = checkpoint.load(workspace, scene) or first_state(workspace, scene)
    for done in adjust_in_passes(job, start):
        if not done.is_last and done.state.is_resumable:
            checkpoint.save(workspace, done.state)

    remeasured = None
    if may_remeasure(workspace) and done.excessive_loss is None:
        remeasured = remeasure(workspace, done.adjustment.points, done.state.scene, done.adjustment.goal.loss_scale_px)
        if remeasured.points is not None:
            may_revise_lenses = job.options.local.revise_cameras and scenes.cameras_are_assumed(workspace)
            done = adjust_remeasured(job, done, remeasured.points, may_revise_lenses)

    return finish(job, done), remeasured


def _read_start(workspace: Workspace) -> tuple[Scene, Survey, Conversion]:
    """The triangulated poses, and what is known of the views besides their pixels."""
    scene = with_capture_order(workspace, scenes.read_scene(workspace, schemas.INITIAL_POSES))
    options = workspace.options.adjust
    survey, conversion = read_survey(workspace, scene)
    if options.rolling_shutter and options.readout_ms and not _knows_speed(survey, options):
        raise InputError(
            "adjust.readout_ms needs the time of every photo. Set adjust.speed_m_s, or let it be estimated."
        )
    # On the map, a free principal point would absorb what the shutter does, and shift the ground.
    if options.hold_unseen and scenes.cameras_are_assumed(workspace) and not _has_references(survey):
        scene = with_free_principals(scene)
    return scene, survey, conversion


def _read_job(workspace: Workspace, scene: Scene, survey: Survey) -> Job:
    tracks = _read_tracks(workspace)
    return Job(
        tracks=tracks,
        expected=scenes.expected_cameras(workspace),
        survey=survey,
        neighbours=Neighbours.of(match_counts(workspace), tracks, scene, survey.rigs),
        has_scale=_has_references(survey) or bool(survey.rigs),
        solver=choose_solver(tracks.map(Triangulation.points), scene, workspace.options.adjust),
        options=workspace.options,
        round_counter=workspace.progress.counter(None, "rounds"),
    )


def _read_tracks(workspace: Workspace) -> Blocks[Triangulation]:
    """Each executor reads its own blocks, and keeps them."""
    context = workspace.engine.context
    cluster_ids = list(np.arange(scenes.block_count(workspace))[:, None])
    read_rows = shared(context, workspace.lookup(schemas.INITIAL_POINTS).rows)
    return scenes.keep_blocks(workspace, one_task_each(context, cluster_ids).map(read_rows), scenes.triangulation_from)


def _put_on_map(refined: Refined, survey: Survey, options: GeoOptions) -> _Model:
    scene = numbered(refined.state.scene, survey.known)
    points = refined.points
    depths = measure_depths(points, scene)
    placed = place(scene, depths, survey, options, bool(refined.state.passes))
    moved = points.map(partial(_final_points, placed.point_moves), points.scenes(scene)).keep()
    return _Model(scene, depths, placed, moved, measure_readouts(points, scene, placed.scales))


def _final_points(moves: dict[int, Callable[[Positions], Positions]], points: Points, scene: Scene) -> Points:
    return move_points(with_steady_observations(points, scene), scene, moves)


def _write_model(workspace: Workspace, model: _Model, refined: Refined, survey: Survey, solver: Solver) -> None:
    scene = model.placed.scene.without_motion()
    readouts = model.readouts
    uncertainty = refined.uncertainty
    passes = refined.state.passes
    point_rows = _point_rows(model.points, scene, refined.sigma_px)
    if has_settled_model(workspace):  # An extension keeps the earlier model's points.
        errors = write_spliced(workspace, point_rows, scene)
        # Those points fit the earlier read-outs, which `with_held_poses` puts back. A view that had none gets none.
        readouts = readouts * scene.free[:, None]
    else:
        workspace.write(schemas.POINTS, point_rows)
        errors = measure_errors(model.points, scene)
    poses = _pose_rows(*errors, readouts, model.placed, uncertainty)
    workspace.write(schemas.POSES, with_held_poses(workspace, poses))
    lenses = _lens_rows(model.placed.scene, uncertainty, _knows_speed(survey, workspace.options.adjust))
    workspace.write(schemas.INTRINSICS, with_held_cameras(workspace, lenses))
    workspace.write(schemas.ADJUSTMENT_ROUNDS, _round_rows(solver.name, passes))
    workspace.write_if_any(schemas.FRAMES, frame_rows(workspace, scene, survey.rigs if passes else None))


def _write_accuracy(
    workspace: Workspace, model: _Model, control: list[Record], survey: Survey, conversion: Conversion
) -> Summary:
    """Writes the errors at the references. Returns their summary, and the size of a pixel on the ground."""
    placed = model.placed
    on_map = np.isin(model.local_scene.models, list(placed.sites)) & (model.depths > 0)
    ground_sample_m = measure_ground_sample(model.points, placed.scene, on_map) if on_map.any() else None
    return {"ground_sample_m": ground_sample_m, **write_survey(workspace, placed, control, survey, conversion)}


def _write_doubts(
    workspace: Workspace, job: Job, model: _Model, refined: Refined, of_references: Iterable[Doubt]
) -> list[Doubt]:
    doubts = model_doubts(workspace, job, refined, model.local_scene, model.depths, model.placed)
    doubts += of_references
    doubts += [*_adjustment_doubts(refined, model), *inherited_doubts(workspace, model.local_scene)]
    workspace.write_if_any(schemas.DOUBTS, doubt_rows(workspace, doubts, model.local_scene))
    return doubts


def _adjustment_doubts(refined: Refined, model: _Model) -> Iterator[Doubt]:
    scene = model.local_scene
    if refined.excessive_loss:
        evidence = f"the adjusted model has lost {refined.excessive_loss:.0%} of a typical image's observations"
        yield Doubt(UNEXPLAINED_MATCHES, np.flatnonzero(scene.posed), evidence, refutes=True)
    yield from open_poses(scene, refined.uncertainty.position_sigmas, model.depths, model.placed.gps_used)


def _summary(solver: Solver, state: State, model: _Model, survey: Survey, doubts: list[Doubt]) -> Summary:
    return {
        "solver": solver.name,
        "metric": solver.metric,
        "blocks": len(model.points.views),
        "passes": [each.to_json() for each in state.passes],
        "refuted": sorted({doubt.name for doubt in doubts if doubt.refutes}),
        "decisions": [vars(decision) for decision in (*state.log, *model.placed.anchored.decisions)],
        "scaled_by_rig": bool(survey.rigs and survey.rigs.scales_to_metres(model.local_scene)),
    }


def _has_references(survey: Survey) -> bool:
    return bool(survey.control or np.isfinite(survey.places).any())


def _knows_speed(survey: Survey, options: AdjustOptions) -> bool:
    return survey.times_s is not None or options.speed_m_s > 0


def _point_rows(points: Blocks[Points], scene: Scene, sigma_px: float) -> Spread | Rows:
    """Points are numbered from 1, block after block."""
    counts = dict(points.map(len).collect())
    first_ids = dict(zip(counts, np.cumsum([1, *counts.values()]).tolist(), strict=False))
    records = partial(_point_records, sigma_px)
    schema = schemas.POINTS.schema
    return block_rows(points, records, schema, points.scenes(scene), lambda number: (number, first_ids[number]))


def _round_rows(solver: str, passes: tuple[PassRecord, ...]) -> Rows:
    records = (
        {"pass": pass_number, "round": round_number, "solver": solver, **vars(each)}
        for pass_number, one_pass in enumerate(passes, 1)
        for round_number, each in enumerate(one_pass.rounds, 1)
    )
    return from_records(schemas.ADJUSTMENT_ROUNDS.schema, records)


def _pose_rows(counts: Ints, errors: Floats, readouts: Floats, placed: Placed, uncertainty: Uncertainty) -> Rows:
    scene = placed.scene
    views = np.flatnonzero(scene.posed)
    gps_errors = offsets_m(placed.places, placed.anchored.places)[views]
    has_fix = np.isfinite(placed.anchored.places[views, 0])
    values = scenes.pose_columns(scene, views) | {"observation_count": counts[views], "mean_error_px": errors[views]}
    places = placed.places[views] * placed.on_earth
    values |= dict(zip(("longitude_deg", "latitude_deg", "height_m"), places.T, strict=True))
    values |= {f"gps_error_{axis}_m": each for axis, each in zip(AXES, gps_errors.T, strict=True)}
    values["gps_used"] = pa.array(placed.gps_used[views], mask=~has_fix)
    values["position_sigma"] = (uncertainty.position_sigmas * placed.scales)[views]
    return from_columns(schemas.POSES.schema, values | scenes.readout_columns(readouts[views]))


def _lens_rows(scene: Scene, uncertainty: Uncertainty, knows_speed: bool) -> Rows:
    cameras = scene.cameras
    # Without a time or a speed, an estimated read-out has no unit.
    has_readout = knows_speed and scene.velocities is not None
    records = (
        cameras[row].to_row(cameras.ids[row])
        | {
            "focal_sigma_px": uncertainty.focal_sigmas_px[row],
            "readout_ms": cameras.lenses[row, READOUT] if has_readout else None,
        }
        for row in np.unique(scene.camera_rows[scene.posed])
    )
    return from_records(schemas.INTRINSICS.schema, records)


def _point_records(sigma_px: float, block: Points, scene: Scene, numbers: tuple[int, int]) -> Iterator[Record]:
    """Yields a row of `points` for each model that has points in this block."""
    cluster_id, first_id = numbers
    models = point_models(block, scene)
    for model in np.unique(models):
        points = block.keeping((models == model)[block.point_rows])
        seen = points.observations
        errors = reprojection_errors(points, scene).astype(np.float32)
        sigmas_px = np.float32(sigma_px) * points.precision.relative_sigmas if points.precision else None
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
            "observed_sigma_px": sigmas_px,
        }
        first_id += len(points)
