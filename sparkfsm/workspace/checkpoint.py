"""The adjustment's state after each pass. Points are made anew from the poses, so the poses are all of it."""

import io
import json
from dataclasses import replace
from typing import Any

import numpy as np

from sparkfsm.geometry.decisions import Decision
from sparkfsm.geometry.scene import Scene
from sparkfsm.mapping.refinement.passes import State
from sparkfsm.workspace.workspace import Workspace

_NAME = "checkpoint.npz"


def save(workspace: Workspace, state: State) -> None:
    scene = state.scene
    with workspace.files.writing(f"{workspace.scratch}/{_NAME}") as stream:
        poses: dict[str, Any] = {"models": scene.models, "rotations": scene.rotations, "centers": scene.centers}
        poses |= {} if scene.velocities is None else {"velocities": scene.velocities}
        poses |= {} if state.held is None else {"held": state.held}
        poses |= {"readout_free": scene.cameras.readout_free, "decisions": json.dumps(list(map(vars, state.decisions)))}
        np.savez(stream, lenses=scene.cameras.lenses, dropped=state.dropped, passes=json.dumps(state.passes), **poses)


def load(workspace: Workspace, scene: Scene) -> State | None:
    try:
        saved = np.load(io.BytesIO(workspace.files.read(f"{workspace.scratch}/{_NAME}")))
    except FileNotFoundError:
        return None
    scene = scene.with_poses(np.arange(len(scene)), saved["models"], saved["rotations"], saved["centers"])
    passes = json.loads(saved["passes"].item())
    workspace.progress.say(f"{'adjust':<12}resumes after pass {len(passes)}")
    cameras = replace(scene.cameras, lenses=saved["lenses"], readout_free=saved["readout_free"])
    scene = replace(scene, cameras=cameras, velocities=saved.get("velocities"))
    decisions = tuple(Decision(**each) for each in json.loads(saved["decisions"].item()))
    return State(scene, passes, saved["dropped"], saved.get("held"), decisions)
