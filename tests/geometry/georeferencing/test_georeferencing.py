import csv
import json
from dataclasses import replace

import laspy
import numpy as np
import pytest
from coordinates import WGS84, reproject
from gps_paths import crs_of, origin_of
from pyproj import CRS
from scipy.spatial.transform import Rotation

import sparkfsm
from benchmarks import scenes
from benchmarks.georeferencing import write_control_points, write_rtk_fixes
from sparkfsm.geometry.georeferencing.control import Control
from sparkfsm.geometry.georeferencing.frames import LocalFrame, geocentric
from sparkfsm.geometry.georeferencing.operations import find_operation
from sparkfsm.geometry.georeferencing.placing import place
from sparkfsm.geometry.georeferencing.survey import Survey
from sparkfsm.geometry.similarity import Similarity, fit_similarity
from sparkfsm.options import GeoOptions

ANY_FRAME = Similarity(0.013, Rotation.from_rotvec([2, -1, 0.4]).as_matrix(), np.array([3.0, -8, 1]))
ZURICH = 8.54, 47.39


def places_of(centers, at=ZURICH):
    return LocalFrame.amid(np.array([[*at, 0.0]])).to_places(centers)


def noisy(centers):
    return centers + np.random.default_rng(1).normal(0, [1.5, 1.5, 3], centers.shape)


def placed(scene, places, orientation=1, crs=None):
    to_map = crs and find_operation(CRS(WGS84), CRS(crs), places[0])
    survey = Survey(places, np.full(len(scene), orientation), np.arange(len(scene)), to_map=to_map)
    return place(scene.moved(0, ANY_FRAME), np.full(len(scene), 110 * ANY_FRAME.scale), survey, GeoOptions(), False)


def tilt_deg(found, true):
    world_from_true = found.rotations[0].T @ true.rotations[0]
    return np.degrees(np.arccos(min(world_from_true[2, 2], 1)))


@pytest.fixture(scope="module")
def survey_flight():
    return scenes.flight(300, 10).scene


@pytest.mark.parametrize(
    "at, below, crs",
    [
        (ZURICH, 0, "EPSG:32632"),
        ((-70.6, -33.4), 400, "EPSG:32719"),
        ((11.999, 50), 0, "EPSG:32633"),
        ((179.999, -17), 0, "EPSG:32701"),
    ],
    ids=["north east", "south west, below the sea", "across a zone's edge", "across the date line"],
)
def test_a_flight_lands_in_the_right_place(survey_flight, at, below, crs):
    centers = survey_flight.centers - [0, 0, below]
    result, true = placed(survey_flight, places_of(noisy(centers), at)), places_of(centers, at)
    assert crs_of(result) == crs
    best_m = np.linalg.norm(fit_similarity(centers, noisy(centers)).apply(centers) - centers, axis=1).mean()
    assert np.linalg.norm(geocentric(result.places) - geocentric(true), axis=1).mean() < 1.02 * best_m
    assert (
        np.linalg.norm(result.scene.centers + origin_of(result) - reproject(true, WGS84, crs), axis=1).mean()
        < best_m + 0.05
    )


def spoilt(fixes, fault):
    index = np.arange(len(fixes))
    if fault == "wild fixes":
        fixes[::60, :2] += 0.03
        fixes[7, 2] += 3000
    elif fault == "GPS on some photos":
        fixes[index % 3 > 0] = np.nan
    elif fault == "no heights":
        fixes[:, 2] = np.nan
    else:
        fixes[index >= 180, 2] += fault
    return fixes


@pytest.mark.parametrize("fault", ["wild fixes", "GPS on some photos", "no heights", 15, -400])
def test_bad_fixes_and_two_height_datums_neither_tilt_nor_move_the_model(survey_flight, fault):
    result = placed(survey_flight, spoilt(places_of(noisy(survey_flight.centers)), fault))
    errors = (
        result.scene.centers + origin_of(result) - reproject(places_of(survey_flight.centers), WGS84, crs_of(result))
    )
    assert tilt_deg(result.scene, survey_flight) < 0.6
    assert np.abs(errors[:, :2]).mean() < 0.4 and (fault == "no heights" or np.abs(errors[:, 2]).mean() < 1.5)


def test_fixes_on_one_line_leave_the_model_upright():
    street = scenes.circuit(400, 10).scene.take(np.arange(70))
    result = placed(street, places_of(noisy(street.centers)))
    assert list(result.sites) == [0] and tilt_deg(result.scene, street) < 1.5


def test_fixes_that_never_move_are_no_position(survey_flight):
    assert crs_of(placed(survey_flight, np.tile([*ZURICH, 400], (300, 1)))) is None


@pytest.mark.parametrize("orientation, roll_deg", [(1, 0), (3, 180), (6, -90), (8, 90)])
def test_without_gps_a_model_is_upright_however_the_camera_was_held(orientation, roll_deg):
    walk = scenes.circuit(120, 10).scene
    held = replace(walk, rotations=Rotation.from_euler("z", roll_deg, degrees=True).as_matrix() @ walk.rotations)
    result = placed(held, np.full((120, 3), np.nan), orientation)
    assert (
        crs_of(result) is None
        and tilt_deg(result.scene, held) < 1
        and np.abs(result.scene.centers.mean(0)).max() < 1e-9
    )


def test_a_city_follows_the_projection_and_its_cameras_still_see_their_points(survey_flight):
    city = replace(survey_flight, centers=survey_flight.centers * [40, 40, 1])
    result = placed(city, places_of(city.centers), crs="EPSG:25832")
    ground = city.centers + 110 * city.rotations[:, 2] + 40 * city.rotations[:, 0]
    on_map = result.point_moves[0](ANY_FRAME.apply(ground))
    np.testing.assert_allclose(
        on_map + origin_of(result), reproject(places_of(ground), WGS84, "EPSG:25832"), rtol=0, atol=0.01
    )
    in_cam = np.einsum("nij,nj->ni", result.scene.rotations, on_map - result.scene.centers)
    assert np.abs(3000 * (in_cam[:, :2] / in_cam[:, 2:] - [40 / 110, 0])).max() < 0.5


def test_control_points_place_a_model_and_faulty_ones_are_named(spark, tmp_path):
    world = scenes.flight(48, 500)
    database, path = scenes.write_scene(world, tmp_path), tmp_path / "gcp_list.txt"
    write_control_points(world, path)
    lines = path.read_text().splitlines()
    wrong = lines[1].split()
    wrong[3] = str((float(wrong[3]) + 900) % 4000)
    lines[1] = " ".join(wrong)
    lines += [" ".join([*wrong[:5], "elsewhere.jpg", wrong[6]]), "465010 5249010 400 5 5 0000001.JPG lonely"]
    lines += ["465011 5249010 400 5 5 0000001.jpg =1+1", "465012 5249010 400 5 5 0000001.jpg 007"]
    path.write_text("\n".join(lines))

    result = sparkfsm.run(database, tmp_path / "work", options={"geo.control_points": path}, spark=spark)

    summary, points = result.summary, {row.name: row for row in result.table("control_points").collect()}
    assert (summary["control_points"]["count"], summary["check_points"]["count"]) == (5, 4)
    assert max(summary["check_points"]["horizontal_rms_m"], summary["check_points"]["vertical_rms_m"]) < 2 * 110 / 3000
    assert "line 2: the mark disagrees" in points["gcp0"].note and "elsewhere.jpg" in points["gcp0"].note
    assert points["gcp0"].role == "control" and points["lonely"].role == "unused"
    result.export(tmp_path / "cloud.laz", "laz")
    header = laspy.read(tmp_path / "cloud.laz").header
    assert header.global_encoding.wkt and header.vlrs[0].string.startswith('PROJCS["WGS 84 / UTM zone 32N"')
    report = (tmp_path / "work/report.html").read_text()
    assert "fewer than two photos" in report and "elsewhere.jpg" in report
    assert "Accuracy: RMSE, at a ground sample distance of 3." in report and "heights is unknown" in report
    result.export(tmp_path / "accuracy.csv", "accuracy")
    text = (tmp_path / "accuracy.csv").read_text("utf-8-sig")
    rows = {row["name"]: row for row in csv.DictReader(text.splitlines())}
    checks = [float(rows[f"CHK{cell}"]["up_m"]) for cell in (1, 3, 5, 7)]
    assert float(rows["check points"]["up_m"]) == pytest.approx(np.sqrt(np.mean(np.square(checks))), abs=1e-4)
    assert float(rows["control points"]["ground_sample_m"]) == pytest.approx(110 / 3000, rel=0.1)
    assert "'=1+1" in rows and '"007"' in text


def with_control(world, change, gps=False):
    points = world.points()
    points = points.keeping(np.isin(points.point_rows, np.flatnonzero(points.lengths > 4)[::40][:8]))
    places, count = places_of(points.xyz + [0, 0, 400]), len(points)
    change(places)
    control = Control(
        list("abcdefgh"),
        places,
        np.zeros(count, bool),
        replace(points.observations, track_ids=points.point_rows),
        [[]] * count,
    )
    true = places_of(world.scene.centers + [0, 0, 400])
    survey = Survey(
        true + [1e-5, 0, 2] if gps else true * np.nan, np.ones(len(true), int), np.arange(len(true)), control
    )
    result = place(world.scene.moved(0, ANY_FRAME), np.ones(len(true)), survey, GeoOptions(), False)
    horizontal = np.linalg.norm(geocentric(result.places * [1, 1, 0]) - geocentric(true * [1, 1, 0]), axis=1)
    return result.sites[0], horizontal.max(), result.places[:, 2] - true[:, 2]


@pytest.mark.parametrize("height", [np.nan, 0])
def test_control_points_without_heights_place_a_model_and_invent_none(height):
    site, horizontal_m, heights = with_control(scenes.tower(10, 300), lambda places: places[:, 2].fill(height))
    assert horizontal_m < 0.2 and np.isnan(heights).all() and site.zeros_unknown == (height == 0)


def test_horizontal_and_vertical_points_together_fix_the_frame():
    def split(places):
        places[:4, 2] = places[4:, :2] = np.nan

    site, horizontal_m, heights = with_control(scenes.tower(10, 300), split)
    assert horizontal_m < 0.2 and np.abs(heights).max() < 0.3 and site.heights_from == "control"


def test_heights_come_from_the_gps_where_control_points_have_none():
    site, horizontal_m, heights = with_control(scenes.flight(30, 100), lambda places: places[:, 2].fill(0), gps=True)
    assert horizontal_m < 0.2 and heights == pytest.approx(2, abs=0.2) and site.heights_from == "gps"


def test_heights_of_0_on_level_ground_are_kept():
    site, horizontal_m, heights = with_control(scenes.flight(30, 100, flat=True), lambda places: places[:, 2].fill(0))
    assert not site.zeros_unknown and horizontal_m < 0.3 and heights == pytest.approx(-400, abs=0.3)


def test_rtk_outweighs_plain_gps_a_false_fix_is_named_and_a_rolling_shutter_is_estimated(spark, tmp_path):
    world = scenes.with_rolling_shutter(scenes.flight(60, 500), 10, 30)
    database, geo, gcp = scenes.write_scene(world, tmp_path), tmp_path / "geo.txt", tmp_path / "gcp_list.txt"
    write_control_points(world, gcp, all_checks=True)
    gcp.write_text(gcp.read_text().replace("EPSG:4979", "EPSG:4326+5773"))
    write_rtk_fixes(world, geo)
    header, *lines = (line.split() for line in geo.read_text().splitlines())
    lines[7][3] = str(float(lines[7][3]) + 2)
    geo.write_text("\n".join(map(" ".join, [["EPSG:4326+5773"], *lines])))
    options = {"geo.positions": geo, "geo.control_points": gcp, "adjust.rolling_shutter": True}
    with pytest.raises(sparkfsm.InputError, match="needs the time of every photo"):
        sparkfsm.run(database, tmp_path / "work", options=options | {"adjust.readout_ms": 30}, spark=spark)
    result = sparkfsm.run(database, tmp_path / "work", options=options | {"adjust.speed_m_s": 10}, spark=spark)
    summary = result.summary
    assert summary["check_points"]["horizontal_rms_m"] < 0.04 and summary["check_points"]["vertical_rms_m"] < 0.05
    assert result.table("intrinsics").first().readout_ms == pytest.approx(30, abs=2)
    travels_m = [np.linalg.norm(row.readout_travel) for row in result.table("poses").collect()]
    assert travels_m == pytest.approx([10 * 0.030] * 60, abs=0.02)
    model = result.model()
    model.update_point_3d_errors()
    assert model.compute_mean_reprojection_error() == pytest.approx(summary["models"][0]["mean_error_px"], abs=1e-3)
    assert any("outvoted: 0000007.jpg (2.0 m)." in warning for warning in summary["warnings"])
    assert result.sql("SELECT image_id FROM poses WHERE NOT gps_used").collect() == [(8,)]
    result.export(tmp_path / "cameras.geojson", "geojson")
    assert json.loads((tmp_path / "cameras.geojson").read_text())["heights"] == summary["frame"]["heights"] == "geoid"
