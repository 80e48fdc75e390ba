from dataclasses import replace

import numpy as np
import pytest
from test_geometry import distorted_params

from benchmarks import scenes
from benchmarks.scoring import center_errors
from sparkfsm.adjustment import curvature
from sparkfsm.adjustment.consensus import Goal, adjust_by_curvature
from sparkfsm.adjustment.diagonal import adjust_by_diagonal
from sparkfsm.adjustment.priors import Priors
from sparkfsm.adjustment.residuals import settled_points
from sparkfsm.adjustment.schur import reduce_block
from sparkfsm.adjustment.variables import WIDTH, Layout, stepped
from sparkfsm.blocks import BlocksInMemory
from sparkfsm.geometry.camera_models import MODELS
from sparkfsm.mapping.refinement.passes import choose_metric
from sparkfsm.mapping.tracks.merging import owners
from sparkfsm.options import AdjustOptions


def plain_residuals(scene, points, xyz):
    views = scene.views_of(points.observations.image_ids)
    in_cam = np.einsum("nij,nj->ni", scene.rotations[views], xyz[points.point_rows] - scene.centers[views])
    return (scene.cameras.to_colmap(0).img_from_cam(in_cam) - points.observations.pixels).ravel()


@pytest.mark.parametrize("model", MODELS, ids=lambda model: model.name)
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

    found = reduce_block(points, scene, scale)

    assert found.cost == pytest.approx(scale**2 * np.log1p(squares / scale**2).sum(), rel=1e-4)
    expected = normal[:size, :size] - eliminate @ normal[size:, :size]
    assert np.abs((found.matrix().toarray() - expected) / np.outer(units, units)).max() < 1e-4
    assert np.abs((found.gradient.ravel() - gradient[:size] + eliminate @ gradient[size:]) / units).max() < 1e-3


def drifted(scene, size=1.0):
    step = np.zeros((Layout.of(scene).slots, WIDTH))
    step[: len(scene)] = np.random.default_rng(0).normal(0, [0.001] * 3 + [0.1] * 3, (len(scene), WIDTH))
    step[: len(scene), 5] += np.sin(scene.centers[:, 1] / 100)
    step[len(scene), :2] = 30, 0.01
    return stepped(scene, size * step)


def in_blocks(world, count):
    points = world.points()
    owner = owners(points.point_rows, (points.observations.image_ids - 1) * count // len(world.scene))
    return BlocksInMemory({block: points.keeping(owner == block) for block in range(count)})


@pytest.mark.parametrize("adjust, rounds, tolerance", [(adjust_by_curvature, 10, 1e-6), (adjust_by_diagonal, 60, 1e-4)])
def test_several_blocks_reach_the_optimum_of_one(flight, adjust, rounds, tolerance):
    goal, start = Goal(Priors(), 30.0, 30, 1e-3), drifted(flight.scene)
    one = adjust_by_curvature(in_blocks(flight, 1), start, goal)
    several = adjust(in_blocks(flight, 5), start, replace(goal, max_rounds=rounds))
    assert one.stopped == "converged" and one.costs[-1] < 0.2 * one.costs[0]
    assert several.costs[-1] == pytest.approx(one.costs[-1], rel=tolerance)
    assert center_errors(several.scene.centers, one.scene.centers).max() < 0.005
    assert center_errors(several.scene.centers, flight.scene.centers).mean() < 0.03


@pytest.mark.parametrize("adjust", [adjust_by_curvature, adjust_by_diagonal])
def test_a_round_that_raises_the_cost_is_undone(flight, adjust):
    blocks, goal = in_blocks(flight, 3), Goal(Priors(), 1e4, 25, 1e-9)
    outcome = adjust(blocks, drifted(flight.scene, 60), goal)
    changes = np.diff(outcome.costs)
    assert (changes <= 0).all() and (changes == 0).any()
    assert curvature.total_quadratic(blocks, outcome.scene, goal.priors, 1e4).cost == pytest.approx(outcome.costs[-1])


def test_the_cost_is_that_at_the_minimum_of_points_that_are_too_near_it_to_move(flight):
    scene = flight.scene
    settled = settled_points(flight.points(), scene, 100.0)
    nudged = replace(settled, xyz=settled.xyz + np.random.default_rng(0).normal(0, 2e-5, settled.xyz.shape))
    assert (settled_points(nudged, scene, 100.0).xyz == nudged.xyz).mean() > 0.5
    assert reduce_block(nudged, scene, 100.0).cost == pytest.approx(reduce_block(settled, scene, 100.0).cost, rel=1e-8)


def test_the_iterative_solve_takes_the_step_of_the_direct_one(flight, monkeypatch):
    scene = drifted(flight.scene)
    total = curvature.total_quadratic(in_blocks(flight, 2), scene, Priors(), 100.0)
    direct = curvature.consensus_step(total, scene, 1e-9).ravel()
    monkeypatch.setattr(curvature, "_FACTOR_UP_TO_SLOTS", 0)
    gap, matrix = curvature.consensus_step(total, scene, 1e-9).ravel() - direct, total.matrix()
    assert 0 < gap @ matrix @ gap < 1e-4 * (direct @ matrix @ direct)


def test_diagonal_takes_over_when_the_driver_would_be_too_small():
    assert choose_metric(AdjustOptions(), 150_000) == "curvature"
    assert choose_metric(AdjustOptions(), 15_000_000) == "diagonal"
    assert choose_metric(AdjustOptions(metric="curvature"), 15_000_000) == "curvature"
