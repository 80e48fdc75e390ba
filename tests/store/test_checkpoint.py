"""A checkpoint holds all of the adjustment's state, and one of another release is ignored."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from sparkfsm.adjustment.rounds import Round
from sparkfsm.adjustment.statistics import Noise
from sparkfsm.checks.cameras.holding import Holding
from sparkfsm.geometry.decisions import Decision
from sparkfsm.mapping.refinement.state import PassRecord, State
from sparkfsm.spark.session import Engine
from sparkfsm.stages.adjust import checkpoint
from sparkfsm.store.workspace import Workspace


@pytest.fixture
def workspace(tmp_path):
    workspace = Workspace(str(tmp_path), Engine())
    workspace.scratch = workspace.files.draft("stage-adjust-0")
    return workspace


@pytest.mark.parametrize("flag", ["regrowths", "is_split", "has_closed_loops", "has_found_shutter"])
def test_the_state_comes_back_whole(workspace, flight, flag):
    start = flight.scene
    scene = replace(start, centers=start.centers + 1, velocities=np.ones((len(start), 3)))
    scene = scene.with_lenses(2 * start.cameras.lenses)
    passes = (PassRecord([Round(9.0, 0.0, 1.0, 0.1)], "converged", Noise(0.5, 2.0, 1000)),)
    holding = Holding(start.cameras.lenses > 1000, True, (Decision("focal_held", 1, 60, "flat ground"),))
    saved = State(scene, passes, holding, log=(Decision("poses_resected", 7, 1, "a stray"),), **{flag: True})
    checkpoint.save(workspace, saved)

    loaded = checkpoint.load(workspace, start)
    assert replace(loaded, scene=None, holding=None) == replace(saved, scene=None, holding=None)
    assert replace(loaded.holding, held=None) == replace(holding, held=None)
    assert (loaded.holding.held == holding.held).all() and (loaded.scene.cameras.lenses == scene.cameras.lenses).all()
    assert (loaded.scene.centers == scene.centers).all() and (loaded.scene.velocities == scene.velocities).all()


def test_a_checkpoint_without_a_format_is_ignored(workspace, flight):
    checkpoint.save(workspace, State(flight.scene))
    assert checkpoint.load(workspace, flight.scene) is not None
    np.savez(Path(workspace.scratch) / "checkpoint.npz", centers=flight.scene.centers, passes="[]", decisions="[]")
    assert checkpoint.load(workspace, flight.scene) is None
