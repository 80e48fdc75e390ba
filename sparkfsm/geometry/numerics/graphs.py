"""Weighted, undirected graphs given as arrays of edges."""

import numpy as np
import pymetis
from scipy import sparse
from scipy.sparse import csgraph

from sparkfsm.geometry.numerics.arrays import Column, Ints
from sparkfsm.geometry.numerics.linear import Sparse
from sparkfsm.geometry.numerics.ragged import is_among


def adjacency(nodes: int, first: Ints, second: Ints, weights: Column) -> Sparse:
    """The symmetric adjacency matrix. The weights of parallel edges add up."""
    half = sparse.csr_matrix((weights, (first, second)), shape=(nodes, nodes))
    return half + half.T


def subgraph(graph: Sparse, nodes: Ints) -> Sparse:
    """The graph among some ascending nodes. SciPy's own indexing would take time for every column of the graph."""
    rows = graph[nodes].tocoo()
    inside = is_among(rows.col, nodes)
    places = rows.row[inside], np.searchsorted(nodes, rows.col[inside])
    return sparse.csr_matrix((rows.data[inside], places), (len(nodes), len(nodes)))


def components(nodes: int, first: Ints, second: Ints) -> Ints:
    """For each node, the smallest node that it is connected to."""
    links = sparse.coo_matrix((np.ones(len(first), bool), (first, second)), shape=(nodes, nodes))
    labels = csgraph.connected_components(links, directed=False)[1]
    return np.asarray(np.unique(labels, return_index=True)[1][labels])


def strongest_forest(nodes: int, first: Ints, second: Ints, weights: Column) -> Ints:
    """The edges of a maximum spanning forest. Ties go to the earlier edge."""
    by_strength = np.argsort(-weights, kind="stable")
    low = np.minimum(first, second)[by_strength]
    high = np.maximum(first, second)[by_strength]
    # Of parallel edges the strongest is kept. With ranks as weights, SciPy's minimum tree is the strongest one, and its
    # weights name the edges.
    ranks = np.unique(low.astype(np.int64) * nodes + high, return_index=True)[1]
    graph = sparse.csr_matrix((ranks + 1.0, (low[ranks], high[ranks])), shape=(nodes, nodes))
    return np.asarray(by_strength[csgraph.minimum_spanning_tree(graph).data.astype(np.int64) - 1])


def parents_in_forest(nodes: int, first: Ints, second: Ints) -> Ints:
    """Each node's parent in the forest of these edges. A tree's smallest node is its root, and its own parent."""
    # One extra node holds the roots, so that a single search covers the forest.
    roots = np.unique(components(nodes, first, second))
    ends = np.r_[first, roots], np.r_[second, np.full(len(roots), nodes)]
    parents = csgraph.breadth_first_order(adjacency(nodes + 1, *ends, np.ones(len(ends[0]))), nodes)[1][:nodes]
    parents[roots] = roots
    return np.asarray(parents, np.int64)


def cut(graph: Sparse, parts: int, shares: list[float] | None = None, seed: int = 0) -> Ints:
    """Each node's part in METIS's balanced cut of an adjacency matrix. `shares` are the parts' relative sizes."""
    if parts == 1:
        return np.zeros(graph.shape[0], np.int64)
    # METIS takes only whole numbers as weights.
    weights = np.ceil(graph.data * (1000 / max(graph.data.max(initial=0), 1e-300))).astype(np.int64).clip(1)
    links = pymetis.CSRAdjacency(graph.indptr.astype(np.int64), graph.indices.astype(np.int64))
    found = pymetis.part_graph(
        parts, links, eweights=weights, tpwgts=shares, recursive=True, options=pymetis.Options(seed=seed)
    )
    return np.asarray(found.vertex_part, np.int64)


def partition(nodes: int, first: Ints, second: Ints, weights: Column, parts: int) -> Ints:
    """`cut`, for a graph that is given by its edges."""
    return cut(adjacency(nodes, first, second, weights), parts)
