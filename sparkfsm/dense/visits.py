"""A visit is the photos of one day. The ground may have changed between two, so no depth or height comes from both."""

import numpy as np

from sparkfsm.geometry.numerics.arrays import Floats, Ints

_NIGHT_S = 10 * 3600  # A pause so long lies between two days.
_FEWEST_PHOTOS = 8  # Fewer make no surface of their own, and so join the visit that is nearest in time.


def visits_of(times_s: Floats) -> Ints:
    """Numbers each photo's visit from the oldest. A photo without a time belongs to the newest."""
    visits = np.zeros(len(times_s), int)
    timed = np.flatnonzero(np.isfinite(times_s))
    timed = timed[np.argsort(times_s[timed], kind="stable")]
    days = np.cumsum(np.diff(times_s[timed], prepend=-np.inf) > _NIGHT_S) - 1
    is_own = np.bincount(days) >= _FEWEST_PHOTOS
    if is_own.sum() > 1:
        middles_s = (np.bincount(days, times_s[timed]) / np.bincount(days))[is_own]
        visits[:] = len(middles_s) - 1
        nearest = np.searchsorted((middles_s[1:] + middles_s[:-1]) / 2, times_s[timed])
        visits[timed] = np.where(is_own[days], (np.cumsum(is_own) - 1)[days], nearest)
    return visits


def visit_names(times_s: Floats, visits: Ints) -> list[str]:
    """Each visit's middle date by the cameras' clocks; with the time, where two have one date."""
    middles = [
        np.median(own) if len(own := times_s[(visits == visit) & np.isfinite(times_s)]) else None
        for visit in np.unique(visits)
    ]
    moments = ["undated" if each is None else str(np.datetime64(int(each), "s"))[:16] for each in middles]
    dates = [each[:10] for each in moments]
    return dates if len(set(dates)) == len(dates) else moments
