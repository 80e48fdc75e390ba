"""Repeated structure folds a model on to itself. A model that shows it is made again, from the safest pairs alone.

Two things show it: views that belong together are torn apart, and views that were put together are in conflict.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from sparkfsm.doubts.conflicts import clear_conflicts, count_in_cells
from sparkfsm.doubts.tears import Neighbours, count_agreement, torn_pairs
from sparkfsm.doubts.thresholds import NEAR_IN_ORDER, NEARLY_ALL
from sparkfsm.geometry.scene import Scene
from sparkfsm.geometry.tracks import Observations, Triangulation
from sparkfsm.mapping.local.polishing import LocalModel
from sparkfsm.mapping.local.thinning import closest_partners
from sparkfsm.numerics.arrays import Flags, Floats, Ints
from sparkfsm.numerics.kernels import kernel
from sparkfsm.options.declarations import TriangulationOptions
from sparkfsm.triangulation.rays import triangulate

Solve = Callable[[Observations, Flags], LocalModel]  # from tracks, and the pairs (N, N) that a mapper may use
_WINDOWS = 2, NEAR_IN_ORDER  # The wider one is for video, whose next frames have no parallax.
_SAFE_PARTNERS = 3  # With no order, each view trusts so many of its best pairs.


@dataclass(frozen=True)
class Folds:
    torn: Flags  # (E,) of the trusted pairs
    conflicts: Floats  # (N, N) 0 for a pair that shows none

    @staticmethod
    def of(block: Triangulation, scene: Scene, matched: Flags, trusted: Ints) -> "Folds":
        pairs = np.argwhere(np.triu(matched) & scene.posed[:, None] & (scene.models[:, None] == scene.models))
        shares = np.zeros(matched.shape)
        shares[*pairs.T] = clear_conflicts(count_in_cells(scene, pairs, block.points()), pairs)
        torn = torn_pairs(count_agreement(block, scene, trusted), scene, trusted)
        return Folds(torn, shares + shares.T)

    def __str__(self) -> str:
        return f"{self.torn.sum()} torn pair(s) and {np.count_nonzero(self.conflicts) // 2} in conflict"

    def any(self) -> bool:
        return bool(self.torn.any() or self.conflicts.any())

    def is_clearly_less(self, other: "Folds") -> bool:
        signs = np.array([[each.torn.sum(), each.conflicts.sum()] for each in (self, other)])
        return bool((signs[0] <= signs[1]).all() and (signs[0] < 0.5 * signs[1]).any())


def unfold(
    model: LocalModel, tracks: Observations, neighbours: Neighbours, solve: Solve, options: TriangulationOptions
) -> tuple[LocalModel, Flags, str | None]:
    """The better model, the pairs (N, N) that were in conflict, and the evidence if the model is a new one."""

    def folds_of(scene: Scene) -> Folds:
        return Folds.of(triangulate(tracks, scene, scene.limits_px(), options.min_angle_deg), scene, matched, trusted)

    scene, matched, trusted = model.scene, neighbours.matches.toarray() > 0, neighbours.backbone
    # The model's own tracks are few, and enough to clear it.
    if not Folds.of(model.block, scene, matched, trusted).any():
        return model, np.zeros_like(matched), None
    folds = folds_of(scene)
    if neighbours.ranks is not None:
        choices = [np.abs(neighbours.ranks[:, None] - neighbours.ranks) <= window for window in _WINDOWS]
    else:
        choices = [_on_short_tracks(tracks, scene, matched & (folds.conflicts == 0))]
        trusted = np.argwhere(np.triu(choices[0]))
        folds = folds_of(scene)
    for safe in choices if folds.any() else []:
        other = solve(cut_tracks(tracks, scene, safe), safe)
        left = folds_of(other.scene)
        if other.scene.posed.sum() >= NEARLY_ALL * scene.posed.sum() and left.is_clearly_less(folds):
            evidence = f"from the safest pairs alone, a cluster has {left}, where it had {folds}"
            return other, folds.conflicts + left.conflicts > 0, evidence
    return model, folds.conflicts > 0, None


def _on_short_tracks(tracks: Observations, scene: Scene, allowed: Flags) -> Flags:
    """Each view's best pairs. What is repeated is seen more often, so short tracks count most (Kataria et al. 2020)."""
    starts = tracks.track_starts()
    lengths = np.repeat(np.diff(starts), np.diff(starts))
    sees = sparse.csr_matrix((1 / lengths, scene.views_of(tracks.image_ids), starts), (len(starts) - 1, len(scene)))
    return closest_partners((sees.T @ sees).toarray() * allowed, _SAFE_PARTNERS)


def cut_tracks(tracks: Observations, scene: Scene, safe: Flags) -> Observations:
    """Each track in the pieces that safe pairs hold together."""
    pieces = _pieces(tracks.track_starts(), scene.views_of(tracks.image_ids), safe)
    return Observations.by_track([replace(tracks, track_ids=pieces).take(np.bincount(pieces)[pieces] > 1)])


@kernel
def _pieces(starts: Ints, views: Ints, safe: Flags) -> Ints:
    """For each observation, one that names its piece."""
    pieces = np.arange(len(views))
    for track in range(len(starts) - 1):
        for first in range(starts[track], starts[track + 1]):
            for second in range(starts[track], first):
                old, new = pieces[first], pieces[second]
                if old != new and safe[views[first], views[second]]:
                    for at in range(starts[track], first + 1):
                        pieces[at] = new if pieces[at] == old else pieces[at]
    return pieces
