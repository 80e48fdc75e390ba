"""Puts the final model to every check, and gives the rows of `doubts`."""

import numpy as np

from sparkfsm.adjustment.passes import Refined
from sparkfsm.doubts.points import point_doubts
from sparkfsm.doubts.shape import domes, uncertain_focals, weak_links
from sparkfsm.geo.placing import Placed
from sparkfsm.geometry.rigs import Rigs
from sparkfsm.geometry.scene import Scene
from sparkfsm.numerics.arrays import Floats
from sparkfsm.spark.arrow import Rows, from_records
from sparkfsm.workspace.neighbours import listed_pairs, match_counts, read_neighbours
from sparkfsm.workspace.scenes import used_images
from sparkfsm.workspace.schemas import DOUBTS, LOCAL_POSES
from sparkfsm.workspace.workspace import Workspace


def find_doubts(
    workspace: Workspace, refined: Refined, scene: Scene, depths: Floats, placed: Placed, rigs: Rigs | None
) -> Rows:
    """`scene` and `depths` are in the frames of the refined points."""
    matches = match_counts(workspace)
    suspects = np.unique(listed_pairs(workspace.collect(LOCAL_POSES, "image_id", "conflicts"), "conflicts"), axis=0)
    witnesses = read_neighbours(workspace, matches).witnesses
    surveyed = {model for model, site in placed.sites.items() if site.held and placed.gps_used.any()}
    doubts = (
        *point_doubts(refined.blocks, refined.points, scene, witnesses, scene.views_of(suspects)),
        *uncertain_focals(scene, refined.uncertainty.focal_sigmas_px, surveyed),
        *weak_links(scene, matches, rigs.frames if rigs else None),
        *domes(scene, depths),
    )
    names = used_images(workspace)["name"]
    found = {(doubt.name, view): doubt.evidence for doubt in doubts for view in doubt.views.tolist()}
    rows = (
        (doubt, scene.image_ids[view], names[view].as_py(), scene.models[view], evidence)
        for (doubt, view), evidence in sorted(found.items())
    )
    return from_records(DOUBTS.schema, (dict(zip(DOUBTS.schema.names, row, strict=True)) for row in rows))
