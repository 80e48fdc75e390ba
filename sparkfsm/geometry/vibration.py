"""A camera that turns while a rolling shutter reads its rows out, as on a drone with no gimbal.

With t from −1 at the top row to 1 at the bottom, the camera is turned by a t + b (3t² − 1) / 2, for two small rotation
vectors a and b of each view. Both terms average to zero over the picture, so a view's pose is its mean pose.
A turn moves a keypoint whatever its depth, so it is taken out of the pixels, and projection knows nothing of it.
"""

from dataclasses import dataclass

import numpy as np

from sparkfsm.geometry.numerics.arrays import Floats, Ints


@dataclass(frozen=True)
class Vibration:
    turns: Floats  # (N, 6) a and b, in radians about the camera's axes
    sizes: Ints  # (N, 2) width, height
    focals_px: Floats  # (N,) These stay as they are during an adjustment, which keeps the shifts linear in the turns.

    def take(self, views: Ints) -> "Vibration":
        return Vibration(self.turns[views], self.sizes[views], self.focals_px[views])

    def shifts_by_turns(self, views: Ints, pixels: Floats) -> Floats:
        """(O, 2, 6) the derivatives of each keypoint's shift by its view's turns, to first order and for a pinhole."""
        focals_px = self.focals_px[views, None]
        middles = self.sizes[views] / 2
        u, v = ((pixels - middles) / focals_px).T
        by_turn = np.array([[-u * v, 1 + u * u, -v], [-1 - v * v, u * v, u]]).transpose(2, 0, 1) * focals_px[:, None]
        t = (pixels[:, 1] / middles[:, 1] - 1)[:, None, None]
        return np.ascontiguousarray(np.concatenate([t * by_turn, (1.5 * t * t - 0.5) * by_turn], axis=2))

    def steadied(self, views: Ints, pixels: Floats) -> Floats:
        """(O, 2) where the keypoints would be if their camera had not turned."""
        shifts = np.einsum("nij,nj->ni", self.shifts_by_turns(views, pixels), self.turns[views])
        return np.asarray(pixels - shifts, pixels.dtype)
