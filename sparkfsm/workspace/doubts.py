"""Puts the final model to every check, and gives the rows of `doubts`."""

import numpy as np

from sparkfsm.adjustment.passes import Refined
from sparkfsm.doubts.names import LENS_MISFIT, REFERENCES_DISAGREE, Doubt
from sparkfsm.doubts.points import point_doubts
from sparkfsm.doubts.shape import domes, uncertain_focals, weak_links
from sparkfsm.doubts.splitting import backbone_doubts
from sparkfsm.geo.placing import Placed
from sparkfsm.geometry.rigs import Rigs
from sparkfsm.geometry.scene import Scene
from sparkfsm.numerics.arrays import Floats
from sparkfsm.spark.arrow import Rows, from_records
from sparkfsm.workspace.neighbours import listed_pairs, read_neighbours
from sparkfsm.workspace.scenes import used_images
from sparkfsm.workspace.schemas import DOUBTS, LOCAL_POSES
from sparkfsm.workspace.workspace import Summary, Workspace

_CONTROL_SIGMAS = 10.0  # or ground pixels, if those are larger: no right model is so far from right control points


def model_doubts(
    workspace: Workspace, refined: Refined, scene: Scene, depths: Floats, placed: Placed, rigs: Rigs | None
) -> list[Doubt]:
    """`scene` and `depths` are in the frames of the refined points."""
    neighbours, is_face = read_neighbours(workspace), np.array(used_images(workspace)["face"].is_valid())
    suspects = np.unique(listed_pairs(workspace.collect(LOCAL_POSES, "image_id", "conflicts"), "conflicts"), axis=0)
    surveyed = {model for model, site in placed.sites.items() if site.held and placed.gps_used.any()}
    of_points = point_doubts(refined.points, scene, scene.views_of(suspects))
    return [
        *backbone_doubts(neighbours, workspace.options, refined.blocks, scene),
        # The seams of a stitched panorama leave a pattern that no lens could take up.
        *(doubt for doubt in of_points if doubt.name != LENS_MISFIT or doubt.refutes or not is_face[doubt.views].all()),
        *uncertain_focals(scene, refined.uncertainty.focal_sigmas_px, surveyed),
        *weak_links(scene, neighbours.matches, rigs.frames if rigs else None),
        *domes(scene, depths),
    ]


def control_doubts(
    workspace: Workspace, fit: Summary | None, ground_sample_m: float | None, placed: Placed
) -> list[Doubt]:
    """`fit` is the summary of the control points' errors."""
    sigma_m = workspace.options.geo.control_sigma_m
    error_m = max(fit[f"{way}_rms_m"] or 0.0 for way in ("horizontal", "vertical")) if fit else 0.0
    if error_m <= _CONTROL_SIGMAS * max(sigma_m, ground_sample_m or 0.0) or not workspace.options.adjust.max_rounds:
        return []
    evidence = f"the control points fit to {error_m:.2f} m, where their accuracy is given as {sigma_m:g} m"
    return [Doubt(REFERENCES_DISAGREE, np.flatnonzero(np.isfinite(placed.places[:, 0])), evidence, refutes=True)]


def doubt_rows(workspace: Workspace, doubts: list[Doubt], scene: Scene) -> Rows:
    names = used_images(workspace)["name"]
    found = {(doubt.name, view): doubt.evidence for doubt in doubts for view in doubt.views.tolist()}
    rows = (
        (doubt, scene.image_ids[view], names[view].as_py(), scene.models[view], evidence)
        for (doubt, view), evidence in sorted(found.items())
    )
    return from_records(DOUBTS.schema, (dict(zip(DOUBTS.schema.names, row, strict=True)) for row in rows))
