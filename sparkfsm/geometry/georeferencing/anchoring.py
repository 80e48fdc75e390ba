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
        """Returns the gimbal's and the barometer's readings as priors, for the models that are on the map."""
        views = np.arange(len(anchored.scene))
        altitudes_m = np.full(len(views), np.nan) if self.altitudes_m is None else self.altitudes_m
        return Instruments.of(
            anchored.scene, set(anchored.sites), _rows_or_nan(self.gimbals_deg, views, 3), altitudes_m
        )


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
        """Returns the number of the known model that these views of one model belong to, or None if there is none."""
        models = self.scene.models[views[self.scene.posed[views]]]
        return int(models.min()) if len(models) else None

    def site_of(self, views: Ints) -> Site | None:
        """Returns where the known model of these views is, or None if there is none or it is not on the map."""
        return None if (model := self.model_of(views)) is None else self.sites.get(model)

    def move_into(self, scene: Scene, views: Ints) -> Similarity | None:
        """Returns the similarity from the model with these views to the known frame, or None if too few are known."""
        if not scene.free[views].all():
            return IDENTITY
        known_views = views[self.scene.posed[views]]
        if len(known_views) < 2:
            return None
        found_poses = scene.rotations[known_views], scene.centers[known_views]
        known_poses = self.scene.rotations[known_views], self.scene.centers[known_views]
        return fit_poses(found_poses, known_poses)


@dataclass(frozen=True)
class Anchored:
    """The models in their local frames, and their references in the same frames, as the adjustment's priors."""

    scene: Scene
    moves: dict[int, Similarity]  # of each model
    sites: dict[int, Site]  # of the models that are on the map
    positions: Positions  # (N, 3) where the GPS puts each view; NaN where unknown
    position_sigmas: Floats  # (N, 3)
    control: Points | None  # at their surveyed places, with their marks
    weights: Floats | None  # (P, 3) 1 / σ² of those; 0 along an axis that was not surveyed
    frozen: Flags  # (N,) the fix only repeats an earlier one, and counts as none
    open_turns: set[int]  # the models that are off the map because they could turn about their cameras' line
    # What gives each model its unit: "map", "GPS", "rig", "scale bars" or "known poses".
    scales_from: dict[int, str | None]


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
        rotations = scene.rotations[views]
        centers = scene.centers[views]
        orientations = survey.orientations[views]
        up = measured_up(rotations, _rows_or_nan(survey.gravity, views, 3))
        if up is None:
            up = estimate_up(rotations, centers, orientations)
            level = horizons(rotations, orientations)
        else:
            level = null_space(up[None]).T
        stated_sigmas = _rows_or_nan(survey.sigmas, views, 2)
        gimbals_deg = _rows_or_nan(survey.gimbals_deg, views, 3)
        return _Views(rotations, centers, stated_sigmas, gimbals_deg, up, level)


@dataclass(frozen=True)
class _Fit:
    """One model on the map."""

    move: Similarity
    site: Site
    gps: GpsFit | None  # with its targets shifted to the datum of the control points
    control: Positions  # (P, 3) the surveyed points in the site's frame; NaN for what is not used


@dataclass(frozen=True)
class _OffMap:
    """What is still known of a model that its references cannot put on the map."""

    scale: float | None = None  # the metres in the model's unit, if GPS gives them
    turn_is_open: bool = False
    move: Similarity | None = None  # into the frame of known poses


def anchor(scene: Scene, survey: Survey, options: GeoOptions) -> Anchored:
    """Returns the scene with each model moved onto its references, or stood upright if it has too few."""
    located = locate(survey.control, scene) if survey.control else None
    control_count = len(located.rows) if located else 0
    surveyed = np.zeros((control_count, 3))
    weights = np.zeros((control_count, 3))
    targets = np.full((len(scene), 3), np.nan)
    sigmas = np.ones((len(scene), 3))
    frozen = np.zeros(len(scene), bool)
    open_turns: set[int] = set()
    moves: dict[int, Similarity] = {}
    sites: dict[int, Site] = {}
    known_scales, scales_from = _scales_from_lengths(scene, survey)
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
            scale = known_scales.get(model) or fit.scale
            scale = scale or _unsigned_scale(own, _rows_or_nan(survey.unsigned_places, views, 3))
            moves[model] = fit.move or upright(own.rotations, own.centers, own.up, scale)
            if survey.known and fit.move:
                scales_from[model] = survey.known.scales_from.get(survey.known.model_of(views) or 0, "known poses")
            else:
                scales_from.setdefault(model, "GPS" if scale else None)
            if fit.turn_is_open:
                open_turns.add(model)
            continue
        moves[model] = fit.move
        sites[model] = fit.site
        scales_from[model] = "map"
        # A coordinate that was not surveyed takes the model's own value, and has no weight.
        surveyed[rows] = np.where(np.isfinite(fit.control), fit.control, fit.move.apply(found))
        weights[rows] = np.isfinite(fit.control) * options.control_sigma_m**-2.0
        if fit.gps:
            targets[views] = fit.gps.targets
            sigmas[views] = fit.gps.sigmas
    for model, move in moves.items():
        scene = scene.moved(model, move)
    if not located:
        return Anchored(scene, moves, sites, targets, sigmas, None, None, frozen, open_turns, scales_from)
    used = weights.sum(1) > 0
    control = replace(located.points, xyz=surveyed).keeping(used[located.points.point_rows])
    return Anchored(scene, moves, sites, targets, sigmas, control, weights[used], frozen, open_turns, scales_from)


def _scales_from_lengths(scene: Scene, survey: Survey) -> tuple[dict[int, float], dict[int, str | None]]:
    """Returns the metres in the unit of each model that has a rig or a scale bar, and which of the two gave them."""
    scales: dict[int, float] = {}
    scales_from: dict[int, str | None] = {}
    # A scale bar is usually far longer than a rig's baseline, so its scale overwrites the rig's.
    for kind, lengths in ("rig", survey.rigs), ("scale bars", survey.scale_bars):
        scales_of_kind = lengths.scales_to_metres(scene) if lengths else {}
        scales |= scales_of_kind
        scales_from |= dict.fromkeys(scales_of_kind, kind)
    return scales, scales_from


def _fit_model(own: _Views, fixes: Floats, found: Positions, places: Floats, options: GeoOptions) -> _Fit | _OffMap:
    """Fits a model to its GPS, and then to the control points that it has at `found` and the survey at `places`."""
    references = np.r_[places, fixes]
    references = references[np.isfinite(references[:, 0])]
    if len(references) < 2:
        return _OffMap()
    frame = LocalFrame.amid(references)
    up = own.up
    gps = fit_gps(own.centers, frame.from_places(fixes), own.stated_sigmas, up, options.gps_sigma_m)
    if gps:
        control = Readings(found, frame.from_places(places), np.full(found.shape, options.control_sigma_m))
        others = [control, *gimbal_readings(own.rotations, own.gimbals_deg)]
        move = settle_turn(gps.local_from_model, Readings(own.centers, gps.targets, gps.sigmas), own.level, others)
        if move is None:
            return _OffMap(gps.local_from_model.scale, turn_is_open=True)
        if move is not gps.local_from_model:
            gps = replace(gps, local_from_model=move)
            up = move.rotation[2]
    fitted = fit_control(found, places, frame, own.centers, up, gps, options.control_sigma_m)
    if not fitted:
        return _OffMap()
    move, known, zeros_unknown = fitted
    horizontal_count, _, vertical_count = np.isfinite(known).sum(0)
    accuracy_m = options.control_sigma_m
    heights_from = "control" if vertical_count else None
    if gps:
        # Control points set the datum. GPS may be metres off as a whole, and then gives only the shape.
        shift = median_offset(move.apply(own.centers) - gps.targets) * np.isfinite(known).any(0)
        gps = replace(gps, targets=gps.targets + shift)
        if not horizontal_count:
            accuracy_m = np.median(gps.sigmas[np.isfinite(gps.targets[:, 0]), 0])
        if not heights_from and np.isfinite(gps.targets[:, 2]).any():
            heights_from = "gps"
    is_held = bool(min(horizontal_count, vertical_count) >= (1 if gps else 2))
    return _Fit(move, Site(frame, float(accuracy_m), heights_from, is_held, zeros_unknown), gps, known)


def _fit_in_place(own: _Views, free: Flags, fixes: Floats, places: Floats, site: Site, options: GeoOptions) -> _Fit:
    """Returns the references of a model whose known poses are on the map already, and leaves the model there.

    The fixes of its free views may be metres off as a whole, so they are shifted onto it and give only the shape.
    """
    gps = fit_gps(own.centers, site.frame.from_places(fixes), own.stated_sigmas, np.eye(3)[2], options.gps_sigma_m)
    if gps:
        shift = median_offset((own.centers - gps.targets)[free])
        gps = replace(gps, targets=gps.targets + free[:, None] * shift)
    return _Fit(IDENTITY, site, gps, site.frame.from_places(places))


def _unsigned_scale(own: _Views, places: Floats) -> float | None:
    """Returns the metres in the model's unit by fixes whose hemisphere is unknown, or None if they do not tell."""
    places = np.where(frozen_fixes(own.centers, places)[:, None], np.nan, places)
    if not (known := np.isfinite(places[:, 0])).any():
        return None
    fixes = LocalFrame.amid(places[known]).from_places(places)
    return scale_without_hemisphere(own.centers, fixes, own.stated_sigmas, own.up)


def _rows_or_nan(values: Floats | None, views: Ints, width: int) -> Floats:
    """Returns the views' rows of an optional array of the survey, which are NaN if the survey lacks it."""
    return np.full((len(views), width), np.nan) if values is None else values[views]


def _control_of(model: int, survey: Survey, located: Located | None) -> tuple[Ints, Positions, Floats]:
    """Returns the model's rows of `located`, where it has those points, and their surveyed places.

    Check points are left out.
    """
    if located is None or survey.control is None:
        return np.empty(0, int), np.empty((0, 3)), np.empty((0, 3))
    rows = np.flatnonzero((located.models == model) & ~survey.control.check_only[located.rows])
    return rows, located.points.xyz[rows], survey.control.places[located.rows[rows]]
