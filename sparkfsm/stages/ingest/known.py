"""The tables of what is known before mapping: from the model that `--extend` adds to, or from `--poses`."""

from collections import defaultdict
from collections.abc import Collection
from dataclasses import dataclass, field

import pyarrow as pa
import pyarrow.compute as pc

from sparkfsm.errors import InputError
from sparkfsm.records import Adjusted, ExtendedModel, Ingested
from sparkfsm.spark.arrow import column, from_records
from sparkfsm.spark.joins import rows_by_id
from sparkfsm.spark.spread import Record
from sparkfsm.stages.ingest.given_poses import given_rows, read_given_model
from sparkfsm.stages.ingest.known_cameras import known_camera_rows
from sparkfsm.store import schemas
from sparkfsm.store.known import keypoint_digests
from sparkfsm.store.pictures import located_images
from sparkfsm.store.workspace import Workspace


@dataclass(frozen=True)
class EarlierModel:
    """The workspace's finished model, as it is before the input is read again. It is empty unless it is extended."""

    poses: list[Record] = field(default_factory=list)  # as in `known_poses`, with the image's name and digest
    cameras: list[Record] = field(default_factory=list)  # as in `intrinsics`
    placement: ExtendedModel | None = None
    has_points: bool = False


def read_earlier_model(workspace: Workspace, dropped: Collection[int]) -> EarlierModel:
    """Without the images of the captures with these ids."""
    if not (adjusted := workspace.record("adjust")):
        return EarlierModel()
    if not all(workspace.output(table) for table in (schemas.IMAGES, schemas.POSES, schemas.INTRINSICS)):
        raise InputError(f"{workspace.path} has lost a table of its model. Run it with --readjust to make it again.")
    poses = workspace.collect(schemas.POSES).sort_by("image_id")
    images = rows_by_id(located_images(workspace), "image_id", poses["image_id"])
    for name in "name", "digest", "capture_id":
        poses = poses.append_column(name, images[name])
    # A run that did not finish may have dropped images too.
    stays = pc.field("name").is_valid() & ~pc.field("capture_id").isin(pa.array(list(dropped), pa.int32()))
    count = len(poses)
    poses = poses.filter(stays)
    # A run that did not finish may have replaced the features that the points refer to.
    tables = schemas.FEATURES, schemas.MATCHES, schemas.CLUSTERS, schemas.POINTS
    read = adjusted["inputs"] | (workspace.record("matches") or {}).get("inputs", {}) | adjusted["outputs"]
    has_points = len(poses) == count and all(
        (now := workspace.output(table)) and read.get(table.name, now) == now for table in tables
    )
    records = poses.to_pylist()
    doubts = defaultdict(list)
    for row in workspace.collect(schemas.DOUBTS, "image_id", "doubt").to_pylist():
        doubts[row["image_id"]].append(row["doubt"])
    for row in records:
        row["doubts"] = doubts.get(row["image_id"])
    if has_points:
        own = workspace.collect(schemas.CLUSTERS).filter(pc.field("independent"))
        clusters = dict(zip(own["image_id"].to_pylist(), own["cluster_id"].to_pylist(), strict=True))
        for row, digest in zip(records, keypoint_digests(workspace, column(poses, "image_id")), strict=True):
            row.update(cluster_id=clusters.get(row["image_id"]), recipe=digest)
    runs = pc.max(images["added_in_run"]).as_py() or 1
    placement = ExtendedModel.read(workspace.told(Adjusted).as_summary() | {"runs": runs})
    return EarlierModel(records, workspace.collect(schemas.INTRINSICS).to_pylist(), placement, has_points)


def known_rows(
    workspace: Workspace, earlier: EarlierModel, images: list[Record], is_database: bool
) -> tuple[list[Record], list[Record], list[str]]:
    """The rows of `known_poses` and `known_cameras`, and warnings."""
    options = workspace.options.ingest
    used = [image for image in images if not image["reason"]]
    poses = _still_there(earlier.poses, images)
    cameras = earlier.cameras
    warnings: list[str] = []
    if options.poses and not poses:
        poses, cameras, warnings = given_rows(workspace, used)
    elif options.poses:
        warnings = [f"{options.poses} was not read, since an extension takes its poses from the model."]
    elif workspace.intake.extend and not workspace.intake.readjust and not poses:
        warnings = ["There was no finished model to extend, so this one is new."]
    poses = sorted(poses, key=lambda row: row["image_id"])
    cameras = [camera | {"fixed": _holds(workspace, earlier)} for camera in cameras]
    is_given = options.camera or options.fix_intrinsics or options.poses or is_database
    known_of = {pose["image_id"]: pose["camera_id"] for pose in poses}
    return poses, known_camera_rows(cameras, known_of, used, not is_given), warnings


def _holds(workspace: Workspace, earlier: EarlierModel) -> bool:
    """An earlier model is always held. The poses of --poses may be only a start."""
    return bool(earlier.poses) or workspace.options.ingest.hold_poses


def keep_known(workspace: Workspace) -> Ingested | None:
    """Leaves the known tables as they are, and returns their part of the record; or None if one of them is lost."""
    tables = schemas.KNOWN_POSES, schemas.KNOWN_CAMERAS, schemas.KNOWN_POINTS
    if not all(workspace.is_whole(table) for table in tables if table.name in workspace.outputs_of("ingest")):
        return None
    for table in tables:
        workspace.keep(table)
    earlier = workspace.told(Ingested)
    return Ingested(holds_poses=earlier.holds_poses, extends=earlier.extends, given_frame=earlier.given_frame)


def write_known(workspace: Workspace, earlier: EarlierModel, poses: list[Record], cameras: list[Record]) -> Ingested:
    for table, records in (schemas.KNOWN_POSES, poses), (schemas.KNOWN_CAMERAS, cameras):
        write = workspace.write_changes if records else workspace.write_if_any
        write(table, from_records(table.schema, records))
    if earlier.has_points:
        # A copy stays whole when the adjustment replaces `points`, so the extension can be run again at any stage.
        workspace.write(schemas.KNOWN_POINTS, workspace.read(schemas.POINTS))
    else:
        workspace.write_if_any(schemas.KNOWN_POINTS, schemas.KNOWN_POINTS.schema.empty_table())
    if not poses:
        return Ingested()
    frame = read_given_model(workspace)[1] if workspace.options.ingest.poses_crs and not earlier.poses else None
    given_frame = frame.as_summary() if frame else None
    return Ingested(holds_poses=_holds(workspace, earlier), extends=earlier.placement, given_frame=given_frame)


def _still_there(poses: list[Record], images: list[Record]) -> list[Record]:
    """The earlier poses under the images' present ids, which a database may have changed."""
    by_name = {image["name"]: image for image in images}
    for pose in poses:
        image = by_name.get(pose["name"])
        if not image or image["reason"] or image.get("digest") != pose["digest"]:
            fate = (
                "is gone" if not image else f"cannot be used: {image['reason']}" if image["reason"] else "has changed"
            )
            raise InputError(
                f"An extended model keeps its images, but {pose['name']} {fate}. Put it back, and give new photos "
                "other names or another folder; or adjust all together with --readjust."
            )
    return [pose | {"image_id": by_name[pose["name"]]["image_id"]} for pose in poses]
