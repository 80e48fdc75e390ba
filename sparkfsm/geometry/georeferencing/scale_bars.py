"""Known distances between marked points or cameras, which give a model with no GPS its unit."""

from dataclasses import dataclass

import numpy as np

from sparkfsm.geometry.georeferencing.control import Control, locate
from sparkfsm.geometry.numerics.arrays import Floats, Ints
from sparkfsm.geometry.numerics.ragged import groups
from sparkfsm.geometry.scene import NO_MODEL, Scene

# A bar that is off by this share has a wrong length or a wrong end. GPS scales a small site no better.
TOLERANCE = 0.05


@dataclass(frozen=True)
class ScaleBars:
    names: list[tuple[str, str]]  # (B,) of each bar's ends
    ends: Ints  # (B, 2) a view, or the number of views plus a row of `points`
    lengths_m: Floats  # (B,)
    points: Control  # their places are unknown

    def measured(self, scene: Scene) -> tuple[Ints, Floats]:
        """Returns each bar's model and its length there, or NO_MODEL and NaN unless one model has both of its ends."""
        located = locate(self.points, scene)
        point_count = len(self.points.names)
        # `ends` indexes these two arrays, which have the views first and then the marked points.
        models = np.r_[scene.models, np.full(point_count, NO_MODEL)]
        xyz = np.r_[scene.centers, np.zeros((point_count, 3))]
        models[len(scene) + located.rows] = located.models
        xyz[len(scene) + located.rows] = located.points.xyz
        first, second = self.ends.T
        lengths = np.linalg.norm(xyz[first] - xyz[second], axis=1)
        usable = (models[first] == models[second]) & (models[first] != NO_MODEL) & (lengths > 0)
        return np.where(usable, models[first], NO_MODEL), np.where(usable, lengths, np.nan)

    def scales_to_metres(self, scene: Scene) -> dict[int, float]:
        """Returns the metres in the unit of each model that has a bar. In this least squares, long bars count most."""
        models, lengths = self.measured(scene)
        return {
            model: float(self.lengths_m[rows] @ lengths[rows] / (lengths[rows] @ lengths[rows]))
            for model, rows in groups(models)
            if model != NO_MODEL
        }
