"""Executors look for the captures' coded targets in the full photos. What they find is kept in `target_marks`."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import pyarrow.compute as pc

from sparkfsm.errors import InputError
from sparkfsm.formats.photos.decoding import decode
from sparkfsm.formats.targets import read_targets
from sparkfsm.matching.targets import DETECTOR_VERSION, find_targets
from sparkfsm.records import Ingested
from sparkfsm.spark.arrow import Rows, column
from sparkfsm.spark.spread import Record
from sparkfsm.stages.batches import write_missing
from sparkfsm.store.captures import TARGETS, Capture, distinct_files
from sparkfsm.store.photos import Photos
from sparkfsm.store.reuse import row_digest
from sparkfsm.store.schemas import TARGET_MARKS
from sparkfsm.store.workspace import Workspace

_PHOTOS_PER_TASK = 8  # These take a few seconds.


def target_marks(workspace: Workspace, captures: list[Capture], images: Rows) -> Rows:
    """The rows of `target_marks` that have a target. A file's family is sought in the photos of its own captures."""
    families = {
        owner.id: read_targets(file.content, file.path).family
        for file, owners in distinct_files(captures, TARGETS)
        for owner in owners
    }
    if not families:
        workspace.write_if_any(TARGET_MARKS, TARGET_MARKS.schema.empty_table())
        return TARGET_MARKS.schema.empty_table()
    if workspace.told(Ingested).database:
        raise InputError("--targets needs photos, and the input is a database. Mark the points for --gcp instead.")
    described = images.select(["image_id", "capture_id", "digest"]).to_pylist()
    items = [(view, families[row["capture_id"]]) for view, row in enumerate(described) if row["capture_id"] in families]
    recipes = [
        row_digest(described[view]["image_id"], described[view]["digest"], family, DETECTOR_VERSION)
        for view, family in items
    ]
    find = partial(_rows_of_each, Photos.of(workspace, np.asarray(column(images, "image_id"))))
    write_missing(workspace, TARGET_MARKS, items, recipes, find, _PHOTOS_PER_TASK, "photos searched for targets")
    rows = workspace.collect_latest(TARGET_MARKS).filter(pc.field("number").is_valid())
    return rows.sort_by([("image_id", "ascending"), ("number", "ascending")])


def _rows_of_each(photos: Photos, items: list[tuple[int, str]]) -> Iterator[list[Record]]:
    for view, family in items:
        row = {"image_id": photos.row(view)["image_id"], "family": family}
        yield [row | vars(each) for each in find_targets(decode(photos.file(view), grey=True).rgb, family)] or [row]
