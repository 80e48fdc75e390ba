"""`summary.json` and the report: written at the end of every run, with a model or without."""

from collections.abc import Iterable
from importlib.metadata import version

from sparkfsm.checks.names import warning
from sparkfsm.exports.left_out import left_out
from sparkfsm.geometry.cameras import FROM_MATCHES
from sparkfsm.pipeline.staleness import DONE, MISSING, own_state
from sparkfsm.plan import DENSE_STAGE_NAMES, STAGE_NAMED, STAGE_NAMES, Stage, stages_until
from sparkfsm.records import Adjusted, Ingested
from sparkfsm.store.decisions import overruled_focals
from sparkfsm.store.freshness import first_stale
from sparkfsm.store.layout import REPORT, SUMMARY
from sparkfsm.store.results import publish_models, publish_summary
from sparkfsm.store.scenes import starting_cameras
from sparkfsm.store.schemas import DOUBTS, INTRINSICS, LEFT_OUT
from sparkfsm.store.workspace import FORMAT, StageRecord, Summary, Workspace, as_json
from sparkfsm.system.files import flush_to_disk, write_file


def close_with_model(workspace: Workspace, exported: StageRecord) -> None:
    """Publishes the models that `export` has drafted. `exported` is its record, which is stored only afterwards."""
    _write(workspace, _summary_of_model(workspace, exported))


def _summary_of_model(workspace: Workspace, exported: StageRecord) -> Summary:
    placement = workspace.told(Adjusted)
    adjusted = (workspace.record("adjust") or {})["summary"]
    models = [model | placement.frame_of(model["model_id"]).as_summary() for model in exported["summary"]["models"]]
    records = _records(workspace, stages_until(STAGE_NAMED["export"])[:-1]) | {"export": exported}
    points = sum(model["points"] for model in models)
    summary: Summary = _summary(workspace, records) | {
        "registered": sum(model["images"] for model in models),
        "left_out": len(workspace.collect(LEFT_OUT)),
        "points": points,
        "observations": sum(model["observations"] for model in models),
        "mean_error_px": sum(model["mean_error_px"] * model["points"] for model in models) / max(points, 1),
        "models": models,
        **{key: adjusted[key] for key in ("frame", "gps", "control_points", "check_points")},
    }
    doubts = workspace.collect(DOUBTS).group_by("doubt", use_threads=False).aggregate([("name", "list")]).to_pylist()
    summary |= {"doubts": sorted(each["doubt"] for each in doubts), "ground_sample_m": adjusted.get("ground_sample_m")}
    summary["transformations"] = adjusted.get("transformations", [])
    summary["refuted"] = placement.refuted
    summary["frame"].setdefault("heights", "unknown" if summary["frame"]["crs"] else "none")
    summary["warnings"][:0] = [warning(each["doubt"], sorted(each["name_list"])) for each in doubts]
    summary["warnings"] += _warnings(workspace, summary)
    return summary


def close_without_model(workspace: Workspace, cause: str) -> None:
    """A model of an earlier input is moved aside: it must not pass for this run's, and must not be lost."""
    done = []
    for stage in stages_until(STAGE_NAMED["export"]):
        if own_state(workspace, stage.name, look_at_files=False)[0] != DONE:
            break
        done.append(stage)
    rows = left_out(workspace, set(), {table for stage in done for table in stage.writes})
    workspace.write(LEFT_OUT, rows)
    workspace.files.delete(f"{workspace.path}/stages/export.json")
    workspace.files.delete(workspace.scratch)
    _write(workspace, _summary(workspace, _records(workspace, done)) | {"failure": cause, "left_out": len(rows)})


def update_summary(workspace: Workspace) -> None:
    """Brings the summary and the report up to date where stages have run and the model has stayed.

    That is so after the dense stages, and after photos have moved. It compares the summary with the stages' records, so
    it also mends what a kill after the last record has left undone.
    """
    stored = workspace.read_json(SUMMARY)
    if not stored or not stored["models"] or first_stale(workspace, STAGE_NAMES):
        return
    dense = _records(workspace, (STAGE_NAMED[name] for name in DENSE_STAGE_NAMES))
    is_whole = all(dense.values()) and own_state(workspace, DENSE_STAGE_NAMES[-1])[0] != MISSING
    if not is_whole or first_stale(workspace, DENSE_STAGE_NAMES):
        dense = {}
    records = _records(workspace, (STAGE_NAMED[name] for name in STAGE_NAMES)) | dense
    if not all(records.values()) or stored["stages"] == {name: record["summary"] for name, record in records.items()}:
        return
    # The stored summary may be of an earlier release, which lacks keys that the report needs, so it is made anew.
    summary = _summary_of_model(workspace, records["export"])
    for key, in_record in ("seconds", "seconds"), ("stages", "summary"):
        summary[key] |= {name: record[in_record] for name, record in dense.items()}
    if dense:
        depth, fuse, ortho = (record["summary"] for record in dense.values())
        warnings = [text for each in (depth, fuse, ortho) for text in each.get("warnings", [])]
        summary["dense"] = {
            "maps": depth["maps"],
            "points": fuse["points"],
            "rasters": ortho["rasters"],
            "warnings": warnings,
        }
    with workspace.files.drafting("summary") as draft:
        _draft(workspace, summary, draft)
        flush_to_disk(draft)
        publish_summary(workspace, draft)


def _records(workspace: Workspace, stages: Iterable[Stage]) -> dict[str, StageRecord]:
    return {stage.name: workspace.record(stage.name) or {} for stage in stages}


def _summary(workspace: Workspace, records: dict[str, StageRecord]) -> Summary:
    return {
        "format": FORMAT,
        "version": version("sparkfsm"),
        "input": workspace.input,
        "captures": workspace.told(Ingested).captures,
        "failure": None,
        "images": records["ingest"]["summary"]["images"],
        **dict.fromkeys(("registered", "left_out", "points", "observations"), 0),
        "mean_error_px": None,
        "models": [],
        "frame": {"crs": None, "origin": [0.0, 0.0, 0.0], "models_on_map": [], "heights": "none"},
        "doubts": [],
        "refuted": [],
        "transformations": [],
        **dict.fromkeys(("gps", "control_points", "check_points", "ground_sample_m")),
        "warnings": [text for record in records.values() for text in record["summary"].get("warnings", [])],
        "seconds": {name: record["seconds"] for name, record in records.items()},
        "stages": {name: record["summary"] for name, record in records.items()},
    }


def _warnings(workspace: Workspace, summary: Summary) -> list[str]:
    models = summary["models"]
    passes = summary["stages"]["adjust"]["passes"]
    focals = {row["camera_id"]: row["params"][0] for row in workspace.collect(INTRINSICS).to_pylist()}
    cameras = [camera for camera in starting_cameras(workspace).to_pylist() if camera["camera_id"] in focals]
    guessed = sum(camera["focal_source"] == FROM_MATCHES for camera in cameras)
    wrong = [each.evidence for each in overruled_focals(workspace)]
    off_map = sum(not model["crs"] for model in models)
    wanted_on_map = summary["frame"]["crs"] or any(
        each["control_points_path"] or each["positions_path"] for each in summary["captures"]
    )
    elsewhere = [
        model for model in models if model["crs"] and model["model_id"] not in summary["frame"]["models_on_map"]
    ]
    frames = "; ".join(f"model {each['model_id']} is in {each['crs']}" for each in elsewhere[:10])
    checks = {
        f"The images fall into {len(models)} models that share too little to be joined.": len(models) > 1,
        f"Models that lie far from the first have a system and an origin of their own: {frames}.": elsewhere,
        f"Cameras whose focal length was not known, and was estimated from the matches: {guessed}.": guessed,
        f"The pictures contradict the focal length that came with {len(wrong)} camera(s), and overrule it: "
        f"{'; '.join(wrong[:3])}.": wrong,
        "The model is from a release that looked for no doubts.": not workspace.was_checked(),
        "The adjustment was skipped.": not passes,
        "The adjustment had not converged; raise adjust.max_rounds.": passes and "max_rounds" in passes[-1]["stopped"],
        f"{off_map} model(s) have too few good fixes or control points to be put on the map.": wanted_on_map
        and off_map,
    }
    return [text for text, holds in checks.items() if holds]


def _write(workspace: Workspace, summary: Summary) -> None:
    _draft(workspace, summary, workspace.scratch)
    publish_models(workspace, workspace.scratch)


def _draft(workspace: Workspace, summary: Summary, draft: str) -> None:
    from sparkfsm.exports.report.gathering import report_page

    write_file(workspace.files, f"{draft}/{REPORT}", report_page(workspace, summary))
    write_file(workspace.files, f"{draft}/{SUMMARY}", as_json(summary))
