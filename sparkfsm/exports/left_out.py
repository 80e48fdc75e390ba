"""Why an image is in no model."""

import pyarrow as pa
import pyarrow.compute as pc

from sparkfsm.spark.arrow import from_records
from sparkfsm.store.schemas import (
    AVERAGED_POSES,
    CLUSTERS,
    FEATURES,
    IMAGES,
    INITIAL_POSES,
    LEFT_OUT,
    LOCAL_POSES,
    UNFOLDED_LOCAL_POSES,
    UNFOLDED_POSES,
    Table,
)
from sparkfsm.store.workspace import Workspace

_UNMATCHED = "it has no verified matches with any other image"
_OUTVOTED = "too few points agree with its pose"
_CONTRADICTED = "its points, its neighbours or its GPS fix contradict its pose"


def unreadable_images(workspace: Workspace) -> dict[int, tuple[str, str]]:
    """The stage that could not read each image, and why, by image id. A reason of `ingest` overrides a later one."""
    sources = {
        "features": workspace.collect(FEATURES, "image_id", "keypoint_count", "reason", "recipe"),
        "ingest": workspace.collect(IMAGES),
    }
    unreadable = {}
    for stage, rows in sources.items():
        for row in rows.select(["image_id", "reason"]).filter(pc.field("reason").is_valid()).to_pylist():
            unreadable[row["image_id"]] = stage, row["reason"]
    return unreadable


def left_out(workspace: Workspace, registered: set[int], reached: set[str]) -> pa.Table:
    """Each image with the first stage that lost it for good. `reached` names the tables that are up to date."""

    def ids(table: Table) -> set[int]:
        return set(workspace.collect(table)["image_id"].to_pylist()) if table.name in reached else set()

    # If the set was mapped again, the first attempt says nothing of why an image is missing from the second.
    is_unfolded = bool(ids(UNFOLDED_POSES))
    local_table = UNFOLDED_LOCAL_POSES if is_unfolded else LOCAL_POSES
    averaged = ids(UNFOLDED_POSES if is_unfolded else AVERAGED_POSES)
    unreadable = unreadable_images(workspace)
    clustered = ids(CLUSTERS)
    triangulated = ids(INITIAL_POSES)
    local_reasons = {}
    if local_table.name in reached:
        failed = workspace.collect(local_table).filter(pc.field("reason").is_valid())
        local_reasons = dict(zip(failed["image_id"].to_pylist(), failed["reason"].to_pylist(), strict=True))
    rows = []
    for image in workspace.collect(IMAGES, "image_id", "name").to_pylist():
        if (image_id := image["image_id"]) in registered:
            continue
        if image_id in unreadable:
            stage, reason = unreadable[image_id]
        elif image_id not in clustered:
            stage, reason = "matches", _UNMATCHED
        elif image_id not in averaged and image_id in local_reasons:
            stage = "local"
            reason = local_reasons[image_id]
        elif image_id in triangulated:
            stage, reason = "adjust", _CONTRADICTED
        else:
            stage, reason = "triangulate", _OUTVOTED
        rows.append(image | {"stage": stage, "reason": reason})
    return from_records(LEFT_OUT.schema, rows)
