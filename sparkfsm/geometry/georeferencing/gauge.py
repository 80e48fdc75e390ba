"""The gauge: the similarity from a model to the local east-north-up frame, and how well the references fix it.

A position is linear in the similarity's matrix. So any number of them, with any correlated errors, reduces to five rows
for each axis, and the search for the similarity costs the same for three references as for a million.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.optimize import least_squares
from scipy.spatial.transform import Rotation
from scipy.special import chdtri

from sparkfsm.geometry.numerics.arrays import Floats, Positions, Rotations
from sparkfsm.geometry.similarity import Similarity

LOSS_SIGMAS = 4.0  # A reading beyond this is likelier an outlier than noise, and counts less and less.
BOUND_95 = 2.0  # An error along a line stays within this many σ 95 times in 100.
_OPEN_TURN = np.radians(10.0)  # With a larger σ, a map of the model would mislead. A compass alone does better.
_OPEN_SCALE = 0.2  # With a larger relative σ, the references hardly tell the model's size from none.
REFUTED = 9.0  # An alternative whose χ² is this much above the best one's is 3σ away.
_SCANNED_TURNS = np.radians(np.arange(-180.0, 180.0, 5.0))
_DAMPING = 1e-6  # It keeps at the start whatever no reference determines.


@dataclass(frozen=True)
class Direction:
    """Evidence that one axis of the local frame is the direction d in the model: `slopes` d = `target`, in σ."""

    axis: int
    slopes: Floats  # (3, 3)
    target: Floats  # (3,)

    @property
    def fixes_its_axis(self) -> bool:
        """Whether it alone leaves neither of the axis's two turns open."""
        return bool(np.linalg.svd(self.slopes, compute_uv=False)[1] * _OPEN_TURN > 1)

    def errors(self, rotations: Rotations) -> Floats:
        """The errors (..., 3) under Cauchy's loss, so that a reading which the positions contradict is overruled."""
        errors = rotations[..., self.axis, :] @ self.slopes.T - self.target
        squares = (errors**2).sum(-1, keepdims=True).clip(1e-300) / LOSS_SIGMAS**2
        return np.asarray(errors * np.sqrt(np.log1p(squares) / squares))


@dataclass(frozen=True)
class Gauge:
    move: Similarity
    covariance: Floats  # (7, 7) of a turn about east, north and up, the shift of the model's middle, and the log scale
    has_rival: bool  # whether a far turn fits the references nearly as well
    rows: Floats  # (3, 5, 5) of the positions that it was fitted to
    directions: Sequence[Direction]
    middle: Positions  # (3,) of the model

    def with_directions(self, more: Sequence[Direction]) -> "Gauge":
        return fit_gauge(self.rows, [*self.directions, *more], self.move, self.middle)

    @property
    def has_scale(self) -> bool:
        return bool(self.covariance[6, 6] < _OPEN_SCALE**2)

    @property
    def is_fixed(self) -> bool:
        """Whether the references fix the model's size and all of its turns, so that it can go on the map."""
        return self.has_scale and not self.has_rival and largest_sigma(self.covariance[:3, :3]) < _OPEN_TURN


def largest_sigma(covariance: Floats) -> float:
    """The standard deviation in the direction that is known least well."""
    return float(np.sqrt(np.linalg.eigvalsh(covariance)[-1]))


def bounds(covariance: Floats) -> dict[str, float]:
    """Bounds on the gauge's errors that all hold together 95 times in 100, since each of the five holds 99 times."""
    along_line, in_plane = np.sqrt(chdtri([1, 2], 0.01))
    return {
        "horizontal_m": float(in_plane * largest_sigma(covariance[3:5, 3:5])),
        "vertical_m": float(along_line * np.sqrt(covariance[5, 5])),
        "scale_percent": float(100 * along_line * np.sqrt(covariance[6, 6])),
        "tilt_deg": float(np.degrees(in_plane * largest_sigma(covariance[:2, :2]))),
        "heading_deg": float(np.degrees(along_line * np.sqrt(covariance[2, 2]))),
    }


def position_columns(in_model: Positions, measured: Floats) -> Floats:
    """The five columns (3, n, 5) of each axis: the position in the model, 1, and its measurement or else 0."""
    known = np.broadcast_to(np.c_[in_model, np.ones(len(in_model))], (3, len(in_model), 4))
    return np.concatenate([known, np.nan_to_num(measured).T[:, :, None]], axis=2)


def error_factors(move: Similarity) -> Floats:
    """The vectors (3, 5) that take each axis's columns to its errors: the moved position less its measurement."""
    return np.c_[move.scale * move.rotation, move.translation, -np.ones(3)]


def fit_gauge(rows: Floats, directions: Sequence[Direction], start: Similarity, middle: Positions) -> Gauge:
    """Fits the similarity by least squares. `rows` (3, k, 5) are `position_columns` in units of their errors.

    References near one line leave two minima, or a whole circle of them. So the turn about the axis that they fix least
    well is tried all the way round.
    """
    rows = np.asarray(np.linalg.qr(np.pad(rows, [(0, 0), (0, 5), (0, 0)]), mode="r"))
    move, slopes = _descend(rows, directions, start, middle)
    costs, moves = _scan(rows, directions, move, slopes)
    if _SCANNED_TURNS[costs.argmin()]:
        move, slopes = _descend(rows, directions, moves[costs.argmin()], middle)
        costs, _ = _scan(rows, directions, move, slopes)
    is_far = np.abs(_SCANNED_TURNS) > np.sqrt(REFUTED) * 2 * _OPEN_TURN
    return Gauge(move, _covariance(slopes), bool(costs[is_far].min() < costs.min() + REFUTED), rows, directions, middle)


def _descend(
    rows: Floats, directions: Sequence[Direction], start: Similarity, middle: Positions
) -> tuple[Similarity, Floats]:
    """Returns the nearest minimum, and the derivatives there of the errors: first the positions', then the others."""

    def stepped(step: Floats) -> Similarity:
        scale = start.scale * np.exp(np.clip(step[6], -50, 50))
        rotation = Rotation.from_rotvec(step[:3]).as_matrix() @ start.rotation
        return Similarity(float(scale), rotation, start.apply(middle) + step[3:6] - scale * rotation @ middle)

    def errors(step: Floats) -> Floats:
        move = stepped(step)
        of_positions = np.einsum("akc,ac->ak", rows, error_factors(move)).ravel()
        return np.concatenate([of_positions, *(each.errors(move.rotation) for each in directions), _DAMPING * step])

    def slopes(step: Floats) -> Floats:
        # The default differences are too fine for coordinates of kilometres.
        return np.column_stack([errors(step + 1e-6 * axis) for axis in np.eye(7)]) * 1e6 - errors(step)[:, None] * 1e6

    start = stepped(least_squares(errors, np.zeros(7), slopes, method="lm", x_scale="jac").x)
    return start, slopes(np.zeros(7))


def _covariance(slopes: Floats) -> Floats:
    _, strengths, axes = np.linalg.svd(slopes, full_matrices=False)
    return np.asarray((axes.T / strengths.clip(_DAMPING) ** 2) @ axes)


def _scan(
    rows: Floats, directions: Sequence[Direction], move: Similarity, slopes: Floats
) -> tuple[Floats, list[Similarity]]:
    """Returns the χ² of each turn about the axis that the positions fix least, with its best shift, and those moves."""
    axis = np.linalg.eigh(_covariance(slopes[: rows[:, :, 0].size])[:3, :3])[1][:, -1]
    rotations = Rotation.from_rotvec(np.outer(_SCANNED_TURNS, axis)).as_matrix() @ move.rotation
    errors = np.einsum("akc,nac->nak", rows[:, :, :3], move.scale * rotations) - rows[:, :, 4]
    by_shift = rows[:, :, 3]
    shifts = -(errors * by_shift).sum(2) / ((by_shift**2).sum(1) + _DAMPING**2)
    costs = ((errors + shifts[:, :, None] * by_shift) ** 2).sum((1, 2))
    costs += sum((each.errors(rotations) ** 2).sum(1) for each in directions)
    return costs, [Similarity(move.scale, rotation, shift) for rotation, shift in zip(rotations, shifts, strict=True)]
