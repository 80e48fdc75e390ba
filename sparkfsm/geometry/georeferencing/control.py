"""Ground control points: surveyed places, marked in photos."""

from dataclasses import dataclass, replace

import numpy as np

from sparkfsm.geometry.numerics.arrays import Flags, Floats, Ints
from sparkfsm.geometry.numerics.ragged import segment_starts
from sparkfsm.geometry.scene import Scene
from sparkfsm.geometry.tracks import Observations, Points
from sparkfsm.geometry.triangulation.rays import triangulate

NO_LINE = 0  # stands for the line of a mark that was found in its photo
MARK_RADIANS = 0.006  # A mark that is further from the point of the other marks was set on something else.


@dataclass(frozen=True)
class Control:
    """The control points, with their marks as observations.

    A mark's track id is its point's row here, and its keypoint is its line in the file.
    """

    names: list[str]
    places: Floats  # (G, 3)
    check_only: Flags  # (G,)
    marks: Observations  # ordered by track
    notes: list[list[str]]  # (G,) on the marks that were left out


@dataclass(frozen=True)
class Located:
    """The control points that two or more marks agree on."""

    rows: Ints  # (P,) into the control
    models: Ints  # (P,)
    points: Points


def locate(control: Control, scene: Scene) -> Located:
    """Returns the control points that can be triangulated from their marks in the scene's posed views."""
    marks = control.marks.take(np.isin(control.marks.image_ids, scene.image_ids))
    # The triangulation knows no vibration. The adjustment does, so the points keep the marks as they were set.
    steady_marks = replace(marks, pixels=scene.steady_pixels(marks))
    block = triangulate(steady_marks, scene, MARK_RADIANS * scene.focals_px, 0.5)
    points = replace(block, tracks=marks).points()
    # Wrong marks may agree with each other and give a track a second point. Only each track's first point is kept.
    track_of_point = points.observations.track_ids[points.starts[:-1]]
    is_first = np.zeros(len(points), bool)
    is_first[segment_starts(track_of_point)[:-1]] = True
    points = points.keeping(is_first[points.point_rows])
    first = points.observations.take(points.starts[:-1])
    return Located(first.track_ids, scene.models[scene.views_of(first.image_ids)], points)
