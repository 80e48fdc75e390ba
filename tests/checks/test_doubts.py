"""Each doubt is raised on a model that deserves it, and not on a sound one."""

import json
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pytest
from refining import one_path
from scipy import sparse
from scipy.spatial.transform import Rotation

import sparkfsm
from benchmarks import scenes, streets
from benchmarks.doubts import errors_in_sigmas
from benchmarks.scoring import score
from sparkfsm.adjustment.uncertainty import random_gradients
from sparkfsm.adjustment.unknowns import Unknowns
from sparkfsm.checks.judge import agreement_doubts
from sparkfsm.checks.neighbours import borne_out_order
from sparkfsm.checks.points import point_doubts
from sparkfsm.checks.shape import domes, uncertain_focals, uncertain_positions, weak_links
from sparkfsm.cli import main
from sparkfsm.geometry.blocks import BlocksInMemory
from sparkfsm.geometry.georeferencing.gauge import BOUND_95
from sparkfsm.geometry.tracks import Triangulation
from sparkfsm.geometry.triangulation.rays import triangulate
from sparkfsm.geometry.trust import nearness_in_order
from sparkfsm.options import AdjustOptions, Options
from sparkfsm.store.neighbours import capture_ranks

FEW = {"features.max_count": 700}


def test_a_sound_model_has_no_doubt_and_a_sigma_for_each_camera(demo_run):
    result = demo_run[0]
    assert (
        result.summary["doubts"] == []
        and result.table("doubts").count() == result.table("revised_cameras").count() == 0
    )
    assert all(0 < row.position_sigma < 0.01 for row in result.table("poses").collect())


def test_a_terrace_with_one_house_twice_is_unfolded(spark, tmp_path):
    photos = streets.write_photos(streets.row([1, 2, 3, 4, 2, 5], 18), tmp_path)
    summary = sparkfsm.run(photos, tmp_path / "work", options=FEW, spark=spark).summary
    scores = score(tmp_path / "work/sparse/0", tmp_path / "truth.txt")
    assert scores["images"] == 18 and scores["max_mm"] < 50 and summary["doubts"] == []


@pytest.mark.slow
def test_a_symmetric_hall_in_no_order_is_in_doubt(spark, tmp_path, capsys):
    photos = streets.write_photos(streets.round_a_hall(28, True), tmp_path, shuffled=True)
    assert main(["run", str(photos), str(tmp_path / "work"), "--strict"]) == 3
    assert "Doubt repeated_structure" in capsys.readouterr().out


def test_a_camera_on_a_rail_is_in_doubt_everywhere_and_strict_says_so(spark, tmp_path, capsys):
    walk = streets.row([1, 2], 6)
    walk = replace(walk, centers=walk.centers * [1, 0, 0] + walk.centers.mean(0) * [0, 1, 1])
    photos, work = streets.write_photos(replace(walk, targets=walk.centers + [0, 10, 1.5]), tmp_path), tmp_path / "work"
    command = ["run", str(photos), str(work), "--set", "features.max_count=700"]
    assert (main([*command, "--strict"]), main(command)) == (3, 0)
    assert "Warning: Doubt uncertain_focal" in capsys.readouterr().out and (work / "sparse/0").exists()
    assert json.loads((work / "summary.json").read_text())["doubts"] == ["uncertain_focal"]
    rows = sparkfsm.open_workspace(work, spark=spark).table("doubts").collect()
    assert sorted(row.name for row in rows) == [f"{number:04}.jpg" for number in range(6)]
    assert "circle-open" in (work / "report.html").read_text().split('id="figures">')[1].split("</script>")[0]


def test_only_a_guessed_focal_length_is_doubted(flight):
    guessed = replace(flight.scene, cameras=replace(flight.scene.cameras, focal_known=np.array([False])))
    found = [
        list(uncertain_focals(scene, np.array([sigma]), set()))
        for scene, sigma in ((guessed, 5.0), (guessed, 200.0), (flight.scene, 200.0))
    ]
    assert list(map(len, found)) == [0, 1, 0]


@pytest.mark.parametrize("share, refutes", [(0.0005, []), (np.nan, []), (0.01, [True])])
def test_cameras_that_are_not_fixed_refute_the_model(flight, share, refutes):
    sigmas = np.full(60, share * np.ptp(flight.scene.centers, axis=0).max())
    assert [doubt.refutes for doubt in uncertain_positions(flight.scene, sigmas)] == refutes


def doubts_of_points(seen, scene, suspects=()):
    blocks = BlocksInMemory({0: triangulate(seen, scene, 12.0, 1.5)}, {0: np.arange(len(scene))})
    found = [
        *point_doubts(blocks.map(Triangulation.points), scene, np.array(suspects, int).reshape(-1, 2)),
        *agreement_doubts(blocks, scene, one_path(len(scene)), Options()),
    ]
    return {doubt.name: doubt.views.tolist() for doubt in found}


def test_a_lens_that_leaves_a_pattern_is_doubted(flight):
    wavy = flight.seen.pixels + 3 * np.sin(flight.seen.pixels[:, ::-1] / 300)
    assert doubts_of_points(flight.seen, flight.scene) == {}
    assert doubts_of_points(replace(flight.seen, pixels=wavy), flight.scene) == {"lens_misfit": list(range(60))}


def test_a_view_that_is_torn_from_its_neighbours_is_named(flight):
    moved = flight.scene.with_poses([14], 0, flight.scene.rotations[14], flight.scene.centers[14] + [30, 0, 0])
    assert doubts_of_points(flight.seen, moved) == {"repeated_structure": [13, 14, 15]}


def test_views_that_share_one_half_and_disagree_on_the_other_are_in_conflict():
    world = scenes.tower(40, 2000)
    rivals = (world.seen.image_ids > 20) & (world.xyz[world.seen.track_ids, 2] > 15)
    folded = type(world.seen).by_track([replace(world.seen, track_ids=world.seen.track_ids + rivals * len(world.xyz))])
    suspects = [(a, b) for a in range(16, 20) for b in range(20, 24)]
    assert doubts_of_points(world.seen, world.scene, suspects) == {}
    assert set(doubts_of_points(folded, world.scene, suspects)["repeated_structure"]) >= {19, 20}


@pytest.mark.parametrize("link, weak", [(30, [list(range(50, 60))]), (300, [])])
def test_a_part_on_one_weak_pair_is_named(flight, link, weak):
    chain = sparse.diags(np.where(np.arange(59) == 49, link, 400), 1, dtype=int)
    assert [doubt.views.tolist() for doubt in weak_links(flight.scene, chain + chain.T)] == weak


@pytest.mark.parametrize("radius_m, domed", [(np.inf, False), (5000, True), (-5000, True)])
def test_a_dome_is_found(radius_m, domed):
    scene = scenes.flight(200, 5, flat=True).scene
    turns = Rotation.from_rotvec(np.cross([0, 0, 1], scene.centers - scene.centers.mean(0)) / radius_m)
    bent = replace(scene, rotations=scene.rotations @ turns.inv().as_matrix())
    assert bool(list(domes(bent, np.full(200, 110.0)))) == domed


def test_the_order_is_by_time_then_by_number_and_holds_only_if_the_matches_bear_it_out():
    rows = {"name": ["a10.jpg", "a9.jpg", "b.jpg"], "camera_id": [1, 1, 1], "frame": [None] * 3}
    assert capture_ranks(pa.table(rows | {"taken_s": [5.0, None, 1.0]})).tolist() == [1, 0, 2]
    assert capture_ranks(pa.table(rows | {"taken_s": [5.0, 5.0, 1.0]})).tolist() == [2, 1, 0]
    chain = sparse.diags([400, 400], [-1, 1], (30, 30), "csr", int)
    assert borne_out_order(chain, np.arange(30)) is not None
    assert borne_out_order(chain, np.random.default_rng(0).permutation(30)) is None


def test_photos_on_both_sides_of_a_break_in_the_path_are_not_near_each_other():
    steps = sparse.diags(np.where(np.arange(29) == 14, 0, 400), 1, dtype=int).tolil()
    steps[11, 17] = 200  # This look-alike is six steps away by its name.
    ranks = borne_out_order((steps + steps.T).tocsr(), np.arange(30))
    assert nearness_in_order(ranks, np.array([11, 0, 11]), np.array([17, 29, 13])).tolist() == [0.01, 0.01, 0.5]


@pytest.mark.parametrize(
    "options", [AdjustOptions(), AdjustOptions(solver="admm", metric="diagonal")], ids=["curvature", "diagonal"]
)
@pytest.mark.slow
def test_the_stated_bound_holds_nine_in_ten_cameras_and_not_all(options):
    errors = np.concatenate([errors_in_sigmas(scenes.flight(60, 200, seed), options) for seed in range(6)])
    assert 0.9 < np.mean(errors < BOUND_95) < 0.99


def test_a_metric_with_groups_states_the_drift_of_a_loop_as_the_true_curvature_does():
    world = scenes.circuit(120, 150)
    exact, grouped = (errors_in_sigmas(world, AdjustOptions(metric=name)) for name in ("curvature", "diagonal"))
    assert np.median(grouped / exact) == pytest.approx(1, abs=0.15)


def test_resampled_errors_pull_the_scene_as_a_whole_nowhere():
    world = scenes.flight(20, 200)
    pulls = random_gradients(2.0, world.points(), Unknowns.of(world.scene))[: len(world.scene), 3:]
    assert np.abs(pulls.sum(0)).max() < 1e-7 * np.abs(pulls).max()


@pytest.mark.slow
def test_panoramas_without_their_metadata_fit_no_lens(spark, tmp_path):
    summary = sparkfsm.run(
        streets.write_panoramas(10, tmp_path, 1200, tagged=False), tmp_path / "work", spark=spark
    ).summary
    assert "lens_misfit" in summary["doubts"] and "--360" in " ".join(summary["warnings"])
