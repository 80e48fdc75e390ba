"""Features and matches are made once. A row is reused while the digest in its column `recipe` is still wanted.

The digest covers the row's inputs, the options that affect it and the version of its algorithm, and nothing else.
"""

import hashlib
from dataclasses import dataclass, fields

import numpy as np

from sparkfsm.geometry.numerics.arrays import Flags, Ints
from sparkfsm.options import FeatureOptions, MatchOptions
from sparkfsm.spark.arrow import column
from sparkfsm.store.schemas import Table
from sparkfsm.store.workspace import Workspace

# Stored digests hold these texts, so they must never change.
_FIRST_OPTIONS = {
    FeatureOptions: "FeatureOptions(max_size_px={max_size_px}, max_count={max_count}, contrast={contrast}, "
    "batch_size=0)",
    MatchOptions: "MatchOptions(ratio={ratio}, max_error_px={max_error_px}, min_inliers={min_inliers}, batch_size=0)",
}
_PAIR_MULTIPLIER = 1_000_003  # A prime, so that the two images of a pair count differently.


@dataclass(frozen=True, repr=False)
class Method:
    """An algorithm's version and options, as a part of a digest."""

    text: str

    def __repr__(self) -> str:
        return self.text


def method_of(options: FeatureOptions | MatchOptions, version: int) -> Method:
    """Returns the text that stands for an algorithm's options and version in a digest.

    An option that was added later counts only where it is not at its default, so adding one makes no row stale.
    """
    first = next(text for kind, text in _FIRST_OPTIONS.items() if isinstance(options, kind))
    later = [
        f"{field.name}={getattr(options, field.name)!r}"
        for field in fields(options)
        if f"{{{field.name}}}" not in first
        and field.metadata.get("affects_result", True)
        and getattr(options, field.name) != field.default
    ]
    versions = [f"version {version}"] if version > 1 else []
    return Method(" ".join([first.format_map(vars(options)), *sorted(later), *versions]))


def digest_of(*parts: object) -> str:
    return hashlib.sha256(ascii(parts).encode()).hexdigest()[:16]


def row_digest(*parts: object) -> int:
    return int(digest_of(*parts)[:15], 16)


def pair_digests(image_ids: Ints, image_digests: Ints, pairs: Ints) -> Ints:
    """One digest for each pair of ids (E, 2), from the digests of its two images. `image_ids` ascend."""
    first, second = image_digests[np.searchsorted(image_ids, pairs)].T
    return np.asarray(first * _PAIR_MULTIPLIER + second)


def drop_stale(workspace: Workspace, table: Table, wanted: Ints) -> tuple[Flags, bool]:
    """Deletes the rows that are not wanted. Returns which digests the table lacks, and whether any row is kept."""
    stored = column(workspace.collect_latest(table, "recipe"), "recipe")
    stale = ~np.isin(stored, wanted)
    if stale.all():
        return np.ones(len(wanted), bool), False
    if stale.any():
        workspace.delete(table, "recipe", np.unique(stored[stale]))
    return ~np.isin(wanted, stored), True
