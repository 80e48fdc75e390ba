"""A lens gets the least freedom that its held-out points call for."""

from dataclasses import replace

import numpy as np
import pytest

from benchmarks import scenes
from sparkfsm.adjustment.choice import choose_solver
from sparkfsm.adjustment.priors import Priors
from sparkfsm.adjustment.residuals import reprojection_offsets
from sparkfsm.adjustment.rounds import Goal
from sparkfsm.adjustment.statistics import Noise
from sparkfsm.checks.cameras.richer_lenses import choose_richer_lenses
from sparkfsm.geometry.cameras import CAMERA_MODEL_BY_NAME, Camera
from sparkfsm.geometry.scene import Cameras
from sparkfsm.mapping.refinement import remeasured
from sparkfsm.mapping.refinement.state import Adjustment, Job, Pass, State
from sparkfsm.options import AdjustOptions, Options

OFF_CENTRE = "SIMPLE_RADIAL", (3000.0, 2030.0, 1480.0, -0.04)
TWO_TERMS = "RADIAL", (3000.0, 2000.0, 1500.0, -0.04, 0.02)
THREE_TERMS = "FULL_OPENCV", (3000.0, 3000.0, 2000.0, 1500.0, -0.04, 0.06, 0, 0, -0.06, 0, 0, 0)


def problem(lens, fixed=False):
    """The flight has 0.1 px of noise, and starts with one radial term and the principal point in the middle."""
    world = scenes.flight(16, 400, lens=lens)
    points = world.points()
    pixels = np.float32(points.observations.pixels + 5 / 6 * reprojection_offsets(points, world.scene))
    assumed = Cameras.of({1: Camera(CAMERA_MODEL_BY_NAME[scenes.LENS[0]], *scenes.SIZE, scenes.LENS[1], fixed=fixed)})
    scene = replace(world.scene, cameras=assumed)
    blocks = scenes.in_blocks(replace(points, observations=replace(points.observations, pixels=pixels)), scene, 2)
    goal, noise = Goal(Priors(assumed), 1.0, 60, 0.0), Noise(0.1, 1.0, len(pixels))
    return choose_solver(blocks, scene, AdjustOptions()), blocks, scene, goal, noise


def revised(lens, fixed=False, may_move=True):
    solver, blocks, scene, goal, noise = problem(lens, fixed)
    richer = choose_richer_lenses(solver, blocks, scene, goal, noise, may_move)
    if richer is None:
        return scene.cameras[0], []
    return richer.scene.cameras[0], [each.decision for each in richer.decisions]


@pytest.mark.parametrize(
    "lens, model, decisions",
    [
        (scenes.LENS, "SIMPLE_RADIAL", []),
        (OFF_CENTRE, "SIMPLE_RADIAL", ["principal_moved"]),
        (TWO_TERMS, "OPENCV", ["lens_revised"]),
        (THREE_TERMS, "FULL_OPENCV", ["lens_revised"]),
    ],
)
def test_the_simplest_lens_that_fits_is_taken(lens, model, decisions):
    camera, made = revised(lens)
    assert (camera.model.name, made) == (model, decisions)
    true_principal = lens[1][CAMERA_MODEL_BY_NAME[lens[0]].focals :][:2]
    assert camera.params[camera.model.focals :][:2] == pytest.approx(true_principal, abs=2)


def test_a_fixed_camera_and_a_forbidden_principal_point_stay():
    assert revised(TWO_TERMS, fixed=True)[1] == []
    assert "principal_moved" not in revised(OFF_CENTRE, may_move=False)[1]


@pytest.mark.parametrize("bends, model", [(False, "OPENCV"), (True, "SIMPLE_RADIAL")])
def test_a_richer_lens_is_given_up_if_it_domes_the_model(bends, model, monkeypatch):
    solver, blocks, scene, goal, noise = problem(TWO_TERMS)
    outcome = solver.adjust(blocks, scene, goal)
    last = Pass(State(outcome.scene), None, Adjustment(None, blocks, noise, goal, outcome), is_last=True)
    job = Job(None, scene.cameras, None, None, True, solver, Options())

    def count_domes(each, _):
        return bends and each.cameras[0].model.name != "SIMPLE_RADIAL"

    monkeypatch.setattr(remeasured, "count_domes", count_domes)
    state = remeasured.adjust_remeasured(job, last, blocks, may_revise_lenses=True).state
    assert state.scene.cameras[0].model.name == model and bool(state.log) != bends
