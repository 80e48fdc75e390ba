"""A finished track gets an owner: the block that will triangulate it. Its keypoints are stored by image."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sparkfsm.geometry.numerics.arrays import Ints
from sparkfsm.geometry.numerics.ragged import groups, joined, segment_starts
from sparkfsm.mapping.tracks.matches import Fragments


class Finished(NamedTuple):
    """Keypoints of finished tracks."""

    keys: Ints  # (K,)
    track_ids: Ints  # (K,) the smallest key of each one's track
    owners: Ints  # (K,) the block that owns that track


def by_cluster(tracks: Fragments, clusters: Ints) -> dict[int, Finished]:
    """The keypoints with their tracks' owners, split by `clusters`: the independent cluster of each one's image."""
    owner = owners(tracks.labels, clusters).astype(np.int32)
    return {
        cluster: Finished(tracks.keys[rows], tracks.labels[rows], owner[rows]) for cluster, rows in groups(clusters)
    }


def by_image(pieces: Sequence[Finished]) -> dict[int, Finished]:
    """Each image's keypoints, ascending."""
    keys, track_ids, track_owners = joined(pieces)
    order = np.argsort(keys)
    of_images = {image_id: order[rows] for image_id, rows in groups(keys[order] >> 32)}
    return {image_id: Finished(keys[rows], track_ids[rows], track_owners[rows]) for image_id, rows in of_images.items()}


def owners(labels: Ints, clusters: Ints) -> Ints:
    """For each keypoint, the independent cluster that sees most of its track."""
    order = np.lexsort((clusters, labels))
    track = np.cumsum(np.r_[False, np.diff(labels[order]) != 0])[: len(labels)]
    # A run is one track's keypoints in one cluster. Each track's longest run wins, and a tie goes to the lower cluster.
    runs = segment_starts(track << 32 | clusters[order])
    run_starts = runs[:-1]
    longest_first = run_starts[np.lexsort((-np.diff(runs), track[run_starts]))]
    winning_runs = longest_first[segment_starts(track[longest_first])[:-1]]
    winners = clusters[order][winning_runs]
    result = np.empty_like(clusters)
    result[order] = winners[track]
    return result
