"""A model is on the map only as far as its references fix it, and references that contradict it are refused."""

import re
from collections import defaultdict
from dataclasses import replace

import numpy as np
import pytest
from coordinates import WGS84, reproject
from gps_paths import ANY_FRAME, COUNT, FRAME, LUND, NORTHWARDS, UPWARDS, crs_of, fixes_of, origin_of, path
from pyproj import CRS
from scipy.spatial.transform import Rotation

import sparkfsm
from benchmarks import scenes
from benchmarks.georeferencing import write_control_points
from sparkfsm.errors import InputError
from sparkfsm.geometry.georeferencing.consistency import height_factor, projection_fault
from sparkfsm.geometry.georeferencing.control import Control
from sparkfsm.geometry.georeferencing.operations import find_operation
from sparkfsm.geometry.georeferencing.placing import place
from sparkfsm.geometry.georeferencing.survey import Survey
from sparkfsm.geometry.tracks import Observations
from sparkfsm.options import GeoOptions
from sparkfsm.pipeline.cli.printing import print_result
from sparkfsm.stages.ingest import positions
from sparkfsm.store.captures import Capture, TextFile


def placed(scene, places, **known):
    survey = Survey(places, np.ones(len(scene), int), np.arange(len(scene)), **known)
    return place(scene.moved(0, ANY_FRAME), np.ones(len(scene)), survey, GeoOptions(), False)


def turn_deg(result, scene):
    """Between the placed cameras and the true ones. The grid's north at Lund is 1.5° from true north."""
    grid_from_true = Rotation.from_euler("z", -1.5, degrees=True).as_matrix()
    return np.degrees(
        Rotation.from_matrix(result.scene.rotations[0] @ grid_from_true @ scene.rotations[0].T).magnitude()
    )


def length_ratio(result, scene):
    return np.sqrt(result.scene.centers.var(0).sum() / scene.centers.var(0).sum())


@pytest.mark.parametrize("centers, pitch_deg", [(NORTHWARDS, -45), (UPWARDS, 0)], ids=["sideways", "climb"])
def test_a_line_that_leaves_a_turn_open_is_in_metres_and_on_the_map_only_with_a_gimbal(centers, pitch_deg):
    scene = path(centers, 90, pitch_deg)
    result = placed(scene, fixes_of(scene))
    assert (
        crs_of(result) is None
        and result.anchored.open_turns == {0}
        and length_ratio(result, scene) == pytest.approx(1, abs=0.03)
    )
    result = placed(scene, fixes_of(scene), gimbals_deg=np.tile([90.0, pitch_deg, 0], (COUNT, 1)))
    assert crs_of(result) == "EPSG:32633" and turn_deg(result, scene) < 2


def test_a_climb_needs_the_gimbals_yaw():
    scene = path(UPWARDS, 90, -20)
    assert crs_of(placed(scene, fixes_of(scene), gimbals_deg=np.tile([np.nan, -20, 0], (COUNT, 1)))) is None


def test_level_horizons_rtk_and_measured_gravity_each_settle_a_line():
    ahead, sideways = path(NORTHWARDS, 0, -45), path(NORTHWARDS, 90, -45, wobble_m=0.5)
    assert turn_deg(placed(ahead, fixes_of(ahead)), ahead) < 2
    assert turn_deg(placed(sideways, fixes_of(sideways, 0.01)), sideways) < 2
    assert turn_deg(placed(sideways, fixes_of(sideways), gravity=-sideways.rotations[:, :, 2]), sideways) < 2


def test_two_control_points_beside_a_line_settle_it():
    scene, points = path(NORTHWARDS, 90, -45), np.array([[45.0, 100, 0], [75, 120, 2]])
    rows, views = np.repeat([0, 1], 4), np.tile([11, 13, 14, 16], 2)
    in_cam = np.einsum("nij,nj->ni", scene.rotations[views], points[rows] - scene.centers[views])
    pixels = scene.cameras[0].to_colmap().img_from_cam(in_cam).astype(np.float32)
    marks = Observations(rows, scene.image_ids[views], np.arange(8, dtype=np.int32), pixels, np.zeros((8, 3), np.uint8))
    control = Control(["a", "b"], FRAME.to_places(points), np.zeros(2, bool), marks, [[], []])
    assert turn_deg(placed(scene, fixes_of(scene), control=control), scene) < 2


def test_a_frozen_fix_counts_as_none_but_a_rounded_one_counts():
    scene = scenes.flight(48, 10).scene
    places = fixes_of(scene)
    places[19:] = places[19]
    result = placed(scene, places)
    assert result.anchored.frozen.tolist() == [False] * 20 + [True] * 28 and not result.gps_used[20:].any()
    assert np.linalg.norm(FRAME.from_places(result.places) - scene.centers, axis=1).mean() < 1.5

    slow = path(NORTHWARDS * [1, 0.25, 1], 0, -45)
    rounded = fixes_of(slow, 0).round(4)
    assert len(np.unique(rounded[:, :2], axis=0)) < 10 and not placed(slow, rounded).anchored.frozen.any()


@pytest.mark.parametrize("east", [1, -1])
def test_fixes_without_a_hemisphere_give_a_scale_and_no_place(east):
    scene = scenes.flight(48, 10).scene
    unsigned = fixes_of(replace(scene, centers=scene.centers * [east, 1, 1]))
    result = placed(scene, np.nan * unsigned, unsigned_places=unsigned)
    assert crs_of(result) is None and length_ratio(result, scene) == pytest.approx(1, abs=0.01)


def test_only_the_model_that_has_gps_is_said_to_be_on_the_map(capsys):
    scene = scenes.flight(48, 10).scene
    scene, places = replace(scene, models=(np.arange(48) >= 30).astype(int)), fixes_of(scene)
    places[:30] = np.nan
    result = placed(scene, places)
    summary = defaultdict(int, warnings=[], models=[{"model_id": 0, "images": 30}, {"model_id": 1, "images": 18}])
    summary["frame"] = {"crs": crs_of(result), "origin": origin_of(result), "models_on_map": sorted(result.sites)}
    print_result(summary, "work")
    assert "On the map (only sparse/1: 18 images): EPSG:32633" in capsys.readouterr().out


def applied(system, x, y):
    file = TextFile("geo.txt", f"{system}\na.jpg {x} {y} 30".encode())
    image = {"name": "a.jpg", "first_name": "a.jpg", "capture_id": 1}
    image |= {"longitude_deg": LUND[0], "latitude_deg": LUND[1], "gps_source": "exif"}
    return positions.apply_positions([Capture(1, "photos", "/", files={"geo.positions": file})], [image], must_fit=True)


def test_positions_far_from_the_photos_gps_are_refused_with_the_reading_that_fits():
    east, north, _ = reproject(LUND[None], WGS84, "EPSG:32633")[0]
    assert applied("EPSG:32633", east + 40, north) == []
    with pytest.raises(InputError, match="377 km from .* fit in EPSG:32633: write"):
        applied("EPSG:32632", east, north)
    with pytest.raises(InputError, match="longitude before latitude"):
        applied("EPSG:4326", LUND[1], LUND[0])
    with pytest.raises(InputError, match="east before north"):
        applied("EPSG:32633", north, east)
    assert "They replace it" in applied("EPSG:4326", 8.5, 47.4)[0]


@pytest.mark.parametrize("written", [1, 0.3048, 1 / 0.3048])
@pytest.mark.parametrize("relief_m, has_gps", [(30, False), (0, True)])
def test_the_unit_of_control_heights_shows_in_the_relief_or_the_gps(written, relief_m, has_gps):
    rng = np.random.default_rng(0)
    points, centers = rng.uniform([0, 0, 400], [200, 200, 400 + relief_m], (6, 3)), NORTHWARDS + [0, 0, 400]
    found, heights = ANY_FRAME.apply(points + rng.normal(0, 0.1, (6, 3))), centers[:, 2] + (45 if has_gps else np.nan)
    places = FRAME.to_places(points) * [1, 1, written]
    assert height_factor(found, places, ANY_FRAME.apply(centers), heights) == pytest.approx(1 / written)


@pytest.mark.parametrize("error_m", [5, 40, 3600])
def test_one_mistyped_height_is_no_wrong_unit(error_m):
    points = np.random.default_rng(0).uniform([0, 0, 400], [200, 200, 402], (6, 3))
    places = FRAME.to_places(points + np.outer(np.arange(6) == 2, [0, 0, error_m]))
    assert height_factor(ANY_FRAME.apply(points), places, NORTHWARDS, np.full(COUNT, np.nan)) == 1


def test_a_system_that_would_deform_the_model_is_refused():
    def fault(system, at=LUND):
        return projection_fault(find_operation(CRS(WGS84), CRS(system), at), at)

    assert [fault(system) for system in ("EPSG:32632", "EPSG:32633", "EPSG:3006")] == [None] * 3
    assert fault("EPSG:2236", np.array([-81.0, 28, 0])) is None
    for system, at in ("EPSG:3857", LUND), ("EPSG:3857", np.array([32.6, 0.3, 0])), ("EPSG:32617", LUND):
        assert re.match("in which a metre .* such as EPSG:326", fault(system, at))
    assert "mirror" in fault("EPSG:5513", np.array([14.4, 50.1, 0]))


def test_a_run_refuses_each_contradiction_and_goes_on_once_it_is_mended(spark, tmp_path):
    world = scenes.flight(16, 300)
    database, gcp, geo = scenes.write_scene(world, tmp_path), tmp_path / "gcp_list.txt", tmp_path / "geo.txt"
    write_control_points(world, gcp)
    header, *marks = gcp.read_text().splitlines()
    fixes = (f"{n:07}.jpg {x} {y} {z}" for n, (x, y, z) in enumerate(world.scene.centers + scenes.MAP_ORIGIN))
    geo.write_text("\n".join([scenes.MAP_CRS, *fixes]))

    def run(first_line=header, feet=False, crs=""):
        lines = (
            f"{x} {y} {float(z) / (0.3048 if feet else 1)} {rest}"
            for x, y, z, rest in (m.split(None, 3) for m in marks)
        )
        gcp.write_text("\n".join([first_line, *lines]))
        options = {"geo.positions": geo, "geo.control_points": gcp, "geo.crs": crs}
        return sparkfsm.run(database, tmp_path / "work", options=options, spark=spark)

    for fault, message in [
        ({"first_line": "EPSG:32633"}, "would fit in EPSG:32632"),
        ({"feet": True}, "read as metres, but fit the model only as feet"),
        ({"crs": "EPSG:3857"}, "would deform"),
        ({"crs": "EPSG:32632+5773"}, "heights of an unknown datum"),
    ]:
        with pytest.raises(InputError, match=message):
            run(**fault)
    assert run("EPSG:32632+6360", feet=True).summary["control_points"]["vertical_rms_m"] < 0.1
