"""One cluster's poses, from COLMAP's mappers. A cheap attempt serves most; costlier ones follow if it is not sound."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from sparkfsm.doubts.tears import AGREED, Neighbours, agreeing_shares, count_agreement, torn_pairs, usual_agreement
from sparkfsm.doubts.thresholds import NEARLY_ALL
from sparkfsm.geometry.projection import FX, FY
from sparkfsm.geometry.scene import Scene
from sparkfsm.geometry.tracks import Observations
from sparkfsm.mapping.local.baseline import without_baseline
from sparkfsm.mapping.local.colmap_mappers import map_globally, map_incrementally
from sparkfsm.mapping.local.polishing import LocalModel, polish
from sparkfsm.mapping.local.thinning import skeleton, thin
from sparkfsm.numerics.arrays import Flags, Ints
from sparkfsm.options.declarations import Options

_WELL_AGREED = 0.93  # A lens that fits explains this share of the trusted tracks. The rest are wrong matches.
_ALIKE = 0.02  # Two models whose explained shares differ by less are taken for the same.
_OTHER_FOCAL = 1.2  # A mapper that starts this many times from the focal length may not recover.


@dataclass(frozen=True)
class Attempt:
    model: LocalModel
    neighbours: Neighbours

    @cached_property
    def counts(self) -> Ints:
        return count_agreement(self.model.block, self.model.scene, self.neighbours.backbone)

    @property
    def torn(self) -> Flags:
        return torn_pairs(self.counts, self.model.scene, self.neighbours.backbone)

    @property
    def is_agreed(self) -> bool:
        return bool((agreeing_shares(self.counts, self.model.scene, self.neighbours.backbone) >= AGREED).all())

    @property
    def is_explained(self) -> bool:
        """Whether most views are posed, and their lens suits them. A single tear does not count against that."""
        seen = self.model.scene.views_of(np.unique(self.model.block.tracks.image_ids))
        return bool(self.model.scene.posed[seen].mean() >= NEARLY_ALL) and usual_agreement(self.counts) >= _WELL_AGREED

    @property
    def merit(self) -> float:
        """A tear costs few tracks, so it counts as much as a tenth of them."""
        return self.model.explained - 0.1 * np.count_nonzero(self.torn)


def map_cluster(
    tracks: Observations,
    neighbours: Neighbours,
    options: Options,
    scene: Scene,
    pairs: Flags | bool = True,
    persist: bool = True,
) -> LocalModel:
    """`scene` has the cameras to start from, and `pairs` (N, N) flags those that the mappers may use.

    Without `persist`, the costliest attempts are not made.
    """
    few, many = options.local.keypoints, 3 * options.local.keypoints

    def attempt(found: Scene) -> Attempt:
        return Attempt(polish(tracks, found, scene.cameras, options.triangulate), neighbours)

    best = attempt(map_incrementally(thin(skeleton(tracks, scene), scene, few), scene, few, pairs))
    wanted = np.ones(len(scene), bool)
    if options.local.check_baselines and 0 < best.model.largest < NEARLY_ALL * len(scene):
        wanted = ~without_baseline(tracks, best.model.scene)
        tracks = tracks.take(wanted[scene.views_of(tracks.image_ids)])
        best = best if wanted.all() else attempt(best.model.scene.without(~wanted))

    def is_sound(each: Attempt) -> bool:
        return each.is_agreed and each.model.largest >= NEARLY_ALL * wanted.sum()

    if is_sound(best):
        return best.model
    other = attempt(map_globally(thin(tracks, scene, 2 * few // 3), scene, pairs))
    # Where two mappers place the views alike, the fault is in the tracks, and more of them would not help.
    is_confirmed = _alike(best, other)
    best = max(best, other, key=lambda each: each.merit)
    for _ in range(2 if persist and not is_confirmed and not is_sound(best) else 0):
        start = _with_focals_of(best.model.scene, scene)
        other = attempt(map_incrementally(thin(tracks, start, many), start, many, pairs))
        best = max(best, other, key=lambda each: each.merit)
        ratios = _with_focals_of(best.model.scene, scene).focals_px / start.focals_px
        if is_sound(best) or np.median(np.abs(np.log(ratios))) < np.log(_OTHER_FOCAL):
            break
    return best.model


def _alike(one: Attempt, other: Attempt) -> bool:
    sizes = one.model.largest, other.model.largest
    is_whole = min(sizes) >= NEARLY_ALL * len(one.model.scene) or (
        one.model.sound_in_pieces and other.model.sound_in_pieces
    )
    is_torn = one.torn.any() or other.torn.any()
    return is_whole and not is_torn and abs(one.merit - other.merit) < _ALIKE and min(sizes) >= NEARLY_ALL * max(sizes)


def _with_focals_of(found: Scene, scene: Scene) -> Scene:
    """Even a wrong model knows a focal length better than a guess does."""
    lenses, guessed = scene.cameras.lenses.copy(), ~scene.cameras.focal_known & (found.cameras.lenses[:, FX] > 0)
    lenses[guessed, FX : FY + 1] = found.cameras.lenses[guessed, FX : FY + 1]
    return replace(scene, cameras=replace(scene.cameras, lenses=lenses))
