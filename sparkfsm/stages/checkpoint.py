"""The adjustment's state after each pass. Points are made anew from the poses, so the poses are all of it."""

import io
import json
from typing import Any

import numpy as np

from sparkfsm.geometry.scene import Scene
from sparkfsm.mapping.refinement.passes import State
from sparkfsm.stages.records import dependencies
from sparkfsm.stages.source import digest_of
from sparkfsm.tables.workspace import Workspace


def _path(workspace: Workspace) -> str:
    return f"{workspace.path}/scratch/adjust-{digest_of(dependencies(workspace, 'adjust'))}.npz"


def save(workspace: Workspace, state: State) -> None:
    scene = state.scene
    with workspace.files.writing(_path(workspace)) as stream:
        poses: dict[str, Any] = {"models": scene.models, "rotations": scene.rotations, "centers": scene.centers}
        np.savez(stream, lenses=scene.cameras.lenses, dropped=state.dropped, passes=json.dumps(state.passes), **poses)


def load(workspace: Workspace, scene: Scene) -> State | None:
    try:
        saved = np.load(io.BytesIO(workspace.files.read(_path(workspace))))
    except FileNotFoundError:
        return None
    scene = scene.with_poses(np.arange(len(scene)), saved["models"], saved["rotations"], saved["centers"])
    passes = json.loads(saved["passes"].item())
    workspace.progress.say(f"{'adjust':<12}resumes after pass {len(passes)}")
    return State(scene.with_lenses(saved["lenses"]), passes, saved["dropped"])
