"""One cluster's poses, from COLMAP's mappers. A cheap attempt serves most; costlier ones follow if it is not sound."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sparkfsm.checks.tears import AGREED, Neighbours, agreeing_shares, count_agreement, torn_pairs, usual_agreement
from sparkfsm.checks.thresholds import NEARLY_ALL
from sparkfsm.geometry.numerics.arrays import Flags, Ints
from sparkfsm.geometry.projection import FX, FY
from sparkfsm.geometry.scene import Scene
from sparkfsm.geometry.tracks import Observations
from sparkfsm.mapping.local.baseline import without_baseline
from sparkfsm.mapping.local.colmap_mappers import map_globally, map_incrementally
from sparkfsm.mapping.local.polishing import LocalModel, polish
from sparkfsm.mapping.local.thinning import skeleton, thin
from sparkfsm.options import Options

_WELL_AGREED = 0.93  # A lens that fits explains this share of the trusted tracks. The rest are wrong matches.
_ALIKE = 0.02  # Two models whose explained shares differ by less are taken for the same.
_OTHER_FOCAL = 1.2  # A mapper that starts this many times from the focal length may not recover.


@dataclass(frozen=True)
class Attempt:
    """A model, and what the trusted pairs say of it."""

    model: LocalModel
    neighbours: Neighbours

    @cached_property
    def agreement(self) -> Ints:
        return count_agreement(self.model.block, self.model.scene, self.neighbours.backbone)

    @property
    def torn(self) -> Flags:
        return torn_pairs(self.agreement, self.model.scene, self.neighbours.backbone)

    @property
    def is_agreed(self) -> bool:
        """Whether the model agrees with every trusted pair."""
        shares = agreeing_shares(self.agreement, self.model.scene, self.neighbours.backbone)
        return bool((shares >= AGREED).all())

    @property
    def is_explained(self) -> bool:
        """Whether most views are posed, and their lens suits them. A single tear does not count against that."""
        seen = self.model.scene.views_of(np.unique(self.model.block.tracks.image_ids))
        is_posed = self.model.scene.posed[seen].mean() >= NEARLY_ALL
        return bool(is_posed) and usual_agreement(self.agreement) >= _WELL_AGREED

    @property
    def merit(self) -> float:
        """The explained share of the tracks, less a tenth for each tear, which by itself would cost few tracks."""
        return self.model.explained - 0.1 * np.count_nonzero(self.torn)


def map_cluster(
    tracks: Observations,
    neighbours: Neighbours,
    options: Options,
    scene: Scene,
    pairs: Flags | bool = True,
    persist: bool = True,
) -> LocalModel:
    """Tries the incremental mapper on few tracks, then the global one, then the incremental one on more tracks.

    `scene` has the cameras to start from, and `pairs` (N, N) flags those that the mappers may use. Without `persist`,
    the last of the three is not tried.
    """
    few = options.local.keypoints
    many = 3 * few

    def attempt(some: Observations, found: Scene) -> Attempt:
        return Attempt(polish(some, found, scene.cameras, options.triangulate), neighbours)

    best = attempt(tracks, map_incrementally(thin(skeleton(tracks, scene), scene, few), scene, few, pairs))

    # No mapper can place the views that only turned, so later attempts neither see them nor are blamed for them.
    only_turned = np.zeros(len(scene), bool)
    if options.local.check_baselines and 0 < best.model.largest < NEARLY_ALL * len(scene):
        only_turned = without_baseline(tracks, best.model.scene)
    if only_turned.any():
        tracks = tracks.take(~only_turned[scene.views_of(tracks.image_ids)])
        best = attempt(tracks, best.model.scene.without(only_turned))

    def is_sound(each: Attempt) -> bool:
        return each.is_agreed and each.model.largest >= NEARLY_ALL * (~only_turned).sum()

    if is_sound(best):
        return best.model

    second_opinion = attempt(tracks, map_globally(thin(tracks, scene, 2 * few // 3), scene, pairs))
    # Where two mappers place the views alike, the fault is in the tracks, and more of them would not help.
    is_confirmed = _are_alike(best, second_opinion)
    best = _better(best, second_opinion)
    if is_confirmed or is_sound(best) or not persist:
        return best.model

    # It runs a second time only if the first time has shown that it started from a wrong focal length.
    for _ in range(2):
        start = _with_focals_of(best.model.scene, scene)
        best = _better(best, attempt(tracks, map_incrementally(thin(tracks, start, many), start, many, pairs)))
        focal_ratios = _with_focals_of(best.model.scene, scene).focals_px / start.focals_px
        if is_sound(best) or np.median(np.abs(np.log(focal_ratios))) < np.log(_OTHER_FOCAL):
            break
    return best.model


def _better(earlier: Attempt, later: Attempt) -> Attempt:
    return later if later.merit > earlier.merit else earlier


def _are_alike(one: Attempt, other: Attempt) -> bool:
    """Whether neither is torn, and both place about as many views and explain about as many tracks."""
    smaller, larger = sorted([one.model.largest, other.model.largest])
    are_whole = smaller >= NEARLY_ALL * len(one.model.scene)
    are_complete = are_whole or (one.model.sound_in_pieces and other.model.sound_in_pieces)
    if not are_complete or one.torn.any() or other.torn.any():
        return False
    return abs(one.merit - other.merit) < _ALIKE and smaller >= NEARLY_ALL * larger


def _with_focals_of(found: Scene, scene: Scene) -> Scene:
    """Replaces the scene's guessed focal lengths by those found, since even a wrong model knows them better."""
    is_replaced = ~scene.cameras.focal_known & (found.cameras.lenses[:, FX] > 0)
    lenses = scene.cameras.lenses.copy()
    lenses[is_replaced, FX : FY + 1] = found.cameras.lenses[is_replaced, FX : FY + 1]
    return scene.with_lenses(lenses)
