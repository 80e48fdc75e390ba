"""A finished track gets an owner: the block that will triangulate it. Its keypoints are stored by image."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from sparkfsm.mapping.tracks.matches import Fragments
from sparkfsm.numerics.arrays import Ints
from sparkfsm.numerics.ragged import groups, joined, segment_starts


class Finished(NamedTuple):
    """Keypoints of finished tracks."""

    keys: Ints
    track_ids: Ints
    owners: Ints


def by_cluster(tracks: Fragments, clusters: Ints) -> Iterator[tuple[int, Finished]]:
    """`clusters` has the independent cluster of each keypoint's image."""
    owner = owners(tracks.labels, clusters).astype(np.int32)
    return (
        (cluster, Finished(tracks.keys[rows], tracks.labels[rows], owner[rows])) for cluster, rows in groups(clusters)
    )


def by_image(pieces: Sequence[Finished]) -> dict[int, Finished]:
    """Each image's keypoints, ascending."""
    columns = joined(pieces)
    order = np.argsort(columns[0])
    return {
        image_id: Finished(*(each[order[rows]] for each in columns))
        for image_id, rows in groups(columns[0][order] >> 32)
    }


def owners(labels: Ints, clusters: Ints) -> Ints:
    """For each keypoint, the independent cluster that sees most of its track."""
    order = np.lexsort((clusters, labels))
    track = np.cumsum(np.r_[False, np.diff(labels[order]) != 0])[: len(labels)]
    segments = segment_starts(track << 32 | clusters[order])
    firsts = segments[:-1]
    by_votes = firsts[np.lexsort((-np.diff(segments), track[firsts]))]
    winners = clusters[order][by_votes[segment_starts(track[by_votes])[:-1]]]
    result = np.empty_like(clusters)
    result[order] = winners[track]
    return result
