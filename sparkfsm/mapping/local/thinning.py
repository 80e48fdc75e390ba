"""Poses need few tracks, if those are long, spread over each image, and link every image to its best partners."""

import numpy as np
from scipy import sparse

from sparkfsm.checks.thresholds import FIRM_MATCHES
from sparkfsm.geometry.image_grid import grid_cells
from sparkfsm.geometry.numerics.arrays import Flags, Floats, Ints
from sparkfsm.geometry.numerics.graphs import strongest_forest
from sparkfsm.geometry.numerics.kernels import kernel
from sparkfsm.geometry.numerics.ragged import groups, rank_in_group
from sparkfsm.geometry.scene import Scene
from sparkfsm.geometry.tracks import Observations, Points

_POLISH_OBSERVATIONS = 50_000  # A whole cluster is adjusted on about so many.
_GRID = 5  # Each side of an image is cut into so many cells.
_LONG_ENOUGH = 6  # Tracks of more views get no priority: they are often several, joined by a repeated pattern.
_LINK_SHARE = 0.4  # An image keeps this share of its keypoints in common with each close partner.
_STAYING = 4  # A track can spare a view if so many others stay in it.
_COVERED = 0.7  # A view is left out of the skeleton if this share of its tracks can spare it.
_FEW_VIEWS = 20  # So few views are mapped quickly, and need no skeleton.


def shared_counts(views: Ints, starts: Ints, view_count: int) -> Ints:
    """(N, N) how many tracks each two views have in common; zero on the diagonal."""
    sees = sparse.csr_matrix((np.ones(len(views), np.int32), views, starts), shape=(len(starts) - 1, view_count))
    shared = (sees.T @ sees).toarray()
    np.fill_diagonal(shared, 0)
    return np.asarray(shared)


def closest_partners(shared: Ints | Floats, count: int) -> Flags:
    """(N, N) flags each view's best partners, and a spanning tree so that no part is cut off."""
    first, second = np.nonzero(shared)
    order = np.argsort(-shared[first, second], kind="stable")
    first, second = first[order], second[order]
    chosen = rank_in_group(first) < count
    chosen[strongest_forest(len(shared), first, second, shared[first, second])] = True
    partners = np.zeros(shared.shape, bool)
    partners[first[chosen], second[chosen]] = True
    return partners | partners.T


def cluster_sample(tracks: Observations, scene: Scene, mapper_keypoints: int, seed: int = 0) -> Observations:
    """Returns the tracks that a cluster is polished on, which are more than its mappers start with."""
    return thin(tracks, scene, max(_POLISH_OBSERVATIONS // len(scene), 3 * mapper_keypoints), seed)


def thin(tracks: Observations, scene: Scene, keypoints: int, seed: int = 0) -> Observations:
    """Returns whole tracks with about this many keypoints in each image, the long ones first."""
    starts = tracks.track_starts()
    lengths = np.diff(starts)
    views = scene.views_of(tracks.image_ids)
    sizes = scene.cameras.sizes[scene.camera_rows[views]]
    cells = views * _GRID**2 + grid_cells(tracks.pixels, sizes, _GRID)
    # Even shares would let a sparse room outvote the thing that turns in it, and shares by number would spread badly.
    shares = np.sqrt(np.bincount(cells, minlength=len(scene) * _GRID**2)).reshape(len(scene), -1)
    room = np.ceil(keypoints * shares / shares.sum(1, keepdims=True).clip(1)).astype(np.int64).ravel()
    partners = closest_partners(shared_counts(views, starts, len(scene)), 2)
    needs = partners * int(_LINK_SHARE * keypoints)  # tracks that each pair still needs in common
    shuffled = np.random.default_rng(seed).permutation(np.flatnonzero(lengths > 1))
    order = shuffled[np.argsort(-lengths[shuffled].clip(0, _LONG_ENOUGH), kind="stable")]
    return tracks.take(np.repeat(_choose(order, starts, views, cells, room, needs), lengths))


def skeleton(tracks: Observations, scene: Scene, seed: int = 0) -> Observations:
    """Drops the views that see little that others do not (Snavely et al. 2008). Resection places them afterwards."""
    if len(scene) <= _FEW_VIEWS:
        return tracks
    views = scene.views_of(tracks.image_ids)
    rows_of = dict(groups(views))
    lengths = np.diff(tracks.track_starts())
    track_rows = np.repeat(np.arange(len(lengths)), lengths)
    is_spare = np.zeros(len(scene), bool)
    for view in np.random.default_rng(seed).permutation(list(rows_of)):
        own_tracks = track_rows[rows_of[view]]
        if np.mean(lengths[own_tracks] > _STAYING) >= _COVERED:
            is_spare[view] = True
            lengths[own_tracks] -= 1
    return tracks.take(~is_spare[views])


def confirmed(points: Points, scene: Scene) -> Points:
    """Drops the points of only two views, except in views that have few others.

    A match with the next of a row of windows still lies near its epipolar line. Only a third view exposes it.
    """
    views = scene.views_of(points.observations.image_ids)
    lengths = points.lengths
    needy = np.bincount(views[np.repeat(lengths > 2, lengths)], minlength=len(scene)) < FIRM_MATCHES
    wanted = (lengths > 2) | needy[views[points.starts[:-1]]] | needy[views[points.starts[1:] - 1]]
    return points.keeping(np.repeat(wanted, lengths))


@kernel
def _choose(order: Ints, starts: Ints, views: Ints, cells: Ints, room: Ints, needs: Ints) -> Flags:
    """Takes a track if half of its cells have room, or if it links two partners that still need links."""
    chosen = np.zeros(len(starts) - 1, np.bool_)
    for track in order:
        start, end = starts[track], starts[track + 1]
        roomy, needed = 0, False
        for first in range(start, end):
            roomy += room[cells[first]] > 0
            for second in range(first + 1, end):
                needed |= needs[views[first], views[second]] > 0
        if needed or 2 * roomy >= end - start:
            chosen[track] = True
            for first in range(start, end):
                room[cells[first]] -= 1
                for second in range(first + 1, end):
                    needs[views[first], views[second]] -= 1
    return chosen
