"""Track generation (paper 4.1): union-find at one node of the cluster tree.

A keypoint's key is image_id << 32 | index. A track goes up to the parent only while a match higher in the tree
touches it; the others retire, so the root stays small.
"""

from collections.abc import Sequence
from dataclasses import dataclass, fields

import numpy as np

from sparkfsm.kernels import Array, kernel, part
from sparkfsm.runs import ranges, run_starts, starts_of

CLOSED = np.iinfo(np.int8).max


def keys_of(image_ids: Array | int, keypoints: Array) -> Array:
    return np.asarray(np.asarray(image_ids, np.int64) << 32 | keypoints)


@dataclass(frozen=True)
class Fragments:
    """Tracks so far. A keypoint may be listed more than once."""

    keys: Array  # (K,)
    labels: Array  # (K,) the smallest key of its track
    open_until: Array  # (K,) int8: the least tree depth with a match that touches the track, or CLOSED

    @staticmethod
    def awaiting(keys: Array, depths: Array) -> "Fragments":
        """Single keypoints, which matches at these depths will touch."""
        return Fragments(keys, keys, depths.astype(np.int8))

    @staticmethod
    def join(parts: Sequence["Fragments"]) -> "Fragments":
        parts = [Fragments.awaiting(np.empty(0, np.int64), np.empty(0)), *parts]
        return Fragments(*(np.concatenate([getattr(p, field.name) for p in parts]) for field in fields(Fragments)))

    def take(self, rows: Array) -> "Fragments":
        return Fragments(self.keys[rows], self.labels[rows], self.open_until[rows])


@dataclass(frozen=True)
class Matches:
    """Pair after pair."""

    pairs: Array  # (E, 2) image ids
    counts: Array  # (E,)
    keypoints: Array  # (M, 2)

    @staticmethod
    def join(parts: Sequence["Matches"]) -> "Matches":
        parts = [Matches(np.empty((0, 2), np.int32), np.empty(0, np.int64), np.empty((0, 2), np.int32)), *parts]
        return Matches(*(np.concatenate([getattr(p, field.name) for p in parts]) for field in fields(Matches)))

    def take(self, pairs: Array) -> "Matches":
        starts = starts_of(self.counts)
        rows = ranges(starts[pairs], starts[pairs + 1])
        return Matches(self.pairs[pairs], self.counts[pairs], self.keypoints.take(rows, axis=0))

    def keys(self) -> Array:
        """(M, 2)"""
        return keys_of(np.repeat(self.pairs, self.counts, axis=0), self.keypoints)

    def strongest_first(self) -> "Matches":
        return self.take(np.lexsort((self.pairs[:, 1], self.pairs[:, 0], -self.counts)))


def merge(below: Fragments, matches: Matches, depth: int) -> tuple[Fragments, Fragments]:
    """Joins the fragments by this node's matches. Returns the finished tracks, and those that go up."""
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

    open_until = np.full(len(keys), CLOSED, np.int8)
    np.minimum.at(open_until, roots[listed], below.open_until)
    tracks = Fragments(keys, keys[roots], open_until[roots])
    goes_up = tracks.open_until < depth
    return tracks.take(~goes_up & (np.bincount(roots)[roots] > 1)), tracks.take(goes_up)


def owners(labels: Array, clusters: Array) -> Array:
    """For each keypoint, the independent cluster that sees most of its track."""
    order = np.lexsort((clusters, labels))
    track = np.cumsum(np.r_[False, np.diff(labels[order]) != 0])[: len(labels)]
    runs = run_starts(track << 32 | clusters[order])
    firsts = runs[:-1]
    by_votes = firsts[np.lexsort((-np.diff(runs), track[firsts]))]
    winners = clusters[order][by_votes[run_starts(track[by_votes])[:-1]]]
    result = np.empty_like(clusters)
    result[order] = winners[track]
    return result


@kernel
def _confirmed(starts: Array, sources: Array, targets: Array) -> Array:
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


@part
def _share_an_image(following: Array, images: Array, a: int, b: int) -> bool:
    while a >= 0 and b >= 0:
        if images[a] == images[b]:
            return True
        a, b = (following[a], b) if a < b else (a, following[b])
    return False


@part
def _splice(following: Array, roots: Array, root: int, b: int) -> None:
    """Merges b's ascending chain into root's, which starts lower."""
    at = root
    while b >= 0:
        while 0 <= following[at] < b:
            at = following[at]
        after = following[b]
        following[b], following[at], roots[b] = following[at], b, root
        at, b = b, after


@kernel
def _unite(roots: Array, images: Array, ends: Array) -> None:
    """Each track is an ascending chain from its root. A match that would put an image in it twice is refused."""
    following = np.full(len(roots), -1)
    for node in range(len(roots) - 1, -1, -1):
        if roots[node] != node:
            following[node], following[roots[node]] = following[roots[node]], node
    for match in range(len(ends)):
        a, b = roots[ends[match, 0]], roots[ends[match, 1]]
        if a != b and not _share_an_image(following, images, a, b):
            _splice(following, roots, min(a, b), max(a, b))
