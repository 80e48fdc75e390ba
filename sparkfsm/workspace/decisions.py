"""The table `decisions`, gathered from the stages' records and tables."""

from collections.abc import Iterator

import numpy as np
import pyarrow.compute as pc

from sparkfsm.geometry.cameras import FROM_MATCHES
from sparkfsm.geometry.decisions import FOCAL_OVERRULED, PAIRS_DROPPED, Decision
from sparkfsm.numerics.ragged import groups
from sparkfsm.plan import STAGE_NAMES
from sparkfsm.spark.arrow import Rows, column, from_records
from sparkfsm.workspace.neighbours import listed_pairs
from sparkfsm.workspace.scenes import starting_cameras
from sparkfsm.workspace.schemas import CAMERAS, CLUSTERS, DECISIONS, IMAGES, INTRINSICS, KNOWN_CAMERAS, POSES
from sparkfsm.workspace.workspace import Workspace

_CONTRADICTED = 0.15  # A focal length that moves by this share was wrong, since EXIF is good to some percent.


def decision_rows(workspace: Workspace) -> Rows:
    found = {stage: list(workspace.summary_of(stage).get("decisions", [])) for stage in STAGE_NAMES}
    found["clusters"] += map(vars, _dropped_pairs(workspace))
    found["adjust"] += map(vars, overruled_focals(workspace))
    rows = from_records(DECISIONS.schema, (each | {"stage": stage} for stage, own in found.items() for each in own))
    images = workspace.collect(IMAGES, "image_id", "name")
    names = images["name"].take(pc.index_in(rows["image_id"], images["image_id"].combine_chunks()))
    return rows.set_column(rows.schema.get_field_index("name"), DECISIONS.schema.field("name"), names)


def overruled_focals(workspace: Workspace) -> Iterator[Decision]:
    focals = {row["camera_id"]: row["params"][0] for row in workspace.collect(INTRINSICS).to_pylist()}
    given = (row for table in (CAMERAS, KNOWN_CAMERAS) for row in workspace.collect(table).to_pylist())
    priors = {row["camera_id"]: row["params"][0] for row in given}
    poses = workspace.collect(POSES)
    rows_of = dict(groups(column(poses, "camera_id")))
    for camera in starting_cameras(workspace).to_pylist():
        if (own := camera["camera_id"]) in focals and camera["focal_source"] != FROM_MATCHES:
            found, prior = focals[own], priors.get(own) or priors[camera["replaces"]]
            if abs(np.log(found / prior)) > _CONTRADICTED:
                image_ids = column(poses, "image_id")[rows_of[own]]
                yield Decision.on(image_ids, FOCAL_OVERRULED, f"{found:.0f} px, not {prior:.0f}")


def _dropped_pairs(workspace: Workspace) -> Iterator[Decision]:
    pairs = listed_pairs(workspace.collect(CLUSTERS), "look_alikes")
    why = "they have no neighbour in common, GPS puts them far apart, or only a still part matches"
    for image_id, rows in groups(pairs[:, 0]):
        partners = ", ".join(map(str, pairs[rows, 1]))
        yield Decision(PAIRS_DROPPED, image_id, 1 + len(rows), f"its pairs with the images {partners}: {why}")
