"""A model that is torn or hinged is cut, and grown together again where the tracks allow it."""

from dataclasses import replace

import numpy as np
import pytest
from odd_scenes import MIDDLE, walk_in_a_room
from refining import in_one_block, job_for, logged, refined
from scipy.spatial.transform import Rotation
from small_worlds import matches_of, reconstructed, unposed

from benchmarks import scenes
from benchmarks.scoring import center_errors
from sparkfsm.adjustment.gauss_newton import adjust_by_gauss_newton
from sparkfsm.adjustment.priors import Priors
from sparkfsm.adjustment.rounds import Goal
from sparkfsm.adjustment.uncertainty import measure_uncertainty
from sparkfsm.checks.judge import agreement_doubts, cut_model
from sparkfsm.checks.neighbours import Neighbours
from sparkfsm.geometry.blocks import BlocksInMemory
from sparkfsm.geometry.rigs import ties_within_frames
from sparkfsm.geometry.similarity import Similarity, fit_similarity
from sparkfsm.geometry.tracks import Observations, Triangulation
from sparkfsm.geometry.triangulation.rays import triangulate
from sparkfsm.mapping.refinement.regrowth import cut_and_regrow
from sparkfsm.mapping.refinement.state import State
from sparkfsm.options import Options


def judged(seen, scene, for_good, has_scale=True, in_order=True):
    """Returns the scene and the decisions after one cut. With `for_good`, the model has been regrown in vain."""
    scene = replace(scene, ranks=np.arange(len(scene)) if in_order else None)
    blocks = in_one_block(seen, scene)
    neighbours = Neighbours.of(matches_of(seen, scene), blocks, scene)
    job = replace(job_for(blocks, scene, **{"adjust.split": True}), neighbours=neighbours, has_scale=has_scale)
    start = State(scene, regrowths=2 * for_good)
    state = cut_and_regrow(job, start, blocks) or start
    return state.scene, [(each.decision, each.images) for each in state.log]


@pytest.mark.parametrize("in_order", [True, False])
@pytest.mark.parametrize("turn_deg", [0, 110])
def test_a_wrong_joint_is_cut_and_a_right_one_stays(flight, turn_deg, in_order):
    turn = Similarity(1.0, Rotation.from_euler("z", turn_deg, degrees=True).as_matrix(), np.zeros(3))
    scene = replace(replace(flight.scene, models=np.arange(60) // 40).moved(1, turn), models=np.zeros(60, int))
    split, decisions = judged(flight.seen, scene, for_good=True, in_order=in_order)
    assert [name for name, _ in decisions] == ["model_split"] * bool(turn_deg)
    assert (split.models.max() > 0) == bool(turn_deg) and split.posed.sum() > 50
    for model in np.flatnonzero(np.bincount(split.models[split.posed]) > 2):
        views = split.models == model
        assert center_errors(split.centers[views], flight.scene.centers[views]).max() < 0.3

    regrown, decisions = judged(flight.seen, scene, for_good=False, in_order=in_order)
    assert not regrown.models.any() and center_errors(regrown.centers, flight.scene.centers).max() < 0.3
    assert [name for name, _ in decisions] == ["poses_dropped"] * bool(turn_deg)


def test_the_views_that_bent_beside_a_tear_are_right_after_the_split(flight):
    true, shifts = flight.scene, np.r_[np.zeros(37), 0.4, 0.8, 1.2, np.full(20, 60)]
    split, _ = judged(flight.seen, replace(true, centers=true.centers + shifts[:, None]), for_good=True)
    assert split.posed.all() and split.models.max() == 1
    assert all(
        center_errors(split.centers[own], true.centers[own]).max() < 0.2
        for own in np.eye(2, dtype=bool)[:, split.models]
    )


@pytest.mark.parametrize("for_good", [False, True])
def test_a_short_stretch_that_is_astray_does_not_part_its_neighbours(flight, for_good):
    true, astray = flight.scene, np.arange(24, 28)
    scene = true.with_poses(astray, 0, true.rotations[astray], true.centers[astray] + [40, 0, 0])
    mended, decisions = judged(flight.seen, scene, for_good)
    assert np.flatnonzero(mended.models).tolist() == astray.tolist() * for_good and decisions[0][1] == 4
    assert np.linalg.norm(mended.centers - true.centers, axis=1)[mended.models == 0].max() < 0.3


def folded_walk():
    """Returns the tracks, the true scene, and one in which the second half of the path lies on the first.

    The fold has more tracks in its favour than the true path has across its middle.
    """
    world = scenes.circuit(160, 300)
    true, seen = world.scene.take(np.arange(120)), world.seen.take(world.seen.image_ids <= 120)
    shift = fit_similarity(true.centers[80:], true.centers[:40])
    folded = replace(true, models=np.arange(120) // 60).moved(1, shift)
    folded = replace(folded, models=np.zeros(120, int))
    twins = seen.take((seen.image_ids <= 35) & (seen.image_ids > 5))
    twins = replace(twins, track_ids=twins.track_ids + 10**6, keypoints=twins.keypoints + 10**4)
    views, xyz = twins.image_ids + 79, world.xyz[twins.track_ids - 10**6]
    in_cam = np.einsum("nij,nj->ni", folded.rotations[views], xyz - folded.centers[views])
    pixels = true.cameras[0].to_colmap().img_from_cam(in_cam).astype("f4")
    others = replace(twins, image_ids=twins.image_ids + 80, pixels=pixels).take(
        (np.abs(pixels - MIDDLE) < MIDDLE).all(1)
    )
    return Observations.by_track([seen, twins, others]), true, folded


def test_a_torn_path_is_joined_by_its_own_tracks_and_not_by_the_look_alikes():
    seen, true, folded = folded_walk()
    mended, _ = judged(seen, folded, for_good=False)
    assert not mended.models.any() and center_errors(mended.centers, true.centers).max() < 0.5


def test_the_mapper_follows_the_path_and_not_the_look_alikes():
    seen, true, _ = folded_walk()
    scene = reconstructed(seen, unposed(true, 1.0)).scene
    assert not scene.models.any() and center_errors(scene.centers, true.centers).mean() < 0.005 * np.ptp(true.centers)


@pytest.mark.parametrize("shift_m, doubts", [(0, []), (30, ["repeated_structure"])])
def test_the_stretches_of_a_broken_path_must_agree_with_the_pairs_between_them(flight, shift_m, doubts):
    true = replace(flight.scene, ranks=np.arange(60))
    matches = matches_of(flight.seen, true).tolil()
    matches[32, 33] = matches[33, 32] = 0
    scene = replace(true, centers=true.centers + np.outer(np.arange(60) > 32, [shift_m, shift_m, 0]))
    blocks = in_one_block(flight.seen, scene)
    found = agreement_doubts(blocks, scene, Neighbours.of(matches.tocsr(), blocks, scene), Options())
    assert [each.name for each in found] == doubts


@pytest.mark.parametrize("solver", ["gauss-newton", "admm"])
def test_a_loop_that_drift_has_left_open_is_closed(solver):
    """A focal length that is a little off makes the turns add up to more than a circle."""
    world = scenes.circuit(100, 300)
    seen, true = world.seen, replace(world.scene, ranks=np.arange(100))
    start = true.with_lenses(true.cameras.lenses * np.r_[0.997, 0.997, np.ones(16)]).with_fixed_cameras()
    is_closing = np.isin(seen.track_ids, seen.track_ids[seen.image_ids < 20]) & (seen.image_ids > 80)
    opened = Observations.by_track([replace(seen, track_ids=2 * seen.track_ids + is_closing)])
    drifted = refined(job_for(in_one_block(opened, start), start), start).state.scene
    blocks = BlocksInMemory.whole(triangulate(seen, drifted, 4.0, 1.5), drifted)
    neighbours = Neighbours.of(matches_of(seen, true), blocks, true)

    def state_with(split):
        job = job_for(blocks, drifted, **{"adjust.split": split, "adjust.solver": solver})
        return refined(replace(job, neighbours=neighbours), drifted).state

    closed, left_open = state_with(True), state_with(False)
    errors = [center_errors(each.scene.centers, true.centers).mean() for each in (closed, left_open)]
    assert logged(closed) == ["loop_closed"] and errors[0] < 0.1 * errors[1]


def test_a_false_pair_between_the_cameras_of_a_rig_is_no_tear(flight):
    """Each half is one camera's path. Only a look-alike, which the model rightly tears, matches across."""
    scene = replace(flight.scene, centers=flight.scene.centers + np.outer(np.arange(60) >= 30, [30, 30, 0]))
    blocks = in_one_block(flight.seen, scene)
    alone = Neighbours.of(matches_of(flight.seen, scene), blocks, scene)
    alone = replace(alone, trust=alone.trust * np.where(np.diff(alone.pairs // 30)[:, 0], 0.01, 1))
    on_rig = replace(alone, ties=ties_within_frames(np.arange(60) % 30))
    assert cut_model(blocks, scene, alone, 1.5, True) and not cut_model(blocks, scene, on_rig, 1.5, True)


def room(hinged):
    """With a hinge, the seventh view shares points with those before it, and other points with those after it."""
    seen, scene, centers = walk_in_a_room(np.linspace(-1.5, 1.5, 12), [0] * 12)
    before = seen.track_ids % 2 == 0
    seen = seen.take(np.where(before, seen.image_ids <= 7, seen.image_ids >= 7)) if hinged else seen
    return seen, scene.with_poses(np.arange(12), 0, scene.rotations, centers)


@pytest.mark.parametrize("in_order", [True, False])
@pytest.mark.parametrize("for_good", [True, False])
@pytest.mark.parametrize("hinged, sizes", [(False, [12]), (True, [7, 5])])
def test_a_joint_that_carries_no_scale_is_cut(hinged, sizes, for_good, in_order):
    split, decisions = judged(*room(hinged), for_good, has_scale=False, in_order=in_order)
    assert np.bincount(split.models).tolist() in (sizes, [6, 6] * hinged)
    assert [name for name, _ in decisions] == ["model_split"] * hinged


def test_the_stated_uncertainty_is_large_behind_a_hinge():
    def sigma(seen, scene):
        scene = scene.with_fixed_cameras()
        points, goal = in_one_block(seen, scene).map(Triangulation.points), Goal(Priors(scene.cameras), 3.0, 20, 0.1)
        return np.median(measure_uncertainty(points, adjust_by_gauss_newton(points, scene, goal), goal).position_sigmas)

    assert sigma(*room(False)) < 0.001 and sigma(*room(True)) > 0.05  # The walk is 3 m long.
