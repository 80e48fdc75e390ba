"""A camera that shakes during its read-out is modelled. Any other large loss of observations refutes the model."""

from dataclasses import replace

import numpy as np
import pytest
from coordinates import WGS84, reproject
from odd_scenes import shaken
from refining import in_one_block, job_for, last_pass, logged

from benchmarks import scenes
from benchmarks.scoring import center_errors
from sparkfsm.adjustment.statistics import measure_depths
from sparkfsm.checks.cameras.vibration import open_poses
from sparkfsm.geometry.blocks import BlocksInMemory
from sparkfsm.geometry.georeferencing.survey import Survey
from sparkfsm.geometry.triangulation.rays import triangulate
from sparkfsm.mapping.refinement.finishing import finish
from sparkfsm.mapping.refinement.passes import adjust_in_passes
from sparkfsm.mapping.refinement.state import State


@pytest.fixture(scope="module")
def world():
    return scenes.flight(20, 500)


def refined(world, seen, places=None, **values):
    scene, count = world.scene, len(world.scene)
    halves = {half: triangulate(seen.take(seen.track_ids % 2 == half), scene, 24.0, 1.5) for half in (0, 1)}
    blocks = BlocksInMemory(halves, dict.fromkeys(halves, np.arange(count)))
    survey = None if places is None else Survey(places, np.ones(count, int), np.arange(count))
    job = job_for(blocks, scene, survey, **values)
    *earlier, last = adjust_in_passes(job, State(scene))
    saved = [each.state for each in earlier if each.state.is_resumable]
    assert saved and not any(state.scene.vibration for state in saved), "a checkpoint could not hold it"
    found = finish(job, last)
    return found, center_errors(found.state.scene.centers, scene.centers).mean()


@pytest.mark.parametrize("values", [{}, {"adjust.metric": "diagonal"}], ids=["curvature", "diagonal"])
@pytest.mark.slow
def test_vibration_is_found_and_the_keypoints_stay_as_measured(world, values):
    seen = shaken(world)
    _, error_without_m = refined(world, seen, **{"adjust.detect_shutter": False})
    found, error_m = refined(world, seen, **values)
    assert found.excessive_loss is None
    assert "vibration_modelled" in logged(found.state) and error_m < 0.3 * error_without_m
    kept = found.points.items[0].observations.pixels
    assert set(map(tuple, kept)) <= set(map(tuple, seen.pixels))


def test_a_shaking_view_that_is_far_from_its_fix_is_dropped_with_its_observations(world):
    places = reproject(world.scene.centers + scenes.MAP_ORIGIN, scenes.MAP_CRS, WGS84)
    places[7, 1] += 0.001  # This is about 110 m.
    found, _ = refined(world, shaken(world), places)
    assert np.flatnonzero(~found.state.scene.posed).tolist() == [7] and "poses_dropped" in logged(found.state)
    assert not any(8 in points.observations.image_ids for points in found.points.items.values())
    assert refined(world, world.seen, places)[0].state.scene.posed.all(), "a steady camera outvotes its fix"


@pytest.mark.parametrize("values", [{}, {"adjust.metric": "diagonal"}], ids=["curvature", "diagonal"])
@pytest.mark.slow
def test_held_turns_stay_and_the_others_are_found_again(world, values):
    seen = shaken(world)
    earlier = refined(world, seen)[0].state.scene
    held = np.arange(len(earlier)) < 14
    turns = earlier.vibration.turns
    scene = replace(earlier, held=held, vibration=replace(earlier.vibration, turns=turns * held[:, None], held=held))
    job = job_for(in_one_block(seen, earlier), scene, **values)
    found = last_pass(job, scene).state.scene.vibration.turns
    assert np.array_equal(found[held], turns[held])
    assert np.abs(found - turns)[~held].mean() < 0.1 * np.abs(turns[~held]).mean()


def doubts_of(world, has_gps=False):
    """Whether each doubt refutes the model, and the model's true error as a share of its depth."""
    found, error_m = refined(world, shaken(world))
    scene = found.state.scene
    depths = measure_depths(found.points, scene)
    assert scene.vibration is not None
    doubts = open_poses(scene, found.uncertainty.position_sigmas, depths, np.full(len(scene), has_gps))
    return [doubt.refutes for doubt in doubts], error_m / np.median(depths)


def test_turns_over_flat_ground_leave_the_poses_open_and_refute_them_without_gps():
    flat = scenes.flight(20, 500, flat=True)
    refutes, error = doubts_of(flat)
    assert refutes == [True] and error > 0.01
    assert doubts_of(flat, has_gps=True)[0] == [False]


def test_turns_of_views_that_look_in_many_directions_raise_no_doubt():
    refutes, error = doubts_of(scenes.tower(20, 500))
    assert refutes == [] and error < 0.002


def test_a_sound_model_gets_no_vibration(world):
    found, _ = refined(world, world.seen)
    assert found.state.scene.vibration is None and found.excessive_loss is None


def test_errors_that_no_turn_explains_refute_the_model_unless_the_limit_is_the_users(world):
    noise = np.random.default_rng(0).normal(0, 8, world.seen.pixels.shape).astype(np.float32)
    seen = replace(world.seen, pixels=world.seen.pixels + noise)
    found, _ = refined(world, seen)
    assert found.state.scene.vibration is None and found.excessive_loss > 0.15
    assert refined(world, world.seen, **{"adjust.max_error_px": 0.5})[0].excessive_loss is None
