"""Which views match, whether they have an order of capture, and which pairs a right model must keep together.

Look-alikes match too, so not every pair can be believed. Those of the *backbone* can: it is the spanning forest of the
most trusted pairs (`geometry/trust.py`).
"""

from dataclasses import dataclass, field

import numpy as np
from scipy import sparse

from sparkfsm.checks.thresholds import NEAR_IN_ORDER
from sparkfsm.geometry.blocks import Blocks
from sparkfsm.geometry.numerics.arrays import Flags, Floats, Ints
from sparkfsm.geometry.numerics.graphs import components, strongest_forest
from sparkfsm.geometry.numerics.linear import Sparse
from sparkfsm.geometry.rigs import NO_FRAME, Rigs, ties_within_frames
from sparkfsm.geometry.scene import Scene
from sparkfsm.geometry.tracks import Triangulation
from sparkfsm.geometry.trust import FAR_IN_ORDER, nearness_in_order, trust_between

_STRONG = 0.25  # A pair is strong if it has this share of the matches of its views' best pairs.
_IN_ORDER = 0.8  # An order is real if this share of its steps are strong pairs.


def borne_out_order(matches: Sparse, ranks: Ints) -> Ints | None:
    """`ranks` (N,) is the order that times or names suggest. Returns None unless most of its steps match well.

    Where no match leads on within two steps, the photographer has moved elsewhere, and the ranks returned jump.
    """
    best = _best_counts(matches)
    order = np.argsort(ranks)
    order = order[best[order] > 0]
    if len(order) < 2:
        return None
    counts = np.ravel(matches[order[:-1], order[1:]])
    if np.mean(counts >= _STRONG * np.minimum(best[order[:-1]], best[order[1:]])) < _IN_ORDER:
        return None
    skips = np.ravel(matches[order[:-2], order[2:]]) if len(order) > 2 else counts[:0]
    is_break = counts + np.r_[0, skips] + np.r_[skips, 0] == 0
    breaks_before = np.searchsorted(ranks[order[1:][is_break]], ranks, "right")
    return np.asarray(ranks + FAR_IN_ORDER * breaks_before)


def strong_pairs(matches: Sparse) -> Ints:
    """(E, 2) the pairs that are strong for both of their views."""
    best = _best_counts(matches)
    pairs = sparse.triu(matches).tocoo()
    return np.c_[pairs.row, pairs.col][pairs.data >= _STRONG * np.maximum(best[pairs.row], best[pairs.col])]


def _best_counts(matches: Sparse) -> Ints:
    """(N,) the matches of each view's strongest pair."""
    return np.asarray(matches.max(1).toarray().ravel())


def in_one_model(scene: Scene, pairs: Ints) -> Flags:
    """(E,) flags the pairs whose two views are posed in the same model."""
    return np.asarray(scene.posed[pairs[:, 0]] & (scene.models[pairs[:, 0]] == scene.models[pairs[:, 1]]))


@dataclass(frozen=True)
class Neighbours:
    """The matched pairs that share tracks."""

    pairs: Ints  # (E, 2) views, the lower first
    trust: Floats  # (E,)
    ties: Ints = field(default_factory=lambda: np.empty((0, 2), np.int64))  # (T, 2) views that a rig holds together

    @staticmethod
    def of(matches: Sparse, blocks: Blocks[Triangulation], scene: Scene, rigs: Rigs | None = None) -> "Neighbours":
        """`matches` (N, N) has the number of each pair's verified matches."""
        listed = sparse.triu(matches).tocoo()
        pairs = np.c_[listed.row, listed.col].astype(np.int64)
        trust = blocks.sum_by_pair(_trust_in, scene, pairs)[0]
        return Neighbours(pairs[trust > 0], trust[trust > 0], ties_within_frames(rigs.frames) if rigs else pairs[:0])

    def backbone(self, scene: Scene, factors: Floats | float = 1.0) -> Ints:
        """The rows of the most trusted pairs that span each model, with the ties. `factors` (E,) multiply the trust."""
        held = _held_together(scene)
        pairs = np.r_[self.pairs, self.ties, held]
        # Known poses outweigh a weak pair, which is likely false. A strong one must be able to refute them.
        best = np.zeros(len(scene))
        np.maximum.at(best, self.pairs.ravel(), np.repeat(self.trust, 2))
        of_held = _STRONG * np.median(best[best > 0]) if best.any() else 0.0
        weights = np.r_[self.trust * factors, np.full(len(self.ties), np.inf), np.full(len(held), of_held)]
        rows = np.flatnonzero(in_one_model(scene, pairs))
        rows = rows[strongest_forest(len(scene), pairs[rows, 0], pairs[rows, 1], weights[rows])]
        return rows[rows < len(self.pairs)]

    def parts(self, scene: Scene, links: Ints) -> Ints:
        """(N,) numbers the parts that these pairs (n, 2), the rigs and the known poses hold together."""
        return components(len(scene), *np.r_[links, self.ties[in_one_model(scene, self.ties)], _held_together(scene)].T)

    def stretches(self, scene: Scene) -> Ints:
        """(N,) numbers the unbroken stretches of the path. None of them can be folded without a tear."""
        steps = self.pairs[self.backbone(scene)]
        is_near = nearness_in_order(scene.ranks, steps[:, 0], steps[:, 1]) >= 1 / NEAR_IN_ORDER
        return self.parts(scene, steps[is_near & (scene.ranks is not None)])


def _held_together(scene: Scene) -> Ints:
    """(n, 2) a chain through the held views of each model, which nothing may part."""
    return ties_within_frames(np.where(scene.free, NO_FRAME, scene.models))


def _trust_in(block: Triangulation, scene: Scene, pairs: Ints) -> Floats:
    return np.asarray(trust_between(block.tracks, scene)[None, pairs[:, 0], pairs[:, 1]])
