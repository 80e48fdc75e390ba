"""One scale for each local model, from the distances between the views that two models share.

The paper solves scales and positions together with the first scale held at 1, which rewards far clusters for
shrinking. Logarithms of scales have no such bias, so they are averaged first, in ℓ1 too.
"""

import numpy as np

from sparkfsm.mapping.averaging.differences import DifferenceSolver
from sparkfsm.mapping.averaging.motions import LocalPoses
from sparkfsm.numerics.arrays import Floats, Ints, ceil_div
from sparkfsm.numerics.graphs import components
from sparkfsm.numerics.ragged import groups

_MAX_SHARED = 40  # No more shared views are used, since their distances grow with the square of their number.
_L1_STEPS = 12  # The scales are reweighted so many times.
_SHORT_SHARE = 0.3  # This share of the baselines counts as short.
_MAX_LOG_GAP = 0.1  # A long baseline is believed if its ratio is this close to that of the short ones.


def average_scales(local: LocalPoses, max_error_deg: float) -> tuple[Floats, Ints]:
    """For each local model: its scale, and its rigid group, inside which scales can be compared."""
    count, twins = int(local.models.max()) + 1, _twins(local)
    links = []
    for pair, rows in groups(local.models[twins[:, 0]] * count + local.models[twins[:, 1]]):
        a, b = twins[rows[:: ceil_div(len(rows), _MAX_SHARED)]].T
        if len(rows) >= 2 and (measured := _log_ratio(local, a, b, max_error_deg)):
            links.append((*divmod(pair, count), *measured))
    if not links:
        return np.ones(count), np.arange(count)
    first, second, log_ratios, weights = map(np.array, zip(*links, strict=True))
    log_scales = DifferenceSolver(count, first, second).solve_l1(log_ratios[:, None], weights, _L1_STEPS)
    return np.exp(log_scales[:, 0]), components(count, first, second)


def _twins(local: LocalPoses) -> Ints:
    """(T, 2) every two local poses of one view, the lower model first."""
    order = np.lexsort((local.models, local.views))
    views, twins = local.views[order], [np.empty((0, 2), np.int64)]
    while len(same := np.flatnonzero(views[len(twins) :] == views[: -len(twins)])):
        twins.append(np.c_[order[same], order[same + len(twins)]])
    return np.concatenate(twins)


def _log_ratio(local: LocalPoses, a: Ints, b: Ints, max_error_deg: float) -> tuple[float, float] | None:
    """log(scale of b's model / scale of a's) and its weight, from the views on which the two models agree."""
    a_from_b = local.rotations[a].transpose(0, 2, 1) @ local.rotations[b]
    agree = np.einsum("mij,nij->mn", a_from_b, a_from_b) > 1 + 2 * np.cos(np.radians(max_error_deg))
    agreeing = agree[agree.sum(1).argmax()]
    in_a, in_b = local.centers[a[agreeing]], local.centers[b[agreeing]]
    lengths_a, lengths_b = (np.linalg.norm(c[:, None] - c, axis=2) for c in (in_a, in_b))
    apart = (lengths_a > 0) & (lengths_b > 0)
    if not apart.any():
        return None
    lengths, log_ratios = lengths_a[apart], np.log(lengths_a[apart] / lengths_b[apart])
    # Long baselines measure scale best, but may span a look-alike's false joint. Short ones say which to believe.
    rough = np.quantile(log_ratios[lengths <= np.quantile(lengths, _SHORT_SHARE)], 0.5, method="nearest")
    believed = np.abs(log_ratios - rough) < _MAX_LOG_GAP
    long = believed & (lengths >= 0.5 * np.quantile(lengths[believed], 0.8))
    return float(np.median(log_ratios[long])), float(agreeing.sum() - 1) ** 2
