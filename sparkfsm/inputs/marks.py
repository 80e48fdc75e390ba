"""Points that a user has marked in the photos."""

from collections.abc import Sequence

import numpy as np

from sparkfsm.geometry.tracks import Observations
from sparkfsm.photos.orientation import unmirrored_pixels
from sparkfsm.spark.arrow import Rows, column, columns


def marks_as_observations(marks: Sequence[Sequence[float]], images: Rows) -> Observations:
    """Each mark is its point's number, its row of `images`, its line in the file, and its pixel."""
    table = np.array(marks).reshape(-1, 5)
    points, views, lines = table[:, :3].astype(np.int64).T
    sizes, orientations = columns(images, "width", "height")[views], column(images, "orientation")[views]
    pixels = unmirrored_pixels(table[:, 3:], sizes, orientations).astype(np.float32)
    image_ids, no_colors = column(images, "image_id")[views].astype(np.int32), np.zeros((len(table), 3), np.uint8)
    return Observations.by_track([Observations(points, image_ids, lines.astype(np.int32), pixels, no_colors)])
