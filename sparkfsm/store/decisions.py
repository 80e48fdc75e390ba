"""The table `decisions`, gathered from the stages' records and tables."""

from collections.abc import Iterator

import numpy as np

from sparkfsm.geometry.cameras import FROM_MATCHES
from sparkfsm.geometry.decisions import FOCAL_OVERRULED, MODEL_APART, PAIRS_DROPPED, Decision
from sparkfsm.geometry.numerics.ragged import groups
from sparkfsm.geometry.scene import NO_MODEL
from sparkfsm.records import Adjusted, AveragedMotions, Decided, LocallyMapped, Triangulated
from sparkfsm.spark.arrow import Rows, column, from_records
from sparkfsm.spark.joins import rows_by_id
from sparkfsm.store.neighbours import listed_pairs, match_counts
from sparkfsm.store.scenes import starting_cameras, used_images
from sparkfsm.store.schemas import CAMERAS, CLUSTERS, DECISIONS, IMAGES, INTRINSICS, KNOWN_CAMERAS, POSES
from sparkfsm.store.workspace import Workspace

_CONTRADICTED = 0.15  # A focal length that moves by this share was wrong, since EXIF is good to some percent.


def decisions_in(record: Decided) -> list[Decision]:
    return [Decision(**each) for each in record.decisions]


def decision_rows(workspace: Workspace) -> Rows:
    """Returns the decisions of all stages, in the order of the stages."""
    by_stage = {
        "clusters": list(_dropped_pairs(workspace)),
        "local": decisions_in(workspace.told(LocallyMapped)),
        "average": decisions_in(workspace.told(AveragedMotions)),
        "triangulate": decisions_in(workspace.told(Triangulated)),
        "adjust": [*decisions_in(workspace.told(Adjusted)), *overruled_focals(workspace), *_separate_models(workspace)],
    }
    records = (vars(each) | {"stage": stage} for stage, decisions in by_stage.items() for each in decisions)
    rows = from_records(DECISIONS.schema, records)
    images = workspace.collect(IMAGES, "image_id", "name")
    names = rows_by_id(images, "image_id", rows["image_id"])["name"]
    return rows.set_column(rows.schema.get_field_index("name"), DECISIONS.schema.field("name"), names)


def overruled_focals(workspace: Workspace) -> Iterator[Decision]:
    """Yields a decision for each camera whose adjusted focal length is far from the one that it came with."""
    adjusted_px = _focals_px(workspace.collect(INTRINSICS))
    given_px = _focals_px(workspace.collect(CAMERAS)) | _focals_px(workspace.collect(KNOWN_CAMERAS))
    poses = workspace.collect(POSES)
    rows_of = dict(groups(column(poses, "camera_id")))
    for camera in starting_cameras(workspace).to_pylist():
        camera_id = camera["camera_id"]
        if camera_id not in adjusted_px or camera["focal_source"] == FROM_MATCHES:
            continue
        found_px = adjusted_px[camera_id]
        prior_px = given_px.get(camera_id) or given_px[camera["replaces"]]
        if abs(np.log(found_px / prior_px)) > _CONTRADICTED:
            image_ids = column(poses, "image_id")[rows_of[camera_id]]
            yield Decision.on(image_ids, FOCAL_OVERRULED, f"{found_px:.0f} px, not {prior_px:.0f}")


def _focals_px(cameras: Rows) -> dict[int, float]:
    return {row["camera_id"]: row["params"][0] for row in cameras.to_pylist()}


def _separate_models(workspace: Workspace) -> Iterator[Decision]:
    """Yields the reason why each model but the first is not a part of another."""
    poses = workspace.collect(POSES)
    if not column(poses, "model_id").any():
        return
    image_ids = column(used_images(workspace), "image_id")
    models = np.full(len(image_ids), NO_MODEL)
    models[np.searchsorted(image_ids, column(poses, "image_id"))] = column(poses, "model_id")
    matched = match_counts(workspace).tocoo()
    is_across = (models[matched.row] > models[matched.col]) & (models[matched.col] != NO_MODEL)
    links = np.bincount(models[matched.row[is_across]], minlength=models.max() + 1)
    for model, views in groups(models):
        if model > 0:
            tied = f"{links[model]} pair(s) match an earlier model, but too few points in three views agree on a joint"
            evidence = tied if links[model] else "none of its images matches an earlier model"
            yield Decision.on(image_ids[views], MODEL_APART, evidence)


def _dropped_pairs(workspace: Workspace) -> Iterator[Decision]:
    pairs = listed_pairs(workspace.collect(CLUSTERS), "look_alikes")
    why = "they have no neighbour in common, GPS puts them far apart, or only a still part matches"
    for image_id, rows in groups(pairs[:, 0]):
        partners = ", ".join(map(str, pairs[rows, 1]))
        yield Decision(PAIRS_DROPPED, image_id, 1 + len(rows), f"its pairs with the images {partners}: {why}")
