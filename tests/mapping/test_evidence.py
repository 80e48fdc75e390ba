"""Inputs that invite a wrong lens or a wrong path, each with its right result."""

from dataclasses import replace
from itertools import pairwise

import numpy as np
import pytest
from odd_scenes import MIDDLE, walk_in_a_room, with_pixels
from refining import in_one_block, job_for, logged, one_path, refined
from scipy import sparse
from scipy.spatial.transform import Rotation
from small_worlds import reconstructed, unposed

from benchmarks import scenes
from benchmarks.scoring import center_errors
from sparkfsm.adjustment.choice import choose_solver
from sparkfsm.adjustment.priors import Priors
from sparkfsm.adjustment.rounds import Goal
from sparkfsm.checks.backbone import backbone_doubts
from sparkfsm.checks.cameras.holding import Holding, relative_curvatures, with_free_principals
from sparkfsm.checks.splitting import Repair, mend_or_split
from sparkfsm.checks.tears import Neighbours
from sparkfsm.geometry.decisions import Decision
from sparkfsm.geometry.projection import CX, CY, FX
from sparkfsm.geometry.similarity import Similarity, fit_similarity
from sparkfsm.geometry.tracks import Observations
from sparkfsm.geometry.triangulation.rays import triangulate
from sparkfsm.mapping.local.thinning import shared_counts
from sparkfsm.mapping.refinement import revisions
from sparkfsm.mapping.refinement.passes import adjust_in_passes
from sparkfsm.mapping.refinement.state import State
from sparkfsm.options import AdjustOptions
from sparkfsm.store.option_values import make_options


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
    def mend_once(blocks, scene, neighbours, options, has_scale, may_mend):
        return Repair(scene, (Decision("poses_dropped", 1, 1, ""),), is_mended=True) if may_mend else Repair(scene)

    monkeypatch.setattr(revisions, "mend_or_split", mend_once)
    world = scenes.tower(16, 700)
    held = np.zeros(world.scene.cameras.lenses.shape, bool)
    held[:, 2:4] = True
    while_torn = Holding(held, True, (Decision("focal_held", 1, 16, ""),))
    seen, start = with_pixels(world, lambda xy, _: xy + shift), with_free_principals(shifted(world.scene))
    job = job_for(in_one_block(seen, start), world.scene)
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


def repaired(seen, scene, may_mend, has_scale=True):
    repair = mend_or_split(
        in_one_block(seen, scene), scene, one_path(len(scene)), make_options({}), has_scale, may_mend
    )
    assert [each.decision for each in repair.decisions] == ["poses_dropped"] * repair.is_mended + [
        "model_split"
    ] * repair.is_split
    return repair.scene, repair.decisions


@pytest.mark.parametrize("turn_deg, sizes", [(0, [60]), (110, [40, 20])])
def test_a_wrong_joint_is_split_and_a_right_one_stays(flight, turn_deg, sizes):
    turn = Similarity(1.0, Rotation.from_euler("z", turn_deg, degrees=True).as_matrix(), np.zeros(3))
    scene = replace(flight.scene, models=np.arange(60) // 40).moved(1, turn)
    scene = replace(scene, models=np.zeros(60, int))
    split, decisions = repaired(flight.seen, scene, may_mend=False)
    assert np.bincount(split.models).tolist() == sizes and [each.images for each in decisions] == sizes[1:]

    # Where the parts share points, a first try joins them anew, with the views beside the tear in their right places.
    mended, decisions = repaired(flight.seen, scene, may_mend=True)
    assert (mended.models == 0).all() and center_errors(mended.centers, flight.scene.centers).max() < 0.3
    assert [(each.decision, each.images) for each in decisions] == [("poses_dropped", 8)] * bool(turn_deg)


def test_the_views_that_bent_beside_a_tear_are_right_after_the_split(flight):
    true, shifts = flight.scene, np.r_[np.zeros(37), 0.4, 0.8, 1.2, np.full(20, 60)]
    scene = replace(true, centers=true.centers + shifts[:, None])
    split, _ = repaired(flight.seen, scene, may_mend=False)
    assert np.bincount(split.models).tolist() == [40, 20]
    assert np.linalg.norm(split.centers - true.centers, axis=1)[:40].max() < 0.2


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
    mended, _ = repaired(seen, folded, may_mend=True)
    assert (mended.models == 0).all() and center_errors(mended.centers, true.centers).max() < 0.5


@pytest.mark.parametrize("shift_m, doubts", [(0, []), (30, ["repeated_structure"])])
def test_the_stretches_of_a_broken_path_must_agree_with_the_pairs_between_them(flight, shift_m, doubts):
    true, seen = flight.scene, flight.seen
    shared = shared_counts(true.views_of(seen.image_ids), seen.track_starts(), 60)
    shared[32, 33] = shared[33, 32] = 0
    neighbours = Neighbours.of(sparse.csr_matrix(shared), np.arange(60))
    scene = replace(true, centers=true.centers + np.outer(np.arange(60) > 32, [shift_m, shift_m, 0]))
    found = backbone_doubts(neighbours, make_options({}), in_one_block(seen, scene), scene)
    assert neighbours.ranks is not None and [each.name for each in found] == doubts


@pytest.mark.parametrize("hinged, sizes", [(False, [12]), (True, [7, 5])])
def test_a_joint_that_carries_no_scale_is_split(hinged, sizes):
    seen, scene, centers = walk_in_a_room(np.linspace(-1.5, 1.5, 12), [0] * 12)
    scene = scene.with_poses(np.arange(12), 0, scene.rotations, centers)
    # The seventh view shares points with those before it, and other points with those after it.
    before = seen.track_ids % 2 == 0
    seen = seen.take(np.where(before, seen.image_ids <= 7, seen.image_ids >= 7)) if hinged else seen
    split, decisions = repaired(seen, scene, may_mend=True, has_scale=False)
    assert np.bincount(split.models).tolist() in (sizes, [6, 6] * hinged) and len(decisions) == hinged


def test_a_short_stretch_that_is_astray_costs_only_itself(flight):
    astray = np.arange(24, 28)
    scene = flight.scene.with_poses(
        astray, 0, flight.scene.rotations[astray], flight.scene.centers[astray] + [40, 0, 0]
    )
    first, last = (repaired(flight.seen, scene, may_mend)[0] for may_mend in (True, False))
    assert np.flatnonzero(~first.posed).tolist() == np.flatnonzero(last.models == 1).tolist() == astray.tolist()
    assert last.posed.all() and last.models.max() == 1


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
