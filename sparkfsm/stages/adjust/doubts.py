"""Puts the final model to every check, and gives the rows of `doubts`."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from sparkfsm.checks.judge import agreement_doubts
from sparkfsm.checks.names import LENS_MISFIT, REFERENCES_DISAGREE, Doubt
from sparkfsm.checks.points import point_doubts
from sparkfsm.checks.shape import domes, uncertain_focals, uncertain_positions, weak_links
from sparkfsm.geometry.decisions import LENS_REFUTED
from sparkfsm.geometry.georeferencing import scale_bars
from sparkfsm.geometry.georeferencing.placing import Placed
from sparkfsm.geometry.numerics.arrays import Floats, Ints
from sparkfsm.geometry.scene import NO_MODEL, Scene
from sparkfsm.mapping.refinement.finishing import Refined
from sparkfsm.mapping.refinement.state import Job
from sparkfsm.records import LocallyMapped
from sparkfsm.spark.arrow import Rows, from_records
from sparkfsm.store.decisions import decisions_in
from sparkfsm.store.neighbours import listed_pairs, match_counts
from sparkfsm.store.scenes import used_images
from sparkfsm.store.schemas import DOUBTS, LOCAL_POSES
from sparkfsm.store.workspace import Summary, Workspace

_SURVEY_SIGMAS = 10.0  # No right model is so many standard deviations, or ground pixels, from right control points.


def model_doubts(
    workspace: Workspace, job: Job, refined: Refined, scene: Scene, depths: Floats, placed: Placed
) -> list[Doubt]:
    """Returns the doubts that the pictures raise. `scene` and `depths` are in the frames of the refined points."""
    rigs = job.survey.rigs
    surveyed = {model for model, site in placed.sites.items() if site.held and placed.gps_used.any()}
    without_held_views = replace(scene, models=np.where(scene.free, scene.models, NO_MODEL))
    return [
        *agreement_doubts(refined.blocks, scene, job.neighbours, job.options),
        *_point_doubts(workspace, refined, scene, job.neighbours.stretches(scene)),
        *uncertain_focals(scene, refined.uncertainty.focal_sigmas_px, surveyed),
        *uncertain_positions(scene, refined.uncertainty.position_sigmas),
        *weak_links(scene, match_counts(workspace), rigs.frames if rigs else None),
        *domes(without_held_views, depths),
        *_refuted_lenses(workspace, scene),
    ]


def _point_doubts(workspace: Workspace, refined: Refined, scene: Scene, stretches: Ints) -> Iterator[Doubt]:
    """Within a stretch of the path, a conflict is something that hid the scene, and no fold."""
    conflicts = listed_pairs(workspace.collect(LOCAL_POSES, "image_id", "conflicts"), "conflicts")
    is_face = np.array(used_images(workspace)["face"].is_valid())
    suspects = scene.views_of(np.unique(conflicts, axis=0))
    for doubt in point_doubts(refined.points, scene, suspects[stretches[suspects[:, 0]] != stretches[suspects[:, 1]]]):
        # The seams of a stitched panorama leave a pattern that no lens could take up.
        is_of_seams = doubt.name == LENS_MISFIT and not doubt.refutes and is_face[doubt.views].all()
        if not is_of_seams:
            yield doubt


def _refuted_lenses(workspace: Workspace, scene: Scene) -> Iterator[Doubt]:
    """A lens is refuted if the clusters of most images found that no camera model fits it."""
    refutations = [each for each in decisions_in(workspace.told(LocallyMapped)) if each.decision == LENS_REFUTED]
    if 2 * sum(each.images for each in refutations) > scene.posed.sum():
        yield Doubt(LENS_MISFIT, np.flatnonzero(scene.posed), refutations[0].evidence, refutes=True)


def survey_doubts(
    workspace: Workspace, fits: Summary, ground_sample_m: float | None, placed: Placed
) -> Iterator[Doubt]:
    """`fits` has the summaries of the errors at the control points, the check points and the scale bars."""
    accuracy_m = max([workspace.options.geo.control_sigma_m, *(site.accuracy_m for site in placed.sites.values())])
    for role in ("control", "check") if workspace.options.adjust.max_rounds else ():
        fit = fits[f"{role}_points"] or {}
        # A check point's height may be of another datum than the GPS, which is no fault of the model.
        error_m = max(fit.get("horizontal_rms_m") or 0.0, (role == "control") * (fit.get("vertical_rms_m") or 0.0))
        if error_m > _SURVEY_SIGMAS * max(accuracy_m, ground_sample_m or 0.0):
            evidence = f"the {role} points fit to {error_m:.2f} m, where the references should hold {accuracy_m:.2g} m"
            yield Doubt(REFERENCES_DISAGREE, np.flatnonzero(np.isfinite(placed.places[:, 0])), evidence, refutes=True)
    for bar in fits["scale_bars"]:
        name = "the scale bar from {} to {}".format(*bar["ends"])
        measured_m = bar["measured_m"]
        if measured_m is None:
            evidence = f"{name} cannot be measured: no model holds both ends, or no two marks of a point agree"
        elif abs(measured_m / bar["length_m"] - 1) > scale_bars.TOLERANCE:
            evidence = f"{name} measures {measured_m:.4g} m, and not {bar['length_m']:.4g}"
        else:
            continue
        yield Doubt(REFERENCES_DISAGREE, np.flatnonzero(placed.scene.posed), evidence, refutes=True)


def doubt_rows(workspace: Workspace, doubts: list[Doubt], scene: Scene) -> Rows:
    """Returns a row for each doubt and view. Of two doubts with one name, the later gives the evidence."""
    names = used_images(workspace)["name"]
    found = {(doubt.name, view): doubt.evidence for doubt in doubts for view in doubt.views.tolist()}
    rows = (
        (doubt, scene.image_ids[view], names[view].as_py(), scene.models[view], evidence)
        for (doubt, view), evidence in sorted(found.items())
    )
    return from_records(DOUBTS.schema, (dict(zip(DOUBTS.schema.names, row, strict=True)) for row in rows))
