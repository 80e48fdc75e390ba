"""Fits one model to its GPS and its control points, in a local east-north-up frame."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial.transform import Rotation

from sparkfsm.geometry.georeferencing.control_fit import ControlProblem, fit_control
from sparkfsm.geometry.georeferencing.directions import LEVEL_SIGMA, held_directions, level_plane, measured_directions
from sparkfsm.geometry.georeferencing.fixes import PLAIN_M, UNSTATED, Fixes, frozen_fixes
from sparkfsm.geometry.georeferencing.frames import LocalFrame
from sparkfsm.geometry.georeferencing.gauge import BOUND_95, Direction, Gauge, largest_sigma
from sparkfsm.geometry.georeferencing.gps import GpsFit, fit_gps
from sparkfsm.geometry.georeferencing.survey import Site, Survey, rows_or_nan
from sparkfsm.geometry.georeferencing.upright import estimate_up, horizons, measured_up
from sparkfsm.geometry.numerics.arrays import Flags, Floats, Ints, Positions
from sparkfsm.geometry.scene import Scene
from sparkfsm.geometry.similarity import Similarity
from sparkfsm.options import GeoOptions

_USUAL_INTERVAL_S = 2.0  # Photos without a time are taken to be this far apart, as in a mapping flight.


@dataclass(frozen=True)
class OnMap:
    move: Similarity
    site: Site
    gps: GpsFit | None
    is_shifted: Flags  # (3,) the axes along which something else than the GPS sets the datum
    control: Positions  # (P, 3) the surveyed points in the site's frame; NaN for what is not used


@dataclass(frozen=True)
class OffMap:
    """What is still known of a model that its references cannot put on the map."""

    scale: float | None = None  # the metres in the model's unit, if the references give them
    scale_from: str | None = None


@dataclass(frozen=True)
class ModelViews:
    """The views of one model, in the order of capture."""

    scene: Scene
    survey: Survey
    views: Ints
    options: GeoOptions
    depths: Floats | None = None  # (N,) the usual distance of each view's points, if it is known

    @property
    def centers(self) -> Positions:
        return self.scene.centers[self.views]

    @property
    def up(self) -> Floats:
        """The vertical (3,) in the model: measured if it can be, and else estimated."""
        rotations = self.scene.rotations[self.views]
        up = measured_up(rotations, rows_or_nan(self.survey.gravity, self.views, 3))
        return estimate_up(rotations, self.centers, self.survey.orientations[self.views]) if up is None else up

    def directions(self, places: Floats) -> list[Direction]:
        """All that tells how the model is turned, besides the views' fixes `places`."""
        rotations = self.scene.rotations[self.views]
        gimbals_deg = rows_or_nan(self.survey.gimbals_deg, self.views, 3)
        if measured := measured_directions(rotations, gimbals_deg, rows_or_nan(self.survey.gravity, self.views, 3)):
            return measured
        held = held_directions(horizons(rotations, self.survey.orientations[self.views]), self.up)
        # A path may slope, so it is taken for level only where neither heights nor horizons tell the tilt.
        if np.isfinite(places[:, 2]).any() or held[0].fixes_its_axis:
            return held
        return [*held, level_plane(self.centers)]

    def fit_gps(self, positions: Floats) -> GpsFit | None:
        """`positions` (n, 3) are the views' fixes in a local frame."""
        survey = self.survey
        if not np.isfinite(positions).any():
            return None
        times_s = _USUAL_INTERVAL_S * survey.ranks if survey.times_s is None else survey.times_s
        receivers = np.zeros(len(self.views), int) if survey.receivers is None else survey.receivers[self.views]
        stated = rows_or_nan(survey.sigmas, self.views, 2)
        fixes = Fixes.of(positions, stated, receivers, times_s[self.views], rows_or_nan(survey.altitudes_m, self.views))
        return fit_gps(self.centers, fixes, self.up, self.directions(positions), np.array(self.options.gps_sigmas_m))


def fit_model(own: ModelViews, fixes: Floats, found: Positions, places: Floats) -> OnMap | OffMap:
    """Fits a model to its `fixes`, and to the control points that it has at `found` and the survey at `places`."""
    references = np.r_[places, fixes]
    references = references[np.isfinite(references[:, 0])]
    if len(references) < 2:
        return _unsigned(own)
    frame = LocalFrame.amid(references)
    gps = own.fit_gps(frame.from_places(fixes))
    sigmas = np.array(own.options.control_sigmas_m)
    directions = own.directions(fixes if gps else np.empty((0, 3)))
    control = len(found) and fit_control(
        ControlProblem(found, sigmas, own.centers, own.up, directions, gps), places, frame
    )
    if not (fit := control or gps) or not fit.gauge.has_scale:
        return OffMap()
    if not fit.gauge.is_fixed:
        return OffMap(fit.gauge.move.scale, "GPS" if gps else "control points")

    surveyed = control.surveyed if control else np.full(found.shape, np.nan)
    counts = np.isfinite(surveyed).sum(0)
    covariance = fit.gauge.covariance.copy()
    accuracy_m = sigmas[0]
    heights_from = "control" if counts[2] else None
    if gps:
        covariance = _with_receiver(covariance, gps, own, counts == 0)
        if not counts[0]:
            accuracy_m = np.median(gps.errors.total_sigmas[:, 0])
        if not heights_from and gps.errors.weights[:, 2].any():
            heights_from = "gps"
    move, covariance = _levelled(own, fit.gauge, covariance)
    is_held = bool(counts.min() >= (1 if gps else 2))
    site = Site(frame, float(accuracy_m), heights_from, is_held, bool(control and control.zeros_unknown), covariance)
    return OnMap(move, site, gps, counts > 0, surveyed)


def _levelled(own: ModelViews, gauge: Gauge, covariance: Floats) -> tuple[Similarity, Floats]:
    """Where the references tell the tilt less well than a guess does, the path and the ground are taken to be level.

    A guess is no measurement, so the uncertainty does not shrink by it, but grows by the turn that it makes.
    """
    if own.depths is None or largest_sigma(gauge.covariance[:2, :2]) < LEVEL_SIGMA:
        return gauge.move, covariance
    depths = own.depths[own.views]
    ground = (own.centers + depths[:, None] * own.scene.rotations[own.views, 2])[depths > 0]
    move = gauge.with_directions([level_plane(each) for each in (own.centers, ground) if len(each)]).move
    turn = np.r_[Rotation.from_matrix(move.rotation @ gauge.move.rotation.T).as_rotvec(), np.zeros(4)]
    return move, covariance + np.outer(turn, turn) / BOUND_95**2


def fit_in_place(own: ModelViews, move: Similarity, site: Site, fixes: Floats, places: Floats) -> OnMap:
    """Returns the references of a model whose known poses are on the map already. `move` takes it to their frame."""
    gps = own.fit_gps(site.frame.from_places(fixes))
    return OnMap(move, site, gps, np.ones(3, bool), site.frame.from_places(places))


def _with_receiver(covariance: Floats, gps: GpsFit, own: ModelViews, axes: Flags) -> Floats:
    """Adds the error that all fixes of the leading flight may share. No fit can show it, so it is what they claim."""
    fixes = gps.errors.fixes
    leading = fixes.flights == gps.errors.leading_flight
    is_stated = fixes.kinds[leading][0] != UNSTATED
    claims = np.median(fixes.least_sigmas[leading], axis=0) if is_stated else PLAIN_M * np.array([0.5, 0.5, 1])
    claims = np.where(own.options.gps_sigmas_m, own.options.gps_sigmas_m, claims)
    # A drift with a long memory could have any mean. But no receiver's steady error far exceeds the one that varies.
    misfits = np.nan_to_num(fixes.errors(own.centers, gps.gauge.move)) * (gps.errors.weights > 0)
    variances = np.minimum(np.diag(covariance)[3:6], np.mean(misfits[leading] ** 2, axis=0)) + claims**2
    factors = np.ones(7)
    factors[3:6] = np.where(axes, np.sqrt(variances / np.diag(covariance)[3:6]), 1)
    return np.asarray(covariance * np.outer(factors, factors))


def _unsigned(own: ModelViews) -> OffMap:
    """Fixes whose hemisphere is unknown may mirror the true ones. The better fit of the two still gives a scale."""
    places = rows_or_nan(own.survey.unsigned_places, own.views, 3)
    places = np.where(frozen_fixes(own.centers, places)[:, None], np.nan, places)
    if not (known := np.isfinite(places[:, 0])).any():
        return OffMap()
    positions = LocalFrame.amid(places[known]).from_places(places)
    without_compass = replace(own, survey=replace(own.survey, gimbals_deg=None))
    fits = [fit for east in (1, -1) if (fit := without_compass.fit_gps(positions * [east, 1, 1]))]
    best = min(fits, key=lambda fit: fit.gauge.covariance[6, 6], default=None)
    return OffMap(best.gauge.move.scale, "GPS") if best else OffMap()
