"""Graph expansion (paper 3.2.2, step 2): lend views across the cuts, so that the clusters overlap.

The completeness ratio alone can leave two clusters with one view in common, which carries no scale. So the links
that make one rigid whole come first, then those that close loops, and only then the ratio.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from sparkfsm.geometry.numerics.arrays import Flags, Floats, Ints
from sparkfsm.geometry.numerics.graphs import strongest_forest
from sparkfsm.geometry.numerics.kernels import kernel
from sparkfsm.geometry.numerics.ragged import rank_in_group
from sparkfsm.mapping.clusters.camera_graph import CameraGraph
from sparkfsm.mapping.clusters.division import NO_NODE, ClusterTree
from sparkfsm.options import ClusterOptions

_LINK_VIEWS = 4  # Neighbouring clusters should share so many views. Two give a scale, and more outvote a stray one.
_MIN_LOOP_EDGES = 3  # A loop that fewer pairs close may be a look-alike.
# These are the reasons to lend a view to a neighbouring cluster, the most pressing first.
_RIGID = 0  # The two clusters are neighbours in the spanning forest, and need two views in common.
_LOOP = 1  # They close a loop of clusters.
_FIRM = 2  # They have such a link, but with fewer than `_LINK_VIEWS` views.
_RATIO = 3  # The borrowing cluster is below the completeness ratio.
_HOME_RATIO = 4  # The lending cluster is below it.


@dataclass(frozen=True)
class Memberships:
    """The overlapping clusters. Each has the number of the leaf that it grew from."""

    clusters: Ints  # (M,) ascending
    views: Ints  # (M,) ascending in each cluster

    def completeness(self) -> Floats:
        """The paper's ratio for each cluster: the views that it shares with each other one, over its size."""
        others = np.bincount(self.views)[self.views] - 1
        return np.asarray(np.bincount(self.clusters, others) / np.bincount(self.clusters).clip(1))

    def holding(self, graph: CameraGraph) -> Flags:
        """Flags the edges that lie inside some cluster."""
        shape = graph.views, int(self.clusters.max(initial=0)) + 1
        member_of = sparse.csr_matrix((np.ones(len(self.views), bool), (self.views, self.clusters)), shape)
        return np.asarray(member_of[graph.first].multiply(member_of[graph.second]).getnnz(axis=1) > 0)


def expand(graph: CameraGraph, tree: ClusterTree, options: ClusterOptions) -> Memberships:
    """Grows each leaf of the tree into an overlapping cluster, with views that it borrows from its neighbours."""
    crossing = graph.keeping(tree.leaves[graph.first] != tree.leaves[graph.second])
    # An offer is a view and a cluster that it has edges into.
    views = np.r_[crossing.first, crossing.second]
    into = tree.leaves[np.r_[crossing.second, crossing.first]]
    offers, offer_of, edges = np.unique(into * graph.views + views, return_inverse=True, return_counts=True)
    strengths = np.bincount(offer_of, np.tile(crossing.matches, 2), len(offers))
    order = np.argsort(-strengths, kind="stable")
    into, views = np.divmod(offers[order], graph.views)
    reasons, links = _reasons(tree, into, views, strengths[order], edges[order], options)

    order = np.argsort(reasons, kind="stable")
    into = into[order]
    views = views[order]
    sizes = tree.sizes.copy()
    lent = _lend(into, views, reasons[order], links[order], tree.leaves, sizes, options.max_size, options.completeness)
    own = np.flatnonzero(tree.leaves != NO_NODE)
    clusters = np.r_[tree.leaves[own], into[lent]]
    views = np.r_[own, views[lent]]
    order = np.lexsort((views, clusters))
    return Memberships(clusters[order], views[order])


def _reasons(
    tree: ClusterTree, into: Ints, views: Ints, strengths: Ints, edges: Ints, options: ClusterOptions
) -> tuple[Floats, Ints]:
    """For offers in falling strength: why each would be taken, and the link between two clusters that it serves."""
    nodes = len(tree.parents)
    home = tree.leaves[views]
    pairs, links = np.unique(np.minimum(into, home) * nodes + np.maximum(into, home), return_inverse=True)
    low, high = np.divmod(pairs, nodes)
    rigid = np.zeros(len(pairs), bool)
    rigid[strongest_forest(nodes, low, high, np.bincount(links, strengths, len(pairs)))] = True
    # Each side lends in turn, so that the shared views lie on both sides of the cut.
    turn = rank_in_group(2 * links + (into < home))
    loop = (np.bincount(links, edges, len(pairs)) >= 2 * _MIN_LOOP_EDGES) & (options.completeness > 0)
    for_rigidity = rigid[links] & (turn < 2)
    for_loop = loop[links] & (turn == 0)
    for_firmness = (rigid | loop)[links] & (turn < _LINK_VIEWS // 2)
    rigid_rank = _RIGID + 0.5 * (turn > 0)  # Each side's second offer comes after all the first ones.
    reasons = np.select([for_rigidity, for_loop, for_firmness], [rigid_rank, _LOOP, _FIRM], _RATIO)
    return reasons, links


@kernel
def _lend(
    into: Ints, views: Ints, reasons: Floats, links: Ints, leaves: Ints, sizes: Ints, max_size: int, ratio: float
) -> Flags:
    """Flags the offers that are taken, going through them once for each kind of reason. `sizes` grows in place.

    `overlaps` is the numerator of each cluster's completeness. To update it, the loans of each view are kept as a chain
    from `last_loan` through `earlier_loan`.
    """
    lent = np.zeros(len(into), np.bool_)
    shared = np.zeros(len(into), np.int64)
    overlaps = np.zeros(len(sizes), np.int64)
    last_loan = np.full(len(leaves), -1)
    earlier_loan = np.full(len(into), -1)
    for wave in (_RIGID, _LOOP, _RATIO, _HOME_RATIO):
        for offer in range(len(into)):
            cluster = into[offer]
            view = views[offer]
            if wave == _RIGID:
                wanted = reasons[offer] < _LOOP and shared[links[offer]] < 2
            elif wave == _LOOP:
                wanted = reasons[offer] < _RATIO
            else:
                # A cluster that has filled up can still gain overlap by lending its own views.
                gaining = cluster if wave == _RATIO else leaves[view]
                wanted = overlaps[gaining] < ratio * sizes[gaining]
            if lent[offer] or not wanted or sizes[cluster] >= max_size:
                continue
            overlaps[leaves[view]] += 1
            overlaps[cluster] += 1
            loan = last_loan[view]
            while loan >= 0:
                overlaps[into[loan]] += 1
                overlaps[cluster] += 1
                loan = earlier_loan[loan]
            lent[offer] = True
            earlier_loan[offer] = last_loan[view]
            last_loan[view] = offer
            sizes[cluster] += 1
            shared[links[offer]] += 1
    return lent
