"""Union-find at one node of the cluster tree.

A track goes up only while a match higher in the tree touches it. The others are finished here.
"""

import numpy as np

from sparkfsm.mapping.tracks.matches import NEVER, Fragments, Matches
from sparkfsm.numerics.arrays import Flags, Ints
from sparkfsm.numerics.kernels import kernel, subkernel
from sparkfsm.numerics.ragged import distinct, starts_of


def merge(below: Fragments, matches: Matches, level: int) -> tuple[Fragments, Fragments, Ints]:
    """Joins the fragments by this task's matches. Returns the finished tracks, the open ones, and their next levels."""
    keys, nodes = np.unique(
        np.r_[below.keys, below.labels, matches.strongest_first().keys().ravel()], return_inverse=True
    )
    listed, labels, ends = np.split(nodes, [len(below.keys), 2 * len(below.keys)])
    roots = np.arange(len(keys))
    np.minimum.at(roots, listed, labels)
    ends = roots[ends].reshape(-1, 2)

    # A wrong match is seldom confirmed by another, so it comes last, when the tracks that it would spoil refuse it.
    sources, targets = ends.ravel(), ends[:, ::-1].ravel()
    confirmed = _confirmed(starts_of(np.bincount(sources, minlength=len(keys))), sources, targets)
    _unite(roots, keys >> 32, np.concatenate([ends[confirmed], ends[~confirmed]]))

    later = (below.awaited > level) & (below.awaited != NEVER)
    waiting, levels = np.divmod(distinct(roots[listed[later]] * NEVER + below.awaited[later]), NEVER)
    next_levels = np.full(len(keys), NEVER)
    np.minimum.at(next_levels, waiting, levels)
    tracks, goes_up = Fragments(keys, keys[roots], np.full(len(keys), NEVER, np.int16)), next_levels[roots] != NEVER
    rising = Fragments.join([tracks.take(goes_up), Fragments.awaiting(keys[waiting], levels)])
    return tracks.take(~goes_up & (np.bincount(roots)[roots] > 1)), rising, next_levels[np.r_[roots[goes_up], waiting]]


@kernel
def _confirmed(starts: Ints, sources: Ints, targets: Ints) -> Flags:
    """Flags the matches that have a twin or close a triangle. Each match is given in both directions."""
    filled, halves = starts[:-1].copy(), np.empty(len(sources), np.int64)
    neighbours = np.empty(len(sources), np.int64)
    for half in range(len(sources)):
        halves[filled[sources[half]]], neighbours[filled[sources[half]]] = half, targets[half]
        filled[sources[half]] += 1
    links, confirmed = np.zeros(len(starts), np.int32), np.zeros(len(sources) // 2, np.bool_)
    for node in range(len(starts) - 1):
        for at in range(starts[node], starts[node + 1]):
            links[neighbours[at]] += 1
        for at in range(starts[node], starts[node + 1]):
            other = neighbours[at]
            if other > node:
                found, beyond = links[other] > 1, starts[other]
                while not found and beyond < starts[other + 1]:
                    found = links[neighbours[beyond]] > 0 and neighbours[beyond] != other and neighbours[beyond] != node
                    beyond += 1
                confirmed[halves[at] // 2] = found
        for at in range(starts[node], starts[node + 1]):
            links[neighbours[at]] = 0
    return confirmed


@subkernel
def _share_an_image(following: Ints, images: Ints, a: int, b: int) -> bool:
    while a >= 0 and b >= 0:
        if images[a] == images[b]:
            return True
        a, b = (following[a], b) if a < b else (a, following[b])
    return False


@subkernel
def _splice(following: Ints, roots: Ints, root: int, b: int) -> None:
    """Merges b's ascending chain into root's, which starts lower."""
    at = root
    while b >= 0:
        while 0 <= following[at] < b:
            at = following[at]
        after = following[b]
        following[b], following[at], roots[b] = following[at], b, root
        at, b = b, after


@kernel
def _unite(roots: Ints, images: Ints, ends: Ints) -> None:
    """Each track is an ascending chain from its root. A match that would put an image in it twice is refused."""
    following = np.full(len(roots), -1)
    for node in range(len(roots) - 1, -1, -1):
        if roots[node] != node:
            following[node], following[roots[node]] = following[roots[node]], node
    for match in range(len(ends)):
        a, b = roots[ends[match, 0]], roots[ends[match, 1]]
        if a != b and not _share_an_image(following, images, a, b):
            _splice(following, roots, min(a, b), max(a, b))
