"""Moves each model into a local east-north-up frame by its GPS and control points, or else just stands it upright."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import null_space

from sparkfsm.geometry.georeferencing.control import Control, Located, locate
from sparkfsm.geometry.georeferencing.control_fit import fit_control, median_offset
from sparkfsm.geometry.georeferencing.frames import LocalFrame, MapFrame
from sparkfsm.geometry.georeferencing.gps import GpsFit, fit_gps, frozen_fixes, scale_without_hemisphere
from sparkfsm.geometry.georeferencing.instruments import Instruments
from sparkfsm.geometry.georeferencing.lines import Readings, gimbal_readings, settle_turn
from sparkfsm.geometry.georeferencing.scale_bars import ScaleBars
from sparkfsm.geometry.georeferencing.upright import estimate_up, horizons, measured_up, upright
from sparkfsm.geometry.numerics.arrays import Flags, Floats, Ints, Positions, Rotations
from sparkfsm.geometry.numerics.ragged import groups
from sparkfsm.geometry.rigs import Rigs
from sparkfsm.geometry.scene import NO_MODEL, Scene
from sparkfsm.geometry.similarity import IDENTITY, Similarity, fit_poses
from sparkfsm.geometry.tracks import Points
from sparkfsm.options import GeoOptions


@dataclass(frozen=True)
class Survey:
    """What is known of the views besides their pixels."""

    places: Floats  # (N, 3) GPS; NaN where unknown
    orientations: Ints  # (N,) EXIF's, 1 to 8
    ranks: Ints  # (N,) in the order of capture
    control: Control | None = None
    sigmas: Floats | None = None  # (N, 2) horizontal and vertical, as the fixes state them; NaN where they do not
    times_s: Floats | None = None  # (N,) if all views have one
    rigs: Rigs | None = None
    gimbals_deg: Floats | None = None  # (N, 3) yaw, pitch and roll; NaN where unknown
    gravity: Floats | None = None  # (N, 3) as measured, in each camera's frame; NaN where unknown
    unsigned_places: Floats | None = None  # (N, 3) fixes whose hemisphere is unknown; NaN for the other views
    altitudes_m: Floats | None = None  # (N,) by a barometer, above the take-off point; NaN where unknown
    scale_bars: ScaleBars | None = None
    known: "KnownFrames | None" = None

    def instruments(self, anchored: "Anchored") -> Instruments:
        views = np.arange(len(anchored.scene))
        altitudes_m = np.full(len(views), np.nan) if self.altitudes_m is None else self.altitudes_m
        return Instruments.of(anchored.scene, set(anchored.sites), _rows(self.gimbals_deg, views, 3), altitudes_m)


@dataclass(frozen=True)
class Site:
    """Where one model is."""

    frame: LocalFrame | MapFrame
    accuracy_m: float  # of the best reference
    heights_from: str | None  # "control", "gps", or None if nothing gives a height
    held: bool  # control points fix all of its frame
    zeros_unknown: bool  # control heights of 0 were taken for none


@dataclass(frozen=True)
class KnownFrames:
    """Poses that were given, or that an earlier run found. A model that has some keeps their frame."""

    scene: Scene
    sites: dict[int, Site]  # of the models of `scene` that are on the map
    scales_from: dict[int, str | None]  # as in `Anchored`, for the models of `scene`

    def model_of(self, views: Ints) -> int | None:
        """The known model that these views of one model belong to, if any."""
        models = self.scene.models[views[self.scene.posed[views]]]
        return int(models.min()) if len(models) else None

    def site_of(self, views: Ints) -> Site | None:
        return None if (model := self.model_of(views)) is None else self.sites.get(model)

    def move_into(self, scene: Scene, views: Ints) -> Similarity | None:
        """The move of the model with these views into the known frame, or None if it has none."""
        if not scene.free[views].all():
            return IDENTITY
        if len(views := views[self.scene.posed[views]]) < 2:
            return None
        return fit_poses(*((each.rotations[views], each.centers[views]) for each in (scene, self.scene)))


@dataclass(frozen=True)
class Anchored:
    scene: Scene
    moves: dict[int, Similarity]  # of each model
    sites: dict[int, Site]  # of the models that are on the map
    positions: Positions  # (N, 3) where the GPS puts each view; NaN where unknown
    position_sigmas: Floats  # (N, 3)
    control: Points | None  # at their surveyed places, with their marks
    weights: Floats | None  # (P, 3) 1 / σ² of those; 0 along an axis that was not surveyed
    frozen: Flags  # (N,) the fix only repeats an earlier one, and counts as none
    open_turns: set[int]  # the models that are off the map because they could turn about their cameras' line
    scales_from: dict[
        int, str | None
    ]  # what gives each model its unit: "map", "GPS", "rig", "scale bars", "known poses"


@dataclass(frozen=True)
class _Views:
    """The views of one model, in the order of capture."""

    rotations: Rotations  # (n, 3, 3)
    centers: Positions  # (n, 3)
    stated_sigmas: Floats  # (n, 2)
    gimbals_deg: Floats  # (n, 3)
    up: Floats  # (3,) measured if it can be, and else estimated
    level: Floats  # (k, 3) directions in the model that are horizontal

    @staticmethod
    def of(scene: Scene, survey: Survey, views: Ints) -> "_Views":
        rotations, centers, orientations = scene.rotations[views], scene.centers[views], survey.orientations[views]
        if (up := measured_up(rotations, _rows(survey.gravity, views, 3))) is None:
            up, level = estimate_up(rotations, centers, orientations), horizons(rotations, orientations)
        else:
            level = null_space(up[None]).T
        return _Views(
            rotations, centers, _rows(survey.sigmas, views, 2), _rows(survey.gimbals_deg, views, 3), up, level
        )


@dataclass(frozen=True)
class _Fit:
    """One model on the map."""

    move: Similarity
    site: Site
    gps: GpsFit | None  # with its targets shifted to the datum of the control points
    control: Positions  # (P, 3) the surveyed points in the site's frame; NaN for what is not used


@dataclass(frozen=True)
class _OffMap:
    scale: float | None = None  # the metres in the model's unit, if GPS gives them
    turn_is_open: bool = False
    move: Similarity | None = None  # into the frame of known poses


def anchor(scene: Scene, survey: Survey, options: GeoOptions) -> Anchored:
    located = locate(survey.control, scene) if survey.control else None
    targets, sigmas = np.full((len(scene), 3), np.nan), np.ones((len(scene), 3))
    surveyed, weights = np.zeros((2, len(located.rows) if located else 0, 3))
    frozen, open_turns = np.zeros(len(scene), bool), set()
    moves, sites, known_scales, scales_from = {}, {}, dict[int, float](), dict[int, str | None]()
    # A bar is usually far longer than a rig, so it has the last word.
    for kind, lengths in ("rig", survey.rigs), ("scale bars", survey.scale_bars):
        scales = lengths.scales_to_metres(scene) if lengths else {}
        known_scales |= scales
        scales_from |= dict.fromkeys(scales, kind)
    for model, views in groups(scene.models):
        if model == NO_MODEL:
            continue
        views = views[np.argsort(survey.ranks[views])]
        frozen[views] = frozen_fixes(scene.centers[views], survey.places[views])
        fixes = np.where(frozen[views, None], np.nan, survey.places[views])
        rows, found, places = _control_of(model, survey, located)
        own = _Views.of(scene, survey, views)
        if not (survey.known and (move := survey.known.move_into(scene, views))):
            fit = _fit_model(own, fixes, found, places, options)
        elif site := survey.known.site_of(views):
            fit = _fit_in_place(own, scene.free[views], fixes, places, site, options)
        else:
            fit = _OffMap(move=move)
        if isinstance(fit, _OffMap):
            scale = (
                known_scales.get(model) or fit.scale or _unsigned_scale(own, _rows(survey.unsigned_places, views, 3))
            )
            moves[model] = fit.move or upright(own.rotations, own.centers, own.up, scale)
            if survey.known and fit.move:
                scales_from[model] = survey.known.scales_from.get(survey.known.model_of(views) or 0, "known poses")
            else:
                scales_from.setdefault(model, "GPS" if scale else None)
            open_turns |= {model} if fit.turn_is_open else set()
            continue
        moves[model], sites[model], scales_from[model] = fit.move, fit.site, "map"
        surveyed[rows] = np.where(np.isfinite(fit.control), fit.control, fit.move.apply(found))
        weights[rows] = np.isfinite(fit.control) * options.control_sigma_m**-2.0
        if fit.gps:
            targets[views], sigmas[views] = fit.gps.targets, fit.gps.sigmas
    for model, move in moves.items():
        scene = scene.moved(model, move)
    if not located:
        return Anchored(scene, moves, sites, targets, sigmas, None, None, frozen, open_turns, scales_from)
    used = weights.sum(1) > 0
    control = replace(located.points, xyz=surveyed).keeping(used[located.points.point_rows])
    return Anchored(scene, moves, sites, targets, sigmas, control, weights[used], frozen, open_turns, scales_from)


def _fit_model(own: _Views, fixes: Floats, found: Positions, places: Floats, options: GeoOptions) -> _Fit | _OffMap:
    """Fits a model to its GPS, and then to the control points that it has at `found` and the survey at `places`."""
    references = np.r_[places, fixes]
    references = references[np.isfinite(references[:, 0])]
    if len(references) < 2:
        return _OffMap()
    frame, up = LocalFrame.amid(references), own.up
    gps = fit_gps(own.centers, frame.from_places(fixes), own.stated_sigmas, up, options.gps_sigma_m)
    if gps:
        control = Readings(found, frame.from_places(places), np.full(found.shape, options.control_sigma_m))
        others = [control, *gimbal_readings(own.rotations, own.gimbals_deg)]
        move = settle_turn(gps.local_from_model, Readings(own.centers, gps.targets, gps.sigmas), own.level, others)
        if move is None:
            return _OffMap(gps.local_from_model.scale, turn_is_open=True)
        if move is not gps.local_from_model:
            gps, up = replace(gps, local_from_model=move), move.rotation[2]
    if not (fitted := fit_control(found, places, frame, own.centers, up, gps, options.control_sigma_m)):
        return _OffMap()
    move, known, zeros_unknown = fitted
    horizontal, _, vertical = np.isfinite(known).sum(0)
    accuracy_m, heights_from = options.control_sigma_m, "control" if vertical else None
    if gps:
        # Control points set the datum. GPS may be metres off as a whole, and then gives only the shape.
        shift = median_offset(move.apply(own.centers) - gps.targets) * np.isfinite(known).any(0)
        gps = replace(gps, targets=gps.targets + shift)
        accuracy_m = accuracy_m if horizontal else np.median(gps.sigmas[np.isfinite(gps.targets[:, 0]), 0])
        heights_from = heights_from or ("gps" if np.isfinite(gps.targets[:, 2]).any() else None)
    is_held = bool(min(horizontal, vertical) >= (1 if gps else 2))
    return _Fit(move, Site(frame, float(accuracy_m), heights_from, is_held, zeros_unknown), gps, known)


def _fit_in_place(own: _Views, free: Flags, fixes: Floats, places: Floats, site: Site, options: GeoOptions) -> _Fit:
    """For a model that is on the map already. New fixes may be metres off as a whole, so they give only the shape."""
    gps = fit_gps(own.centers, site.frame.from_places(fixes), own.stated_sigmas, np.eye(3)[2], options.gps_sigma_m)
    if gps:
        gps = replace(gps, targets=gps.targets + free[:, None] * median_offset((own.centers - gps.targets)[free]))
    return _Fit(IDENTITY, site, gps, site.frame.from_places(places))


def _unsigned_scale(own: _Views, places: Floats) -> float | None:
    places = np.where(frozen_fixes(own.centers, places)[:, None], np.nan, places)
    if not (known := np.isfinite(places[:, 0])).any():
        return None
    fixes = LocalFrame.amid(places[known]).from_places(places)
    return scale_without_hemisphere(own.centers, fixes, own.stated_sigmas, own.up)


def _rows(values: Floats | None, views: Ints, width: int) -> Floats:
    return np.full((len(views), width), np.nan) if values is None else values[views]


def _control_of(model: int, survey: Survey, located: Located | None) -> tuple[Ints, Positions, Floats]:
    """Rows of `located`, where the model has those points, and their places. Check points take no part."""
    if located is None or survey.control is None:
        return np.empty(0, int), np.empty((0, 3)), np.empty((0, 3))
    rows = np.flatnonzero((located.models == model) & ~survey.control.check_only[located.rows])
    return rows, located.points.xyz[rows], survey.control.places[located.rows[rows]]
