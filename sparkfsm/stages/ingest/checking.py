"""Checks the captures' text files against the images, before any of them is stored."""

from collections.abc import Callable

from sparkfsm.formats.areas import read_areas
from sparkfsm.formats.positions import read_marks
from sparkfsm.formats.targets import read_targets
from sparkfsm.spark.arrow import from_records
from sparkfsm.spark.spread import Record
from sparkfsm.stages.ingest.pair_lists import listed_pairs
from sparkfsm.stages.ingest.scale_bars import scale_bars_of
from sparkfsm.store.captures import BOUNDARY, CONTROL_POINTS, PAIRS, SCALE_BARS, TARGETS, Capture, distinct_files
from sparkfsm.store.schemas import IMAGES
from sparkfsm.store.workspace import Workspace

_READERS: dict[str, Callable[[bytes, str], object]] = {
    TARGETS: read_targets,
    BOUNDARY: read_areas,
    CONTROL_POINTS: read_marks,
}


def check_capture_files(
    workspace: Workspace, captures: list[Capture], before: list[Capture], images: list[Record]
) -> None:
    """A file that is new or edited must name only images that are there. A stored one may name some that have left."""
    stored = {file.stored for capture in before for file in capture.files.values()}
    for option in PAIRS, SCALE_BARS, CONTROL_POINTS, TARGETS, BOUNDARY:
        for file, owners in distinct_files(captures, option):
            if file.stored in stored:
                continue
            must_fit = not workspace.merged or option in workspace.intake.given  # A part has checked its own.
            if option == PAIRS:
                listed_pairs(file, owners, images, must_fit)
            elif option == SCALE_BARS:
                used = from_records(IMAGES.schema, (image for image in images if not image["reason"]))
                scale_bars_of(owners, used, must_fit)
            else:
                _READERS[option](file.content, file.path)
