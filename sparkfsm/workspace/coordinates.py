"""Each model's frame, and the table `coordinate_frames`."""

import numpy as np

from sparkfsm.spark.arrow import Rows, column, from_records
from sparkfsm.workspace.schemas import COORDINATE_FRAMES, POSES
from sparkfsm.workspace.workspace import Summary, Workspace

OFF_THE_MAP = {"crs": None, "origin": [0.0, 0.0, 0.0], "heights": "none", "scale_from": None}


def model_frames(adjusted: Summary) -> list[Summary]:
    """From the adjustment's summary. Formats 1 to 3 had one frame for all models on the map, and listed no others."""
    if "frames" in adjusted:
        return list(adjusted["frames"])
    frame = adjusted["frame"]
    on_map = {"crs": frame["crs"], "origin": frame["origin"], "heights": frame.get("heights", "unknown")}
    return [{"model_id": model, **on_map, "scale_from": "map"} for model in frame["models_on_map"]]


def frame_of(frames: list[Summary], model: int) -> Summary:
    """The model's `crs`, `origin`, `heights` and `scale_from`."""
    found = next((each for each in frames if each["model_id"] == model), OFF_THE_MAP)
    return {key: found[key] for key in OFF_THE_MAP}


def coordinate_frames(workspace: Workspace) -> Rows:
    """From the adjustment's record, which every release has written."""
    frames, records = model_frames(workspace.summary_of("adjust")), []
    for model in np.unique(column(workspace.collect(POSES), "model_id")).tolist():
        frame = frame_of(frames, model)
        frame |= {f"origin_{axis}": value for axis, value in zip("xyz", frame["origin"], strict=True)}
        records.append({"model_id": model} | (frame if frame["crs"] else {}))
    return from_records(COORDINATE_FRAMES.schema, records)
