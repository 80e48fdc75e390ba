"""Inputs that invite a wrong lens or a wrong path, each with its right result."""

from dataclasses import replace
from itertools import pairwise

import numpy as np
import pytest
from odd_scenes import MIDDLE, walk_in_a_room, with_pixels
from refining import in_one_block, job_for, logged, refined
from small_worlds import reconstructed, unposed

from benchmarks import scenes
from benchmarks.scoring import center_errors
from sparkfsm.adjustment.choice import choose_solver
from sparkfsm.adjustment.priors import Priors
from sparkfsm.adjustment.rounds import Goal
from sparkfsm.checks.cameras.holding import Holding, relative_curvatures, with_free_principals
from sparkfsm.checks.judge import Cut
from sparkfsm.geometry.decisions import Decision
from sparkfsm.geometry.projection import CX, CY, FX
from sparkfsm.geometry.tracks import Observations
from sparkfsm.geometry.triangulation.rays import triangulate
from sparkfsm.mapping.refinement import regrowth
from sparkfsm.mapping.refinement.passes import adjust_in_passes
from sparkfsm.mapping.refinement.state import State
from sparkfsm.options import AdjustOptions


def adjusted(seen, scene, start=None, **values):
    """Returns the final state, from `start` or else from the scene, whose lenses are the expected ones."""
    start = start or scene
    return refined(job_for(in_one_block(seen, start), scene, **values), start).state


def shifted(scene, sigma_m=0.05):
    """A start whose centres are all wrong."""
    return replace(scene, centers=scene.centers + np.random.default_rng(0).normal(0, sigma_m, scene.centers.shape))


@pytest.mark.parametrize("solver, metric", [("gauss-newton", "auto"), ("admm", "curvature"), ("admm", "diagonal")])
def test_a_flaw_of_the_lens_does_not_drag_a_focal_length_that_flat_ground_hides(solver, metric):
    world = scenes.flight(24, 700, flat=True)
    flawed = with_pixels(world, lambda xy, _: xy * (1 + 0.004 * (np.square(xy / 2500).sum(1, keepdims=True)) ** 2))
    scene, values = world.scene, {"adjust.solver": solver, "adjust.metric": metric}
    free = adjusted(flawed, scene, shifted(scene), **values, **{"adjust.hold_unseen": False})
    held = adjusted(flawed, scene, shifted(scene), **values)
    assert abs(free.scene.focals_px[0] - 3000) > (3 if metric == "diagonal" else 30), "groups stop sooner"
    assert held.scene.posed.all() and held.scene.focals_px[0] == pytest.approx(3000, abs=0.1)
    assert logged(held) == ["focal_held"]


def test_a_metric_with_groups_finds_the_intrinsics_as_well_seen_as_the_true_curvature_does():
    world = scenes.circuit(100, 400)
    scene, points = with_free_principals(world.scene), scenes.in_blocks(world.points(), world.scene, 3)
    judged, goal = np.zeros(scene.cameras.lenses.shape, bool), Goal(Priors(), 3.0, 30, 1.0)
    judged[:, [FX, CX, CY]] = True

    def curvatures(**values):
        outcome = choose_solver(points, scene, AdjustOptions(**values)).adjust(points, scene, goal)
        return relative_curvatures(points, outcome, goal, judged)[judged]

    np.testing.assert_allclose(curvatures(metric="diagonal"), curvatures(solver="gauss-newton"), rtol=0.05)


@pytest.mark.parametrize("shift, decided", [((0, 0), []), ((40, -60), ["principal_moved"])])
def test_a_principal_point_moves_only_where_the_views_show_it(shift, decided):
    world = scenes.tower(16, 700)
    state = adjusted(
        with_pixels(world, lambda xy, _: xy + shift), world.scene, with_free_principals(shifted(world.scene))
    )
    assert state.scene.posed.all() and logged(state) == decided
    assert state.scene.cameras.lenses[0, 2:4] == pytest.approx(MIDDLE + shift, abs=3 if decided else 0.01)


@pytest.mark.parametrize("shift, decided", [((0, 0), []), ((40, -60), ["principal_moved"])])
def test_the_intrinsics_are_judged_anew_once_a_tear_is_mended(shift, decided, monkeypatch):
    def cut_once(blocks, scene, *_):
        nowhere = np.zeros(len(scene), bool)
        return cuts.pop()(scene, ~nowhere, nowhere, nowhere, "") if cuts else None

    cuts = [Cut]
    monkeypatch.setattr(regrowth, "cut_model", cut_once)
    world = scenes.tower(16, 700)
    held = np.zeros(world.scene.cameras.lenses.shape, bool)
    held[:, 2:4] = True
    while_torn = Holding(held, True, (Decision("focal_held", 1, 16, ""),))
    seen, start = with_pixels(world, lambda xy, _: xy + shift), with_free_principals(shifted(world.scene))
    job = job_for(in_one_block(seen, start), world.scene, **{"adjust.split": True})
    states = [each.state for each in adjust_in_passes(job, State(start, holding=while_torn))]
    assert logged(states[-1]) == ["poses_dropped", *decided]
    assert states[-1].scene.cameras.lenses[0, 2:4] == pytest.approx(MIDDLE + shift, abs=3 if decided else 0.01)
    assert all(later.log[: len(earlier.log)] == earlier.log for earlier, later in pairwise(states))


def test_the_log_of_decisions_steers_nothing():
    world = scenes.tower(16, 300)
    start = with_free_principals(shifted(world.scene))
    job = job_for(in_one_block(world.seen, start), world.scene)
    names = "model_split", "poses_dropped", "principal_moved", "shutter_modelled"
    told = State(start).logging(*(Decision(name, 1, 16, "") for name in names))
    plain, other = ([*adjust_in_passes(job, state)][-1].state for state in (State(start), told))
    assert plain.scene.posed.all() and (plain.scene.centers == other.scene.centers).all()


def test_a_second_radial_term_is_no_fisheye():
    world = scenes.flight(12, 500, lens=("RADIAL", (3000, 2000, 1500, -0.08, 0.12)))
    start = unposed(world.scene)
    start.cameras.lenses[:, 16] = 2
    result = reconstructed(world.seen, start, assumed=True)
    assert (result.scene.models == 0).all()
    assert [result.scene.cameras[0].model.name, len(result.scene.cameras)] == ["OPENCV", 1]
    assert result.scene.focals_px[0] == pytest.approx(3000, rel=0.01) and "more terms" in result.decisions[0].evidence


def test_squeezed_frames_have_pixels_that_are_not_square():
    world = scenes.tower(12, 700)
    squeezed = with_pixels(world, lambda xy, _: xy * [1, 0.75])
    found = reconstructed(squeezed, unposed(world.scene, 1.2, known=False), assumed=True).scene
    camera = found.cameras[0]
    assert (found.models == 0).all()
    assert camera.model.name == "OPENCV" and camera.params[:2] == pytest.approx([3000, 2250], rel=0.01)


def test_a_shaking_shutter_is_no_zoom():
    world, rng = scenes.flight(12, 500), np.random.default_rng(0)
    sway, phase = rng.normal(0, 6, (12, 2)), rng.uniform(0, 6, (12, 1))
    shaken = with_pixels(world, lambda xy, views: xy + sway[views] * np.sin(xy[:, 1:] / 700 + phase[views]))
    found = reconstructed(shaken, unposed(world.scene), assumed=True).scene
    assert (found.models == 0).all() and len(found.cameras) == 1


def test_a_stabilised_video_keeps_one_camera():
    world, rng = scenes.tower(16, 600), np.random.default_rng(0)
    shifts = rng.normal(0, 25, (16, 2))
    found = reconstructed(with_pixels(world, lambda xy, views: xy + shifts[views]), unposed(world.scene), assumed=True)
    assert not found.scene.models.any() and len(found.scene.cameras) == 1
    assert center_errors(found.scene.centers, world.scene.centers).mean() < 0.005 * np.ptp(world.scene.centers)


def test_a_camera_that_stops_and_turns_invents_no_path():
    along = [*np.linspace(-1.5, 0, 5), *[0] * 17, *np.linspace(0.4, 1.5, 4)]
    seen, scene, centers = walk_in_a_room(along, [0, 5, -5, 4, 0, *range(20, 360, 20), -5, 6, 0, -4])
    result = reconstructed(seen, scene, assumed=True)
    posed = result.scene.posed
    assert result.only_turned[10:17].all() and not posed[10:17].any() and posed[:5].all() and posed[-4:].all()
    assert center_errors(result.scene.centers[posed], centers[posed]).max() < 0.01
    assert len(result.scene.cameras) == 1 and [each.decision for each in result.decisions] == ["no_baseline"]


def test_a_camera_that_stops_and_zooms_does_not_travel():
    along, zooms = [-1.5, -1, -0.5, *[0] * 6, 0.5, 1, 1.5], [1, 1, 1, 1, 1.3, 1.7, 2, 1.5, 1.15, 1, 1, 1]
    seen, scene, centers = walk_in_a_room(along, [8, 5, -5, *[0] * 6, -5, 6, -8], zooms)
    found = reconstructed(seen, scene, assumed=True).scene
    assert (found.models == 0).all()
    assert found.focals_px == pytest.approx(3000 * np.array(zooms), rel=0.01)
    assert center_errors(found.centers, centers).max() < 0.01


def test_a_long_lens_does_not_run_away_from_its_prior():
    """From afar a scene shows little perspective, so a slight flaw would pass for an endless focal length."""
    seen, scene, centers = walk_in_a_room([*np.linspace(-1.5, 1.5, 7), 0], [0] * 8)
    scene = unposed(scene.with_poses(np.arange(8), 0, scene.rotations, centers), 1.0, per_image=True)
    near = scene.with_poses(np.arange(7), 0, scene.rotations[:7], centers[:7])
    points = triangulate(seen, near, 4.0, 1.5).points()
    first = points.observations.take(points.starts[:-1])
    flat = MIDDLE + 200 * points.xyz[:, :2] + np.random.default_rng(0).normal(0, 1.5, (len(first), 2))
    far = replace(first, image_ids=np.full(len(first), 8, "i4"), pixels=flat.astype("f4"))
    scene = near.with_poses(np.array([7]), 0, scene.rotations[:1], np.array([[0, 0, -145.0]]))
    scene.cameras.lenses[7, :2] = 30_000
    seen = Observations.by_track([seen.take(seen.image_ids < 8), far])
    held = adjusted(seen, scene).scene
    assert held.posed.all() and held.focals_px[7] == pytest.approx(30_000, rel=0.01)
    assert adjusted(seen, scene, **{"adjust.hold_unseen": False}).scene.focals_px[7] > 31_000
