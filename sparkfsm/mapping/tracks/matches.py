"""Matches, and the fragments of tracks that they make. A keypoint's key is image_id << 32 | index."""

from collections.abc import Sequence
from dataclasses import dataclass, fields

import numpy as np

from sparkfsm.geometry.numerics.arrays import Flags, Ints
from sparkfsm.geometry.numerics.ragged import ranges, starts_of

# In the place of a level, this says that no further match will come. It is above all levels.
NEVER = np.iinfo(np.int16).max


def keys_of(image_ids: Ints | int, keypoints: Ints) -> Ints:
    """The key of each keypoint. With two image ids, it is the key of a pair."""
    return np.asarray(np.asarray(image_ids, np.int64) << 32 | keypoints)


@dataclass(frozen=True)
class Fragments:
    """The keypoints of tracks that may still grow. A keypoint may be listed more than once."""

    keys: Ints  # (K,)
    labels: Ints  # (K,) the smallest key of its track
    awaited: Ints  # (K,) int16: a level of the tree at which a match will touch the track, or NEVER

    @staticmethod
    def awaiting(keys: Ints, levels: Ints) -> "Fragments":
        """Single keypoints, which matches at these levels will touch."""
        return Fragments(keys, keys, levels.astype(np.int16))

    @staticmethod
    def join(parts: Sequence["Fragments"]) -> "Fragments":
        """The parts end to end. There may be none."""
        parts = [Fragments.awaiting(np.empty(0, np.int64), np.empty(0, np.int16)), *parts]
        return Fragments(*(np.concatenate([getattr(p, field.name) for p in parts]) for field in fields(Fragments)))

    def take(self, rows: Flags | Ints) -> "Fragments":
        return Fragments(self.keys[rows], self.labels[rows], self.awaited[rows])


@dataclass(frozen=True)
class Matches:
    """The matches of some pairs of images, one pair's after another's."""

    pairs: Ints  # (E, 2) image ids
    counts: Ints  # (E,) the number of matches of each pair
    keypoints: Ints  # (M, 2) the index of the keypoint in each of the two images

    @staticmethod
    def join(parts: Sequence["Matches"]) -> "Matches":
        """The parts end to end. There may be none."""
        parts = [Matches(np.empty((0, 2), np.int32), np.empty(0, np.int64), np.empty((0, 2), np.int32)), *parts]
        return Matches(*(np.concatenate([getattr(p, field.name) for p in parts]) for field in fields(Matches)))

    def take(self, pairs: Ints) -> "Matches":
        """The matches of the pairs in these rows."""
        starts = starts_of(self.counts)
        rows = ranges(starts[pairs], starts[pairs + 1])
        return Matches(self.pairs[pairs], self.counts[pairs], self.keypoints.take(rows, axis=0))

    def keys(self) -> Ints:
        """(M, 2) the keys of the two keypoints of each match."""
        return keys_of(np.repeat(self.pairs, self.counts, axis=0), self.keypoints)

    def strongest_first(self) -> "Matches":
        """The pairs by falling number of matches. Their ids break ties, so the order in which they came is lost."""
        return self.take(np.lexsort((self.pairs[:, 1], self.pairs[:, 0], -self.counts)))
