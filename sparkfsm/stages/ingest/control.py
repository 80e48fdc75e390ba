"""Control points: the captures' files of `--gcp`, tied to the images."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from sparkfsm.formats.photos.orientation import unmirrored_pixels
from sparkfsm.formats.positions import Mark, check_point_names, read_marks
from sparkfsm.geometry.georeferencing.control import Control
from sparkfsm.geometry.tracks import Observations
from sparkfsm.spark.arrow import Rows, column, columns
from sparkfsm.stages.ingest.naming import NAME_COLUMNS, ImageFinder
from sparkfsm.store.captures import CONTROL_POINTS, Capture, distinct_files


def control_of(captures: list[Capture], images: Rows, check_points: str) -> Control | None:
    """The points of all files, of which those with the same coordinates are one. None if there is no file."""
    named = images.select(NAME_COLUMNS).to_pylist()
    marks = list[Mark]()
    views = list[int | None]()
    for file, owners in distinct_files(captures, CONTROL_POINTS):
        finder = ImageFinder(named, owners)
        own = read_marks(file.content, file.path)
        views += [finder.find(mark.photo) for mark in own]
        marks += _named_among(own, marks, owners[-1].name)
    if not marks:
        return None
    places = {mark.point: mark.place for mark in marks}
    point_rows = {name: row for row, name in enumerate(places)}
    checks = check_point_names(check_points, marks)
    notes: list[list[str]] = [[] for _ in places]
    rows = {}  # Two files may repeat a mark.
    for mark, view in zip(marks, views, strict=True):
        if view is None:
            notes[point_rows[mark.point]].append(f"line {mark.line}: {mark.photo} is not one image of the set")
        else:
            rows[mark.point, view, mark.pixel] = point_rows[mark.point], view, mark.line, *mark.pixel
    check_only = np.array([name in checks for name in places])
    observations = marks_as_observations(list(rows.values()), images)
    return Control(list(places), np.array(list(places.values())), check_only, observations, notes)


def _named_among(marks: list[Mark], earlier: list[Mark], capture: str) -> list[Mark]:
    """A point that an earlier file has takes its name. Another point of the same name gets its capture's after it."""

    def key(mark: Mark) -> str:
        # A point that has only a height is told from others by its name. The text makes one NaN equal another.
        return repr((mark.place, bool(np.isnan(mark.place[0])) and mark.point))

    names = {key(mark): mark.point for mark in earlier}
    taken = {mark.point for mark in earlier}
    return [
        replace(mark, point=names.get(key(mark), f"{mark.point} ({capture})" if mark.point in taken else mark.point))
        for mark in marks
    ]


def marks_as_observations(marks: Sequence[Sequence[float]], images: Rows) -> Observations:
    """Each mark is its point's number, its row of `images`, its line in the file, and its pixel."""
    table = np.array(marks).reshape(-1, 5)
    points, views, lines = table[:, :3].astype(np.int64).T
    sizes = columns(images, "width", "height")[views]
    orientations = column(images, "orientation")[views]
    pixels = unmirrored_pixels(table[:, 3:], sizes, orientations).astype(np.float32)
    image_ids = column(images, "image_id")[views].astype(np.int32)
    no_colors = np.zeros((len(table), 3), np.uint8)
    return Observations.by_track([Observations(points, image_ids, lines.astype(np.int32), pixels, no_colors)])
