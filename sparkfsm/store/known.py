"""What comes with known poses, given or of an earlier run: their frame, their doubts, and rows that must not change."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sparkfsm.checks.names import Doubt
from sparkfsm.geometry.georeferencing.survey import KnownFrames, Site
from sparkfsm.geometry.numerics.arrays import Ints
from sparkfsm.geometry.numerics.ragged import groups
from sparkfsm.geometry.scene import NO_MODEL, Scene
from sparkfsm.records import Ingested
from sparkfsm.spark.arrow import Rows, column
from sparkfsm.spark.joins import rows_by_id
from sparkfsm.store.coordinates import map_frame
from sparkfsm.store.neighbours import feature_counts
from sparkfsm.store.reuse import row_digest
from sparkfsm.store.scenes import given_scene, holds_known_poses, with_known_poses
from sparkfsm.store.schemas import INTRINSICS, KNOWN_CAMERAS, KNOWN_POSES, POSES
from sparkfsm.store.workspace import Workspace

# These columns of `poses` are computed in this run even for a held pose.
_MEASURED_ANEW = {"model_id", "camera_id", "observation_count", "mean_error_px"}


def keypoint_digests(workspace: Workspace, image_ids: Ints) -> list[int]:
    """Returns a digest for each image that changes when its keypoints do.

    Keypoints from a database have no recipe, so for them only a change of their count shows.
    """
    features = rows_by_id(feature_counts(workspace), "image_id", image_ids)
    described = features.select(["image_id", "keypoint_count", "recipe"]).to_pydict().values()
    return [row_digest(*each) for each in zip(*described, strict=True)]


def has_settled_model(workspace: Workspace) -> bool:
    """Whether the known poses come with points that still fit the features, so that only new images need mapping."""
    known = workspace.collect(KNOWN_POSES)
    return len(known) > 0 and known["recipe"].to_pylist() == keypoint_digests(workspace, column(known, "image_id"))


def known_frames(workspace: Workspace) -> KnownFrames | None:
    """Returns the known poses, with the place and the unit of each earlier model, or None if there are none."""
    if not len(rows := workspace.collect(KNOWN_POSES)):
        return None
    scene = with_known_poses(workspace, given_scene(workspace))
    if not (earlier := workspace.told(Ingested).known_placement):
        return KnownFrames(scene, {}, {})
    has_control = bool(earlier.control_points)
    if has_control or not workspace.told(Ingested).extends:
        accuracy_m = workspace.options.geo.control_sigma_m
    else:
        accuracy_m = (earlier.gps or {}).get("horizontal_rms_m") or 0.0
    reference = "control" if has_control else "gps"
    sites = {}
    scales_from = {}
    for model in np.unique(column(rows, "model_id")).tolist():
        frame = earlier.frame_of(model)
        scales_from[model] = frame.scale_from
        if frame.crs:
            heights_from = None if frame.heights == "none" else reference
            sites[model] = Site(map_frame(frame), accuracy_m, heights_from, held=has_control)
    return KnownFrames(scene, sites, scales_from)


def numbered(scene: Scene, known: KnownFrames | None) -> Scene:
    """Returns the scene with its models renumbered: held ones first, in their known order, then others by size."""
    scene = scene.largest_first()
    if known is None or scene.free.all():
        return scene
    known_models = [known.model_of(views) for model, views in groups(scene.models) if model != NO_MODEL]
    order = np.argsort([np.inf if model is None else model for model in known_models], kind="stable")
    numbers = np.argsort(order)
    return replace(scene, models=np.where(scene.posed, numbers[scene.models], NO_MODEL).astype(scene.models.dtype))


def with_held_poses(workspace: Workspace, poses: Rows) -> Rows:
    """Returns the rows of `poses` with the known values copied into each held pose.

    A quaternion that has been through a rotation matrix differs in its last bits, and a held pose must not.
    """
    names = set(POSES.schema.names) - _MEASURED_ANEW
    return _overwritten(workspace, poses, workspace.collect(KNOWN_POSES), "image_id", names)


def with_held_cameras(workspace: Workspace, intrinsics: Rows) -> Rows:
    """Rows of `intrinsics`, in which a held camera keeps its standard deviation and its read-out time."""
    held = workspace.collect(KNOWN_CAMERAS).filter(pc.field("fixed"))
    return _overwritten(workspace, intrinsics, held, "camera_id", set(INTRINSICS.schema.names))


def _overwritten(workspace: Workspace, rows: Rows, known: Rows, key: str, names: set[str]) -> Rows:
    """Returns `rows` with the columns `names` taken from the row of `known` with the same `key`, where it has them."""
    if not holds_known_poses(workspace):
        return rows
    known = rows_by_id(known, key, rows[key])
    cells = (pc.coalesce(known[name], rows[name]) if name in names else rows[name] for name in rows.schema.names)
    return pa.table(list(cells), schema=rows.schema)


def inherited_doubts(workspace: Workspace, scene: Scene) -> Iterator[Doubt]:
    """Yields the doubts of the model that was extended. Its poses are held, so this run cannot have cleared them."""
    rows = workspace.collect(KNOWN_POSES)
    earlier = workspace.told(Ingested).extends
    # Each pose has a list of doubts' names. These two arrays have an entry for each name in each list.
    views = scene.views_of(column(rows, "image_id")[np.array(pc.list_parent_indices(rows["doubts"]))])
    listed_names = np.array(pc.list_flatten(rows["doubts"]).to_pylist(), str)
    names, kinds = np.unique(listed_names, return_inverse=True)
    for kind, entries in groups(kinds):
        name = str(names[kind])
        is_refuted = earlier is not None and name in earlier.refuted
        yield Doubt(name, views[entries], "it is of the model that was extended", is_refuted)
