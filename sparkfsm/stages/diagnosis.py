"""Why there is no model, and why an image is in none."""

from collections import Counter

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyspark.sql import functions as sql

from sparkfsm.errors import NoModelError
from sparkfsm.photos.verification import turned_in_place
from sparkfsm.tables.engine.arrow import column, columns, from_records, unpack
from sparkfsm.tables.schemas import AVERAGED_POSES, CLUSTERS, FEATURES, IMAGES, LEFT_OUT, LOCAL_POSES, MATCHES, Table
from sparkfsm.tables.workspace import Workspace

_SAMPLE_PAIRS = 40
_UNMATCHED = "it has no verified matches with any other image"
_OUTVOTED = "too few points agree with its pose"


def _unreadable(workspace: Workspace) -> dict[int, tuple[str, str]]:
    sources = {"features": workspace.collect(FEATURES, "image_id", "keypoint_count", "reason", "recipe")}
    sources["ingest"] = workspace.collect(IMAGES)
    return {
        row["image_id"]: (stage, row["reason"])
        for stage, rows in sources.items()
        for row in rows.select(["image_id", "reason"]).filter(pc.field("reason").is_valid()).to_pylist()
    }


def left_out(workspace: Workspace, registered: set[int], reached: set[str]) -> pa.Table:
    """Each image with the first stage that lost it for good. `reached` names the tables that are up to date."""

    def ids(table: Table) -> set[int]:
        return set(workspace.collect(table)["image_id"].to_pylist()) if table.name in reached else set()

    unreadable, clustered, averaged = _unreadable(workspace), ids(CLUSTERS), ids(AVERAGED_POSES)
    local = {}
    if LOCAL_POSES.name in reached:
        failed = workspace.collect(LOCAL_POSES).filter(pc.field("reason").is_valid())
        local = dict(zip(failed["image_id"].to_pylist(), failed["reason"].to_pylist(), strict=True))
    rows = []
    for image in workspace.collect(IMAGES, "image_id", "name").to_pylist():
        if (image_id := image["image_id"]) in registered:
            continue
        if image_id in unreadable:
            stage, reason = unreadable[image_id]
        elif image_id not in clustered:
            stage, reason = "matches", _UNMATCHED
        elif image_id not in averaged and image_id in local:
            stage, reason = "local", local[image_id]
        else:
            stage, reason = "triangulate", _OUTVOTED
        rows.append(image | {"stage": stage, "reason": reason})
    return from_records(LEFT_OUT.schema, rows)


def no_pairs(workspace: Workspace) -> NoModelError:
    reasons = Counter(reason for _, reason in _unreadable(workspace).values())
    usable = len(workspace.collect(IMAGES)) - reasons.total()
    if usable >= 2:
        return NoModelError(
            f"No model: no two of the {usable} images match. Take photos of one still, textured scene, "
            "each overlapping the next by two thirds or more."
        )
    why = f" {reasons.total()} were left out, most because {reasons.most_common(1)[0][0]}." if reasons else ""
    return NoModelError(
        f"No model: it takes two photos or more, and there is {'one' if usable else 'none'} to use.{why}"
    )


def no_poses(workspace: Workspace) -> NoModelError:
    """Looks at the strongest pairs."""
    strongest = (
        workspace.read(MATCHES).where("inlier_count >= 8").orderBy(sql.desc("inlier_count"), "image_id1", "image_id2")
    )
    pairs = strongest.limit(_SAMPLE_PAIRS).toArrow()
    ends = columns(pairs, "image_id1", "image_id2")
    features = (
        workspace.read(FEATURES).where(sql.col("image_id").isin(np.unique(ends).tolist())).drop("descriptors").toArrow()
    )
    pixels = {
        i: unpack(cell, np.float32, 2) for i, cell in zip(column(features, "image_id"), features["pixels"], strict=True)
    }
    matches = (unpack(cell, np.int32, 2) for cell in pairs["keypoints"])
    limit_px = workspace.options.matches.max_error_px
    turned = sum(
        turned_in_place(pixels[a][m[:, 0]], pixels[b][m[:, 1]], limit_px)
        for (a, b), m in zip(ends, matches, strict=True)
    )
    if 2 * turned > len(pairs):
        return NoModelError(
            f"No model: {turned} of {len(pairs)} pairs show a camera that turned without moving, as in a panorama, "
            "or a far, flat scene. Take photos from different places."
        )
    return NoModelError(
        f"No model: the images match too weakly to be posed; the best pair has {column(pairs, 'inlier_count').max()} "
        "matches. Take photos that overlap more, from places further apart."
    )
