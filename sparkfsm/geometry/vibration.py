"""A camera that turns while a rolling shutter reads its rows out, as on a drone with no gimbal.

With t from −1 at the top row to 1 at the bottom, the camera is turned by a t + b (3t² − 1) / 2, for two small rotation
vectors a and b of each view. Both terms average to zero over the picture, so a view's pose is its mean pose.
A turn moves a keypoint whatever its depth, so it is taken out of the pixels, and projection knows nothing of it.
"""

from dataclasses import dataclass

import numpy as np

from sparkfsm.geometry.numerics.arrays import Flags, Floats, Ints
from sparkfsm.geometry.readout import turn_shift


@dataclass(frozen=True)
class Vibration:
    turns: Floats  # (N, 6) a and b, in radians about the camera's axes
    sizes: Ints  # (N, 2) width, height
    focals_px: Floats  # (N,) These stay as they are during an adjustment, which keeps the shifts linear in the turns.
    held: Flags  # (N,) views whose turns are known from an earlier model

    def take(self, views: Ints) -> "Vibration":
        return Vibration(self.turns[views], self.sizes[views], self.focals_px[views], self.held[views])

    def shifts_by_turns(self, views: Ints, pixels: Floats) -> Floats:
        """(O, 2, 6) the derivatives of each keypoint's shift by its view's turns. They are zero in a held view."""
        by_turns = np.stack([self._shifts(unit_turn, views, pixels) for unit_turn in np.eye(6)], axis=2)
        by_turns[self.held[views]] = 0
        return by_turns

    def steadied(self, views: Ints, pixels: Floats) -> Floats:
        """(O, 2) where the keypoints would be if their camera had not turned."""
        return np.asarray(pixels - self._shifts(self.turns[views].T, views, pixels), pixels.dtype)

    def _shifts(self, turns: Floats, views: Ints, pixels: Floats) -> Floats:
        """(O, 2) each keypoint's shift, for turns (6,) that all share or turns (6, O) of its own."""
        return np.column_stack(turn_shift(turns, self.focals_px[views], *self.sizes[views].T, *pixels.T))
