"""Reads a workspace's captures and their images."""

from dataclasses import dataclass

import pyarrow as pa

from sparkfsm.plan import STAGE_NAMED
from sparkfsm.records import Ingested
from sparkfsm.spark.arrow import Record
from sparkfsm.store.captures import FILE_COLUMNS, Capture, TextFile, capture_rows, read_if_there, without_content
from sparkfsm.store.older_captures import older_captures
from sparkfsm.store.schemas import CAPTURES, IMAGES
from sparkfsm.store.workspace import Workspace


@dataclass(frozen=True)
class Stored:
    """What a workspace holds before its input is read again."""

    captures: list[Capture]
    images: list[Record]
    has_same_options: bool  # Whether `ingest` made these with the options and the algorithm that it has now.

    @staticmethod
    def of(workspace: Workspace) -> "Stored":
        algorithm = (workspace.record("ingest") or {}).get("algorithm", 1)
        has_same_options = workspace.options_unchanged("ingest") and algorithm == STAGE_NAMED["ingest"].algorithm
        return Stored(read_captures(workspace), read_images(workspace), has_same_options)

    def capture(self, capture_id: int) -> Capture:
        return next(capture for capture in self.captures if capture.id == capture_id)


def read_captures(workspace: Workspace) -> list[Capture]:
    """From the oldest to the newest."""
    if workspace.older_files is not None:
        return older_captures(workspace)[0]
    if workspace.record("ingest") and not workspace.is_whole(CAPTURES):
        return list(map(_capture_from, _rows_from_record(workspace)))
    return list(map(_capture_from, workspace.collect_from("ingest", CAPTURES).sort_by("capture_id").to_pylist()))


def described_captures(workspace: Workspace) -> list[Record]:
    """The rows of `captures` without their files' content. They are in the record, so no table is opened."""
    if workspace.older_files is not None:
        return without_content(current_capture_rows(workspace))
    return workspace.told(Ingested).captures


def read_images(workspace: Workspace) -> list[Record]:
    """The rows of `images`, each with its capture and the full paths of its files, whatever release stored them."""
    if workspace.older_files is not None:
        return older_captures(workspace)[1]
    return list(workspace.collect_from("ingest", IMAGES).sort_by("image_id").to_pylist())


def _rows_from_record(workspace: Workspace) -> list[Record]:
    """If the table is lost, the record of `ingest` still says where its files were."""
    rows = [dict(row) for row in workspace.told(Ingested).captures]
    for row in rows:
        for name in FILE_COLUMNS.values():
            row[name] = (path := row.get(f"{name}_path")) and read_if_there(workspace, path)
    return rows


def _capture_from(row: Record) -> Capture:
    files = {
        option: TextFile(path, row[name]) for option, name in FILE_COLUMNS.items() if (path := row.get(f"{name}_path"))
    }
    masks = row["masks_path"] or ""
    return Capture(row["capture_id"], row["name"], row["path"], row["name_prefix"], masks, row["rig"], files)


def current_capture_rows(workspace: Workspace) -> pa.Table:
    """The table `captures`, also of a workspace whose release did not store it."""
    return capture_rows(read_captures(workspace), read_images(workspace))
