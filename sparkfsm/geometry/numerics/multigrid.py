"""A two-level preconditioner for a graph's Laplacian (aggregation multigrid; Notay 2010).

Jacobi steps remove the error that changes from node to node. The smooth rest is solved exactly, on groups of nodes.
"""

import numpy as np
from scipy import sparse

from sparkfsm.geometry.numerics.arrays import Floats
from sparkfsm.geometry.numerics.graphs import components
from sparkfsm.geometry.numerics.linear import Operator, Sparse, factorize

_JOINS = 2  # The nodes are grouped this many times. Each time makes the groups about four times larger.
_JACOBI_DAMPING = 0.7  # Undamped steps would keep the finest error of a bipartite graph.


def two_level(laplacian: Sparse, times: Operator) -> Operator:
    """The preconditioner for `laplacian`, a positive definite CSR matrix. `times` multiplies by that matrix."""
    coarse = laplacian
    members = sparse.identity(laplacian.shape[0], format="csr")
    for _ in range(_JOINS):
        joined = _join_strongest(coarse)
        coarse = joined.T.tocsr() @ coarse @ joined
        members = members @ joined
    solve_coarse = factorize(coarse)
    jacobi = _JACOBI_DAMPING / laplacian.diagonal()[:, None]

    def precondition(b: Floats) -> Floats:
        x = jacobi * b
        x += members @ solve_coarse(members.T @ (b - times(x)))
        return np.asarray(x + jacobi * (b - times(x)))

    return precondition


def _join_strongest(laplacian: Sparse) -> Sparse:
    """The membership matrix (nodes, groups) after each node has joined its strongest neighbour.

    So no group spans an edge that robust weights have all but removed.
    """
    nodes = np.arange(laplacian.shape[0])
    starts = laplacian.indptr
    # A row's most negative entry is its strongest edge.
    lowest = np.repeat(np.minimum.reduceat(laplacian.data, starts[:-1]), np.diff(starts))
    found = np.flatnonzero(laplacian.data == lowest)
    strongest = laplacian.indices[found[np.searchsorted(found, starts[:-1])]]
    groups = np.unique(components(len(nodes), nodes, strongest), return_inverse=True)[1]
    return sparse.csr_matrix((np.ones(len(nodes)), (nodes, groups)))
