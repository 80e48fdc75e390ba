"""One scale for each local model, from the distances between the views that two models share.

The paper solves scales and positions together with the first scale held at 1, which rewards far clusters for
shrinking. Logarithms of scales have no such bias, so they are averaged first, in ℓ1 too.
"""

import numpy as np

from sparkfsm.geometry.numerics.arrays import Floats, Ints, ceil_div
from sparkfsm.geometry.numerics.graphs import components
from sparkfsm.geometry.numerics.ragged import groups
from sparkfsm.mapping.averaging.differences import DifferenceSolver
from sparkfsm.mapping.averaging.motions import LocalPoses

_MAX_SHARED = 40  # No more shared views are used, since their distances grow with the square of their number.
_L1_STEPS = 12  # The scales are reweighted so many times.
_SHORT_SHARE = 0.3  # This share of the baselines counts as short.
_MAX_LOG_GAP = 0.1  # A long baseline is believed if its ratio is this close to that of the short ones.


def average_scales(local: LocalPoses, max_error_deg: float) -> tuple[Floats, Ints]:
    """For each local model: its scale, and its rigid group, inside which scales can be compared."""
    count = int(local.models.max()) + 1
    twins = _poses_of_one_view(local)
    links = []
    for pair, rows in groups(local.models[twins[:, 0]] * count + local.models[twins[:, 1]]):
        if len(rows) < 2:
            continue
        a, b = twins[rows[:: ceil_div(len(rows), _MAX_SHARED)]].T
        measured = _log_ratio(local, a, b, max_error_deg)
        if measured is not None:
            first_model, second_model = divmod(pair, count)
            links.append((first_model, second_model, *measured))
    if not links:
        return np.ones(count), np.arange(count)
    first, second, log_ratios, weights = map(np.array, zip(*links, strict=True))
    log_scales = DifferenceSolver(count, first, second).solve_l1(log_ratios[:, None], weights, _L1_STEPS)
    return np.exp(log_scales[:, 0]), components(count, first, second)


def _poses_of_one_view(local: LocalPoses) -> Ints:
    """(T, 2) every two local poses of one view, the lower model first."""
    order = np.lexsort((local.models, local.views))
    views = local.views[order]
    twins = [np.empty((0, 2), np.int64)]
    # A view's poses are neighbours in this order, so each two of them lie at some small gap.
    for gap in range(1, len(views)):
        same = np.flatnonzero(views[gap:] == views[:-gap])
        if not len(same):
            break
        twins.append(np.c_[order[same], order[same + gap]])
    return np.concatenate(twins)


def _log_ratio(local: LocalPoses, a: Ints, b: Ints, max_error_deg: float) -> tuple[float, float] | None:
    """log(scale of b's model / scale of a's) and its weight, from the views on which the two models agree."""
    # Each shared view gives a rotation between the two models. The view that most others agree with picks the inliers.
    a_from_b = local.rotations[a].transpose(0, 2, 1) @ local.rotations[b]
    agree = np.einsum("mij,nij->mn", a_from_b, a_from_b) > 1 + 2 * np.cos(np.radians(max_error_deg))
    agreeing = agree[agree.sum(1).argmax()]
    in_a = local.centers[a[agreeing]]
    in_b = local.centers[b[agreeing]]
    lengths_a = np.linalg.norm(in_a[:, None] - in_a, axis=2)
    lengths_b = np.linalg.norm(in_b[:, None] - in_b, axis=2)
    apart = (lengths_a > 0) & (lengths_b > 0)
    if not apart.any():
        return None
    lengths = lengths_a[apart]
    log_ratios = np.log(lengths_a[apart] / lengths_b[apart])
    # Long baselines measure scale best, but may span a look-alike's false joint. Short ones say which to believe.
    rough = np.quantile(log_ratios[lengths <= np.quantile(lengths, _SHORT_SHARE)], 0.5, method="nearest")
    believed = np.abs(log_ratios - rough) < _MAX_LOG_GAP
    long = believed & (lengths >= 0.5 * np.quantile(lengths[believed], 0.8))
    return float(np.median(log_ratios[long])), float(agreeing.sum() - 1) ** 2
