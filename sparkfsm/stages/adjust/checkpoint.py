"""The adjustment's state after each pass, from which a killed run goes on. Points are made anew from the poses."""

import io
import json
from dataclasses import replace
from typing import Any

import numpy as np

from sparkfsm.checks.cameras.holding import Holding
from sparkfsm.geometry.decisions import Decision
from sparkfsm.geometry.scene import Scene
from sparkfsm.mapping.refinement.state import PassRecord, State
from sparkfsm.store.workspace import Workspace

_NAME = "checkpoint.npz"
_FORMAT = 3  # A checkpoint of another format is ignored, and the stage starts from its first pass.
_FLAGS = "regrowths", "is_split", "has_closed_loops", "has_found_shutter"


def save(workspace: Workspace, state: State) -> None:
    scene = state.scene
    arrays: dict[str, Any] = {
        "models": scene.models,
        "rotations": scene.rotations,
        "centers": scene.centers,
        "lenses": scene.cameras.lenses,
        "readout_free": scene.cameras.readout_free,
    }
    facts = {name: getattr(state, name) for name in _FLAGS}
    facts["passes"] = [each.to_json() for each in state.passes]
    facts["log"] = [vars(each) for each in state.log]
    if scene.velocities is not None:
        arrays["velocities"] = scene.velocities
    if state.holding:
        arrays["held"] = state.holding.held
        facts["freed_principals_in_vain"] = state.holding.freed_principals_in_vain
        facts["holding_decisions"] = [vars(each) for each in state.holding.decisions]
    with workspace.files.writing(f"{workspace.scratch}/{_NAME}") as stream:
        np.savez(stream, format=_FORMAT, facts=json.dumps(facts), **arrays)


def load(workspace: Workspace, scene: Scene) -> State | None:
    """Returns the saved state, or None if there is none. `scene` is the one that the stage starts from."""
    try:
        saved = np.load(io.BytesIO(workspace.files.read(f"{workspace.scratch}/{_NAME}")))
    except FileNotFoundError:
        return None
    if saved.get("format") != _FORMAT:
        return None
    scene = scene.with_poses(np.arange(len(scene)), saved["models"], saved["rotations"], saved["centers"])
    cameras = replace(scene.cameras, lenses=saved["lenses"], readout_free=saved["readout_free"])
    scene = replace(scene, cameras=cameras, velocities=saved.get("velocities"))

    facts = json.loads(saved["facts"].item())
    passes = tuple(PassRecord.from_json(each) for each in facts["passes"])
    holding = None
    if "held" in saved:
        holding = Holding(saved["held"], facts["freed_principals_in_vain"], _decisions(facts["holding_decisions"]))
    workspace.progress.say(f"{'adjust':<12}resumes after pass {len(passes)}")
    return State(scene, passes, holding, log=_decisions(facts["log"]), **{name: facts[name] for name in _FLAGS})


def _decisions(stored: list[dict[str, Any]]) -> tuple[Decision, ...]:
    return tuple(Decision(**each) for each in stored)
