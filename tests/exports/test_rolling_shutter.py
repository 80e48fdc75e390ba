"""A camera that turns or travels during each read-out. All that is made of its photos is corrected."""

import shutil

import cv2
import numpy as np
import pycolmap
import pytest
from odd_inputs import encoded, exif, views, write_files
from PIL import Image
from scipy.spatial.transform import Rotation

import sparkfsm
from benchmarks import scenes
from benchmarks.extension import first_images
from benchmarks.georeferencing import write_rtk_fixes
from sparkfsm.pipeline.cli import demo

pytestmark = pytest.mark.slow
FIRST = 13  # So many photos make the model, and the others extend it.
STEADY = views(16)
MIDDLE = np.array(demo.SIZE) / 2


def shaken_photo(number):
    turns = np.random.default_rng(number).normal(0, 0.012, (2, 3))
    pixels = np.stack(np.meshgrid(*map(np.arange, demo.SIZE)), axis=2).reshape(-1, 2) + 0.5
    t = pixels[:, 1:] / MIDDLE[1] - 1
    turned = Rotation.from_rotvec(turns[0] * t + turns[1] * (3 * t**2 - 1) / 4)
    rays = turned.apply(np.c_[(pixels - MIDDLE) / demo.FOCAL_PX, np.ones(len(pixels))])
    sources = (demo.FOCAL_PX * rays[:, :2] / rays[:, 2:] + MIDDLE - 0.5).astype(np.float32)
    warped = cv2.remap(np.array(STEADY[number]), sources.reshape(*demo.SIZE[::-1], 2), None, cv2.INTER_CUBIC)
    return encoded(Image.fromarray(warped), exif=exif(FocalLengthIn35mmFilm=demo.FOCAL_35MM, Model="phone"))


def write_photos(folder, numbers):
    return write_files(folder, {f"{number:02}.jpg": shaken_photo(number) for number in numbers})


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("shutter")


@pytest.fixture(scope="module")
def result(spark, folder):
    return sparkfsm.run(write_photos(folder / "photos", range(FIRST)), folder / "work", spark=spark)


def reprojection_error_px(path):
    model = pycolmap.Reconstruction(path)
    model.update_point_3d_errors()
    return model.compute_mean_reprojection_error()


def readouts_of(result):
    return {row.image_id: row.readout_turns_rad for row in result.table("poses").collect()}


def test_the_model_has_the_printed_error_and_no_doubt(result, folder):
    printed_px = result.summary["models"][0]["mean_error_px"]
    assert result.summary["registered"] == FIRST and result.summary["doubts"] == []
    assert all(np.abs(turns).max() > 0.002 for turns in readouts_of(result).values())
    assert reprojection_error_px(folder / "work/sparse/0") == pytest.approx(printed_px, abs=1e-3)
    assert printed_px < 0.4


def test_exported_pictures_and_all_their_keypoints_are_those_of_a_global_shutter(result, folder):
    result.export(folder / "undistorted", "undistorted")
    assert reprojection_error_px(folder / "undistorted/sparse/0") < 0.4
    sift = cv2.SIFT_create()
    for image in list(pycolmap.Reconstruction(folder / "undistorted/sparse/0").images.values())[::4]:
        exported, descriptors = sift.detectAndCompute(cv2.imread(folder / "undistorted/images" / image.name), None)
        steady, steady_descriptors = sift.detectAndCompute(np.array(STEADY[int(image.name[:2])]), None)
        matches = cv2.BFMatcher(crossCheck=True).match(descriptors, steady_descriptors)
        pairs = np.array([(exported[each.queryIdx].pt, steady[each.trainIdx].pt) for each in matches])
        # Two pinholes at one place differ by a homography, and a rolling shutter is none.
        homography, _ = cv2.findHomography(pairs[:, 0], pairs[:, 1], cv2.LMEDS)
        moved = cv2.perspectiveTransform(pairs[None, :, 0], homography)[0]
        assert np.median(np.linalg.norm(moved - pairs[:, 1], axis=1)) < 0.4

        found = np.array([each.pt for each in exported]) + 0.5
        without_point = np.array([each.xy for each in image.points2D if not each.has_point3D()])
        assert np.median(np.linalg.norm(without_point[:, None] - found, axis=2).min(1)) < 1


def test_a_photo_of_a_global_shutter_is_located_where_the_shaken_one_was(result, folder):
    photo = encoded(STEADY[5], exif=exif(FocalLengthIn35mmFilm=demo.FOCAL_35MM, Model="phone"))
    (found,) = result.locate(write_files(folder / "query", {"steady.jpg": photo})).collect()
    centers = {image.name: image.projection_center() for image in result.model().images.values()}
    step = np.linalg.norm(centers["05.jpg"] - centers["06.jpg"])
    assert np.linalg.norm([found.center_x, found.center_y, found.center_z] - centers["05.jpg"]) < 0.02 * step


def test_an_extension_keeps_the_earlier_readouts_and_finds_those_of_its_photos(spark, result, folder):
    work = shutil.copytree(folder / "work", folder / "extended")
    extended = sparkfsm.run(write_photos(folder / "more", range(FIRST, 16)), work, extend=True, spark=spark)
    readouts = readouts_of(extended)
    assert readouts_of(result).items() <= readouts.items() and len(readouts) == 16
    assert all(np.abs(turns).max() > 0.002 for turns in readouts.values())
    assert extended.summary["doubts"] == []
    assert "vibration_modelled" not in (work / "stages/adjust.json").read_text(), "it was known from the start"
    assert max(row.mean_error_px for row in extended.table("poses").collect()) < 0.5
    printed_px = extended.summary["models"][0]["mean_error_px"]
    assert reprojection_error_px(work / "sparse/0") == pytest.approx(printed_px, abs=1e-3)


def test_an_extension_of_a_flight_takes_out_the_travel_that_rtk_has_shown(spark, tmp_path):
    world = scenes.with_rolling_shutter(scenes.flight(60, 500), 10, 30)
    database = scenes.write_scene(world, tmp_path)
    write_rtk_fixes(world, tmp_path / "geo.txt")
    options = {"geo.positions": tmp_path / "geo.txt"}
    growing = first_images(database, 44, tmp_path / "growing.db")
    sparkfsm.run(growing, tmp_path / "work", options=options, spark=spark)
    shutil.copyfile(database, growing)
    extended = sparkfsm.run(growing, tmp_path / "work", extend=True, spark=spark)
    travels_m = [np.linalg.norm(row.readout_travel) for row in extended.table("poses").collect()]
    assert travels_m == pytest.approx([10 * 0.030] * 60, abs=0.03)
    printed_px = extended.summary["models"][0]["mean_error_px"]
    assert reprojection_error_px(tmp_path / "work/sparse/0") == pytest.approx(printed_px, abs=1e-3)
