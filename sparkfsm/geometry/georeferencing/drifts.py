"""The errors of GPS fixes: each flight has an offset, a drift that changes slowly, and noise that is new in each fix.

The drift is a Gauss-Markov process, taken at knots and linear between them. A knot depends only on the one before it,
so the best offsets and drifts for any errors cost one banded solve.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import cho_solve_banded, cholesky_banded

from sparkfsm.geometry.numerics.arrays import Floats, Ints, ceil_div
from sparkfsm.geometry.numerics.ragged import rank_in_group, starts_of
from sparkfsm.geometry.numerics.sums import group_sums

_FIXES_PER_KNOT = 3  # With fewer, the drift could not be told from noise.
_MOST_KNOTS = 2000  # Each is an unknown of the adjustment on the driver.


@dataclass(frozen=True)
class Sizes:
    """What each flight's errors are like along one axis. All have the shape (F,)."""

    offset_sigmas: Floats
    drift_sigmas: Floats
    memories_s: Floats  # A drift keeps 1/e of itself for this long.


@dataclass(frozen=True)
class Explained:
    """Columns of errors (n, p), divided into offsets, drifts and noise."""

    offsets: Floats  # (F, p)
    knots: Floats  # (K, p)
    noise: Floats  # (n, p)
    rows: Floats  # (n + K + F, p) the noise, the knots' changes and the offsets, each in its σ
    row_flights: Ints  # (n + K + F,)
    log_volumes: Floats  # (F,) the log determinant that the offset and the knots add to each flight's likelihood


@dataclass(frozen=True)
class Drifts:
    """The flights and the knots of n fixes, which are ordered by flight and then by time."""

    flights: Ints  # (n,) numbered from 0
    knots: Ints  # (n,) the first of the two that each fix lies between
    shares: Floats  # (n,) of the second
    knot_flights: Ints  # (K,)
    intervals_s: Floats  # (K,) since the knot before; infinite for the first of a flight

    @staticmethod
    def of(flights: Ints, times_s: Floats) -> "Drifts":
        counts = np.bincount(flights)
        spans = ceil_div(counts, max(_FIXES_PER_KNOT, ceil_div(len(flights), _MOST_KNOTS)))
        steps = np.maximum(counts - 1, 1) / spans  # The fixes from one knot to the next.
        along = rank_in_group(flights) / steps[flights]
        own_knots = np.minimum(along.astype(int), spans[flights] - 1)
        knot_flights = np.repeat(np.arange(len(counts)), spans + 1)
        nth = rank_in_group(knot_flights)
        knot_rows = starts_of(counts)[knot_flights] + nth * steps[knot_flights]
        # Clocks count whole seconds, so two knots can have the same time.
        intervals_s = np.diff(np.interp(knot_rows, np.arange(len(flights)), times_s), prepend=0).clip(0.5)
        intervals_s[nth == 0] = np.inf
        return Drifts(flights, starts_of(spans + 1)[flights] + own_knots, along - own_knots, knot_flights, intervals_s)

    def changes(self, sizes: Sizes) -> tuple[Floats, Floats]:
        """The share (K,) that each knot keeps of the one before, and one over the σ of its change from that."""
        kept = np.exp(-self.intervals_s / sizes.memories_s[self.knot_flights])
        return kept, 1 / (sizes.drift_sigmas[self.knot_flights] * np.sqrt(1 - kept**2))

    def explain(self, errors: Floats, weights: Floats, sizes: Sizes) -> Explained:
        """Divides each column of `errors` (n, p) by least squares. `weights` (n,) are one over the σ of the noise."""
        kept, changes = self.changes(sizes)
        factor = cholesky_banded(self._normal_bands(weights, kept, changes), check_finite=False)

        # The knots are solved for the errors and for a column of ones, which stands for each flight's offset.
        columns = np.c_[errors, np.ones(len(errors))]
        weighted = weights[:, None] ** 2 * columns
        second = self.shares[:, None]
        count = len(kept)
        right = group_sums(self.knots, (1 - second) * weighted, count)
        right += group_sums(self.knots + 1, second * weighted, count)
        knots = cho_solve_banded((factor, False), right, check_finite=False)
        noise = columns - (1 - second) * knots[self.knots] - second * knots[self.knots + 1]
        knot_changes = knots - kept[:, None] * np.roll(knots, 1, axis=0)
        rows = np.r_[weights[:, None] * noise, changes[:, None] * knot_changes]
        row_flights = np.r_[self.flights, self.knot_flights]

        # What the knots leave of the ones is all that an offset can still explain.
        products = group_sums(row_flights, rows[:, -1:] * rows)
        strengths = products[:, -1] + sizes.offset_sigmas**-2.0
        offsets = products[:, :-1] / strengths[:, None]
        return Explained(
            offsets=offsets,
            knots=knots[:, :-1] - knots[:, -1:] * offsets[self.knot_flights],
            noise=noise[:, :-1] - noise[:, -1:] * offsets[self.flights],
            rows=np.r_[rows[:, :-1] - rows[:, -1:] * offsets[row_flights], offsets / sizes.offset_sigmas[:, None]],
            row_flights=np.r_[row_flights, np.arange(len(offsets))],
            log_volumes=group_sums(self.knot_flights, 2 * np.log(factor[1] / changes)) + np.log(strengths),
        )

    def _normal_bands(self, weights: Floats, kept: Floats, changes: Floats) -> Floats:
        """The band above the diagonal, and the diagonal, of the knots' normal matrix."""
        first = weights * (1 - self.shares)
        second = weights * self.shares
        count = len(kept)
        above = np.bincount(self.knots + 1, first * second, count) - kept * changes**2
        diagonal = np.bincount(self.knots, first**2, count) + np.bincount(self.knots + 1, second**2, count)
        return np.array([above, diagonal + changes**2 + np.roll(kept * changes, -1) ** 2])
