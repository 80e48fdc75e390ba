"""The camera graph: a node for each view, an edge for each pair with verified matches."""

from dataclasses import dataclass

import numpy as np

from sparkfsm.geometry.numerics.arrays import Flags, Floats, Ints, Positions
from sparkfsm.geometry.numerics.graphs import adjacency

_LEAST_STILL = 15  # Fewer matches may stay in place by chance.
_HARD_SHAKE = 3.0  # A knock against the tripod shifts the picture by up to this many usual shakes.
_FAR = 10.0  # Photos that are this many times further apart than usual pairs do not show one place.
_GPS_SLACK_M = 50.0  # A phone's GPS can be this far off between houses.
_WEAK_SHARE = 0.25  # A pair is weak if it has less than this share of the matches of each view's best pair.
_WELL_CONNECTED = 8  # A view with this many pairs is well connected.
_EDGES_AT_A_TIME = 200_000  # This bounds the memory of the search for common neighbours.


@dataclass(frozen=True)
class CameraGraph:
    views: int  # the number of nodes
    first: Ints  # (E,)
    second: Ints  # (E,)
    matches: Ints  # (E,) the number of verified matches

    def keeping(self, edges: Flags) -> "CameraGraph":
        return CameraGraph(self.views, self.first[edges], self.second[edges], self.matches[edges])

    def degrees(self, edges: Flags | slice = slice(None)) -> Ints:
        """For each view, how many of these edges it has."""
        return np.bincount(np.r_[self.first[edges], self.second[edges]], minlength=self.views)


def lone_edges(graph: CameraGraph) -> Flags:
    """Flags weak pairs that have no neighbour in common. Two well-connected views that really overlap have one."""
    links = adjacency(graph.views, graph.first, graph.second, np.ones(len(graph.first), np.int8))
    degrees = graph.degrees()
    best_matches = np.zeros(graph.views)
    np.maximum.at(best_matches, np.r_[graph.first, graph.second], np.tile(graph.matches, 2))
    weak = graph.matches < _WEAK_SHARE * np.minimum(best_matches[graph.first], best_matches[graph.second])
    suspects = np.flatnonzero(weak & (np.minimum(degrees[graph.first], degrees[graph.second]) >= _WELL_CONNECTED))
    lone = np.zeros(len(graph.first), bool)
    for chunk in np.array_split(suspects, len(suspects) // _EDGES_AT_A_TIME + 1):
        lone[chunk] = links[graph.first[chunk]].multiply(links[graph.second[chunk]]).getnnz(axis=1) == 0
    return lone


def still_parts(graph: CameraGraph, still_counts: Floats, shakes: Floats) -> tuple[Flags, Flags]:
    """Flags the views in which a part stood still while the rest moved, and the edges that matched that part alone.

    For each edge, `still_counts` has the matches that verification set aside as still, and `shakes` the median shift of
    the others, as a multiple of the most that a shaking tripod causes.
    """
    moving = shakes > 1
    set_aside = still_counts >= np.maximum(_LEAST_STILL, 0.1 * graph.matches)
    views = graph.degrees(moving & set_aside) >= np.maximum(1, 0.5 * graph.degrees(moving))
    # Two such views share their still part. If a pair set none aside, a hard shake made it pass for the scene.
    barely_moved = shakes <= np.where(set_aside, 1, _HARD_SHAKE)
    return views, views[graph.first] & views[graph.second] & barely_moved


def distant_edges(graph: CameraGraph, positions: Positions) -> Flags:
    """Flags the pairs whose GPS positions are too far apart for the photos to show one place.

    `positions` (views, 3) is NaN where unknown. A view that is far from most of its partners has a bad fix, and is
    excused.
    """
    distances = np.linalg.norm(positions[graph.first] - positions[graph.second], axis=1)
    known = np.isfinite(distances)
    if not known.any():
        return known
    far = distances > _FAR * np.median(distances[known]) + _GPS_SLACK_M
    trusted = 2 * graph.degrees(far) < graph.degrees(known)
    return np.asarray(far & trusted[graph.first] & trusted[graph.second])
