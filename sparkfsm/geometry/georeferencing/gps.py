"""Fitting a model to GPS fixes: the model of their errors, with the faults that explain them, and the gauge."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from sparkfsm.geometry.georeferencing.drifts import Explained, Sizes
from sparkfsm.geometry.georeferencing.fixes import MIN_FIXES, PLAIN_M, PRECISE, Fixes
from sparkfsm.geometry.georeferencing.gauge import LOSS_SIGMAS, Direction, Gauge, fit_gauge, position_columns
from sparkfsm.geometry.georeferencing.gps_faults import WINDOW, Explanation, explanations
from sparkfsm.geometry.georeferencing.gps_noise import FREE_M, estimate_noise
from sparkfsm.geometry.georeferencing.starting import first_move
from sparkfsm.geometry.numerics.arrays import Flags, Floats, Positions
from sparkfsm.geometry.similarity import Similarity

WILD_SIGMAS = 8.0  # Errors have a long tail, which the robust loss handles up to here. Beyond it they are faults.
_MARGIN = LOSS_SIGMAS**2  # An explanation must lower the deviance by as much as an outlier raises it.
_MOST_EXPLANATIONS = 50  # Each costs a fit. The drift takes up what they leave.


@dataclass(frozen=True)
class GpsErrors:
    """The fixes, and the sizes of their errors."""

    fixes: Fixes
    weights: Floats  # (n, 3) from 1 down to 0 for what is wild or missing
    sigmas: Floats  # (n, 3)
    sizes: list[Sizes]  # of each axis

    def explain(self, columns: Floats) -> list[Explained]:
        """Divides the columns (3, n, p) of each axis into offsets, drifts and noise."""
        axes = zip(columns, (self.weights / self.sigmas).T, self.sizes, strict=True)
        return [self.fixes.drifts.explain(*each) for each in axes]

    def divide(self, centers: Positions) -> tuple[Floats, Floats, Floats]:
        """The offsets (F, 3), the knots (K, 3) and the noise (n, 3) of these cameras less their fixes."""
        parts = self.explain(np.nan_to_num(centers[self.fixes.views] - self.fixes.positions).T[:, :, None])
        offsets, knots, noise = zip(*((each.offsets, each.knots, each.noise) for each in parts), strict=True)
        return np.hstack(offsets), np.hstack(knots), np.hstack(noise)

    def rows(self, centers: Positions, is_shifted: Flags) -> Floats:
        """The rows for `fit_gauge`. Along the axes that are flagged, all fixes may be off by one unknown shift."""
        parts = self.explain(position_columns(centers[self.fixes.views], self.fixes.positions))
        rows = np.array([each.rows for each in parts])
        by_shift = rows[:, :, 3:4] * is_shifted[:, None, None]
        shifts = (by_shift * rows).sum(1, keepdims=True) / (by_shift**2).sum(1, keepdims=True).clip(1e-300)
        return np.asarray(rows - by_shift * shifts)

    def shifted_onto(self, centers: Positions, is_shifted: Flags) -> "GpsErrors":
        """Returns the fixes with the one shift, along the flagged axes, that brings them nearest to these cameras."""
        errors = np.nan_to_num(centers[self.fixes.views] - self.fixes.positions).T
        rows = np.array([each.rows for each in self.explain(np.stack([errors, np.ones_like(errors)], axis=2))])
        shift = is_shifted * rows.prod(2).sum(1) / (rows[:, :, 1] ** 2).sum(1).clip(1e-300)
        return replace(self, fixes=replace(self.fixes, positions=self.fixes.positions + shift))

    @property
    def total_sigmas(self) -> Floats:
        """The σ (n, 3) of each fix's noise and drift together."""
        return np.hypot(self.sigmas, np.column_stack([each.drift_sigmas for each in self.sizes])[self.fixes.flights])

    def with_offset_sigmas(self, sigmas: Floats) -> "GpsErrors":
        sizes = [replace(each, offset_sigmas=own) for each, own in zip(self.sizes, sigmas.T, strict=True)]
        return replace(self, sizes=sizes)

    @property
    def leading_flight(self) -> int:
        """The flight whose heights set the level of all: one that has some, with RTK if any has, and the longest."""
        flights = self.fixes.flights
        has_heights = np.bincount(flights, self.weights[:, 2]) > 0
        is_precise = self.fixes.kinds[self.fixes.starts] == PRECISE
        return int(np.lexsort([-np.bincount(flights, self.weights[:, 0]), ~is_precise, ~has_heights])[0])


@dataclass(frozen=True)
class GpsFit:
    errors: GpsErrors
    gauge: Gauge
    explanations: list[Explanation]  # those that were kept


def fit_gps(
    centers: Positions, fixes: Fixes, up: Floats, directions: Sequence[Direction], given_sigmas: Floats
) -> GpsFit | None:
    """Fits the gauge of a model with these centres. Returns None if the fixes do not even tell its size.

    `up` is a guess of the vertical in the model. `given_sigmas` (3,) replace the estimated noise, unless 0.
    """
    if len(fixes) < MIN_FIXES or not np.ptp(fixes.positions[:, :2], axis=0).any():
        return None
    move, is_inlier = first_move(centers[fixes.views], fixes.positions, up)
    distances_m = np.linalg.norm(fixes.errors(centers, move)[:, :2], axis=1)
    # No receiver errs by this much, and nor does a tag that belongs to a neighbour.
    step_m = move.scale * np.median(np.linalg.norm(np.diff(centers[fixes.views], axis=0), axis=1))
    fixes = fixes.take(is_inlier | (distances_m < WILD_SIGMAS * max(PLAIN_M, step_m)))

    def fitted(errors: GpsErrors, start: Similarity) -> Gauge:
        return fit_gauge(errors.rows(centers, np.zeros(3, bool)), directions, start, centers.mean(0))

    # The first search is made from the robust start, since a fault that is still there can pull a fit towards itself.
    kept: list[Explanation] = []
    for search in range(_MOST_EXPLANATIONS + 1):
        errors = _estimated(fixes, centers, move, _without_spikes(fixes, centers, move), given_sigmas)
        move = fitted(errors, move).move if search else move
        if search < _MOST_EXPLANATIONS and (found := _best_explanation(errors, centers, move)):
            kept.append(found)
            fixes = found.fixes.take(np.isfinite(found.fixes.positions[:, 0]))
        elif search:
            break

    errors = _estimated(fixes, centers, move, _robust_weights(errors, move.apply(centers)), given_sigmas)
    errors = _with_bounded_offsets(errors, fitted(errors, move).move.apply(centers))
    gauge = fitted(errors, move)
    return GpsFit(errors, gauge, kept) if gauge.has_scale else None


def _estimated(fixes: Fixes, centers: Positions, move: Similarity, weights: Floats, given: Floats) -> GpsErrors:
    """Returns the errors with the leading flight as the datum, and every other flight's offset free."""
    noise = estimate_noise(fixes, centers, move, weights)
    errors = GpsErrors(fixes, weights, np.where(given > 0, given, noise.sigmas), noise.sizes)
    offset_sigmas = np.full(fixes.usual_claims.shape, FREE_M)
    offset_sigmas[errors.leading_flight] = 1 / FREE_M
    return errors.with_offset_sigmas(offset_sigmas)


def _with_bounded_offsets(errors: GpsErrors, centers: Positions) -> GpsErrors:
    """Flights' offsets are of the size of their other errors, unless they are plainly larger. That is Cauchy's loss."""
    usual = 2 * errors.total_sigmas[errors.fixes.starts]
    sigmas = np.hypot(usual, errors.divide(centers)[0])
    # Heights of different datums have no mean, so the leading flight keeps its own.
    sigmas[errors.leading_flight, 2] = errors.sigmas[:, 2].min() / len(errors.fixes)
    return errors.with_offset_sigmas(sigmas)


def _best_explanation(errors: GpsErrors, centers: Positions, move: Similarity) -> Explanation | None:
    """Returns the explanation that gains most, or None if none is worth its price."""
    fixes = errors.fixes
    moved = move.apply(centers)
    pulls = errors.weights**2 * errors.divide(moved)[2] / errors.sigmas**2
    best = None
    best_gain = _MARGIN
    for each in explanations(fixes, moved, pulls[:, 2]):
        # Likelihoods compare only on the same fixes.
        weights = _without_spikes(each.fixes, centers, move)
        before, after = (estimate_noise(some, centers, move, weights).deviances for some in (fixes, each.fixes))
        if (gain := before[each.axes] - after[each.axes] - each.price) > best_gain:
            best = each
            best_gain = gain
    return best


def _without_spikes(fixes: Fixes, centers: Positions, move: Similarity) -> Floats:
    """Weights that leave out each fix whose error is far from its neighbours', whatever their offset and drift."""
    errors = fixes.errors(centers, move)
    spikes = np.full(errors.shape, np.nan)
    for kind in np.unique(fixes.kinds):
        for axis in range(3):
            rows = np.flatnonzero((fixes.kinds == kind) & np.isfinite(errors[:, axis]))
            own = errors[rows, axis]
            spikes[rows, axis] = 0
            if len(rows) >= WINDOW:
                usual = np.maximum(np.median(np.abs(np.diff(own))), fixes.least_sigmas[rows, axis])
                spikes[rows, axis] = (own - ndimage.median_filter(own, WINDOW, mode="mirror")) / usual
    return _weights(fixes, spikes, np.inf)


def _robust_weights(errors: GpsErrors, centers: Positions) -> Floats:
    is_known = np.isfinite(errors.fixes.positions)
    return _weights(errors.fixes, np.where(is_known, errors.divide(centers)[2] / errors.sigmas, np.nan), LOSS_SIGMAS)


def _weights(fixes: Fixes, errors: Floats, full_up_to: float) -> Floats:
    """The weights (n, 3) of errors in σ. A wild place spoils its height, and with RTK the reverse holds too."""
    sizes = np.abs(errors)
    sizes[:, :2] = np.max(sizes[:, :2], axis=1, keepdims=True)
    is_wild = ~(sizes[:, 0] <= WILD_SIGMAS) | ((fixes.kinds == PRECISE) & (sizes[:, 2] > WILD_SIGMAS))
    weights = np.minimum(full_up_to / sizes.clip(1e-300), 1) * np.sqrt(fixes.shares)[:, None]
    return np.where((sizes <= WILD_SIGMAS) & ~is_wild[:, None], weights, 0.0)
