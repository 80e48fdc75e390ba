"""Whether a run's input shows the site that the workspace's finished model is of."""

from enum import Enum

import pyarrow.compute as pc

from sparkfsm.formats.colmap_database import open_database
from sparkfsm.inputs.source import find_source, readable
from sparkfsm.workspace.input_files import is_known_photo
from sparkfsm.workspace.schemas import FEATURES, IMAGES
from sparkfsm.workspace.workspace import Workspace

_SHARED = 0.5  # of the smaller set. Two sites may have a logo or a colour chart in common.
_SAMPLE = 8  # files that are read to compare their content


class Site(Enum):
    SAME = "the same pictures, though some may have come or gone"
    REWRITTEN = "other pictures under the same path and names, as after they were all edited"
    OTHER = "other pictures"


def compare_site(workspace: Workspace, earlier_input: str) -> Site:
    if workspace.merged:
        return Site.SAME if earlier_input in workspace.merged else Site.OTHER
    is_database = find_source(workspace).is_database
    images = workspace.collect_latest(IMAGES, "image_id", "name", "source", "file_bytes")
    before = set(pc.coalesce(images["source"], images["name"]).to_pylist())
    if not before:
        return Site.REWRITTEN if workspace.input == earlier_input else Site.OTHER
    if is_database != workspace.summary_of("ingest").get("database", is_database):
        return Site.OTHER
    names, shared = _of_database(workspace) if is_database else _of_folder(workspace)
    enough = _SHARED * min(len(before), len(names))
    if shared >= enough:
        return Site.SAME
    return Site.REWRITTEN if workspace.input == earlier_input and len(before & names) >= enough else Site.OTHER


def _of_folder(workspace: Workspace) -> tuple[set[str], float]:
    """The files' names, and about how many of the files the workspace knows."""
    source = find_source(workspace)
    sizes = set(workspace.collect_latest(IMAGES, "file_bytes")["file_bytes"].to_pylist())
    alike = [file for file in source.photos + source.videos if file.size in sizes]
    sample, files = alike[:: len(alike) // _SAMPLE + 1], workspace.engine.files(source.folder)
    known = 0
    for file in sample:
        try:
            known += is_known_photo(workspace, files, f"{source.folder}/{file.name}")
        except PermissionError:  # `ingest` names it
            continue
    return {readable(file.name) for file in source.photos + source.videos}, len(alike) * known / max(len(sample), 1)


def _of_database(workspace: Workspace) -> tuple[set[str], float]:
    """As `_of_folder`, for a database, whose images are known by their names and their numbers of keypoints."""
    features = workspace.collect_latest(FEATURES, "image_id", "keypoint_count").to_pydict()
    images = workspace.collect_latest(IMAGES, "image_id", "name").to_pydict()
    counts = dict(zip(*features.values(), strict=True))
    before = {(name, counts.get(image_id)) for image_id, name in zip(*images.values(), strict=True)}
    copy = workspace.engine.files(workspace.input).local_copy(workspace.input)
    with copy as path, open_database(path, workspace.input) as database:
        counts = database.keypoint_counts()
        now = {(name, counts.get(image_id)) for image_id, name, _ in database.images()}
    return {name for name, _ in now}, len(before & now)
