from dataclasses import replace

import numpy as np
import pytest

from sparkfsm.checks.marks import reading_of_marks
from sparkfsm.geometry.georeferencing.control import Control


def control_with(flight, change):
    points = flight.points()
    points = points.keeping(np.isin(points.point_rows, np.flatnonzero(points.lengths > 4)[::200][:6]))
    x, y = points.observations.pixels.T
    pixels = np.column_stack(change(x, y)).astype(np.float32)
    marks = replace(points.observations, track_ids=points.point_rows, pixels=pixels)
    return Control(list("abcdef"), np.zeros((6, 3)), np.zeros(6, bool), marks, [[]] * 6)


@pytest.mark.parametrize(
    "change, told",
    [
        (lambda x, y: (y, x), "x and y exchanged"),
        (lambda x, y: (x, 3000 - y), "counted up from the bottom"),
        (lambda x, y: (x, -y), "sign of y reversed"),
        (lambda x, y: (3000 - y, x), "turned clockwise"),
        (lambda x, y: (x / 4000 + 0.5, y / 3000 + 0.5), "shares of the picture"),
        (lambda x, y: (1.368 * x, 1.368 * y), "divide the marks by 1.3"),
        (lambda x, y: (x / 2, y / 2), "divide the marks by 0.5"),
    ],
)
def test_marks_in_another_convention_are_told_with_the_one_that_fits(flight, change, told):
    assert told in reading_of_marks(control_with(flight, change), flight.scene)


@pytest.mark.parametrize("wrong_share", [0, 0.15, 1])
def test_marks_that_are_right_or_only_wrong_have_no_other_reading(flight, wrong_share):
    def change(x, y):
        rng = np.random.default_rng(0)
        return np.where(rng.random(len(x)) < wrong_share, rng.uniform(0, 3000, (2, len(x))), [x, y])

    assert reading_of_marks(control_with(flight, change), flight.scene) is None
