"""Rigs and held unknowns, in each solver and in the uncertainty."""

from dataclasses import replace

import numpy as np
import pytest
from small_worlds import as_rig

from benchmarks import scenes
from benchmarks.scoring import center_errors
from sparkfsm.adjustment import metric
from sparkfsm.adjustment.choice import choose_solver
from sparkfsm.adjustment.priors import Priors
from sparkfsm.adjustment.rounds import Goal
from sparkfsm.adjustment.uncertainty import measure_uncertainty
from sparkfsm.adjustment.unknowns import Unknowns
from sparkfsm.geometry.georeferencing.gauge import BOUND_95
from sparkfsm.geometry.projection import READOUT
from sparkfsm.geometry.similarity import Similarity
from sparkfsm.options import AdjustOptions

SOLVERS = {
    "gauss-newton": AdjustOptions(solver="gauss-newton"),
    "admm-curvature": AdjustOptions(solver="admm", metric="curvature"),
    "admm-diagonal": AdjustOptions(solver="admm", metric="diagonal"),
}
each_solver = pytest.mark.parametrize("options", SOLVERS.values(), ids=SOLVERS)


@pytest.fixture(scope="module")
def rig_world():
    return scenes.rig_flight(16, 500)


def adjusted(world, start, options, held=None, **goal):
    """The outcome, and each view's standard deviation."""
    start = replace(start, held=held)
    blocks, goal = scenes.in_blocks(world.points(), start, 3), Goal(Priors(start.cameras), 10.0, 80, 0.05, **goal)
    outcome = choose_solver(blocks, start, options).adjust(blocks, start, goal)
    assert outcome.stopped == "converged"
    return outcome, measure_uncertainty(blocks, outcome, goal).position_sigmas


def shaken(scene, held=False):
    """The views that are not held move by 0.3 m together, and by 5 cm each."""
    shifts = np.random.default_rng(0).normal(0.17, 0.05, scene.centers.shape)
    return replace(scene, centers=scene.centers + shifts * ~np.reshape(held, (-1, 1)))


def assert_unmoved(found, start, views):
    assert (found.rotations[views] == start.rotations[views]).all()
    assert (found.centers[views] == start.centers[views]).all()


@each_solver
def test_a_rig_stays_rigid_and_beats_free_poses(rig_world, options):
    scene, rigs = as_rig(rig_world.scene, 5)
    free, free_sigmas = adjusted(rig_world, shaken(scene), SOLVERS["gauss-newton"])
    exact, _ = adjusted(rig_world, shaken(scene), SOLVERS["gauss-newton"], rigs=rigs)
    rigid, sigmas = adjusted(rig_world, shaken(scene), options, rigs=rigs)
    centers, errors = rigid.scene.centers, center_errors(rigid.scene.centers, scene.centers)
    assert errors.mean() < 0.7 * center_errors(free.scene.centers, scene.centers).mean()
    assert center_errors(centers, exact.scene.centers).max() < 0.2 * errors.mean()
    assert np.ptp(np.linalg.norm(centers[1::5] - centers[::5], axis=1)) < 1e-9
    assert sigmas.mean() < 0.7 * free_sigmas.mean() and (errors < BOUND_95 * sigmas).mean() > 0.8


@each_solver
def test_a_large_rig_is_solved_without_a_factor_of_its_frames(rig_world, options, monkeypatch):
    scene, rigs = as_rig(rig_world.scene, 5)
    direct, _ = adjusted(rig_world, shaken(scene), options, rigs=rigs)
    monkeypatch.setattr(metric, "_FACTOR_UP_TO", 0)
    iterative, _ = adjusted(rig_world, shaken(scene), options, rigs=rigs)
    assert 0 < center_errors(iterative.scene.centers, direct.scene.centers).max() < 0.002


@each_solver
@pytest.mark.parametrize("factor_up_to", [400, 0])
def test_held_poses_stay_exactly_and_fix_the_gauge(flight, options, factor_up_to, monkeypatch):
    monkeypatch.setattr(metric, "_FACTOR_UP_TO", factor_up_to)
    true, held = flight.scene, np.arange(len(flight.scene)) < 25
    outcome, sigmas = adjusted(flight, shaken(true, held), options, held=held)
    assert_unmoved(outcome.scene, true, held)
    errors = np.linalg.norm(outcome.scene.centers - true.centers, axis=1)  # No similarity is fitted.
    assert errors[~held].mean() < 0.04
    assert not sigmas[held].any() and (errors < BOUND_95 * sigmas)[~held].mean() > 0.8


@each_solver
def test_a_held_view_holds_its_frame_and_its_mount(rig_world, options):
    true, rigs = as_rig(rig_world.scene, 5)
    held = np.isin(np.arange(len(true)), [0, 1, 40, 75])
    outcome, _ = adjusted(rig_world, shaken(true, held), options, rigs=rigs, held=held)
    centers = outcome.scene.centers
    assert_unmoved(outcome.scene, true, held)
    np.testing.assert_allclose(np.linalg.norm(centers[1::5] - centers[::5], axis=1), 0.2, rtol=0, atol=1e-9)
    assert np.linalg.norm(centers - true.centers, axis=1).mean() < 0.03


@each_solver
def test_with_every_pose_held_only_the_sensor_is_adjusted(flight, options):
    world = scenes.with_rolling_shutter(flight, 10.0, 30.0)
    true, held = world.scene, np.ones(len(world.scene), bool)
    velocities = np.outer(np.where(np.round(true.centers[:, 0] / 45) % 2, -1, 1), [0, 0.01, 0])
    cameras = replace(true.cameras, fixed=np.ones(1, bool), readout_free=np.ones(1, bool))
    outcome, _ = adjusted(world, replace(true, cameras=cameras, velocities=velocities), options, held=held)
    assert_unmoved(outcome.scene, true, held)
    lens = outcome.scene.cameras.lenses[0]
    assert lens[READOUT] == pytest.approx(30, abs=1) and (lens[:READOUT] == cameras.lenses[0, :READOUT]).all()


def test_each_model_has_its_own_mounts_and_a_lone_photo_its_own_frame(rig_world):
    scene, rigs = as_rig(rig_world.scene, 5)
    rigs.frames[3] = -1
    scene = replace(scene, models=np.arange(80) // 40).moved(1, Similarity(3.0, np.eye(3), np.ones(3)))
    unknowns = Unknowns.of(scene, rigs)
    assert (len(unknowns.frames), np.count_nonzero(~unknowns.mounts.held)) == (17, 8)
    np.testing.assert_allclose(unknowns.scene.centers, scene.centers, atol=1e-9)
    np.testing.assert_allclose(unknowns.scene.rotations, scene.rotations, atol=1e-12)


def test_a_rig_whose_reference_camera_has_no_pose_holds_another(rig_world):
    scene, rigs = as_rig(rig_world.scene, 5)
    unknowns = Unknowns.of(scene.without(scene.camera_rows == 0), rigs)
    assert unknowns.mounts.held[unknowns.mount_rows[1:5]].tolist() == [True, False, False, False]
