"""What comes with known poses: their frame, their doubts, and the rows that must not change."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sparkfsm.checks.names import Doubt
from sparkfsm.geometry.georeferencing.anchoring import KnownFrames, Site
from sparkfsm.geometry.georeferencing.frames import MapFrame
from sparkfsm.geometry.numerics.arrays import Ints
from sparkfsm.geometry.numerics.ragged import groups
from sparkfsm.geometry.scene import NO_MODEL, Scene
from sparkfsm.records import Ingested
from sparkfsm.spark.arrow import Rows, column
from sparkfsm.store.neighbours import feature_counts
from sparkfsm.store.reuse import row_digest
from sparkfsm.store.scenes import given_scene, holds_known_poses, with_known_poses
from sparkfsm.store.schemas import INTRINSICS, KNOWN_CAMERAS, KNOWN_POSES, POSES
from sparkfsm.store.workspace import Workspace

_MEASURED_ANEW = {"model_id", "camera_id", "observation_count", "mean_error_px"}


def keypoint_digests(workspace: Workspace, image_ids: Ints) -> list[int]:
    """They change when an image's keypoints do. A database's rows have no recipe, so their count must tell."""
    features = feature_counts(workspace)
    features = features.take(pc.index_in(image_ids, features["image_id"].combine_chunks()))
    described = features.select(["image_id", "keypoint_count", "recipe"]).to_pydict().values()
    return [row_digest(*each) for each in zip(*described, strict=True)]


def has_settled_model(workspace: Workspace) -> bool:
    """Whether the known poses come with points that still fit the features, so that only new images need mapping."""
    known = workspace.collect(KNOWN_POSES)
    return len(known) > 0 and known["recipe"].to_pylist() == keypoint_digests(workspace, column(known, "image_id"))


def known_frames(workspace: Workspace) -> KnownFrames | None:
    if not len(rows := workspace.collect(KNOWN_POSES)):
        return None
    scene = with_known_poses(workspace, given_scene(workspace))
    if not (earlier := workspace.told(Ingested).extends):
        return KnownFrames(scene, {}, {})
    has_control, gps = bool(earlier.control_points), earlier.gps or {}
    accuracy_m = workspace.options.geo.control_sigma_m if has_control else gps.get("horizontal_rms_m") or 0.0
    sites, scales_from = {}, {}
    for model in np.unique(column(rows, "model_id")).tolist():
        frame = earlier.frame_of(model)
        scales_from[model] = frame.scale_from
        if frame.crs:
            heights_from = None if frame.heights == "none" else "control" if has_control else "gps"
            map_frame = MapFrame(frame.crs, np.array(frame.origin))
            sites[model] = Site(map_frame, accuracy_m, heights_from, has_control, False)
    return KnownFrames(scene, sites, scales_from)


def numbered(scene: Scene, known: KnownFrames | None) -> Scene:
    """The models that are held keep their order and come first. The others follow by falling size."""
    scene = scene.largest_first()
    if known is None or scene.free.all():
        return scene
    held = [known.model_of(views) for model, views in groups(scene.models) if model != NO_MODEL]
    numbers = np.argsort(np.argsort([np.inf if model is None else model for model in held], kind="stable"))
    return replace(scene, models=np.where(scene.posed, numbers[scene.models], NO_MODEL).astype(scene.models.dtype))


def with_held_poses(workspace: Workspace, poses: Rows) -> Rows:
    """Rows of `poses`, in which a held pose has its known values. A matrix would change their last bits."""
    names = set(POSES.schema.names) - _MEASURED_ANEW
    return _overwritten(workspace, poses, workspace.collect(KNOWN_POSES), "image_id", names)


def with_held_cameras(workspace: Workspace, intrinsics: Rows) -> Rows:
    """Rows of `intrinsics`, in which a held camera keeps its standard deviation and its read-out time."""
    held = workspace.collect(KNOWN_CAMERAS).filter(pc.field("fixed"))
    return _overwritten(workspace, intrinsics, held, "camera_id", set(INTRINSICS.schema.names))


def _overwritten(workspace: Workspace, rows: Rows, known: Rows, key: str, names: set[str]) -> Rows:
    if not holds_known_poses(workspace):
        return rows
    known = known.take(pc.index_in(rows[key], known[key].combine_chunks()))
    cells = (pc.coalesce(known[name], rows[name]) if name in names else rows[name] for name in rows.schema.names)
    return pa.table(list(cells), schema=rows.schema)


def inherited_doubts(workspace: Workspace, scene: Scene) -> Iterator[Doubt]:
    """An extension holds the earlier poses, so it cannot clear them of a doubt."""
    rows, earlier = workspace.collect(KNOWN_POSES), workspace.told(Ingested).extends
    views = scene.views_of(column(rows, "image_id")[np.array(pc.list_parent_indices(rows["doubts"]))])
    names, kinds = np.unique(np.array(pc.list_flatten(rows["doubts"]).to_pylist(), str), return_inverse=True)
    for kind, some in groups(kinds):
        name = str(names[kind])
        yield Doubt(
            name, views[some], "it is of the model that was extended", earlier is not None and name in earlier.refuted
        )
