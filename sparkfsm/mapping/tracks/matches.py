"""Matches, and the fragments of tracks that they make. A keypoint's key is image_id << 32 | index."""

from collections.abc import Sequence
from dataclasses import dataclass, fields

import numpy as np

from sparkfsm.numerics.arrays import Flags, Ints
from sparkfsm.numerics.ragged import ranges, starts_of

NEVER = np.iinfo(np.int16).max  # This level is above all others.


def keys_of(image_ids: Ints | int, keypoints: Ints) -> Ints:
    return np.asarray(np.asarray(image_ids, np.int64) << 32 | keypoints)


@dataclass(frozen=True)
class Fragments:
    """Tracks so far. A keypoint may be listed more than once."""

    keys: Ints  # (K,)
    labels: Ints  # (K,) the smallest key of its track
    awaited: Ints  # (K,) int16: a level with a match that touches the track, or NEVER

    @staticmethod
    def awaiting(keys: Ints, levels: Ints) -> "Fragments":
        """Single keypoints, which matches at these levels will touch."""
        return Fragments(keys, keys, levels.astype(np.int16))

    @staticmethod
    def join(parts: Sequence["Fragments"]) -> "Fragments":
        parts = [Fragments.awaiting(np.empty(0, np.int64), np.empty(0, np.int16)), *parts]
        return Fragments(*(np.concatenate([getattr(p, field.name) for p in parts]) for field in fields(Fragments)))

    def take(self, rows: Flags | Ints) -> "Fragments":
        return Fragments(self.keys[rows], self.labels[rows], self.awaited[rows])


@dataclass(frozen=True)
class Matches:
    """Pair after pair."""

    pairs: Ints  # (E, 2) image ids
    counts: Ints  # (E,)
    keypoints: Ints  # (M, 2)

    @staticmethod
    def join(parts: Sequence["Matches"]) -> "Matches":
        parts = [Matches(np.empty((0, 2), np.int32), np.empty(0, np.int64), np.empty((0, 2), np.int32)), *parts]
        return Matches(*(np.concatenate([getattr(p, field.name) for p in parts]) for field in fields(Matches)))

    def take(self, pairs: Ints) -> "Matches":
        starts = starts_of(self.counts)
        rows = ranges(starts[pairs], starts[pairs + 1])
        return Matches(self.pairs[pairs], self.counts[pairs], self.keypoints.take(rows, axis=0))

    def keys(self) -> Ints:
        """(M, 2)"""
        return keys_of(np.repeat(self.pairs, self.counts, axis=0), self.keypoints)

    def strongest_first(self) -> "Matches":
        return self.take(np.lexsort((self.pairs[:, 1], self.pairs[:, 0], -self.counts)))
