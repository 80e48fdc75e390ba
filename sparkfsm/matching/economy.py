"""Which of the candidate pairs are worth matching, once the likelier ones have been. Pairs are rows of two views."""

import numpy as np

from sparkfsm.geometry.numerics.arrays import Flags, Floats, Ints, ceil_div
from sparkfsm.geometry.numerics.graphs import adjacency, components
from sparkfsm.geometry.numerics.ragged import rank_in_group

# These are the tiers of candidates, which are matched in this order.
ALWAYS = 0
UNLESS_LINKED = 1  # It is matched unless a third view already links its two views strongly.
IF_WEAK = 2  # It is matched only if one of its views has few firm pairs, or if nothing else connects the two.
_STRONG = 0.1  # If this share of the keypoints match, many tracks pass through the pair.
FIRM_MATCHES = 50  # A pair with this many matches gives a reliable relative pose.
_WELL_HELD = 3  # A view with this many such pairs needs no more.
EDGES_AT_A_TIME = 100_000  # This many candidates are checked at a time, which bounds the memory.


def worth_matching(tier: int, candidates: Ints, pairs: Ints, inliers: Ints, keypoints: Ints) -> Flags:
    """Flags the candidates to match, given the earlier tiers' `pairs`, their inliers, and each view's keypoints."""
    if tier == UNLESS_LINKED:
        return ~_linked(candidates, pairs, inliers / keypoints[pairs].min(1).clip(1), len(keypoints))
    if tier == IF_WEAK:
        firm = pairs[inliers >= FIRM_MATCHES]
        component = components(len(keypoints), *firm.T)
        weak = np.bincount(firm.ravel(), minlength=len(keypoints)) < _WELL_HELD
        return np.asarray(weak[candidates].any(1) | (component[candidates[:, 0]] != component[candidates[:, 1]]))
    return np.ones(len(candidates), bool)


def _linked(candidates: Ints, pairs: Ints, shares: Floats, views: int) -> Flags:
    """Flags the candidates that a third view already links strongly."""
    strong = pairs[shares >= _STRONG]
    linked = np.zeros(len(candidates), bool)
    graph = adjacency(views, strong[:, 0], strong[:, 1], np.ones(len(strong), np.int32))
    for start in range(0, len(candidates), EDGES_AT_A_TIME):
        first, second = candidates[start : start + EDGES_AT_A_TIME].T
        linked[start : start + EDGES_AT_A_TIME] = graph[first].multiply(graph[second]).getnnz(1) > 0
    return linked


def tiers_by_rank(pairs: Ints, count: int) -> Ints:
    """The tier of each pair, where each view's partners are listed best first.

    The first third of `count` partners are ALWAYS, the rest of `count` UNLESS_LINKED, and all further ones IF_WEAK.
    """
    return np.searchsorted([ceil_div(count, 3), count], rank_in_group(pairs[:, 0]), "right")
