"""The table `coordinate_frames`."""

import numpy as np

from sparkfsm.records import Adjusted
from sparkfsm.spark.arrow import Rows, column, from_records
from sparkfsm.store.schemas import COORDINATE_FRAMES, POSES
from sparkfsm.store.workspace import Workspace


def coordinate_frames(workspace: Workspace) -> Rows:
    """Returns a row for each model. They are made from the adjustment's record, which every release has written."""
    adjusted = workspace.told(Adjusted)
    records = []
    for model in np.unique(column(workspace.collect(POSES), "model_id")).tolist():
        frame = adjusted.frame_of(model)
        on_map = frame.as_summary() | {f"origin_{axis}": value for axis, value in zip("xyz", frame.origin, strict=True)}
        records.append(on_map if frame.crs else {"model_id": model})
    return from_records(COORDINATE_FRAMES.schema, records)
