"""Control points: the captures' files of `--gcp` and `--targets`, tied to the images."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from pyproj import CRS

from sparkfsm.formats.photos.orientation import unmirrored_pixels
from sparkfsm.formats.positions import Mark, ToPlaces, check_point_names, read_marks, read_system, rough_places
from sparkfsm.formats.targets import read_targets
from sparkfsm.geometry.georeferencing.control import NO_LINE, Control
from sparkfsm.geometry.tracks import Observations
from sparkfsm.spark.arrow import Rows, column, columns
from sparkfsm.stages.ingest.naming import NAME_COLUMNS, ImageFinder
from sparkfsm.store.captures import CONTROL_POINTS, TARGETS, Capture, TextFile, distinct_files


@dataclass(frozen=True)
class ControlFile:
    """A file of surveyed points, with their marks."""

    file: TextFile
    owners: list[Capture]
    crs: CRS
    has_targets: bool  # whether its marks are those that were found in the photos

    def marks(
        self, images: Rows, sightings: Rows | None = None, convert: ToPlaces = rough_places
    ) -> list[tuple[Mark, int | None]]:
        """Each mark with its row of `images`. `sightings` are rows of `target_marks`."""
        if not self.has_targets:
            finder = ImageFinder(images.select(NAME_COLUMNS).to_pylist(), self.owners)
            return [(mark, finder.find(mark.photo)) for mark in read_marks(self.file.content, self.file.path, convert)]
        points = read_targets(self.file.content, self.file.path, convert).points
        marks: list[tuple[Mark, int | None]] = [(point, None) for point in points.values()]
        for number, view, pixel in seen_targets(sightings, images, self.owners):
            if number in points:
                marks.append((replace(points[number], line=NO_LINE, pixel=pixel), view))
        return marks


def control_files(captures: list[Capture]) -> list[ControlFile]:
    files = [
        ControlFile(file, owners, read_system(file.content, file.path), False)
        for file, owners in distinct_files(captures, CONTROL_POINTS)
    ]
    for file, owners in distinct_files(captures, TARGETS):
        if (crs := read_targets(file.content, file.path).crs) is not None:
            files.append(ControlFile(file, owners, crs, True))
    return files


def seen_targets(
    sightings: Rows | None, images: Rows, owners: list[Capture]
) -> Iterator[tuple[int, int, tuple[float, float]]]:
    """Each target's number, row of `images` and pixel, as a user would mark it, in the photos of these captures."""
    if not sightings:
        return
    views = np.searchsorted(column(images, "image_id"), column(sightings, "image_id"))
    sizes = columns(images, "width", "height")[views]
    pixels = unmirrored_pixels(columns(sightings, "x_px", "y_px"), sizes, column(images, "orientation")[views])
    is_own = np.isin(column(images, "capture_id")[views], [owner.id for owner in owners])
    for row in np.flatnonzero(is_own):
        yield sightings["number"][row].as_py(), int(views[row]), (float(pixels[row, 0]), float(pixels[row, 1]))


def control_of(
    files: Sequence[tuple[ControlFile, list[tuple[Mark, int | None]]]], images: Rows, check_points: str
) -> Control | None:
    """The points of these files and their marks. Those with the same coordinates are one. None if there is no file."""
    marks = list[Mark]()
    views = list[int | None]()
    for file, own in files:
        views += [view for _, view in own]
        marks += _named_among([mark for mark, _ in own], marks, file.owners[-1].name)
    if not marks:
        return None
    places = {mark.point: mark.place for mark in marks}
    point_rows = {name: row for row, name in enumerate(places)}
    checks = check_point_names(check_points, marks)
    notes: list[list[str]] = [[] for _ in places]
    rows = {}  # Two files may repeat a mark.
    for mark, view in zip(marks, views, strict=True):
        if view is not None:
            rows[mark.point, view, mark.pixel] = point_rows[mark.point], view, mark.line, *mark.pixel
        elif mark.photo:
            notes[point_rows[mark.point]].append(f"line {mark.line}: {mark.photo} is not one image of the set")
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
