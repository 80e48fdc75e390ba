import pickle
from dataclasses import replace

import numpy as np
import pytest
from scipy.linalg import block_diag
from small_worlds import distorted_params

from benchmarks import scenes
from benchmarks.scoring import center_errors
from sparkfsm.adjustment import choice, metric, subproblem
from sparkfsm.adjustment.choice import choose_solver
from sparkfsm.adjustment.coarse import CoarseSpace, Grouping
from sparkfsm.adjustment.jacobians import linearize, schur_times
from sparkfsm.adjustment.metric import Metric, coarse_solver, definite, factored
from sparkfsm.adjustment.priors import Priors
from sparkfsm.adjustment.quadratic import Copies, Quadratic
from sparkfsm.adjustment.residuals import settled_points
from sparkfsm.adjustment.rounds import Goal
from sparkfsm.adjustment.variables import WIDTH, Layout, stepped
from sparkfsm.geometry.cameras import CAMERA_MODELS
from sparkfsm.options.declarations import AdjustOptions

GAUSS_NEWTON = AdjustOptions(solver="gauss-newton")
CURVATURE, DIAGONAL = (AdjustOptions(solver="admm", metric=name) for name in ("curvature", "diagonal"))


def plain_residuals(scene, points, xyz):
    views = scene.views_of(points.observations.image_ids)
    in_cam = np.einsum("nij,nj->ni", scene.rotations[views], xyz[points.point_rows] - scene.centers[views])
    return (scene.cameras[0].to_colmap().img_from_cam(in_cam) - points.observations.pixels).ravel()


@pytest.mark.parametrize("model", CAMERA_MODELS, ids=lambda model: model.name)
def test_the_schur_complement_matches_one_from_finite_differences_of_colmaps_projection(model):
    params = distorted_params(model)
    params[: model.focals + 2] *= 3.6
    world = scenes.flight(4, 15, lens=(model.name, params))
    scene, points, scale = world.scene, settled_points(world.points(), world.scene, 2.0), 2.0
    size = Layout.of(scene).slots * WIDTH

    def residuals(step):
        return plain_residuals(
            stepped(scene, step[:size].reshape(-1, WIDTH)), points, points.xyz + step[size:].reshape(-1, 3)
        )

    steps = 1e-5 * np.eye(size + points.xyz.size)
    errors = residuals(0 * steps[0])
    squares = (errors.reshape(-1, 2) ** 2).sum(1)
    weights = np.repeat(1 / (1 + squares / scale**2), 2)
    jacobian = np.array([residuals(step) - residuals(-step) for step in steps]).T / 2e-5
    normal, gradient = jacobian.T @ (weights[:, None] * jacobian), jacobian.T @ (weights * errors)
    eliminate = normal[:size, size:] @ np.linalg.inv(normal[size:, size:])
    units = np.sqrt(np.diag(normal)[:size]) + 1e-9

    space = CoarseSpace.of(scene, Grouping.singly(scene))
    found, jacobians = Quadratic.of(points, scene, space, scale), linearize(points, scene, scale)[2]
    implicit = np.array([schur_times(jacobians, unit.reshape(-1, WIDTH)).ravel() for unit in np.eye(size)])
    back = np.linalg.inv(block_diag(*space.basis))

    assert found.cost == pytest.approx(scale**2 * np.log1p(squares / scale**2).sum(), rel=1e-4)
    expected = normal[:size, :size] - eliminate @ normal[size:, :size]
    for matrix in implicit, back.T @ found.coarse.to_scipy().toarray() @ back:
        assert np.abs((matrix - expected) / np.outer(units, units)).max() < 1e-4
    np.testing.assert_allclose(found.diagonal[1], implicit[6:12, 6:12], atol=1e-6 * units.max() ** 2)
    assert np.abs((found.gradient.ravel() - gradient[:size] + eliminate @ gradient[size:]) / units).max() < 1e-3


def drifted(scene, size=1.0):
    step = np.zeros((Layout.of(scene).slots, WIDTH))
    step[: len(scene)] = np.random.default_rng(0).normal(0, [0.001] * 3 + [0.1] * 3, (len(scene), WIDTH))
    step[: len(scene), 5] += np.sin(scene.centers[:, 1] / 100)
    step[len(scene), :2] = 30, 0.01
    return stepped(scene, size * step)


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
    fixes, sigmas = scene.centers + rng.normal(0.1, 0.05, (len(scene), 3)), np.full((len(scene), 3), 0.05)
    goal = Goal(Priors(scene.cameras, fixes, sigmas, marks, np.full((len(marks), 3), 0.02**-2)), 2.0, 60, 0.01)
    exact, found = (adjusted(world, drifted(scene, 0.1), each, goal) for each in (GAUSS_NEWTON, options))
    assert 0.03 < (exact.scene.centers - scene.centers).mean() < 0.099, "between the two references"
    assert np.abs(found.scene.centers - exact.scene.centers).max() < 0.01
    assert found.scene.focals_px[0] == pytest.approx(exact.scene.focals_px[0], abs=0.2)


@pytest.mark.parametrize("options", [GAUSS_NEWTON, CURVATURE, DIAGONAL])
def test_a_round_that_raises_the_cost_is_undone(flight, options):
    outcome = adjusted(flight, drifted(flight.scene, 60), options, Goal(Priors(), 1e4, 25, 1e-9), 3)
    changes = np.diff(outcome.costs)
    assert (changes == 0).any() and outcome.costs[-1] < 0.5 * outcome.costs[0]
    assert linearize(flight.points(), outcome.scene, 1e4)[0] == pytest.approx(outcome.costs[-1], rel=1e-3)


def test_the_cost_is_that_at_the_minimum_of_points_that_are_too_near_it_to_move(flight):
    scene = flight.scene
    settled = settled_points(flight.points(), scene, 100.0)
    nudged = replace(settled, xyz=settled.xyz + np.random.default_rng(0).normal(0, 2e-5, settled.xyz.shape))
    assert (settled_points(nudged, scene, 100.0).xyz == nudged.xyz).mean() > 0.5
    assert linearize(nudged, scene, 100.0)[0] == pytest.approx(linearize(settled, scene, 100.0)[0], rel=1e-8)


def whole_metric(world, options):
    scene, blocks = drifted(world.scene), scenes.in_blocks(world.points(), world.scene, 2)
    copies = Copies(blocks, scene, choose_solver(blocks, scene, options).grouping)
    space = CoarseSpace.of(scene, copies.grouping)
    total = copies.total(copies.quadratics(blocks, scene, 100.0), Priors().quadratic(scene, space), space)
    return scene, total, Metric(space, definite(total.diagonal), total.coarse, 1e-9)


def test_the_metric_is_exact_on_the_coarse_space_and_has_its_inverse(flight):
    scene, total, found = whole_metric(flight, DIAGONAL)
    smooth = found.space.prolong(np.random.default_rng(0).normal(size=(found.space.size, 8)))
    exact = schur_times(linearize(flight.points(), scene, 100.0)[2], smooth)
    assert found.space.size < len(scene) / 3
    assert np.vdot(smooth, found.times(smooth)) == pytest.approx(np.vdot(smooth, exact), rel=1e-5)
    back = found.times(found.inverse(factored(found.coarse))(total.gradient))
    np.testing.assert_allclose(back, total.gradient, atol=1e-6 * np.abs(total.gradient).max())


@pytest.mark.parametrize("options", [CURVATURE, DIAGONAL])
def test_the_iterative_solve_takes_the_step_of_the_direct_one(flight, monkeypatch, options):
    scene, total, found = whole_metric(flight, options)
    direct = found.inverse(coarse_solver(found, scene))(total.gradient)
    monkeypatch.setattr(metric, "_FACTOR_UP_TO", 0)
    gap = found.inverse(coarse_solver(found, scene))(total.gradient) - direct
    assert 0 < np.vdot(gap, found.times(gap)) < 1e-4 * np.vdot(direct, total.gradient)


@pytest.mark.parametrize("options", [AdjustOptions(), CURVATURE])
def test_what_a_block_sends_for_each_view_does_not_grow_with_the_tracks(options):
    def bytes_per_view(images):
        world = scenes.tower(images, 40)
        blocks = scenes.in_blocks(world.points(), world.scene, 1)
        solver = choose_solver(blocks, world.scene, options)
        assert solver.name == "admm"
        sent = Copies(blocks, world.scene, solver.grouping).quadratics(blocks, world.scene, 2.0)
        return len(pickle.dumps(sent.items[0])) / images

    assert bytes_per_view(1000) < bytes_per_view(250) < 30_000


def test_admm_adjusts_long_tracks():
    world, goal = scenes.tower(250, 60), Goal(Priors(), 30.0, 30, 1.0)
    exact, found = (adjusted(world, drifted(world.scene, 0.2), each, goal) for each in (GAUSS_NEWTON, AdjustOptions()))
    assert found.stopped == "converged" and found.costs[-1] == pytest.approx(exact.costs[-1], rel=1e-4)
    assert center_errors(found.scene.centers, exact.scene.centers).mean() < 0.002


@pytest.mark.parametrize(
    "options, fill, expected",
    [
        ({}, 100, "gauss-newton curvature"),
        ({}, 5, "admm diagonal"),
        ({"driver_gb": 1e-5}, 100, "admm diagonal"),
        ({"metric": "diagonal"}, 100, "admm diagonal"),
        ({"metric": "curvature"}, 5, "admm curvature"),
        ({"solver": "admm"}, 100, "admm curvature"),
        ({"solver": "gauss-newton"}, 5, "gauss-newton curvature"),
    ],
)
def test_auto_takes_gauss_newton_only_where_its_system_is_small(flight, monkeypatch, options, fill, expected):
    monkeypatch.setattr(choice, "_MAX_FILL", fill)
    solver = choose_solver(scenes.in_blocks(flight.points(), flight.scene, 3), flight.scene, AdjustOptions(**options))
    assert f"{solver.name} {solver.metric}" == expected
