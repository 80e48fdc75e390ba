"""The order of capture, and the pairs of views that a right model must keep together."""

from dataclasses import dataclass

import numpy as np

from sparkfsm.geometry.scene import Scene
from sparkfsm.geometry.tracks import NO_POINT, Triangulation
from sparkfsm.numerics.arrays import Flags, Floats, Ints
from sparkfsm.numerics.kernels import kernel
from sparkfsm.numerics.linear import Sparse
from sparkfsm.numerics.ragged import rank_in_group

NO_IMAGE, _MOST_WITNESSES = -1, 12
_STRONG, _IN_ORDER = 0.25, 0.8  # of a view's best pair; and of the views, that have such a pair with the next
_LEAST_TRACKS, _TORN = 30, 0.2  # tracks that two views share; and the share of those that is one point


@dataclass(frozen=True)
class Neighbours:
    ranks: Ints | None  # (N,) in the order of capture; None if the matches do not bear that order out
    witnesses: Ints  # (N, W) image ids, or NO_IMAGE: the next in that order, or without one the strong partners

    @staticmethod
    def of(matches: Sparse, ranks: Ints, image_ids: Ints) -> "Neighbours":
        """`matches` (N, N) is symmetric, and `ranks` is the order that times or names suggest."""
        best, order = matches.max(1).toarray().ravel(), np.argsort(ranks)
        first, second = order[best[order] > 0][:-1], order[best[order] > 0][1:]
        strong = np.ravel(matches[first, second]) >= _STRONG * np.minimum(best[first], best[second])
        if strong.mean() >= _IN_ORDER:
            witnesses = np.full((len(ranks), 1), NO_IMAGE)
            witnesses[first[strong], 0] = image_ids[second[strong]]
            return Neighbours(ranks, witnesses)
        pairs = matches.tocoo()
        rows = np.flatnonzero(pairs.data >= _STRONG * np.maximum(best[pairs.row], best[pairs.col]))
        rows = rows[np.argsort(-pairs.data[rows], kind="stable")]
        return Neighbours(None, as_witnesses(np.c_[pairs.row, pairs.col][rows], image_ids))

    def take(self, views: Ints) -> "Neighbours":
        return Neighbours(None if self.ranks is None else self.ranks[views], self.witnesses[views])


def as_witnesses(pairs: Ints, image_ids: Ints) -> Ints:
    """Each view's first partners, from pairs (E, 2) of a view and a partner."""
    views, partners = pairs.T
    nth, witnesses = rank_in_group(views), np.full((len(image_ids), _MOST_WITNESSES), NO_IMAGE)
    kept = nth < _MOST_WITNESSES
    witnesses[views[kept], nth[kept]] = image_ids[partners[kept]]
    return witnesses


def count_agreement(block: Triangulation, scene: Scene, witnesses: Ints) -> Ints:
    """(2, N, W) for each view and witness: their tracks in common that have a point; and those that are one point."""
    tracks, views = block.tracks, scene.views_of(block.tracks.image_ids)
    return _count(tracks.track_starts(), views, tracks.image_ids, block.point_rows, witnesses)


def torn_views(agreement: Floats | Ints, scene: Scene, witnesses: Ints) -> Flags:
    """(N,) flags the views that match a witness of their model well, where the model puts it somewhere else."""
    others = scene.views_of(witnesses).clip(0, len(scene) - 1)
    together = (scene.image_ids[others] == witnesses) & (scene.models[others] == scene.models[:, None])
    torn = together & scene.posed[:, None] & (agreement[0] >= _LEAST_TRACKS) & (agreement[1] < _TORN * agreement[0])
    return np.asarray(torn.any(1) | np.isin(np.arange(len(scene)), others[torn]))


@kernel
def _count(starts: Ints, views: Ints, image_ids: Ints, point_rows: Ints, witnesses: Ints) -> Ints:
    counts = np.zeros((2, *witnesses.shape), np.int64)
    for track in range(len(starts) - 1):
        start, end = starts[track], starts[track + 1]
        for at in range(start, end):
            for nth in range(witnesses.shape[1]):
                witness = witnesses[views[at], nth]
                if witness == NO_IMAGE:
                    break
                other = start + np.searchsorted(image_ids[start:end], witness)
                if other < end and image_ids[other] == witness and max(point_rows[at], point_rows[other]) != NO_POINT:
                    counts[0, views[at], nth] += 1
                    counts[1, views[at], nth] += point_rows[at] == point_rows[other]
    return counts
