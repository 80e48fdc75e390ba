"""`summary.json` and the report: written at the end of every run, with a model or without."""

from importlib.metadata import version

from sparkfsm.exports.left_out import left_out
from sparkfsm.pipeline.staleness import DONE, own_state
from sparkfsm.plan import STAGES
from sparkfsm.workspace.schemas import CAMERAS, INTRINSICS, LEFT_OUT
from sparkfsm.workspace.workspace import FORMAT, Summary, Workspace

_HIGH_ERROR_PX = 1.5  # sound models have 0.3 to 0.8


def close_with_model(workspace: Workspace) -> None:
    models, adjusted = workspace.summary_of("export")["models"], workspace.summary_of("adjust")
    points = sum(model["points"] for model in models)
    summary: Summary = _summary(workspace, [stage.name for stage in STAGES]) | {
        "registered": sum(model["images"] for model in models),
        "left_out": len(workspace.collect(LEFT_OUT)),
        "points": points,
        "observations": sum(model["observations"] for model in models),
        "mean_error_px": sum(model["mean_error_px"] * model["points"] for model in models) / max(points, 1),
        "models": models,
        **{key: adjusted[key] for key in ("frame", "gps", "control_points", "check_points")},
    }
    summary["warnings"] += _warnings(workspace, summary)
    _write(workspace, summary)


def close_without_model(workspace: Workspace, cause: str) -> None:
    """A model of an earlier input is moved aside: it must not pass for this run's, and must not be lost."""
    done = []
    for stage in STAGES:
        if own_state(workspace, stage.name, look_at_files=False)[0] != DONE:
            break
        done.append(stage)
    rows = left_out(workspace, set(), {table for stage in done for table in stage.writes})
    workspace.write(LEFT_OUT, rows)
    workspace.files.delete(f"{workspace.path}/stages/export.json")
    if workspace.files.entry(f"{workspace.path}/sparse"):
        workspace.files.delete(f"{workspace.path}/sparse.earlier")
        workspace.files.rename(f"{workspace.path}/sparse", f"{workspace.path}/sparse.earlier")
    _write(workspace, _summary(workspace, [stage.name for stage in done]) | {"failure": cause, "left_out": len(rows)})


def _summary(workspace: Workspace, stages: list[str]) -> Summary:
    records = {name: workspace.record(name) or {} for name in stages}
    return {
        "format": FORMAT,
        "version": version("sparkfsm"),
        "input": workspace.input,
        "failure": None,
        "images": records["ingest"]["summary"]["images"],
        **dict.fromkeys(("registered", "left_out", "points", "observations"), 0),
        "mean_error_px": None,
        "models": [],
        "frame": {"crs": None, "origin": [0.0, 0.0, 0.0], "models_on_map": []},
        **dict.fromkeys(("gps", "control_points", "check_points")),
        "warnings": [text for record in records.values() for text in record["summary"].get("warnings", [])],
        "seconds": {name: record["seconds"] for name, record in records.items()},
        "stages": {name: record["summary"] for name, record in records.items()},
    }


def _warnings(workspace: Workspace, summary: Summary) -> list[str]:
    models, passes = summary["models"], summary["stages"]["adjust"]["passes"]
    posed, cameras = set(workspace.collect(INTRINSICS)["camera_id"].to_pylist()), workspace.collect(CAMERAS).to_pylist()
    guessed = sum(camera["camera_id"] in posed and camera["focal_source"] == "matches" for camera in cameras)
    off_map = len(models) - len(summary["frame"]["models_on_map"])
    wanted_on_map = workspace.options.geo.control_points or workspace.options.geo.positions or summary["frame"]["crs"]
    checks = {
        f"The images fall into {len(models)} models that share too little to be joined.": len(models) > 1,
        f"Cameras whose focal length was not known, and was estimated from the matches: {guessed}.": guessed,
        "The reprojection error is high: the camera model may not fit the lens.": summary["mean_error_px"]
        > _HIGH_ERROR_PX,
        "The adjustment was skipped.": not passes,
        "The adjustment had not converged; raise adjust.max_rounds.": passes and "max_rounds" in passes[-1]["stopped"],
        f"{off_map} model(s) have too few good fixes or control points to be put on the map.": wanted_on_map
        and off_map,
    }
    return [text for text, holds in checks.items() if holds]


def _write(workspace: Workspace, summary: Summary) -> None:
    from sparkfsm.exports.report import write_report

    write_report(workspace, summary)
    workspace.write_json("summary.json", summary)
