"""The views' motion during their read-out: what an extension takes over, and what `poses` gets."""

from dataclasses import replace

import numpy as np

from sparkfsm.adjustment.statistics import measure_axial_depths
from sparkfsm.geometry.blocks import Blocks
from sparkfsm.geometry.numerics.arrays import Floats
from sparkfsm.geometry.projection import READOUT
from sparkfsm.geometry.readout import READOUT_SIZE, TRAVEL, TURNS, TURNS_FOCAL, USUAL_DEPTH, is_modelled
from sparkfsm.geometry.scene import Scene
from sparkfsm.geometry.tracks import Points
from sparkfsm.geometry.vibration import Vibration
from sparkfsm.mapping.refinement.state import State
from sparkfsm.spark.arrow import column
from sparkfsm.store.scenes import readouts_from
from sparkfsm.store.schemas import KNOWN_POSES
from sparkfsm.store.workspace import Workspace


def first_state(workspace: Workspace, scene: Scene) -> State:
    """Where the passes start. An extension models the motions that the earlier model did, whose poses rest on them."""
    known = workspace.collect(KNOWN_POSES)
    readouts = np.zeros((len(scene), READOUT_SIZE))
    readouts[scene.views_of(column(known, "image_id"))] = readouts_from(known)
    if readouts[:, TURNS].any():
        held = is_modelled(readouts)
        focals_px = np.where(held, readouts[:, TURNS_FOCAL], scene.focals_px)
        scene = replace(scene, vibration=Vibration(readouts[:, TURNS].copy(), scene.sizes, focals_px, held))
    return State(scene, has_found_shutter=bool(readouts[:, TRAVEL].any()))


def measure_readouts(points: Blocks[Points], scene: Scene, scales: Floats) -> Floats:
    """(N, READOUT_SIZE) the read-outs of an adjusted scene, with each view's lengths multiplied by `scales` (N,)."""
    readouts = np.zeros((len(scene), READOUT_SIZE))
    if not scene.has_motion:
        return readouts
    readouts[:, TURNS_FOCAL] = scene.vibration.focals_px if scene.vibration else scene.focals_px
    readouts[:, USUAL_DEPTH] = measure_axial_depths(points, scene) * scales
    if scene.vibration:
        readouts[:, TURNS] = scene.vibration.turns
    if scene.velocities is not None:
        readouts_ms = scene.cameras.lenses[scene.camera_rows, READOUT]
        travels = scene.velocities * (readouts_ms * scales)[:, None]
        readouts[:, TRAVEL] = np.einsum("nij,nj->ni", scene.rotations, travels)
    return readouts
