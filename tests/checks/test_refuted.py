"""A model is made right, or cut down to what is right, or the run ends with status 3."""

import json
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pytest
from odd_inputs import encoded, exif, views, write_files
from PIL import Image

import sparkfsm
from benchmarks import scenes, streets
from benchmarks.extension import centers_of
from benchmarks.georeferencing import write_control_points, write_rtk_fixes
from benchmarks.scoring import center_errors, score
from sparkfsm.cli import main
from sparkfsm.formats.photos.decoding import open_photo
from sparkfsm.formats.photos.exif import read_header
from sparkfsm.store.neighbours import capture_ranks


def decided(result):
    return [(row.stage, row.decision) for row in result.table("decisions").collect()]


def centers_in(result, table):
    return {row.image_id: (row.center_x, row.center_y, row.center_z) for row in result.table(table).collect()}


def mismatch(centers, true):
    """The largest error of a centre after the best similarity, as a share of the true model's extent."""
    found, expected = (np.array([each[image_id] for image_id in centers]) for each in (centers, true))
    return center_errors(found, expected).max() / np.ptp(expected, axis=0).max()


@pytest.mark.slow
def test_a_fold_that_no_cluster_can_see_is_undone_along_the_path(spark, tmp_path):
    photos = streets.write_photos(streets.round_a_hall(48, True), tmp_path)
    options = {"features.max_count": 700, "clusters.max_size": 16}
    result = sparkfsm.run(photos, tmp_path / "work", options=options, spark=spark)
    scores = score(tmp_path / "work/sparse/0", tmp_path / "truth.txt")
    assert scores["images"] == 48 and scores["max_mm"] < 100 and ("average", "unfolded") in decided(result)
    assert "contradict the path" in (tmp_path / "work/report.html").read_text()
    final = centers_in(result, "poses")
    assert mismatch(centers_in(result, "averaged_poses"), final) < 0.05

    # Without that rule the average is folded, and the judge cuts it. Without cutting too, it is refuted.
    cut = sparkfsm.run(photos, tmp_path / "work", options={"triangulate.unfold": False}, spark=spark)
    assert mismatch(centers_in(cut, "averaged_poses"), final) > 0.05
    assert {("adjust", "model_split"), ("adjust", "poses_dropped")} & set(decided(cut))
    assert score(tmp_path / "work/sparse/0", tmp_path / "truth.txt")["max_mm"] < 200
    with pytest.raises(sparkfsm.DoubtError, match="repeated_structure"):
        sparkfsm.run(photos, tmp_path / "work", options={"adjust.split": False}, spark=spark)


@pytest.mark.slow
def test_a_fold_in_an_extension_is_undone_and_the_old_poses_stay(spark, tmp_path):
    photos = sorted(streets.write_photos(streets.round_a_hall(48, True), tmp_path).iterdir())
    options = {"features.max_count": 700, "clusters.max_size": 16}
    folder, work = write_files(tmp_path / "some", {p.name: p.read_bytes() for p in photos[:18]}), tmp_path / "work"
    sparkfsm.run(folder, work, options=options, spark=spark)
    before = centers_of(work)
    write_files(folder, {p.name: p.read_bytes() for p in photos[18:]})
    result = sparkfsm.run(folder, work, extend=True, spark=spark)
    scores, after = score(work / "sparse/0", tmp_path / "truth.txt"), centers_of(work)
    assert scores["images"] == 48 and scores["max_mm"] < 100 and ("average", "unfolded") in decided(result)
    assert len(before) == 18 and all((after[name] == before[name]).all() for name in before)


@pytest.mark.slow
def test_a_rough_survey_refutes_the_model_until_its_accuracy_is_given(spark, tmp_path, capsys):
    world, gcp, work = scenes.flight(30, 400), tmp_path / "gcp.txt", tmp_path / "work"
    rough = replace(world, xyz=world.xyz + np.random.default_rng(0).normal(0, 2, world.xyz.shape))
    write_control_points(rough, gcp)
    command = ["run", str(scenes.write_scene(world, tmp_path)), str(work), "--gcp", str(gcp)]
    assert (main(command), main(command)) == (3, 3) and "refutes it: references_disagree" in capsys.readouterr().err
    assert json.loads((work / "summary.json").read_text())["refuted"] == ["references_disagree"]
    assert "the evidence refutes the model" in (work / "report.html").read_text()
    assert main([*command, "--set=geo.control_sigma_m=2"]) == 0


@pytest.mark.parametrize("readout_ms", [0, 30])
@pytest.mark.slow
def test_a_rolling_shutter_is_modelled_where_rtk_shows_it(spark, tmp_path, readout_ms):
    world = scenes.with_rolling_shutter(scenes.flight(60, 500), 10, readout_ms)
    database = scenes.write_scene(world, tmp_path)
    write_control_points(world, tmp_path / "gcp.txt", all_checks=True)
    write_rtk_fixes(world, tmp_path / "geo.txt")
    options = {"geo.positions": tmp_path / "geo.txt", "geo.control_points": tmp_path / "gcp.txt"}
    result = sparkfsm.run(database, tmp_path / "work", options=options, spark=spark)
    assert result.summary["check_points"]["horizontal_rms_m"] < 0.04
    assert (("adjust", "shutter_modelled") in decided(result)) == bool(readout_ms)


@pytest.mark.slow
def test_two_eyes_in_one_picture_are_refuted(spark, tmp_path):
    walk = streets.row([1, 2, 3], 12)
    eyes = [
        sorted(streets.write_photos(replace(walk, centers=walk.centers + shift), tmp_path / str(shift[0])).iterdir())
        for shift in ([0, 0, 0], [0.1, 0, 0])
    ]
    pairs = {a.name: np.hstack([Image.open(a), Image.open(b)]) for a, b in zip(*eyes, strict=True)}
    photos = write_files(tmp_path / "pairs", {name: encoded(Image.fromarray(each)) for name, each in pairs.items()})
    with pytest.raises(sparkfsm.DoubtError, match="unexplained_matches"):
        sparkfsm.run(photos, tmp_path / "work", options={"features.max_count": 2000}, spark=spark)


def test_a_counter_that_starts_again_keeps_its_order():
    names = ["IMG_0001.JPG", "IMG_0002.JPG", "IMG_9998.JPG", "IMG_9999.JPG", "b/0001.jpg", "b/4000.jpg"]
    rows = {"name": names, "camera_id": [1] * 6, "frame": [None] * 6, "taken_s": pa.nulls(6, pa.float64())}
    assert capture_ranks(pa.table(rows)).tolist() == [2, 3, 0, 1, 4, 5]


def test_a_phones_edit_is_left_out_beside_its_original(spark, tmp_path):
    names = "IMG_0001.PNG", "IMG_E0001.JPG", "IMG_E0002.JPG"
    photos = write_files(tmp_path / "photos", dict(zip(names, map(encoded, views(3)), strict=True)))
    images = sparkfsm.run(photos, tmp_path / "work", spark=spark, until="ingest").table("images").sort("name")
    assert [row.reason for row in images.collect()] == [None, "it is an edited copy of IMG_0001.PNG", None]


@pytest.mark.parametrize("height", [3000, 2250])
def test_a_photo_of_16_to_9_has_the_focal_length_of_its_sensor(height):
    tags = exif(FocalLengthIn35mmFilm=20, ExifImageWidth=4000, ExifImageHeight=height)
    assert read_header(open_photo(encoded(Image.new("L", (4000, height)), exif=tags))).focal_px == pytest.approx(
        2311, abs=1
    )
