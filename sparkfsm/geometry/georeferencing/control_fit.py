"""Fitting a model to control points, some of which are mistyped, lack a height, or have 0 in place of one."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from sparkfsm.geometry.georeferencing.frames import LocalFrame
from sparkfsm.geometry.georeferencing.gauge import LOSS_SIGMAS, Direction, Gauge, fit_gauge, position_columns
from sparkfsm.geometry.georeferencing.gps import GpsFit
from sparkfsm.geometry.georeferencing.starting import first_move
from sparkfsm.geometry.numerics.arrays import Flags, Floats, Positions
from sparkfsm.geometry.similarity import fit_similarity_robustly

_WILD_CONTROL = 0.02  # No deformation of a model explains an error above this share of the cameras' extent.


@dataclass(frozen=True)
class ControlFit:
    gauge: Gauge
    surveyed: Floats  # (P, 3) in the local frame; NaN for what is not used
    zeros_unknown: bool  # whether heights of 0 were taken for missing ones


@dataclass(frozen=True)
class ControlProblem:
    """A model's control points, and all else that fixes its gauge."""

    found: Positions  # (P, 3) in the model
    sigmas: Floats  # (3,) of the survey
    centers: Positions  # (n, 3) of the cameras
    up: Floats  # (3,) a guess of the vertical in the model
    directions: Sequence[Direction]
    gps: GpsFit | None

    def fit(self, surveyed: Floats) -> tuple[Gauge, Floats]:
        """Returns the gauge, and the points' σ (3,), which is raised to their misfit.

        The points set the datum along each axis that they have, and the GPS then gives only the shape.
        """
        is_known = np.isfinite(surveyed)
        if self.gps:
            move = self.gps.gauge.move
            of_gps = self.gps.errors.rows(self.centers, np.asarray(is_known.any(0)))
        else:
            move = first_move(self.found[is_known[:, 0]], surveyed[is_known[:, 0]], self.up)[0]
            of_gps = np.empty((3, 0, 5))
        sigmas = self.sigmas
        for _ in range(2):
            own = position_columns(self.found, surveyed) * (is_known / sigmas).T[:, :, None]
            gauge = fit_gauge(np.concatenate([own, of_gps], axis=1), self.directions, move, self.centers.mean(0))
            move = gauge.move
            # East and north take up four of the gauge's seven freedoms, and the heights three.
            squares = np.nansum((move.apply(self.found) - surveyed) ** 2, axis=0)
            horizontal = squares[:2].sum() / max(is_known[:, :2].sum() - 4, 1)
            vertical = squares[2] / max(is_known[:, 2].sum() - 3, 1)
            sigmas = np.maximum(self.sigmas, np.sqrt([horizontal, horizontal, vertical]))
        return gauge, sigmas


def fit_control(problem: ControlProblem, places: Floats, frame: LocalFrame) -> ControlFit | None:
    """Fits the gauge to the points at `places` (P, 3). Returns None if there is no GPS and under two have a place."""
    has_xy = np.isfinite(places[:, 0])
    if not problem.gps and has_xy.sum() < 2:
        return None
    surveyed = frame.from_places(places)
    if not has_xy.all():
        # The Earth curves away from the frame, so a point that has only a height needs a rough place to convert it.
        rough = frame.to_places(problem.fit(surveyed)[0].move.apply(problem.found[~has_xy]))
        surveyed[~has_xy, 2] = frame.from_places(np.c_[rough[:, :2], places[~has_xy, 2]])[:, 2]

    without_zeros = np.where((places[:, 2:] == 0) & [False, False, True], np.nan, surveyed)
    zeros_unknown = bool((places[:, 2] == 0).any()) and _contradicts(problem, surveyed, without_zeros)
    surveyed = without_zeros if zeros_unknown else surveyed
    surveyed[_mistyped(problem, surveyed)] = np.nan
    return ControlFit(problem.fit(surveyed)[0], surveyed, zeros_unknown)


def _contradicts(problem: ControlProblem, with_all: Floats, with_fewer: Floats) -> bool:
    """Whether the further heights tilt the model beyond its uncertainty, or fit it far worse than the rest do."""
    gauge, sigmas = problem.fit(with_all)
    other_gauge, other_sigmas = problem.fit(with_fewer)
    up = other_gauge.move.rotation @ gauge.move.rotation[2]
    tilt = np.array([up[1], -up[0]])
    covariance = (gauge.covariance + other_gauge.covariance)[:2, :2]
    is_tilted = tilt @ np.linalg.solve(covariance, tilt) > LOSS_SIGMAS**2
    return bool(is_tilted or sigmas.max() > LOSS_SIGMAS * other_sigmas.max())


def _mistyped(problem: ControlProblem, surveyed: Floats) -> Flags:
    """Flags the points with mistyped coordinates. That takes five, in space or else in the horizontal plane."""
    found = problem.found
    rows = np.isfinite(surveyed).all(1)
    if rows.sum() < 5:
        rows = np.isfinite(surveyed[:, 0])
        vertical = problem.fit(surveyed)[0].move.rotation[2] if rows.sum() >= 5 else np.zeros(3)
        found = found - np.outer(found @ vertical, vertical)
        surveyed = np.nan_to_num(surveyed) * [1, 1, 0]
    is_mistyped = np.zeros(len(found), bool)
    if rows.sum() >= 5:
        move, is_inlier = fit_similarity_robustly(found[rows], surveyed[rows])
        errors = np.linalg.norm(move.apply(found[rows]) - surveyed[rows], axis=1)
        extent = move.scale * np.linalg.norm(np.ptp(problem.centers, axis=0))
        is_mistyped[rows] = ~is_inlier & (errors > _WILD_CONTROL * extent)
    return is_mistyped
