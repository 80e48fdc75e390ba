import pickle
from dataclasses import replace

import numpy as np
import pytest
from gps_paths import gps_errors
from scipy.linalg import block_diag
from small_worlds import as_rig, distorted_params

from benchmarks import scenes
from benchmarks.scoring import center_errors
from sparkfsm.adjustment import metric, subproblem
from sparkfsm.adjustment.choice import choose_solver
from sparkfsm.adjustment.coarse import CoarseSpace, Grouping
from sparkfsm.adjustment.gps_terms import gps_terms
from sparkfsm.adjustment.jacobians import linearize, schur_times
from sparkfsm.adjustment.metric import Metric, coarse_solver, definite
from sparkfsm.adjustment.prior_terms import ControlPrior
from sparkfsm.adjustment.priors import Priors
from sparkfsm.adjustment.quadratic import Copies, Quadratic
from sparkfsm.adjustment.residuals import settled_points
from sparkfsm.adjustment.rounds import Goal
from sparkfsm.adjustment.unknowns import WIDTH, Unknowns
from sparkfsm.geometry.cameras import CAMERA_MODELS
from sparkfsm.geometry.tracks import Precision
from sparkfsm.geometry.vibration import Vibration
from sparkfsm.options import AdjustOptions

GAUSS_NEWTON = AdjustOptions(solver="gauss-newton")
CURVATURE, DIAGONAL = (AdjustOptions(solver="admm", metric=name) for name in ("curvature", "diagonal"))


def plain_residuals(scene, points, xyz):
    views = scene.views_of(points.observations.image_ids)
    in_cam = np.einsum("nij,nj->ni", scene.rotations[views], xyz[points.point_rows] - scene.centers[views])
    cameras = [scene.cameras[row].to_colmap() for row in range(len(scene.cameras))]
    pixels = np.array([camera.img_from_cam(in_cam) for camera in cameras])[
        scene.camera_rows[views], np.arange(len(views))
    ]
    return (pixels - scene.steady_pixels(points.observations)).ravel()


@pytest.mark.parametrize("model", CAMERA_MODELS, ids=lambda model: model.name)
def test_the_schur_complement_matches_one_from_finite_differences_of_colmaps_projection(model):
    params = distorted_params(model)
    params[: model.focals + 2] *= 3.6
    world = scenes.flight(4, 15, lens=(model.name, params))
    check_schur_complement(Unknowns.of(world.scene), world.points())


@pytest.mark.parametrize("held_view", [None, 7])
def test_the_schur_complement_of_frames_and_mounts_matches_one_from_finite_differences(held_view):
    world = scenes.rig_flight(3, 8)
    scene, rigs = as_rig(world.scene, 5)
    unknowns = Unknowns.of(replace(scene, held=np.arange(len(scene)) == held_view), rigs)
    assert unknowns.layout.slots == 3 + (4 if held_view is None else 3) + 5, "frames, free mounts and lenses"
    check_schur_complement(unknowns, world.points())


def test_the_schur_complement_with_vibration_matches_one_from_finite_differences():
    world = scenes.flight(4, 15)
    scene, turns = world.scene, np.random.default_rng(0).normal(0, 2e-4, (4, 6))
    vibration = Vibration(turns, scene.sizes, scene.focals_px, np.zeros(len(scene), bool))
    points = world.points()
    points = replace(points, observations=replace(points.observations, pixels=points.observations.pixels.astype(float)))
    check_schur_complement(Unknowns.of(replace(scene, vibration=vibration)), points)


def test_the_schur_complement_with_a_sigma_for_each_observation_matches_one_from_finite_differences():
    world = scenes.flight(4, 15)
    sigmas = np.random.default_rng(0).choice(np.float32([0.7, 1, 2]), len(world.points().observations))
    check_schur_complement(Unknowns.of(world.scene), replace(world.points(), precision=Precision(sigmas, sigmas < 1)))


def check_schur_complement(unknowns, points, scale=2.0):
    points, size = settled_points(points, unknowns.scene, scale), unknowns.layout.slots * WIDTH

    def residuals(step):
        scene = unknowns.stepped(step[:size].reshape(-1, WIDTH)).scene
        sigmas = np.repeat(points.precision.relative_sigmas, 2) if points.precision else 1
        return plain_residuals(scene, points, points.xyz + step[size:].reshape(-1, 3)) / sigmas

    steps = 1e-5 * np.eye(size + points.xyz.size)
    errors = residuals(0 * steps[0])
    squares = (errors.reshape(-1, 2) ** 2).sum(1)
    weights = np.repeat(1 / (1 + squares / scale**2), 2)
    jacobian = np.array([residuals(step) - residuals(-step) for step in steps]).T / 2e-5
    normal, gradient = jacobian.T @ (weights[:, None] * jacobian), jacobian.T @ (weights * errors)
    eliminate = normal[:size, size:] @ np.linalg.inv(normal[size:, size:])
    units = np.sqrt(np.diag(normal)[:size]) + 1e-9

    space = CoarseSpace.of(unknowns, Grouping.singly(unknowns))
    found, jacobians = Quadratic.of(points, unknowns, space, scale), linearize(points, unknowns, scale)[2]
    implicit = np.array([schur_times(jacobians, unit.reshape(-1, WIDTH)).ravel() for unit in np.eye(size)])
    back = np.linalg.pinv(block_diag(*space.basis))

    assert found.cost == pytest.approx(scale**2 * np.log1p(squares / scale**2).sum(), rel=1e-4)
    expected = normal[:size, :size] - eliminate @ normal[size:, :size]
    for matrix in implicit, back.T @ found.coarse.to_scipy().toarray() @ back:
        assert np.abs((matrix - expected) / np.outer(units, units)).max() < 1e-4
    if len(unknowns.frames) == len(unknowns.scene):
        np.testing.assert_allclose(found.diagonal[1], implicit[6:12, 6:12], rtol=1e-6)
    assert np.abs((found.gradient.ravel() - gradient[:size] + eliminate @ gradient[size:]) / units).max() < 1e-3


def drifted(scene, size=1.0):
    unknowns = Unknowns.of(scene)
    step = np.zeros((unknowns.layout.slots, WIDTH))
    step[: len(scene)] = np.random.default_rng(0).normal(0, [0.001] * 3 + [0.1] * 3, (len(scene), WIDTH))
    step[: len(scene), 5] += np.sin(scene.centers[:, 1] / 100)
    step[len(scene), :2] = 30, 0.01
    return unknowns.stepped(size * step).scene


def adjusted(world, start, options, goal, count=5):
    blocks = scenes.in_blocks(world.points(), start, count)
    return choose_solver(blocks, start, options).adjust(blocks, start, goal)


@pytest.fixture(scope="module")
def optimum(flight):
    found = adjusted(flight, drifted(flight.scene), GAUSS_NEWTON, Goal(Priors(), 30.0, 30, 1e-3), 1)
    assert found.stopped == "converged" and found.costs[-1] < 0.2 * found.costs[0]
    assert center_errors(found.scene.centers, flight.scene.centers).mean() < 0.03
    return found


@pytest.mark.parametrize("options, rounds", [(GAUSS_NEWTON, 10), (CURVATURE, 15), (DIAGONAL, 50)])
def test_several_blocks_reach_the_optimum_of_one(flight, optimum, options, rounds):
    several = adjusted(flight, drifted(flight.scene), options, Goal(Priors(), 30.0, rounds, 0.1))
    assert several.stopped == "converged" and several.costs[-1] == pytest.approx(optimum.costs[-1], rel=1e-5)
    assert center_errors(several.scene.centers, optimum.scene.centers).max() < 0.003
    primal = [each.primal_residual for each in several.rounds]
    assert primal[-1] < 0.001 * max(primal) if options.solver == "admm" else not any(primal)


@pytest.mark.slow
def test_admm_needs_its_dual_update(flight, optimum, monkeypatch):
    monkeypatch.setattr(subproblem, "updated_duals", lambda last, *_: last.duals)
    without = adjusted(flight, drifted(flight.scene), DIAGONAL, Goal(Priors(), 30.0, 50, 0.1))
    assert center_errors(without.scene.centers, optimum.scene.centers).max() > 0.01


@pytest.mark.parametrize("options", [CURVATURE, DIAGONAL])
def test_admm_weighs_gps_control_points_and_outliers_as_gauss_newton_does(flight, options):
    rng, scene, seen = np.random.default_rng(1), flight.scene, flight.seen
    wild = 30 * rng.normal(size=seen.pixels.shape) * (rng.random((len(seen), 1)) < 0.02)
    world = replace(flight, seen=replace(seen, pixels=(seen.pixels + wild).astype(np.float32)))
    marks = flight.points().keeping(flight.points().point_rows % 700 == 350)
    fixes = scene.centers + rng.normal(0.1, 0.05, (len(scene), 3))
    control = ControlPrior(marks, np.full((len(marks), 3), 0.02**-2))
    goal = Goal(Priors(scene.cameras, *gps_terms([gps_errors(fixes, 0.05)]), control), 2.0, 60, 0.01)
    exact, found = (adjusted(world, drifted(scene, 0.1), each, goal) for each in (GAUSS_NEWTON, options))
    assert 0.03 < (exact.scene.centers - scene.centers).mean() < 0.099, "between the two references"
    assert np.abs(found.scene.centers - exact.scene.centers).max() < 0.01
    assert found.scene.focals_px[0] == pytest.approx(exact.scene.focals_px[0], abs=0.2)


@pytest.mark.parametrize("options", [GAUSS_NEWTON, CURVATURE, DIAGONAL])
def test_a_round_that_raises_the_cost_is_undone(flight, options):
    outcome = adjusted(flight, drifted(flight.scene, 60), options, Goal(Priors(), 1e4, 25, 1e-9), 3)
    changes = np.diff(outcome.costs)
    assert (changes == 0).any() and outcome.costs[-1] < 0.5 * outcome.costs[0]
    assert linearize(flight.points(), outcome.unknowns, 1e4)[0] == pytest.approx(outcome.costs[-1], rel=1e-3)


def test_the_cost_is_that_at_the_minimum_of_points_that_are_too_near_it_to_move(flight):
    scene = flight.scene
    settled = settled_points(flight.points(), scene, 100.0)
    nudged = replace(settled, xyz=settled.xyz + np.random.default_rng(0).normal(0, 2e-5, settled.xyz.shape))
    assert (settled_points(nudged, scene, 100.0).xyz == nudged.xyz).mean() > 0.5
    costs = [linearize(each, Unknowns.of(scene), 100.0)[0] for each in (nudged, settled)]
    assert costs[0] == pytest.approx(costs[1], rel=1e-8)


def whole_metric(world, options):
    scene, blocks = drifted(world.scene), scenes.in_blocks(world.points(), world.scene, 2)
    unknowns = Unknowns.of(scene)
    copies = Copies(blocks, unknowns, choose_solver(blocks, scene, options).grouping(unknowns))
    space = CoarseSpace.of(unknowns, copies.grouping)
    total = copies.total(copies.quadratics(blocks, unknowns, 100.0), Priors().quadratic(unknowns, space), space)
    return unknowns, total, Metric(space, definite(total.diagonal), total.coarse, 1e-9)


def test_the_metric_is_exact_on_the_coarse_space_and_has_its_inverse(flight):
    unknowns, total, found = whole_metric(flight, DIAGONAL)
    smooth = found.space.prolong(np.random.default_rng(0).normal(size=(found.space.size, 8)))
    exact = schur_times(linearize(flight.points(), unknowns, 100.0)[2], smooth)
    assert found.space.size < len(flight.scene) / 3
    assert np.vdot(smooth, found.times(smooth)) == pytest.approx(np.vdot(smooth, exact), rel=1e-5)
    back = found.times(found.inverse(found.coarse.factored())(total.gradient))
    np.testing.assert_allclose(back, total.gradient, atol=1e-6 * np.abs(total.gradient).max())


@pytest.mark.parametrize("options", [CURVATURE, DIAGONAL])
def test_the_iterative_solve_takes_the_step_of_the_direct_one(flight, monkeypatch, options):
    unknowns, total, found = whole_metric(flight, options)
    direct = found.inverse(coarse_solver(found, unknowns))(total.gradient)
    monkeypatch.setattr(metric, "_FACTOR_UP_TO", 0)
    gap = found.inverse(coarse_solver(found, unknowns))(total.gradient) - direct
    assert 0 < np.vdot(gap, found.times(gap)) < 1e-4 * np.vdot(direct, total.gradient)


@pytest.mark.parametrize("options", [AdjustOptions(), CURVATURE])
def test_what_a_block_sends_for_each_view_does_not_grow_with_the_tracks(options):
    def bytes_per_view(images):
        world = scenes.tower(images, 40)
        blocks = scenes.in_blocks(world.points(), world.scene, 1)
        solver = choose_solver(blocks, world.scene, options)
        assert solver.name == "admm"
        unknowns = Unknowns.of(world.scene)
        sent = Copies(blocks, unknowns, solver.grouping(unknowns)).quadratics(blocks, unknowns, 2.0)
        return len(pickle.dumps(sent.items[0])) / images

    assert bytes_per_view(1000) < bytes_per_view(250) < 30_000


def test_admm_adjusts_long_tracks():
    world, goal = scenes.tower(250, 60), Goal(Priors(), 30.0, 30, 1.0)
    exact, found = (adjusted(world, drifted(world.scene, 0.2), each, goal) for each in (GAUSS_NEWTON, AdjustOptions()))
    assert found.stopped == "converged" and found.costs[-1] == pytest.approx(exact.costs[-1], rel=1e-4)
    assert center_errors(found.scene.centers, exact.scene.centers).mean() < 0.002


@pytest.mark.parametrize(
    "options, long_tracks, expected",
    [
        ({}, False, "admm curvature"),
        ({}, True, "admm diagonal"),
        ({"driver_gb": 1e-5}, False, "admm diagonal"),
        ({"metric": "diagonal"}, False, "admm diagonal"),
        ({"metric": "curvature"}, True, "admm curvature"),
        ({"solver": "admm"}, False, "admm curvature"),
        ({"solver": "gauss-newton"}, True, "gauss-newton curvature"),
    ],
)
def test_auto_takes_admm_for_several_blocks_with_a_metric_that_fits(flight, options, long_tracks, expected):
    world = scenes.tower(600, 40) if long_tracks else flight
    solver = choose_solver(scenes.in_blocks(world.points(), world.scene, 3), world.scene, AdjustOptions(**options))
    assert f"{solver.name} {solver.metric}" == expected


def test_auto_takes_gauss_newton_for_a_lone_block(flight):
    solver = choose_solver(scenes.in_blocks(flight.points(), flight.scene, 1), flight.scene, AdjustOptions())
    assert solver.name == "gauss-newton"
