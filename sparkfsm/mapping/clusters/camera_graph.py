"""The camera graph: a node for each view, an edge for each pair with verified matches."""

from dataclasses import dataclass

import numpy as np

from sparkfsm.numerics.arrays import Flags, Floats, Ints, Positions
from sparkfsm.numerics.graphs import adjacency

_LEAST_STILL = 15  # Fewer matches may stay in place by chance.
_HARD_SHAKE = 3.0  # A knock against the tripod shifts the picture by up to this many usual shakes.
_FAR = 10.0  # Photos that are this many times further apart than usual pairs do not show one place.
_GPS_SLACK_M = 50.0  # A phone's GPS can be this far off between houses.


@dataclass(frozen=True)
class CameraGraph:
    views: int
    first: Ints  # (E,)
    second: Ints  # (E,)
    matches: Ints  # (E,)

    def keeping(self, edges: Flags) -> "CameraGraph":
        return CameraGraph(self.views, self.first[edges], self.second[edges], self.matches[edges])

    def degrees(self, edges: Flags | slice = slice(None)) -> Ints:
        return np.bincount(np.r_[self.first[edges], self.second[edges]], minlength=self.views)


def lone_edges(graph: CameraGraph) -> Flags:
    """Flags weak pairs that have no neighbour in common. Two well-connected views that really overlap have one."""
    links = adjacency(graph.views, graph.first, graph.second, np.ones(len(graph.first), np.int8))
    degrees, best = graph.degrees(), np.zeros(graph.views)
    np.maximum.at(best, np.r_[graph.first, graph.second], np.tile(graph.matches, 2))
    weak = graph.matches < 0.25 * np.minimum(best[graph.first], best[graph.second])
    suspects = np.flatnonzero(weak & (np.minimum(degrees[graph.first], degrees[graph.second]) >= 8))
    lone = np.zeros(len(graph.first), bool)
    for chunk in np.array_split(suspects, len(suspects) // 200_000 + 1):
        lone[chunk] = links[graph.first[chunk]].multiply(links[graph.second[chunk]]).getnnz(axis=1) == 0
    return lone


def still_parts(graph: CameraGraph, still_counts: Floats, shakes: Floats) -> tuple[Flags, Flags]:
    """Flags the views in which a part stood still while the rest moved, and the edges that matched that part alone.

    Both arguments are of the edges: the matches that were set aside as still, and the others' shift in usual shakes.
    """
    moving, set_aside = shakes > 1, still_counts >= np.maximum(_LEAST_STILL, 0.1 * graph.matches)
    views = graph.degrees(moving & set_aside) >= np.maximum(1, 0.5 * graph.degrees(moving))
    # Two such views share their still part. If a pair set none aside, a hard shake made it pass for the scene.
    return views, views[graph.first] & views[graph.second] & (shakes <= np.where(set_aside, 1, _HARD_SHAKE))


def distant_edges(graph: CameraGraph, positions: Positions) -> Flags:
    """Flags look-alikes by GPS (views, 3; NaN where unknown). A view that is far from most partners has a bad fix."""
    distances = np.linalg.norm(positions[graph.first] - positions[graph.second], axis=1)
    known = np.isfinite(distances)
    if not known.any():
        return known
    far = distances > _FAR * np.median(distances[known]) + _GPS_SLACK_M
    trusted = 2 * graph.degrees(far) < graph.degrees(known)
    return np.asarray(far & trusted[graph.first] & trusted[graph.second])
