"""The table `coordinate_frames`."""

import numpy as np

from sparkfsm.spark.arrow import Rows, column, from_records
from sparkfsm.workspace.schemas import COORDINATE_FRAMES, POSES
from sparkfsm.workspace.workspace import Workspace


def coordinate_frames(workspace: Workspace) -> Rows:
    """From the adjustment's record, which every release has written."""
    models = np.unique(column(workspace.collect(POSES), "model_id")).tolist()
    frame = workspace.summary_of("adjust")["frame"]
    on_map = {"crs": frame["crs"], "heights": frame.get("heights", "unknown")}
    on_map |= {f"origin_{axis}": value for axis, value in zip("xyz", frame["origin"], strict=True)}
    records = ({"model_id": model} | (on_map if model in frame["models_on_map"] else {}) for model in models)
    return from_records(COORDINATE_FRAMES.schema, records)
