"""Moves each model into a local east-north-up frame by its GPS and control points, or else just stands it upright."""

from dataclasses import dataclass, replace

import numpy as np

from sparkfsm.geo.control import Control, Located, locate
from sparkfsm.geo.control_fit import fit_control, median_offset
from sparkfsm.geo.frames import LocalFrame
from sparkfsm.geo.gps import fit_gps
from sparkfsm.geo.upright import estimate_up, upright
from sparkfsm.geometry.rigs import Rigs
from sparkfsm.geometry.scene import NO_MODEL, Scene
from sparkfsm.geometry.similarity import Similarity
from sparkfsm.geometry.tracks import Points
from sparkfsm.numerics.arrays import Floats, Ints, Positions
from sparkfsm.numerics.ragged import groups
from sparkfsm.options.declarations import GeoOptions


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


@dataclass(frozen=True)
class Site:
    """Where one model is."""

    frame: LocalFrame
    accuracy_m: float  # of the best reference
    heights_from: str | None  # "control", "gps", or None if nothing gives a height
    held: bool  # control points fix all of its frame
    zeros_unknown: bool  # control heights of 0 were taken for none


@dataclass(frozen=True)
class Anchored:
    scene: Scene
    moves: dict[int, Similarity]  # of each model
    sites: dict[int, Site]  # of the models that are on the map
    positions: Positions  # (N, 3) where the GPS puts each view; NaN where unknown
    position_sigmas: Floats  # (N, 3)
    control: Points | None  # at their surveyed places, with their marks
    weights: Floats | None  # (P, 3) 1 / σ² of those; 0 along an axis that was not surveyed


def anchor(scene: Scene, survey: Survey, options: GeoOptions) -> Anchored:
    located = locate(survey.control, scene) if survey.control else None
    stated = np.full((len(scene), 2), np.nan) if survey.sigmas is None else survey.sigmas
    targets, sigmas = np.full((len(scene), 3), np.nan), np.ones((len(scene), 3))
    surveyed, weights = np.zeros((2, len(located.rows) if located else 0, 3))
    moves, sites, metric = {}, {}, survey.rigs.scales_to_metres(scene) if survey.rigs else {}
    for model, views in groups(scene.models):
        if model == NO_MODEL:
            continue
        views = views[np.argsort(survey.ranks[views])]
        centers, held = scene.centers[views], (scene.rotations[views], scene.centers[views], survey.orientations[views])
        rows, found, places = _control_of(model, survey, located)
        references = np.r_[places, survey.places[views]]
        moves[model] = upright(*held, metric.get(model))
        if len(references := references[np.isfinite(references[:, 0])]) < 2:
            continue
        frame, up = LocalFrame.amid(references), estimate_up(*held)
        gps = fit_gps(centers, frame.from_places(survey.places[views]), stated[views], up, options.gps_sigma_m)
        if not (fitted := fit_control(found, places, frame, centers, up, gps, options.control_sigma_m)):
            continue
        moves[model], known, zeros_unknown = fitted
        surveyed[rows] = np.where(np.isfinite(known), known, moves[model].apply(found))
        weights[rows] = np.isfinite(known) * options.control_sigma_m**-2.0
        horizontal, _, vertical = np.isfinite(known).sum(0)
        accuracy_m, heights_from = options.control_sigma_m, "control" if vertical else None
        if gps:
            # Control points set the datum. GPS may be metres off as a whole, and then gives only the shape.
            shift = median_offset(moves[model].apply(centers) - gps.targets) * [
                horizontal > 0,
                horizontal > 0,
                vertical > 0,
            ]
            targets[views], sigmas[views] = gps.targets + shift, gps.sigmas
            accuracy_m = accuracy_m if horizontal else np.median(gps.sigmas[np.isfinite(gps.targets[:, 0]), 0])
            heights_from = heights_from or ("gps" if np.isfinite(gps.targets[:, 2]).any() else None)
        is_held = bool(min(horizontal, vertical) >= (1 if gps else 2))
        sites[model] = Site(frame, float(accuracy_m), heights_from, is_held, zeros_unknown)
    for model, move in moves.items():
        scene = scene.moved(model, move)
    if not located:
        return Anchored(scene, moves, sites, targets, sigmas, None, None)
    used = weights.sum(1) > 0
    control = replace(located.points, xyz=surveyed).keeping(used[located.points.point_rows])
    return Anchored(scene, moves, sites, targets, sigmas, control, weights[used])


def _control_of(model: int, survey: Survey, located: Located | None) -> tuple[Ints, Positions, Floats]:
    """Rows of `located`, where the model has those points, and their places. Check points take no part."""
    if located is None or survey.control is None:
        return np.empty(0, int), np.empty((0, 3)), np.empty((0, 3))
    rows = np.flatnonzero((located.models == model) & ~survey.control.check_only[located.rows])
    return rows, located.points.xyz[rows], survey.control.places[located.rows[rows]]
