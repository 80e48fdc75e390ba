"""One cluster's poses: grown from a seed, and again from another while the result is not sound."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sparkfsm.checks.agreement import AGREED, Agreement
from sparkfsm.checks.neighbours import Neighbours
from sparkfsm.geometry.blocks import BlocksInMemory
from sparkfsm.geometry.numerics.graphs import adjacency
from sparkfsm.geometry.projection import FX, FY
from sparkfsm.geometry.scene import Scene
from sparkfsm.geometry.tracks import Observations
from sparkfsm.mapping.local.growth import grow_models
from sparkfsm.mapping.local.polishing import LocalModel, polish
from sparkfsm.mapping.local.thinning import skeleton, thin
from sparkfsm.options import Options

_MOST_ATTEMPTS = 3  # A guess that is ten times off comes near in two.
_TEAR = 0.1  # A tear counts as this share of the tracks, though by itself it would cost few.
_ALIKE = 0.02  # Two models whose explained shares differ by less are taken for the same.
_OTHER_FOCAL = 1.2  # A model that was grown from a focal length so many times off may have bent on the way.


@dataclass(frozen=True)
class Attempt:
    """A model, and what its backbone says of it."""

    model: LocalModel
    neighbours: Neighbours

    @cached_property
    def agreement(self) -> Agreement:
        scene = self.model.scene
        backbone = self.neighbours.pairs[self.neighbours.backbone(scene)]
        return Agreement.of(BlocksInMemory.whole(self.model.block, scene), scene, backbone)

    @property
    def merit(self) -> float:
        """The explained share of the tracks, less a penalty for each tear."""
        return self.model.explained - _TEAR * np.count_nonzero(self.agreement.torn(self.agreement.usual))


def map_cluster(tracks: Observations, neighbours: Neighbours, options: Options, scene: Scene) -> LocalModel:
    """`scene` has the cameras to start from."""
    trust = adjacency(len(scene), neighbours.pairs[:, 0], neighbours.pairs[:, 1], neighbours.trust).toarray()
    best = None
    for nth in range(_MOST_ATTEMPTS):
        seed = _MOST_ATTEMPTS * options.clusters.seed + nth
        few = thin(skeleton(tracks, scene, seed), scene, options.local.keypoints, seed)
        grown = grow_models(few, scene, trust, options.triangulate, nth)
        attempt = Attempt(polish(tracks, grown, scene.cameras, options.triangulate), neighbours)
        # Where two attempts end alike, the fault is in the tracks, and a third would not help.
        is_confirmed = best is not None and abs(attempt.merit - best.merit) < _ALIKE
        best = attempt if best is None or attempt.merit > best.merit else best
        start = scene
        scene = _with_focals_of(best.model.scene, scene)
        is_calibrated = np.median(np.abs(np.log(scene.focals_px / start.focals_px))) < np.log(_OTHER_FOCAL)
        if is_calibrated and (is_confirmed or (best.agreement.shares >= AGREED).all()):
            break
    assert best is not None
    return best.model


def _with_focals_of(found: Scene, scene: Scene) -> Scene:
    """Replaces the scene's guessed focal lengths by those found, since even a wrong model knows them better."""
    is_replaced = ~scene.cameras.focal_known & (found.cameras.lenses[:, FX] > 0)
    lenses = scene.cameras.lenses.copy()
    lenses[is_replaced, FX : FY + 1] = found.cameras.lenses[is_replaced, FX : FY + 1]
    return scene.with_lenses(lenses)
