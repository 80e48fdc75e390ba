"""Values on the nodes of a graph from measured differences on its edges.

Rotations (once linearised), log-scales and positions are all this problem. Reweighting makes it robust.
"""

import numpy as np
from scipy import sparse

from sparkfsm.numerics.arrays import Floats, Ints
from sparkfsm.numerics.graphs import components
from sparkfsm.numerics.linear import Operator, Sparse, conjugate_gradients, factorize

_REFACTOR_UP_TO = 20_000  # nodes; a larger graph keeps its first factor, as a preconditioner


class DifferenceSolver:
    def __init__(self, nodes: int, first: Ints, second: Ints) -> None:
        edges = np.tile(np.arange(len(first)), 2)
        signs = np.repeat([-1.0, 1.0], len(first))
        self.incidence = sparse.csr_matrix((signs, (edges, np.r_[first, second])), shape=(len(first), nodes))
        self._pinned = sparse.diags((components(nodes, first, second) == np.arange(nodes)).astype(float))
        self._factor: Operator | None = None

    def solve(self, differences: Floats, weights: Floats) -> Floats:
        """The x (nodes, d) that minimises Σ w ‖x_second − x_first − difference‖², zero at one node a component."""
        if self._factor is None or self.incidence.shape[1] <= _REFACTOR_UP_TO:
            return self.factored(weights)(differences)
        weighted, laplacian = self._system(weights)
        return conjugate_gradients(laplacian.dot, weighted @ differences, self._factor, 0.02, 8)

    def factored(self, weights: Floats) -> Operator:
        """`solve` for many differences with the same weights."""
        weighted, laplacian = self._system(weights)
        self._factor = None  # a city's factor should not be held twice
        factor = self._factor = factorize(laplacian)
        return lambda differences: factor(weighted @ differences)

    def solve_l1(self, differences: Floats, weights: Floats, steps: int, start: Floats | None = None) -> Floats:
        """As `solve`, for Σ w ‖x_second − x_first − difference‖."""
        x = self.solve(differences, weights) if start is None else start
        for _ in range(steps):
            residuals = differences - self.incidence @ x
            x = x + self.solve(residuals, weights * l1_weights(np.linalg.norm(residuals, axis=1)))
        return x

    def _system(self, weights: Floats) -> tuple[Sparse, Sparse]:
        weighted = self.incidence.T @ sparse.diags(weights / np.median(weights))
        return weighted, sparse.csr_matrix(weighted @ self.incidence + self._pinned)


def l1_weights(errors: Floats) -> Floats:
    """Ordinary errors weigh alike. Pure ℓ1 would put all of a loop's drift into one link, and tear it there."""
    ordinary = max(float(np.quantile(errors, 0.75)), 1e-6 * float(errors.max()), 1e-300)
    return np.asarray(ordinary / np.maximum(errors, ordinary))
