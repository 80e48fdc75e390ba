"""Known distances between marked points or cameras, which give a model with no GPS its unit."""

from dataclasses import dataclass

import numpy as np

from sparkfsm.geometry.georeferencing.control import Control, locate
from sparkfsm.geometry.numerics.arrays import Floats, Ints
from sparkfsm.geometry.numerics.ragged import groups
from sparkfsm.geometry.scene import NO_MODEL, Scene

TOLERANCE = (
    0.05  # A bar that is off by this share has a wrong length or a wrong end. GPS scales a small site no better.
)


@dataclass(frozen=True)
class ScaleBars:
    names: list[tuple[str, str]]  # (B,) of each bar's ends
    ends: Ints  # (B, 2) a view, or the number of views plus a row of `points`
    lengths_m: Floats  # (B,)
    points: Control  # their places are unknown

    def measured(self, scene: Scene) -> tuple[Ints, Floats]:
        """Each bar's model and its length there. NO_MODEL and NaN unless one model holds both of its ends."""
        located, count = locate(self.points, scene), len(self.points.names)
        models, xyz = np.r_[scene.models, np.full(count, NO_MODEL)], np.r_[scene.centers, np.zeros((count, 3))]
        models[len(scene) + located.rows], xyz[len(scene) + located.rows] = located.models, located.points.xyz
        first, second = self.ends.T
        lengths = np.linalg.norm(xyz[first] - xyz[second], axis=1)
        usable = (models[first] == models[second]) & (models[first] != NO_MODEL) & (lengths > 0)
        return np.where(usable, models[first], NO_MODEL), np.where(usable, lengths, np.nan)

    def scales_to_metres(self, scene: Scene) -> dict[int, float]:
        """For each model that has a bar. Long bars count most, since every end has about the same error."""
        models, lengths = self.measured(scene)
        return {
            model: float(self.lengths_m[rows] @ lengths[rows] / (lengths[rows] @ lengths[rows]))
            for model, rows in groups(models)
            if model != NO_MODEL
        }
