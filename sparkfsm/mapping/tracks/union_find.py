"""Union-find at one node of the cluster tree.

A track goes up only while a match higher in the tree touches it. The others are finished here.
"""

import numpy as np

from sparkfsm.geometry.numerics.arrays import Flags, Ints
from sparkfsm.geometry.numerics.kernels import kernel, subkernel
from sparkfsm.geometry.numerics.ragged import distinct, starts_of
from sparkfsm.mapping.tracks.matches import NEVER, Fragments, Matches


def merge(below: Fragments, matches: Matches, level: int) -> tuple[Fragments, Fragments, Ints]:
    """Joins the fragments by this task's matches. Returns the finished tracks, the open ones, and their next levels."""
    # Each distinct keypoint becomes a node. Nodes ascend with their keys, and a track's root is its smallest node.
    match_keys = matches.strongest_first().keys().ravel()
    keys, nodes = np.unique(np.r_[below.keys, below.labels, match_keys], return_inverse=True)
    fragment_nodes, label_nodes, ends = np.split(nodes, [len(below.keys), 2 * len(below.keys)])
    roots = np.arange(len(keys))
    np.minimum.at(roots, fragment_nodes, label_nodes)
    ends = roots[ends].reshape(-1, 2)

    # A wrong match is seldom confirmed by another, so it comes last, when the tracks that it would spoil refuse it.
    sources = ends.ravel()
    targets = ends[:, ::-1].ravel()
    confirmed = _confirmed(starts_of(np.bincount(sources, minlength=len(keys))), sources, targets)
    _unite(roots, keys >> 32, np.concatenate([ends[confirmed], ends[~confirmed]]))

    # A track stays open if a higher level awaits one of its keypoints. It goes to the lowest such level first.
    is_awaited = (below.awaited > level) & (below.awaited != NEVER)
    awaits = distinct(roots[fragment_nodes[is_awaited]] * NEVER + below.awaited[is_awaited])
    awaited_roots, awaited_levels = np.divmod(awaits, NEVER)
    next_levels = np.full(len(keys), NEVER)
    np.minimum.at(next_levels, awaited_roots, awaited_levels)

    tracks = Fragments(keys, keys[roots], np.full(len(keys), NEVER, np.int16))
    is_open = next_levels[roots] != NEVER
    is_matched = np.bincount(roots)[roots] > 1
    rising = Fragments.join([tracks.take(is_open), Fragments.awaiting(keys[awaited_roots], awaited_levels)])
    return tracks.take(~is_open & is_matched), rising, next_levels[np.r_[roots[is_open], awaited_roots]]


@kernel
def _confirmed(starts: Ints, sources: Ints, targets: Ints) -> Flags:
    """Flags the matches that close a triangle, or that join the same two nodes as another match does.

    Match m is given in both directions, as the half-edges 2m and 2m + 1. `starts` has the offset of each node's
    half-edges once they are sorted by their source.
    """
    filled = starts[:-1].copy()
    half_edges = np.empty(len(sources), np.int64)
    neighbours = np.empty(len(sources), np.int64)
    for half in range(len(sources)):
        half_edges[filled[sources[half]]] = half
        neighbours[filled[sources[half]]] = targets[half]
        filled[sources[half]] += 1
    links_from_node = np.zeros(len(starts), np.int32)
    confirmed = np.zeros(len(sources) // 2, np.bool_)
    for node in range(len(starts) - 1):
        for at in range(starts[node], starts[node + 1]):
            links_from_node[neighbours[at]] += 1
        for at in range(starts[node], starts[node + 1]):
            other = neighbours[at]
            if other > node:
                found = links_from_node[other] > 1
                beyond = starts[other]
                while not found and beyond < starts[other + 1]:
                    found = (
                        links_from_node[neighbours[beyond]] > 0
                        and neighbours[beyond] != other
                        and neighbours[beyond] != node
                    )
                    beyond += 1
                confirmed[half_edges[at] // 2] = found
        for at in range(starts[node], starts[node + 1]):
            links_from_node[neighbours[at]] = 0
    return confirmed


@subkernel
def _share_an_image(following: Ints, images: Ints, a: int, b: int) -> bool:
    """Whether the tracks that start at a and b have an image in common. Both chains ascend, so one walk is enough."""
    while a >= 0 and b >= 0:
        if images[a] == images[b]:
            return True
        if a < b:
            a = following[a]
        else:
            b = following[b]
    return False


@subkernel
def _splice(following: Ints, roots: Ints, root: int, b: int) -> None:
    """Merges b's ascending chain into root's, which starts lower."""
    at = root
    while b >= 0:
        while 0 <= following[at] < b:
            at = following[at]
        after = following[b]
        following[b] = following[at]
        following[at] = b
        roots[b] = root
        at = b
        b = after


@kernel
def _unite(roots: Ints, images: Ints, ends: Ints) -> None:
    """Unites the tracks at the `ends` of each match in turn, and updates `roots`.

    A match that would put an image in a track twice is refused. For that test, each track is kept as an ascending
    chain.
    """
    following = np.full(len(roots), -1)
    for node in range(len(roots) - 1, -1, -1):
        if roots[node] != node:
            following[node] = following[roots[node]]
            following[roots[node]] = node
    for match in range(len(ends)):
        a, b = roots[ends[match, 0]], roots[ends[match, 1]]
        if a != b and not _share_an_image(following, images, a, b):
            _splice(following, roots, min(a, b), max(a, b))
