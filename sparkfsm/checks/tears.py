"""The pairs of views that a right model must keep together, and what becomes of a model that tears them apart.

Look-alikes match too, so not every pair can be trusted. Those of the *backbone* can: it is a spanning forest of the
steps in the order of capture and, where there is no such order, of the pairs with most matches.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from sparkfsm.checks.thresholds import MIN_MATCHES
from sparkfsm.geometry.blocks import Blocks
from sparkfsm.geometry.numerics.arrays import Flags, Floats, Ints
from sparkfsm.geometry.numerics.graphs import components, strongest_forest, subgraph
from sparkfsm.geometry.numerics.kernels import kernel
from sparkfsm.geometry.numerics.linear import Sparse
from sparkfsm.geometry.numerics.ragged import is_among, ranges, rank_in_group
from sparkfsm.geometry.scene import Scene
from sparkfsm.geometry.tracks import NO_POINT, Triangulation

_NONE = -1
_STRONG = 0.25  # A pair is strong if it has this share of the matches of its views' best pairs.
_IN_ORDER = 0.8  # An order is real if this share of its steps are strong pairs.
AGREED = 0.7  # A right model makes one point of this share of a pair's tracks. The rest are wrong matches.
_TORN = 0.5  # A torn pair has under this share of the usual agreement. It keeps some: a plane fits a wrong pose too.


@dataclass(frozen=True)
class Neighbours:
    """Which views match, in what order they were taken, and which of their pairs are trusted."""

    matches: Sparse  # (N, N) symmetric: the verified matches of each pair
    ranks: Ints | None  # (N,) in the order of capture; None if the matches do not bear that order out
    backbone: Ints  # (E, 2) the trusted pairs, as views

    @staticmethod
    def of(matches: Sparse, ranks: Ints) -> "Neighbours":
        """`ranks` is the order that times or names suggest."""
        best = _best_counts(matches)
        order = np.argsort(ranks)
        order = order[best[order] > 0]
        steps = np.c_[order[:-1], order[1:]]
        counts = np.ravel(matches[steps[:, 0], steps[:, 1]])
        if np.mean(counts >= _STRONG * best[steps].min(1)) >= _IN_ORDER:
            # A step is judged by the steps beside it, since a look-alike may be its views' best pair.
            is_trusted = (counts > 0) & (counts >= _STRONG * _weaker_neighbour(counts))
            return Neighbours(matches, ranks, steps[is_trusted])
        matched = matches.tocoo()
        rows = strongest_forest(len(best), matched.row, matched.col, matched.data)
        tree = np.c_[matched.row, matched.col][rows].astype(np.int64)
        return Neighbours(matches, None, tree[matched.data[rows] >= _STRONG * best[tree].min(1)])

    def strong_pairs(self) -> Ints:
        """(E, 2) all pairs that are as strong as the backbone needs them to be, for both of their views."""
        best = _best_counts(self.matches)
        pairs = sparse.triu(self.matches).tocoo()
        return np.c_[pairs.row, pairs.col][pairs.data >= _STRONG * np.maximum(best[pairs.row], best[pairs.col])]

    def take(self, views: Ints) -> "Neighbours":
        """Returns the neighbours among these ascending views, which are numbered from 0 again."""
        inside = self.backbone[is_among(self.backbone, views).all(1)]
        ranks = None if self.ranks is None else self.ranks[views]
        return Neighbours(subgraph(self.matches, views), ranks, np.searchsorted(views, inside))


def _best_counts(matches: Sparse) -> Ints:
    """(N,) the matches of each view's strongest pair."""
    return np.asarray(matches.max(1).toarray().ravel())


def _weaker_neighbour(counts: Ints) -> Ints:
    """Returns the lesser of the counts before and after each one. An end has only one neighbour."""
    if len(counts) < 2:
        return counts
    return np.asarray(np.minimum(np.r_[counts[1], counts[:-1]], np.r_[counts[1:], counts[-2]]))


def in_one_model(scene: Scene, pairs: Ints) -> Flags:
    """(E,) flags the pairs whose two views are posed in the same model."""
    return np.asarray(scene.posed[pairs[:, 0]] & (scene.models[pairs[:, 0]] == scene.models[pairs[:, 1]]))


def count_agreement(block: Triangulation, scene: Scene, pairs: Ints) -> Ints:
    """(2, E) for each pair of views: their common tracks that have a point, and those where both see the same one."""
    columns = rank_in_group(pairs[:, 0])
    pairs_of = np.full((len(scene), columns.max(initial=0) + 1), _NONE)  # the pairs that start at each view
    pairs_of[pairs[:, 0], columns] = np.arange(len(pairs))
    views = scene.views_of(block.tracks.image_ids)
    partners = np.ascontiguousarray(pairs[:, 1], np.int64)
    return _count(block.tracks.track_starts(), views, block.point_rows, pairs_of, partners)


def sum_agreement(blocks: Blocks[Triangulation], scene: Scene, pairs: Ints) -> Ints:
    """(2, E) the sum of `count_agreement` over all blocks. Each is sent only the pairs among its own views."""
    views_of = blocks.views
    order = np.argsort(pairs[:, 0], kind="stable")
    firsts = pairs[order, 0]

    def rows_in(number: int) -> Ints:
        views = views_of[number]
        rows = order[ranges(np.searchsorted(firsts, views), np.searchsorted(firsts, views, "right"))]
        return rows[is_among(pairs[rows, 1], views)]

    def pairs_in(number: int) -> Ints:
        return np.searchsorted(views_of[number], pairs[rows_in(number)])

    counts = np.zeros((2, len(pairs)), np.int64)
    for number, own in blocks.map(count_agreement, blocks.scenes(scene), pairs_in).collect():
        counts[:, rows_in(number)] += own
    return counts


def agreeing_shares(counts: Ints, scene: Scene, pairs: Ints) -> Floats:
    """(E,) the share of each pair's tracks that is one point. It is 1 for a pair that cannot judge the model."""
    common, agreeing = counts
    return np.where(in_one_model(scene, pairs) & (common >= MIN_MATCHES), agreeing / common.clip(1), 1.0)


def torn_pairs(counts: Ints, scene: Scene, pairs: Ints) -> Flags:
    """(E,) flags the pairs that agree far less than the others. A lens that fits badly lowers all, and hides a tear."""
    usual = usual_agreement(counts)
    return np.asarray((agreeing_shares(counts, scene, pairs) < _TORN * usual) & (usual > _TORN))


def usual_agreement(counts: Ints) -> float:
    """Returns the share of all pairs' tracks that is one point, or 1 if they have no tracks."""
    common, agreeing = counts
    return float(agreeing.sum() / common.sum()) if common.any() else 1.0


def split_at(scene: Scene, neighbours: Neighbours, cut: Flags) -> Scene:
    """Each part that hangs together without the `cut` (E,) pairs of the backbone becomes a model of its own.

    The parts are those of a spanning tree, since the look-alikes that tore the backbone still link them otherwise.
    """
    others = neighbours.matches.tocoo()
    # The backbone comes first, and outweighs every other pair, so the tree holds all of it.
    pairs = np.r_[neighbours.backbone, np.c_[others.row, others.col]]
    weights = np.r_[np.full(len(cut), others.data.max() + 1), others.data]
    rows = np.flatnonzero(in_one_model(scene, pairs))
    tree = rows[strongest_forest(len(scene), pairs[rows, 0], pairs[rows, 1], weights[rows])]
    uncut = pairs[np.setdiff1d(tree, np.flatnonzero(cut))]
    parts = components(len(scene), *np.r_[uncut, _held_together(scene)].T)
    return replace(scene, models=np.where(scene.posed, parts, scene.models)).largest_first()


def _held_together(scene: Scene) -> Ints:
    """(E, 2) a chain through the held views of each model, which nothing may part."""
    held = np.flatnonzero(~scene.free)
    held = held[np.argsort(scene.models[held], kind="stable")]
    return np.c_[held[:-1], held[1:]][np.diff(scene.models[held]) == 0]


def split_off(whole: Scene, split: Scene) -> Flags:
    """(N,) flags the views that have left the main part of their model: the held part, or else the largest."""
    main_parts = np.full(whole.models.max() + 2, len(whole))
    np.minimum.at(main_parts, whole.models, split.models)  # The largest part has the lowest number.
    main_parts[whole.models[~whole.free]] = split.models[~whole.free]
    return np.asarray(whole.posed & (split.models != main_parts[whole.models]))


@kernel
def _count(starts: Ints, views: Ints, point_rows: Ints, pairs_of: Ints, partners: Ints) -> Ints:
    """The loop of `count_agreement`. A track's observations are in the order of their views."""
    counts = np.zeros((2, len(partners)), np.int64)
    for track in range(len(starts) - 1):
        start, end = starts[track], starts[track + 1]
        for at in range(start, end):
            for pair in pairs_of[views[at]]:
                if pair == _NONE:
                    break
                other = start + np.searchsorted(views[start:end], partners[pair])
                if other == end or views[other] != partners[pair]:
                    continue
                if point_rows[at] != NO_POINT or point_rows[other] != NO_POINT:
                    counts[0, pair] += 1
                    counts[1, pair] += point_rows[at] == point_rows[other]
    return counts
