"""Scale bars: the user's file, tied to the images, and how well the result fits them."""

from functools import partial

import numpy as np

from sparkfsm.errors import InputError
from sparkfsm.formats.scale_bars import read_scale_bars
from sparkfsm.formats.targets import read_targets
from sparkfsm.geometry.georeferencing.control import NO_LINE, Control
from sparkfsm.geometry.georeferencing.scale_bars import ScaleBars
from sparkfsm.geometry.scene import Scene
from sparkfsm.spark.arrow import Rows
from sparkfsm.stages.ingest.control import marks_as_observations, seen_targets
from sparkfsm.stages.ingest.naming import NAME_COLUMNS, ImageFinder
from sparkfsm.store.captures import SCALE_BARS, TARGETS, Capture, distinct_files
from sparkfsm.store.workspace import Summary


def scale_bars_of(
    captures: list[Capture], images: Rows, must_fit: bool = False, sightings: Rows | None = None
) -> ScaleBars | None:
    """The bars of all files, or None if there is none. Unless they `must_fit`, a photo that has left is passed over.

    `sightings` are the rows of `target_marks`, which give the ends of the bars between coded targets.
    """
    named = images.select(NAME_COLUMNS).to_pylist()
    points = list[str]()
    seen = []
    names = []
    ends = []
    lengths_m = []
    for file, owners in distinct_files(captures, SCALE_BARS):
        bars, marks = read_scale_bars(file.content, file.path)
        view_of = partial(_view_of, ImageFinder(named, owners), file.path, must_fit)
        rows = {name: len(points) + row for row, name in enumerate(dict.fromkeys(mark.point for mark in marks))}
        points += rows
        for mark in marks:
            if (view := view_of(mark.photo, mark.line, "")) is not None:
                seen.append((rows[mark.point], view, mark.line, *mark.pixel))
        for bar in bars:
            otherwise = ", nor a point that has marks"
            found = [len(images) + rows[end] if end in rows else view_of(end, bar.line, otherwise) for end in bar.ends]
            if None not in found:
                names.append(bar.ends)
                ends.append(found)
                lengths_m.append(bar.length_m)
    for file, owners in distinct_files(captures, TARGETS):
        bars = read_targets(file.content, file.path).bars
        rows = {
            name: len(points) + row for row, name in enumerate(dict.fromkeys(end for bar in bars for end in bar.ends))
        }
        points += rows
        for number, view, pixel in seen_targets(sightings, images, owners):
            if str(number) in rows:
                seen.append((rows[str(number)], view, NO_LINE, *pixel))
        names += [bar.ends for bar in bars]
        ends += [[len(images) + rows[end] for end in bar.ends] for bar in bars]
        lengths_m += [bar.length_m for bar in bars]
    if not names:
        return None
    unknown = np.full((len(points), 3), np.nan)
    marked = Control(points, unknown, np.zeros(len(points), bool), marks_as_observations(seen, images), [])
    return ScaleBars(names, np.array(ends), np.array(lengths_m), marked)


def _view_of(finder: ImageFinder, path: str, must_fit: bool, name: str, line: int, otherwise: str) -> int | None:
    if (view := finder.find(name)) is None and must_fit:
        raise InputError(f"{path} line {line}: {name} is not one image of the set{otherwise}.")
    return view


def scale_bar_records(bars: ScaleBars, scene: Scene) -> list[Summary]:
    """Each bar's given length, and its length in the placed scene. That is None if no model holds both ends."""
    found = zip(bars.names, bars.lengths_m.tolist(), bars.measured(scene)[1].tolist(), strict=True)
    return [
        {"ends": list(ends), "length_m": given, "measured_m": None if np.isnan(measured) else measured}
        for ends, given, measured in found
    ]
