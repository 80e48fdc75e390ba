"""Graph division (paper 3.2.2, step 1): bisect each component until its parts are small. These are the leaves."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from sparkfsm.geometry.numerics.arrays import Ints, ceil_div
from sparkfsm.geometry.numerics.callbacks import do_nothing
from sparkfsm.geometry.numerics.graphs import adjacency, cut
from sparkfsm.geometry.numerics.linear import Sparse
from sparkfsm.geometry.numerics.ragged import groups
from sparkfsm.mapping.clusters.camera_graph import CameraGraph
from sparkfsm.options import ClusterOptions

NO_NODE = -1


@dataclass(frozen=True)
class ClusterTree:
    """One tree for each component. The leaves are the independent clusters, and come first, largest first."""

    parents: Ints  # (T,) NO_NODE for a root
    depths: Ints  # (T,)
    sizes: Ints  # (T,) the number of views below each node
    leaves: Ints  # (N,) of each view; NO_NODE for a view without an edge

    def common_ancestors(self, first: Ints, second: Ints) -> Ints:
        """The lowest node above each two nodes, which must be in one tree."""
        while (apart := first != second).any():
            first_deeper = self.depths[first] >= self.depths[second]
            first = np.where(apart & first_deeper, self.parents[first], first)
            second = np.where(apart & ~first_deeper, self.parents[second], second)
        return first

    def subtrees(self, max_size: int) -> Ints:
        """For each node, its highest ancestor of at most this size, or itself."""
        nodes = np.arange(len(self.parents))
        while True:
            parents = self.parents[nodes]
            climbs = (parents != NO_NODE) & (self.sizes[parents] <= max_size)
            if not climbs.any():
                return nodes
            nodes = np.where(climbs, parents, nodes)


def divide(
    graph: CameraGraph, components: Ints, options: ClusterOptions, on_leaf: Callable[[int], object] = do_nothing
) -> ClusterTree:
    """Bisects each connected component. `on_leaf` is told the number of views in each new leaf.

    Leaves stay below the size limit by what expansion will add, so one pass meets both the paper's limit on a cluster's
    size and its least completeness.
    """
    leaf_size = min(int(options.max_size / (1 + 0.85 * options.completeness)), options.max_size - 2)
    # METIS cuts a little unevenly, and a leaf just over its size would be cut into two of half that.
    planned_size = leaf_size - leaf_size // 9
    links = adjacency(graph.views, graph.first, graph.second, graph.matches.astype(float))
    nodes: list[tuple[int, int, int]] = []
    leaves = np.full(graph.views, NO_NODE)

    def add_subtree(views: Ints, inside: Sparse | None, parts: int, parent: int, depth: int) -> None:
        """Adds a node for these views, whose graph is `inside`, and divides it into about `parts` leaves."""
        node = len(nodes)
        least_parts = 2 if len(views) > leaf_size else 1
        parts = min(max(parts, least_parts), len(views))
        nodes.append((parent, depth, len(views)))
        if inside is None or parts == 1:
            leaves[views] = node
            on_leaf(len(views))
            return
        for half, share in zip(_bisect(inside, parts, options.seed), (parts // 2, parts - parts // 2), strict=True):
            add_subtree(views[half], inside[half][:, half], share, node, depth + 1)

    for _, views in groups(components):
        if len(views) > 1:
            inside = links[views][:, views] if len(views) > options.max_size else None
            add_subtree(views, inside, ceil_div(len(views), planned_size), NO_NODE, 0)
    parents, depths, sizes = np.array(nodes, np.int64).reshape(-1, 3).T
    is_inner_node = np.isin(np.arange(len(nodes)), parents)
    order = np.lexsort((-sizes, is_inner_node))
    renumbered = np.r_[np.argsort(order), NO_NODE]
    return ClusterTree(renumbered[parents[order]], depths[order], sizes[order], renumbered[leaves])


def _bisect(links: Sparse, parts: int, seed: int) -> tuple[Ints, Ints]:
    """The nodes of two halves, whose sizes suit half of `parts` leaves each. Neither half is empty."""
    share = (parts // 2) / parts
    side = cut(links, 2, [share, 1 - share], seed)
    if side.min() == side.max():
        side = (np.arange(len(side)) >= len(side) // 2).astype(int)
    return np.flatnonzero(side == 0), np.flatnonzero(side == 1)
