"""Which pairs get a second look: those that could tie a thin match graph together. A well-tied set has none.

A scale passes only through three views, so the graph holds together where its triangles of firm pairs share edges.
"""

import numpy as np

from sparkfsm.geometry.numerics.arrays import Flags, Ints, ceil_div
from sparkfsm.geometry.numerics.graphs import adjacency, components
from sparkfsm.geometry.numerics.ragged import rank_in_group
from sparkfsm.matching.economy import EDGES_AT_A_TIME, FIRM_MATCHES

MOST_ROUNDS = 4  # One round firms up the pieces, the next finds links between them, and the others widen those.
_PAIRS_PER_VIEW = 6  # In a round, a view gets so many second looks near known links, and as many at failed pairs.
_TRIANGLES = 3  # So many triangles of each pair tie it to the rest as well as all would.


def rigid_pieces(views: int, pairs: Ints, inliers: Ints, ties: Ints) -> Ints:
    """(N,) numbers the pieces. A view that is a hinge is in the larger piece, and one in no triangle is alone.

    `ties` (T, 2) are views that a rig holds together.
    """
    firm = np.unique(pairs[inliers >= FIRM_MATCHES], axis=0)
    rows = adjacency(
        views, firm[:, 0], firm[:, 1], np.arange(1, len(firm) + 1)
    )  # Each entry is a row of `firm`, plus one.
    links = []
    for some in np.array_split(np.arange(len(firm)), max(ceil_div(len(firm), EDGES_AT_A_TIME), 1)):
        first, second = (rows[ends] for ends in firm[some].T)
        for own, other in (first, second), (second, first):
            sides = own.multiply(other > 0).tocoo()
            links.append(np.c_[some[sides.row], sides.data - 1][rank_in_group(sides.row) < _TRIANGLES])
    labels = components(len(firm), *np.concatenate(links).T)
    sizes = np.bincount(labels)[labels]
    keys = np.where(sizes > 1, views + sizes * len(firm) + labels, -1)  # The largest piece has the highest key.
    pieces = np.arange(views)
    np.maximum.at(pieces, firm.ravel(), np.repeat(keys, 2))
    pieces = np.unique(pieces, return_inverse=True)[1]
    return np.unique(components(views, *pieces[ties].T)[pieces], return_inverse=True)[1]


def worth_a_second_look(pieces: Ints, pairs: Ints, inliers: Ints, is_done: Flags) -> Ints:
    """(n, 2) pairs across pieces: from the tried `pairs`, of which the likeliest come first, and from around them."""
    views = len(pieces)
    is_across = pieces[pairs[:, 0]] != pieces[pairs[:, 1]]
    # Where two pieces touch, each end's best partners see the other end too.
    links, crossing = (adjacency(views, pairs[:, 0], pairs[:, 1], 1.0 * inliers * kept) for kept in (True, is_across))
    beyond = (crossing @ links).tocoo()
    around = np.sort(np.c_[beyond.row, beyond.col][np.argsort(-beyond.data, kind="stable")], axis=1)
    by_inliers = pairs[np.argsort(-inliers, kind="stable")]
    verified = np.count_nonzero(inliers)

    def best_of(candidates: Ints) -> Ints:
        keys = candidates @ [views, 1]
        is_open = (pieces[candidates[:, 0]] != pieces[candidates[:, 1]]) & ~np.isin(keys, pairs[is_done] @ [views, 1])
        candidates = candidates[is_open][np.sort(np.unique(keys[is_open], return_index=True)[1])]
        # The view in the smaller piece is the one that needs the pair.
        sizes = np.bincount(pieces)[pieces[candidates]]
        needy = np.where(sizes[:, 0] <= sizes[:, 1], candidates[:, 0], candidates[:, 1])
        return candidates[rank_in_group(needy) < _PAIRS_PER_VIEW]

    near = best_of(np.r_[by_inliers[:verified], around])
    return np.unique(np.r_[near, best_of(by_inliers[verified:])], axis=0)
