"""Repeated structure folds a model on to itself. A model that shows it is made again, from the safest pairs alone.

Two things show it: views that belong together are torn apart, and views that were put together are in conflict.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from sparkfsm.checks.conflicts import clear_conflicts, count_in_cells
from sparkfsm.checks.tears import Neighbours, count_agreement, torn_pairs
from sparkfsm.checks.thresholds import NEAR_IN_ORDER, NEARLY_ALL
from sparkfsm.geometry.numerics.arrays import Flags, Floats, Ints
from sparkfsm.geometry.numerics.kernels import kernel
from sparkfsm.geometry.scene import Scene
from sparkfsm.geometry.tracks import Observations, Triangulation
from sparkfsm.geometry.triangulation.rays import triangulate
from sparkfsm.mapping.local.mapping import map_cluster
from sparkfsm.mapping.local.polishing import LocalModel
from sparkfsm.mapping.local.thinning import closest_partners, cluster_sample
from sparkfsm.options import Options

# Views so near in order are safe pairs. The wider window is for video, whose next frames have no parallax.
_WINDOWS = 2, NEAR_IN_ORDER
_SAFE_PARTNERS = 3  # With no order, each view trusts so many of its best pairs.


@dataclass(frozen=True)
class Folds:
    """The signs of a fold in one model."""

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
        """Whether neither kind of sign is stronger than in the other model, and one is under half as strong."""
        ours = np.array([self.torn.sum(), self.conflicts.sum()])
        theirs = np.array([other.torn.sum(), other.conflicts.sum()])
        return bool((ours <= theirs).all() and (ours < 0.5 * theirs).any())


def unfold(
    model: LocalModel, tracks: Observations, start: Scene, neighbours: Neighbours, options: Options
) -> tuple[LocalModel, Flags, str | None]:
    """Returns the better model, the pairs (N, N) that were in conflict, and the evidence if the model is a new one.

    `tracks` are all of the cluster's, and `start` has the cameras that a mapper starts from.
    """
    scene = model.scene
    matched = neighbours.matches.toarray() > 0
    # The model's own sample of the tracks is quick to check, and enough to clear it.
    if not Folds.of(model.block, scene, matched, neighbours.backbone).any():
        return model, np.zeros_like(matched), None

    def folds_in(posed: Scene, trusted: Ints) -> Folds:
        block = triangulate(tracks, posed, posed.limits_px(), options.triangulate.min_angle_deg)
        return Folds.of(block, posed, matched, trusted)

    trusted = neighbours.backbone
    folds = folds_in(scene, trusted)
    if neighbours.ranks is not None:
        safe_choices = [np.abs(neighbours.ranks[:, None] - neighbours.ranks) <= window for window in _WINDOWS]
    else:
        # With no order, the backbone may itself hold look-alikes, so the safe pairs judge both models.
        safe_choices = [_on_short_tracks(tracks, scene, matched & (folds.conflicts == 0))]
        trusted = np.argwhere(np.triu(safe_choices[0]))
        folds = folds_in(scene, trusted)
    if not folds.any():
        return model, np.zeros_like(matched), None

    for safe in safe_choices:
        sample = cluster_sample(cut_tracks(tracks, scene, safe), start, options.local.keypoints)
        other = map_cluster(sample, neighbours, options, start, safe)
        left = folds_in(other.scene, trusted)
        if other.scene.posed.sum() >= NEARLY_ALL * scene.posed.sum() and left.is_clearly_less(folds):
            evidence = f"from the safest pairs alone, a cluster has {left}, where it had {folds}"
            return other, folds.conflicts + left.conflicts > 0, evidence
    return model, folds.conflicts > 0, None


def _on_short_tracks(tracks: Observations, scene: Scene, allowed: Flags) -> Flags:
    """(N, N) flags each view's best pairs among the `allowed` ones.

    What is repeated is seen more often, so short tracks count most (Kataria et al. 2020).
    """
    starts = tracks.track_starts()
    lengths = np.repeat(np.diff(starts), np.diff(starts))
    sees = sparse.csr_matrix((1 / lengths, scene.views_of(tracks.image_ids), starts), (len(starts) - 1, len(scene)))
    return closest_partners((sees.T @ sees).toarray() * allowed, _SAFE_PARTNERS)


def cut_tracks(tracks: Observations, scene: Scene, safe: Flags) -> Observations:
    """Cuts each track into the pieces that `safe` (N, N) pairs hold together. The pieces get new ids."""
    pieces = _pieces(tracks.track_starts(), scene.views_of(tracks.image_ids), safe)
    return Observations.by_track([replace(tracks, track_ids=pieces).take(np.bincount(pieces)[pieces] > 1)])


@kernel
def _pieces(starts: Ints, views: Ints, safe: Flags) -> Ints:
    """Returns a label for each observation: the row of one observation of its piece."""
    pieces = np.arange(len(views))
    for track in range(len(starts) - 1):
        for first in range(starts[track], starts[track + 1]):
            for second in range(starts[track], first):
                old, new = pieces[first], pieces[second]
                if old != new and safe[views[first], views[second]]:
                    for at in range(starts[track], first + 1):
                        pieces[at] = new if pieces[at] == old else pieces[at]
    return pieces
