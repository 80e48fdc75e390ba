"""Scale bars: the user's file, tied to the images, and how well the result fits them."""

import numpy as np

from sparkfsm.errors import InputError
from sparkfsm.formats.positions import NameFinder
from sparkfsm.formats.scale_bars import read_scale_bars
from sparkfsm.geo.control import Control
from sparkfsm.geo.scale_bars import ScaleBars
from sparkfsm.geometry.scene import Scene
from sparkfsm.inputs.marks import marks_as_observations
from sparkfsm.inputs.source import read_user_file
from sparkfsm.spark.arrow import Rows
from sparkfsm.workspace.workspace import Summary, Workspace


def scale_bars_of(workspace: Workspace, images: Rows) -> ScaleBars:
    path, finder = workspace.options.geo.scale_bars, NameFinder(images["name"].to_pylist())
    bars, marks = read_scale_bars(read_user_file(workspace, path), path)
    rows = {name: row for row, name in enumerate(dict.fromkeys(mark.point for mark in marks))}

    def view_of(name: str, line: int, otherwise: str = "") -> int:
        if (view := finder.find(name)) is None:
            raise InputError(f"{path} line {line}: {name} is not one image of the set{otherwise}.")
        return view

    def end_of(name: str, line: int) -> int:
        return len(images) + rows[name] if name in rows else view_of(name, line, ", nor a point that has marks")

    seen = [(rows[mark.point], view_of(mark.photo, mark.line), mark.line, *mark.pixel) for mark in marks]
    unknown = np.full((len(rows), 3), np.nan)
    points = Control(list(rows), unknown, np.zeros(len(rows), bool), marks_as_observations(seen, images), [])
    ends = np.array([[end_of(name, bar.line) for name in bar.ends] for bar in bars])
    return ScaleBars([bar.ends for bar in bars], ends, np.array([bar.length_m for bar in bars]), points)


def scale_bar_records(bars: ScaleBars, scene: Scene) -> list[Summary]:
    """Each bar's given length, and its length in the placed scene. That is None if no model holds both ends."""
    found = zip(bars.names, bars.lengths_m.tolist(), bars.measured(scene)[1].tolist(), strict=True)
    return [
        {"ends": list(ends), "length_m": given, "measured_m": None if np.isnan(measured) else measured}
        for ends, given, measured in found
    ]
