"""Moves each model into a local east-north-up frame by its GPS and control points, or else just stands it upright."""

from dataclasses import dataclass, replace

import numpy as np

from sparkfsm.geometry.decisions import Decision
from sparkfsm.geometry.georeferencing.control import Located, locate
from sparkfsm.geometry.georeferencing.fixes import frozen_fixes
from sparkfsm.geometry.georeferencing.gps import GpsErrors
from sparkfsm.geometry.georeferencing.model_fit import ModelViews, OffMap, OnMap, fit_in_place, fit_model
from sparkfsm.geometry.georeferencing.survey import Site, Survey
from sparkfsm.geometry.georeferencing.upright import upright
from sparkfsm.geometry.numerics.arrays import Flags, Floats, Ints, Positions
from sparkfsm.geometry.numerics.ragged import groups
from sparkfsm.geometry.scene import NO_MODEL, Scene
from sparkfsm.geometry.similarity import Similarity
from sparkfsm.geometry.tracks import Points
from sparkfsm.options import GeoOptions


@dataclass
class Anchored:
    """The models in their local frames, and their references in the same frames, as the adjustment's priors."""

    scene: Scene
    moves: dict[int, Similarity]  # of each model
    sites: dict[int, Site]  # of the models that are on the map
    # What gives each model its unit: "map", "GPS", "control points", "rig", "scale bars" or "known poses".
    scales_from: dict[int, str | None]
    open_turns: set[int]  # the models that are off the map because their references leave a turn open
    gps: dict[int, GpsErrors]  # by model; in the datum of the control points, and with the views of the whole scene
    places: Floats  # (N, 3) the fixes as they were mended, in their own datum
    frozen: Flags  # (N,) the fix only repeats an earlier one, and counts as none
    decisions: list[Decision]  # how the fixes were mended
    control: Points | None = None  # at their surveyed places, with their marks
    weights: Floats | None = None  # (P, 3) 1 / σ² of those; 0 along an axis that was not surveyed

    @property
    def gps_used(self) -> Flags:
        used = np.zeros(len(self.scene), bool)
        for errors in self.gps.values():
            used[errors.fixes.views] = errors.weights[:, 0] > 0
        return used


def anchor(scene: Scene, survey: Survey, options: GeoOptions, depths: Floats | None = None) -> Anchored:
    """Returns the scene with each model moved onto its references, or stood upright if it has too few.

    `depths` (N,) is the usual distance of each view's points.
    """
    located = locate(survey.control, scene) if survey.control else None
    surveyed, weights = np.zeros((2, len(located.rows) if located else 0, 3))
    known_scales, scales_from = _scales_from_lengths(scene, survey)
    result = Anchored(scene, {}, {}, scales_from, set(), {}, survey.places.copy(), np.zeros(len(scene), bool), [])
    for model, views in groups(scene.models):
        if model == NO_MODEL:
            continue
        views = views[np.argsort(survey.ranks[views])]
        result.frozen[views] = frozen_fixes(scene.centers[views], survey.places[views])
        fixes = np.where(result.frozen[views, None], np.nan, survey.places[views])
        rows, found, places = _control_of(model, survey, located)
        own = ModelViews(scene, survey, views, options, depths)
        if not (survey.known and (move := survey.known.move_into(scene, views))):
            fit = fit_model(own, fixes, found, places)
        elif site := survey.known.site_of(views):
            fit = fit_in_place(own, move, site, fixes, places)
        else:
            result.moves[model] = move
            scales_from[model] = survey.known.scales_from.get(survey.known.model_of(views) or 0, "known poses")
            continue
        if isinstance(fit, OffMap):
            scale = known_scales.get(model) or fit.scale
            result.moves[model] = upright(scene.rotations[views], own.centers, own.up, scale)
            scales_from.setdefault(model, fit.scale_from)
            if fit.scale and np.isfinite(np.r_[fixes, places]).any():
                result.open_turns.add(model)
            continue
        result.moves[model] = fit.move
        result.sites[model] = fit.site
        scales_from[model] = "map"
        _add_gps(result, model, own, fit)
        # A coordinate that was not surveyed takes the model's own value, and has no weight.
        surveyed[rows] = np.where(np.isfinite(fit.control), fit.control, fit.move.apply(found))
        weights[rows] = np.isfinite(fit.control) / np.square(options.control_sigmas_m)

    for model, move in result.moves.items():
        result.scene = result.scene.moved(model, move)
    if located:
        used = weights.sum(1) > 0
        result.control = replace(located.points, xyz=surveyed).keeping(used[located.points.point_rows])
        result.weights = weights[used]
    return result


def _add_gps(result: Anchored, model: int, own: ModelViews, fit: OnMap) -> None:
    if not fit.gps:
        return
    errors = fit.gps.errors.shifted_onto(fit.move.apply(own.centers), fit.is_shifted)
    result.gps[model] = replace(errors, fixes=replace(errors.fixes, views=own.views[errors.fixes.views]))
    told = [each for each in fit.gps.explanations if each.decision]
    for each in told:
        assert each.decision and each.views is not None
        result.decisions.append(Decision.on(own.scene.image_ids[own.views[each.views]], each.decision, each.evidence))
        result.places[own.views[each.views]] = np.nan
    if told:
        mended = fit.gps.errors.fixes
        places = fit.site.frame.to_places(np.nan_to_num(mended.positions))
        result.places[own.views[mended.views]] = np.where(np.isfinite(mended.positions), places, np.nan)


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


def _control_of(model: int, survey: Survey, located: Located | None) -> tuple[Ints, Positions, Floats]:
    """Returns the model's rows of `located`, where it has those points, and their surveyed places.

    Check points are left out.
    """
    if located is None or survey.control is None:
        return np.empty(0, int), np.empty((0, 3)), np.empty((0, 3))
    rows = np.flatnonzero((located.models == model) & ~survey.control.check_only[located.rows])
    return rows, located.points.xyz[rows], survey.control.places[located.rows[rows]]
