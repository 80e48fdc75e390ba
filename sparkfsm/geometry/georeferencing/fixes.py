"""One model's GPS fixes, by flight: what each claims, and which of them measure nothing."""

from dataclasses import dataclass, fields, replace
from functools import cached_property

import numpy as np

from sparkfsm.geometry.georeferencing.drifts import Drifts
from sparkfsm.geometry.numerics.arrays import Flags, Floats, Ints, Positions
from sparkfsm.geometry.numerics.sums import group_means
from sparkfsm.geometry.similarity import Similarity

MIN_FIXES = 3  # Two fixes fit any model exactly, and so tell nothing of their errors.
PRECISE_M = 0.3  # Only RTK claims a smaller error.
PLAIN_M = 5.0  # A receiver that claims nothing is taken to be good to this.
PRECISE, PLAIN, UNSTATED = KINDS = range(3)
_PAUSE_S = 300.0  # After so long a pause the receiver may have been off, or its base station moved.
_LEAST_CLAIM_M = 0.01  # No antenna's position is known better, whatever the receiver claims.
_FROZEN_STEPS = 4.0  # A rounded fix repeats for about one step between fixes; a frozen one repeats for many.


@dataclass(frozen=True)
class Fixes:
    """Ordered by flight, and then by time."""

    views: Ints  # (n,) the view of the model that each is the position of
    positions: Floats  # (n, 3) in the local frame; NaN for a missing height
    least_sigmas: Floats  # (n, 3) as claimed
    kinds: Ints  # (n,) by what they claim. A flight has fixes of one kind, and a kind has one scatter.
    starts: Flags  # (n,) the first fix of each flight
    times_s: Floats  # (n,)
    barometer_m: Floats  # (n,) above the take-off point; NaN where unknown
    shares: Floats  # (n,) A fix that several images repeat counts once in all.

    @staticmethod
    def of(positions: Floats, stated: Floats, receivers: Ints, times_s: Floats, barometer_m: Floats) -> "Fixes":
        """From a row for each view, in the order of capture. `stated` (n, 2) has the horizontal and vertical σ, or NaN.

        A flight is the fixes of one receiver and kind with no long pause. Those that are too few for one are pooled.
        """
        views = np.flatnonzero(np.isfinite(positions[:, 0]))
        kinds = np.searchsorted([PRECISE_M, np.inf], stated[:, 0])  # NaN sorts after infinity.
        views = views[np.lexsort([receivers[views], kinds[views]])]
        is_new = np.diff(np.c_[kinds, receivers][views], axis=0).any(1) | (np.diff(times_s[views]) > _PAUSE_S)
        flights = np.cumsum(np.r_[0, is_new])
        flights = np.where(np.bincount(flights)[flights] > MIN_FIXES, flights, -1 - kinds[views])
        order = np.lexsort([views, flights])
        views = views[order]

        vertical = np.where(stated[:, 1] > 0, stated[:, 1], 2 * stated[:, 0])
        least_sigmas = np.fmax(np.c_[stated[:, 0], stated[:, 0], vertical], _LEAST_CLAIM_M)[views]
        _, alike, counts = np.unique(np.nan_to_num(positions[views]), return_inverse=True, return_counts=True, axis=0)
        starts = np.r_[True, np.diff(flights[order]) > 0]
        own = times_s[views], barometer_m[views]
        return Fixes(views, positions[views], least_sigmas, kinds[views], starts, *own, 1 / counts[alike])

    def __len__(self) -> int:
        return len(self.views)

    def take(self, rows: Flags) -> "Fixes":
        taken = {each.name: getattr(self, each.name)[rows] for each in fields(self)}
        return replace(Fixes(**taken), starts=np.diff(self.flights[rows], prepend=-1) > 0)

    @cached_property
    def flights(self) -> Ints:
        return np.cumsum(self.starts) - 1

    @cached_property
    def drifts(self) -> Drifts:
        return Drifts.of(self.flights, self.times_s)

    @cached_property
    def usual_claims(self) -> Floats:
        """The mean (F, 3) of each flight's `least_sigmas`."""
        return group_means(self.flights, self.least_sigmas)

    def errors(self, centers: Positions, move: Similarity) -> Floats:
        """The moved cameras less their fixes (n, 3)."""
        return move.apply(centers[self.views]) - self.positions


def frozen_fixes(centers: Positions, places: Floats) -> Flags:
    """Flags the fixes that only repeat an earlier one, though the camera has moved on. Rows are in capture order."""
    frozen = np.zeros(len(places), bool)
    known = np.flatnonzero(np.isfinite(places[:, 0]))
    _, firsts, fix_of, counts = np.unique(
        places[known, :2], return_index=True, return_inverse=True, return_counts=True, axis=0
    )
    if len(firsts) < 2:
        return frozen
    # The usual step from one new fix to the next is compared with how far the camera went while a fix stayed the same.
    step = np.median(np.linalg.norm(np.diff(centers[known[np.sort(firsts)]], axis=0), axis=1))
    travelled = np.zeros(len(firsts))
    np.maximum.at(travelled, fix_of, np.linalg.norm(centers[known] - centers[known[firsts[fix_of]]], axis=1))
    # Two photos may share a fix only because the receiver is slower than the camera.
    frozen[known] = ((counts >= MIN_FIXES) & (travelled > _FROZEN_STEPS * step))[fix_of]
    frozen[known[firsts]] = False
    return frozen
