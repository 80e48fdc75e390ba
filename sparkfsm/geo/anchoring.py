"""Moves each model into a local east-north-up frame by its GPS and control points, or else just stands it upright."""

from dataclasses import dataclass, replace

import numpy as np

from sparkfsm.geo.control import Control, Located, locate
from sparkfsm.geo.frames import LocalFrame
from sparkfsm.geo.gps import fit_gps, fit_level
from sparkfsm.geo.upright import estimate_up, upright
from sparkfsm.geometry.scene import NO_MODEL, Scene
from sparkfsm.geometry.similarity import Similarity, fit_similarity_robustly
from sparkfsm.geometry.tracks import Points
from sparkfsm.numerics.arrays import Flags, Floats, Ints, Positions
from sparkfsm.numerics.ragged import groups
from sparkfsm.options.declarations import GeoOptions

_WILD_CONTROL = 0.02  # of the cameras' spread: no bend of a model explains a control point that is further off


@dataclass(frozen=True)
class Survey:
    """What is known of the views besides their pixels."""

    places: Floats  # (N, 3) GPS; NaN where unknown
    orientations: Ints  # (N,) EXIF's, 1 to 8
    name_ranks: Ints  # (N,) the order of the names, taken as the order in time
    control: Control | None = None


@dataclass(frozen=True)
class Site:
    """Where one model is."""

    frame: LocalFrame
    accuracy_m: float  # of the best reference
    controlled: bool


@dataclass(frozen=True)
class Anchored:
    scene: Scene
    moves: dict[int, Similarity]  # of each model
    sites: dict[int, Site]  # of the models that are on the map
    positions: Positions  # (N, 3) where the GPS puts each view; NaN where unknown
    position_sigmas: Floats  # (N, 3)
    control: Points | None  # at their surveyed places, with their marks


def anchor(scene: Scene, survey: Survey, options: GeoOptions) -> Anchored:
    located = locate(survey.control, scene) if survey.control else None
    targets, sigmas = np.full((len(scene), 3), np.nan), np.ones((len(scene), 3))
    surveyed = np.full((len(located.rows) if located else 0, 3), np.nan)
    moves, sites = {}, {}
    for model, views in groups(scene.models):
        if model == NO_MODEL:
            continue
        views = views[np.argsort(survey.name_ranks[views])]
        centers, held = scene.centers[views], (scene.rotations[views], scene.centers[views], survey.orientations[views])
        rows, found, places = _control_of(model, survey, located)
        references = np.r_[places, survey.places[views][np.isfinite(survey.places[views, 0])]]
        moves[model] = upright(*held)
        if len(references) < 2:
            continue
        frame, up = LocalFrame.amid(references), estimate_up(*held)
        gps = fit_gps(centers, frame.from_places(survey.places[views]), up, options.gps_sigma_m)
        known = frame.from_places(places)
        sound = _sound_control(found, known, centers)
        rows, found, known = rows[sound], found[sound], known[sound]
        if len(rows) >= (3 if gps else 2):
            moves[model] = fit_level(found, known, up, options.control_sigma_m)
        elif gps:
            moves[model] = gps.local_from_model
            shift = _median(known - moves[model].apply(found))
            moves[model] = replace(moves[model], translation=moves[model].translation + shift)
        else:
            continue
        surveyed[rows] = known
        if gps:
            # Control points set the datum. GPS may be metres off as a whole, and then gives only the shape.
            shift = _median(moves[model].apply(centers) - gps.targets) if len(rows) else np.zeros(3)
            targets[views], sigmas[views] = gps.targets + shift, gps.sigmas
        accuracy_m = gps.sigmas[0] if gps and not len(rows) else options.control_sigma_m
        sites[model] = Site(frame, float(accuracy_m), len(rows) > 0)

    for model, move in moves.items():
        scene = scene.moved(model, move)
    control = None
    if located:
        control = replace(located.points, xyz=surveyed).keeping(np.isfinite(surveyed[located.points.point_rows, 0]))
    return Anchored(scene, moves, sites, targets, sigmas, control)


def _control_of(model: int, survey: Survey, located: Located | None) -> tuple[Ints, Positions, Floats]:
    """Rows of `located`, where the model has those points, and their places. Check points take no part."""
    if located is None or survey.control is None:
        return np.empty(0, int), np.empty((0, 3)), np.empty((0, 3))
    rows = np.flatnonzero((located.models == model) & ~survey.control.check_only[located.rows])
    return rows, located.points.xyz[rows], survey.control.places[located.rows[rows]]


def _sound_control(found: Floats, known: Floats, centers: Positions) -> Flags:
    """Flags all but the points with mistyped coordinates, which takes five points to tell."""
    if len(found) < 5:
        return np.ones(len(found), bool)
    fit, inliers = fit_similarity_robustly(found, known)
    errors = np.linalg.norm(fit.apply(found) - known, axis=1)
    return np.asarray(inliers | (errors < _WILD_CONTROL * fit.scale * np.linalg.norm(np.ptp(centers, axis=0))))


def _median(rows: Floats) -> Floats:
    return np.array([np.median(c[np.isfinite(c)]) if np.isfinite(c).any() else 0.0 for c in rows.T])
