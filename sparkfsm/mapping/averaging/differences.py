"""Values on the nodes of a graph from measured differences on its edges.

Rotations (once linearised), log-scales and positions are all this problem. Reweighting makes it robust.
"""

from collections.abc import Callable

import numpy as np
from scipy import sparse

from sparkfsm.geometry.numerics.arrays import Floats, Ints
from sparkfsm.geometry.numerics.callbacks import do_nothing
from sparkfsm.geometry.numerics.graphs import components
from sparkfsm.geometry.numerics.linear import Operator, Sparse, conjugate_gradients, factorize
from sparkfsm.geometry.numerics.multigrid import two_level
from sparkfsm.geometry.numerics.threads import product_with

_FACTOR_UP_TO = 4000  # With more nodes, a factorisation for each step costs more than conjugate gradients.
_START_TOLERANCE = 1e-5  # The first solution is exact, since the first weights come from it.
_STEP_TOLERANCE = 0.02  # A later one may be rough, since the next step of reweighting corrects it.
_MAX_ITERATIONS = 100  # Conjugate gradients stop after so many.


class DifferenceSolver:
    """Weighted least squares on a graph whose edges go from `first` to `second`. Each solve calls `on_step`."""

    def __init__(self, nodes: int, first: Ints, second: Ints, on_step: Callable[[], object] = do_nothing) -> None:
        edges = np.tile(np.arange(len(first)), 2)
        signs = np.repeat([-1.0, 1.0], len(first))
        self.incidence = sparse.csr_matrix((signs, (edges, np.r_[first, second])), shape=(len(first), nodes))
        # Differences leave a constant free in each component, so its smallest node is pinned to zero.
        is_smallest = components(nodes, first, second) == np.arange(nodes)
        self._pinned = sparse.diags(is_smallest.astype(float))
        self._on_step = on_step

    def solve(self, differences: Floats, weights: Floats, tolerance: float = _STEP_TOLERANCE) -> Floats:
        """The x (nodes, d) that minimises Σ w ‖x_second − x_first − difference‖², zero at one node a component."""
        self._on_step()
        if self.incidence.shape[1] <= _FACTOR_UP_TO:
            return self.factored(weights)(differences)
        weighted, laplacian = self._system(weights)
        times = product_with(laplacian)
        precondition = two_level(laplacian, times)
        return conjugate_gradients(times, weighted @ differences, precondition, tolerance, _MAX_ITERATIONS)

    def factored(self, weights: Floats) -> Operator:
        """An exact `solve`, for many differences with the same weights."""
        weighted, laplacian = self._system(weights)
        factor = factorize(laplacian)
        return lambda differences: factor(weighted @ differences)

    def solve_l1(self, differences: Floats, weights: Floats, steps: int, start: Floats | None = None) -> Floats:
        """As `solve`, but for Σ w ‖x_second − x_first − difference‖, by so many steps of reweighting."""
        x = self.solve(differences, weights, _START_TOLERANCE) if start is None else start
        for _ in range(steps):
            residuals = differences - self.incidence @ x
            x = x + self.solve(residuals, weights * l1_weights(np.linalg.norm(residuals, axis=1)))
        return x

    def _system(self, weights: Floats) -> tuple[Sparse, Sparse]:
        """AᵀW and the pinned Laplacian AᵀWA, where A is the incidence matrix."""
        weighted = self.incidence.T @ sparse.diags(weights / np.median(weights))
        return weighted, sparse.csr_matrix(weighted @ self.incidence + self._pinned)


def l1_weights(errors: Floats) -> Floats:
    """The weights that turn least squares into ℓ1, but with the smallest three quarters of the errors weighted alike.

    Pure ℓ1 would put all of a loop's drift into one link, and tear the loop there.
    """
    ordinary = max(float(np.quantile(errors, 0.75)), 1e-6 * float(errors.max()), 1e-300)
    return np.asarray(ordinary / np.maximum(errors, ordinary))
