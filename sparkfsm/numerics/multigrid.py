"""A two-level preconditioner for a graph's Laplacian (aggregation multigrid; Notay 2010).

Jacobi steps remove the error that changes from node to node. The smooth rest is solved exactly, on groups of nodes.
"""

import numpy as np
from scipy import sparse

from sparkfsm.numerics.arrays import Floats
from sparkfsm.numerics.graphs import components
from sparkfsm.numerics.linear import Operator, Sparse, factorize

_JOINS = 2  # Each makes the groups about four times larger.
_JACOBI_DAMPING = 0.7  # Undamped steps would keep the finest error of a bipartite graph.


def two_level(laplacian: Sparse, times: Operator) -> Operator:
    """`times` is the product with `laplacian`, which is CSR and definite."""
    coarse, members = laplacian, sparse.identity(laplacian.shape[0], format="csr")
    for _ in range(_JOINS):
        joined = _join_strongest(coarse)
        coarse, members = joined.T.tocsr() @ coarse @ joined, members @ joined
    solve_coarse, jacobi = factorize(coarse), _JACOBI_DAMPING / laplacian.diagonal()[:, None]

    def precondition(b: Floats) -> Floats:
        x = jacobi * b
        x += members @ solve_coarse(members.T @ (b - times(x)))
        return np.asarray(x + jacobi * (b - times(x)))

    return precondition


def _join_strongest(laplacian: Sparse) -> Sparse:
    """(nodes, groups): each node joins its strongest neighbour, so no group spans a link that the weights have cut."""
    nodes, starts = np.arange(laplacian.shape[0]), laplacian.indptr
    lowest = np.repeat(np.minimum.reduceat(laplacian.data, starts[:-1]), np.diff(starts))
    found = np.flatnonzero(laplacian.data == lowest)
    strongest = laplacian.indices[found[np.searchsorted(found, starts[:-1])]]
    groups = np.unique(components(len(nodes), nodes, strongest), return_inverse=True)[1]
    return sparse.csr_matrix((np.ones(len(nodes)), (nodes, groups)))
