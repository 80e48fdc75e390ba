"""Puts the final model to every check, and gives the rows of `doubts`."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from sparkfsm.checks.cameras.focal_by_gps import focal_doubts
from sparkfsm.checks.judge import agreement_doubts
from sparkfsm.checks.names import LENS_MISFIT, POSES_DISAGREE, REPEATED_STRUCTURE, UNEXPLAINED_MATCHES, Doubt
from sparkfsm.checks.points import point_doubts
from sparkfsm.checks.shape import domes, uncertain_focals, uncertain_positions, weak_links
from sparkfsm.geometry.decisions import LENS_REFUTED
from sparkfsm.geometry.georeferencing.placing import Placed
from sparkfsm.geometry.numerics.arrays import Floats, Ints
from sparkfsm.geometry.scene import NO_MODEL, Scene
from sparkfsm.mapping.refinement.finishing import Refined
from sparkfsm.mapping.refinement.state import Job
from sparkfsm.records import Ingested, LocallyMapped
from sparkfsm.spark.arrow import Rows, from_records
from sparkfsm.store.decisions import decisions_in
from sparkfsm.store.neighbours import listed_pairs, match_counts
from sparkfsm.store.scenes import used_images
from sparkfsm.store.schemas import DOUBTS, LOCAL_POSES
from sparkfsm.store.workspace import Workspace


def model_doubts(
    workspace: Workspace, job: Job, refined: Refined, scene: Scene, depths: Floats, placed: Placed
) -> list[Doubt]:
    """Returns the doubts that the pictures raise. `scene` and `depths` are in the frames of the refined points."""
    rigs = job.survey.rigs
    surveyed = {model for model, site in placed.sites.items() if site.held and placed.gps_used.any()}
    without_held_views = replace(scene, models=np.where(scene.free, scene.models, NO_MODEL))
    doubts = [
        *agreement_doubts(refined.blocks, scene, job.neighbours, job.options),
        *_point_doubts(workspace, refined, scene, job.neighbours.stretches(scene)),
        *uncertain_focals(scene, refined.uncertainty.focal_sigmas_px, surveyed),
        *focal_doubts(placed.anchored, depths * placed.scales),
        *uncertain_positions(scene, refined.uncertainty.position_sigmas),
        *weak_links(scene, match_counts(workspace), rigs.frames if rigs else None),
        *domes(without_held_views, depths),
        *_refuted_lenses(workspace, scene),
    ]
    return doubts if workspace.told(Ingested).extends else [_with_given_poses_blamed(each, scene) for each in doubts]


def _with_given_poses_blamed(doubt: Doubt, scene: Scene) -> Doubt:
    """The mapping did not place held views, so it cannot have folded them. If they disagree, their poses are wrong."""
    if doubt.name in (REPEATED_STRUCTURE, UNEXPLAINED_MATCHES) and not scene.free[doubt.views].any():
        return replace(doubt, name=POSES_DISAGREE)
    return doubt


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


def doubt_rows(workspace: Workspace, doubts: list[Doubt], scene: Scene) -> Rows:
    """Returns a row for each doubt and view. Of two doubts with one name, the later gives the evidence."""
    names = used_images(workspace)["name"]
    found = {(doubt.name, view): doubt.evidence for doubt in doubts for view in doubt.views.tolist()}
    rows = (
        (doubt, scene.image_ids[view], names[view].as_py(), scene.models[view], evidence)
        for (doubt, view), evidence in sorted(found.items())
    )
    return from_records(DOUBTS.schema, (dict(zip(DOUBTS.schema.names, row, strict=True)) for row in rows))
