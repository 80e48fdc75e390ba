"""Groups of rows that share a key, without a Python loop over the rows."""

from collections.abc import Iterable, Iterator

import numpy as np

from sparkfsm.geometry.numerics.arrays import Column, Flags, Ints


def joined(pieces: Iterable[Iterable[Column]]) -> list[Column]:
    """Concatenates pieces field by field: [(a1, b1), (a2, b2)] gives [a1 + a2, b1 + b2], each joined end to end."""
    return [np.concatenate(arrays) for arrays in zip(*pieces, strict=True)]


def starts_of(lengths: Ints) -> Ints:
    """Offsets (n + 1,) of segments with these lengths."""
    return np.concatenate([[0], np.cumsum(lengths)]).astype(np.int64)


def ranges(starts: Ints, ends: Ints) -> Ints:
    """The concatenation of `arange(start, end)` for each start and end."""
    lengths = ends - starts
    return np.repeat(starts - starts_of(lengths)[:-1], lengths) + np.arange(lengths.sum())


def segment_starts(keys: Ints) -> Ints:
    """The offset of each run of equal keys, and then the number of keys."""
    is_first = np.r_[len(keys) > 0, keys[1:] != keys[:-1]]
    return np.r_[np.flatnonzero(is_first), len(keys)].astype(np.int64)


def distinct(values: Ints) -> Ints:
    """As `np.unique`, whose hash table is ten times slower than a sort when most values differ."""
    ordered = np.sort(values)
    return ordered[segment_starts(ordered)[:-1]]


def places_in(ascending: Ints, keys: Ints) -> Ints:
    """As `np.searchsorted`. Where the keys outnumber the values that they can take, each value is searched once."""
    if not len(ascending) or np.size(keys) <= int(ascending[-1]) - int(ascending[0]) + 1:
        return np.searchsorted(ascending, keys)
    of_values = np.searchsorted(ascending, np.arange(int(ascending[0]), int(ascending[-1]) + 2))
    return np.asarray(of_values.take(keys - ascending[0], mode="clip"))


def is_among(keys: Ints, ascending: Ints) -> Flags:
    """As `np.isin`, which would go through all of `ascending` for a few keys."""
    return np.asarray(np.searchsorted(ascending, keys, "right") > np.searchsorted(ascending, keys))


def rank_in_group(keys: Ints) -> Ints:
    """For each element, how many earlier ones have the same key."""
    order = np.argsort(keys, kind="stable")
    starts = segment_starts(keys[order])
    ranks = np.empty(len(keys), np.int64)
    ranks[order] = np.arange(len(keys)) - np.repeat(starts[:-1], np.diff(starts))
    return ranks


def groups(keys: Ints) -> Iterator[tuple[int, Ints]]:
    """Each key, ascending, with the rows that have it."""
    order = np.argsort(keys, kind="stable")
    starts = segment_starts(keys[order])
    for start, end in zip(starts[:-1], starts[1:], strict=True):
        yield int(keys[order[start]]), order[start:end]
