"""The pairs of views that a right model must keep together, and what becomes of a model that tears them apart.

Look-alikes match too, so not every pair can be trusted. Those of the *backbone* can: it is a spanning forest of the
steps in the order of capture and, where there is no such order, of the pairs with most matches.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from sparkfsm.doubts.thresholds import MIN_MATCHES
from sparkfsm.geometry.blocks import Blocks
from sparkfsm.geometry.scene import Scene
from sparkfsm.geometry.tracks import NO_POINT, Triangulation
from sparkfsm.numerics.arrays import Flags, Floats, Ints
from sparkfsm.numerics.graphs import components, strongest_forest, subgraph
from sparkfsm.numerics.kernels import kernel
from sparkfsm.numerics.linear import Sparse
from sparkfsm.numerics.ragged import is_among, ranges, rank_in_group

_NONE = -1
_STRONG = 0.25  # A pair is strong if it has this share of the matches of its views' best pairs.
_IN_ORDER = 0.8  # An order is real if this share of its steps are strong pairs.
AGREED = 0.7  # A right model makes one point of this share of a pair's tracks. The rest are wrong matches.
_TORN = 0.5  # A torn pair has under this share of the usual agreement. It keeps some: a plane fits a wrong pose too.


@dataclass(frozen=True)
class Neighbours:
    matches: Sparse  # (N, N) symmetric: the verified matches of each pair
    ranks: Ints | None  # (N,) in the order of capture; None if the matches do not bear that order out
    backbone: Ints  # (E, 2) its strong pairs, as views

    @staticmethod
    def of(matches: Sparse, ranks: Ints) -> "Neighbours":
        """`ranks` is the order that times or names suggest."""
        best, order = matches.max(1).toarray().ravel(), np.argsort(ranks)
        order = order[best[order] > 0]
        steps = np.c_[order[:-1], order[1:]]
        counts = np.ravel(matches[steps[:, 0], steps[:, 1]])
        if np.mean(counts >= _STRONG * best[steps].min(1)) >= _IN_ORDER:
            # A step is judged by the steps beside it, since a look-alike may be its views' best pair.
            beside = (
                np.minimum(np.r_[counts[1:2], counts[:-1]], np.r_[counts[1:], counts[-2:-1]])
                if len(counts) > 1
                else counts
            )
            return Neighbours(matches, ranks, steps[(counts > 0) & (counts >= _STRONG * beside)])
        pairs = matches.tocoo()
        tree = np.c_[pairs.row, pairs.col, pairs.data][strongest_forest(len(best), pairs.row, pairs.col, pairs.data)]
        return Neighbours(matches, None, tree[tree[:, 2] >= _STRONG * best[tree[:, :2]].min(1), :2])

    def strong_pairs(self) -> Ints:
        """(E, 2) all pairs that are as strong as the backbone needs them to be, for both of their views."""
        best, pairs = self.matches.max(1).toarray().ravel(), sparse.triu(self.matches).tocoo()
        return np.c_[pairs.row, pairs.col][pairs.data >= _STRONG * np.maximum(best[pairs.row], best[pairs.col])]

    def take(self, views: Ints) -> "Neighbours":
        """Of ascending views."""
        inside = self.backbone[is_among(self.backbone, views).all(1)]
        ranks = None if self.ranks is None else self.ranks[views]
        return Neighbours(subgraph(self.matches, views), ranks, np.searchsorted(views, inside))


def count_agreement(block: Triangulation, scene: Scene, pairs: Ints) -> Ints:
    """(2, E) for each pair of views: their tracks in common that have a point; and those that are one point."""
    slots = rank_in_group(pairs[:, 0])
    pairs_of = np.full((len(scene), slots.max(initial=0) + 1), _NONE)
    pairs_of[pairs[:, 0], slots] = np.arange(len(pairs))
    views, partners = scene.views_of(block.tracks.image_ids), np.ascontiguousarray(pairs[:, 1], np.int64)
    return _count(block.tracks.track_starts(), views, block.point_rows, pairs_of, partners)


def sum_agreement(blocks: Blocks[Triangulation], scene: Scene, pairs: Ints) -> Ints:
    """The same, over all blocks."""
    views_of, order = blocks.views, np.argsort(pairs[:, 0], kind="stable")
    firsts = pairs[order, 0]

    def rows_in(number: int) -> Ints:
        views = views_of[number]
        rows = order[ranges(np.searchsorted(firsts, views), np.searchsorted(firsts, views, "right"))]
        return rows[is_among(pairs[rows, 1], views)]

    counts = np.zeros((2, len(pairs)), np.int64)
    own_pairs = blocks.map(count_agreement, blocks.scenes(scene), lambda n: views_of[n].searchsorted(pairs[rows_in(n)]))
    for number, own in own_pairs.collect():
        counts[:, rows_in(number)] += own
    return counts


def agreeing_shares(counts: Ints, scene: Scene, pairs: Ints) -> Floats:
    """(E,) the share of each pair's tracks that is one point. It is 1 for a pair that cannot judge the model."""
    together = scene.posed[pairs[:, 0]] & (scene.models[pairs[:, 0]] == scene.models[pairs[:, 1]])
    return np.where(together & (counts[0] >= MIN_MATCHES), counts[1] / counts[0].clip(1), 1.0)


def torn_pairs(counts: Ints, scene: Scene, pairs: Ints) -> Flags:
    """(E,) flags those that agree far less than the others. A lens that fits badly lowers all, and hides a tear."""
    usual = usual_agreement(counts)
    return np.asarray((agreeing_shares(counts, scene, pairs) < _TORN * usual) & (usual > _TORN))


def usual_agreement(counts: Ints) -> float:
    """Over all pairs; 1 if they have no tracks."""
    return float(counts[1].sum() / counts[0].sum()) if counts[0].any() else 1.0


def split_at(scene: Scene, neighbours: Neighbours, cut: Flags) -> Scene:
    """Each part that hangs together without the `cut` (E,) pairs of the backbone becomes a model of its own.

    The parts are those of a spanning tree, since the look-alikes that tore the backbone still link them otherwise.
    """
    others = neighbours.matches.tocoo()
    pairs = np.r_[neighbours.backbone, np.c_[others.row, others.col]]
    weights = np.r_[np.full(len(cut), others.data.max() + 1), others.data]
    rows = np.flatnonzero(scene.posed[pairs[:, 0]] & (np.diff(scene.models[pairs])[:, 0] == 0))
    tree = rows[strongest_forest(len(scene), pairs[rows, 0], pairs[rows, 1], weights[rows])]
    parts = components(len(scene), *np.r_[pairs[np.setdiff1d(tree, np.flatnonzero(cut))], _held_together(scene)].T)
    return replace(scene, models=np.where(scene.posed, parts, scene.models)).largest_first()


def _held_together(scene: Scene) -> Ints:
    """(E, 2) a chain through the held views of each model, which nothing may part."""
    held = np.flatnonzero(~scene.free)
    held = held[np.argsort(scene.models[held], kind="stable")]
    return np.c_[held[:-1], held[1:]][np.diff(scene.models[held]) == 0]


def split_off(whole: Scene, split: Scene) -> Flags:
    """(N,) flags the views that are not in the held part of their earlier model, or else in the largest."""
    largest = np.full(whole.models.max() + 2, len(whole))
    np.minimum.at(largest, whole.models, split.models)
    largest[whole.models[~whole.free]] = split.models[~whole.free]
    return np.asarray(whole.posed & (split.models != largest[whole.models]))


@kernel
def _count(starts: Ints, views: Ints, point_rows: Ints, pairs_of: Ints, partners: Ints) -> Ints:
    """A track's observations are in the order of their views."""
    counts = np.zeros((2, len(partners)), np.int64)
    for track in range(len(starts) - 1):
        start, end = starts[track], starts[track + 1]
        for at in range(start, end):
            for pair in pairs_of[views[at]]:
                if pair == _NONE:
                    break
                other = start + np.searchsorted(views[start:end], partners[pair])
                if (
                    other < end
                    and views[other] == partners[pair]
                    and max(point_rows[at], point_rows[other]) != NO_POINT
                ):
                    counts[0, pair] += 1
                    counts[1, pair] += point_rows[at] == point_rows[other]
    return counts
