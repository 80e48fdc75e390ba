"""How much each kind of fix scatters and drifts, by restricted maximum likelihood (Patterson and Thompson 1971).

A drift that grows along a flight looks much like a tilt, so the fixes often allow many sizes of it. The result is the
mean over all sizes, weighted by their likelihood, and so allows for a drift that cannot be ruled out.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import logsumexp

from sparkfsm.geometry.georeferencing.drifts import Sizes
from sparkfsm.geometry.georeferencing.fixes import KINDS, PLAIN_M, PRECISE, Fixes
from sparkfsm.geometry.georeferencing.gauge import REFUTED
from sparkfsm.geometry.numerics.arrays import Floats, Positions
from sparkfsm.geometry.similarity import Similarity

FREE_M = 1e5  # An offset with this σ can take any value.
# These drifts are tried: each size, over that of the noise, with each memory. Reflections and a receiver's filter
# change its error within seconds, and satellites and the air's pressure within minutes.
_RATIOS = 2.0 ** np.arange(7)
_MEMORIES_S = np.array([400.0, 60.0, 10.0])


@dataclass(frozen=True)
class Noise:
    sigmas: Floats  # (n, 3) of the part that is new in each fix
    sizes: list[Sizes]  # of each axis, with free offsets
    deviances: Floats  # (2,) horizontal and vertical: minus twice the log likelihood, to compare explanations


@dataclass
class _OfKinds:
    """Each kind's errors along some axes. The first two are multiples of what its fixes claim."""

    scatters: Floats
    drifts: Floats
    memories_s: Floats
    deviance: float = 0.0


def estimate_noise(fixes: Fixes, centers: Positions, move: Similarity, weights: Floats) -> Noise:
    """`weights` (n, 3) lower the say of outliers, and are 0 for what is not used. The move need only be near."""
    errors = np.nan_to_num(fixes.errors(centers, move))
    moved = move.apply(centers[fixes.views])
    east, north, _ = (moved - moved.mean(0)).T
    # Before each axis's errors stand the two changes of the move that it tells: heading and scale, or the tilts.
    horizontal = _estimate(fixes, np.c_[-north, east, errors[:, 0], east, north, errors[:, 1]], weights, 0, None)
    # A few heights fit any plane, so their errors are first taken to be like the horizontal ones.
    vertical = _estimate(fixes, np.c_[east, north, errors[:, 2]], weights, 2, horizontal.scatters)

    axes = horizontal, horizontal, vertical
    kinds = fixes.kinds[fixes.starts]
    sizes = [
        Sizes(np.full(len(kinds), FREE_M), claims * each.drifts[kinds], each.memories_s[kinds])
        for each, claims in zip(axes, fixes.usual_claims.T, strict=True)
    ]
    sigmas = fixes.least_sigmas * np.column_stack([each.scatters[fixes.kinds] for each in axes])
    return Noise(sigmas, sizes, np.array([horizontal.deviance, vertical.deviance]))


def _estimate(fixes: Fixes, columns: Floats, weights: Floats, axis: int, guesses: Floats | None) -> _OfKinds:
    """`columns` has three for each axis that errs as `axis` does. A kind's guess of its scatter counts as one fix."""
    axes = columns.shape[1] // 3
    claims = fixes.usual_claims[:, axis]
    free = np.full(len(claims), FREE_M)
    tried = [Sizes(free, ratio * claims, np.full(len(claims), memory)) for memory in _MEMORIES_S for ratio in _RATIOS]
    trials = [fixes.drifts.explain(columns, weights[:, axis] / fixes.least_sigmas[:, axis], each) for each in tried]
    result = _OfKinds(*np.ones((3, len(KINDS))))
    for kind in np.unique(fixes.kinds[weights[:, axis] > 0]):
        own_flights = fixes.kinds[fixes.starts] == kind
        rows = np.array([each.rows[own_flights[each.row_flights]].reshape(-1, 3) for each in trials])
        # The last entry of the triangular factor is the norm of the errors that no change of the move explains.
        diagonals = np.einsum("nii->ni", np.linalg.qr(rows, mode="r")) ** 2
        volumes = np.array([axes * each.log_volumes[own_flights].sum() for each in trials])
        volumes += np.log1p(diagonals[:, :2]).sum(1)
        used = (fixes.kinds == kind) & (weights[:, axis] > 0)
        freedom = max(axes * (fixes.shares[used].sum() - len(np.unique(fixes.flights[used]))) - 2, 0) + 1
        squares = (diagonals[:, 2] + (1.0 if guesses is None else guesses[kind] ** 2)).reshape(-1, len(_RATIOS))
        deviances = freedom * (np.log(squares / freedom) + 1) + volumes.reshape(squares.shape)
        # A drift of many times a plain receiver's error is rare. That is Cauchy's prior.
        drifts_m = _RATIOS * np.sqrt(squares / freedom) * np.median(claims[own_flights])
        deviances += 2 * np.log1p((drifts_m / PLAIN_M) ** 2)
        if kind == PRECISE:  # RTK's corrections take out the drift.
            deviances[:, _RATIOS > 1] = np.inf

        totals = -2 * logsumexp(-deviances / 2, axis=1)
        # A shorter memory promises a better gauge, so the longest that the fixes do not refute is taken.
        memory = np.argmax(totals < totals.min() + REFUTED)
        chances = np.exp((totals[memory] - deviances[memory]) / 2)
        variances = squares[memory] / max(freedom - 2, 1)  # With few fixes, the likeliest would be too small.
        result.scatters[kind] = max(np.sqrt(chances @ variances), 1.0)
        result.drifts[kind] = max(np.sqrt(chances @ (variances * _RATIOS**2)), _RATIOS[0] * result.scatters[kind])
        result.memories_s[kind] = _MEMORIES_S[memory]
        result.deviance += totals.min()
    return result
