"""Extending, merging and locating: what was known stays as it is, and the rest is found around it."""

import csv
import io
import json
import shutil
import tarfile
from pathlib import Path
from unittest import mock

import numpy as np
import pycolmap
import pytest
from odd_inputs import write_files
from PIL import Image

import sparkfsm
from benchmarks import scenes
from benchmarks.extension import first_images
from benchmarks.scoring import center_errors, score
from benchmarks.videos import write_video
from sparkfsm.cli import main
from sparkfsm.geometry.similarity import fit_similarity
from sparkfsm.pipeline.cli.demo import orbit, render_photos
from sparkfsm.spark.session import Engine
from sparkfsm.store.workspace import Workspace

CENTERS = orbit(24)[:12]
BY_LIKENESS = {"pairs.all_pairs_up_to": 0, "pairs.following": 0, "pairs.similar": 6}


class Killed(BaseException):
    pass


@pytest.fixture(scope="module")
def months(spark, tmp_path_factory):
    """Two folders whose photos have the same names, and a workspace of the first."""
    folder, photos = tmp_path_factory.mktemp("months"), list(render_photos(CENTERS))
    for month, some in ("may", photos[:6]), ("june", photos[6:]):
        write_files(folder / month, {f"DJI_{nth}.jpg": photo for nth, photo in enumerate(some)})
    sparkfsm.run(folder / "may", folder / "work", options=BY_LIKENESS, spark=spark)
    return folder


@pytest.fixture
def work(months, tmp_path):
    return shutil.copytree(months / "work", tmp_path / "work")


def model_of(work):
    """Checked by COLMAP's own rule: each keypoint sees one point, and that point lists it."""
    model = pycolmap.Reconstruction(work / "sparse/0")
    assert model.is_valid()
    return model


def poses_of(work):
    return {
        i.name: (i.cam_from_world().matrix().tolist(), i.camera.params.tolist()) for i in model_of(work).images.values()
    }


def error_m(work):
    images = sorted(model_of(work).images.values(), key=lambda image: image.image_id)
    return center_errors(np.array([image.projection_center() for image in images]), CENTERS).max()


def stage(work, name):
    return json.loads((work / f"stages/{name}.json").read_text())["summary"]


def files_of(folder):
    return {path: (path.stat().st_size, path.stat().st_mtime_ns) for path in folder.rglob("*")}


def test_another_folder_extends_the_model_and_moves_nothing(spark, months, work, tmp_path):
    before, seen = poses_of(work), model_of(work).images[1].num_points3D
    result = sparkfsm.run(months / "june", work, extend=True, spark=spark)
    after = poses_of(work)
    assert {name: after[name] for name in before} == before and model_of(work).images[1].num_points3D > 0.97 * seen
    assert sorted(after.keys() - before.keys()) == [f"june/DJI_{nth}.jpg" for nth in range(6)]
    assert error_m(work) < 0.02 and result.summary["doubts"] == []
    assert stage(work, "features")["extracted"] == 6
    counts = {image.image_id: image.num_points3D for image in model_of(work).images.values()}
    assert dict(result.sql("SELECT image_id, observation_count FROM poses").collect()) == counts

    query = """SELECT added_in_run, count(*), count(may.image_id) FROM camera_centers
               LEFT JOIN may_poses may USING (image_id, center_x) GROUP BY 1 ORDER BY 1"""
    assert list(map(tuple, result.sql(query, {"may": months / "work"}).collect())) == [(1, 6, 6), (2, 6, 0)]
    result.export(tmp_path / "out", "undistorted")
    assert len(list((tmp_path / "out/images").iterdir())) == 12

    unchanged = files_of(work / "tables")
    sparkfsm.run(months / "june", work, extend=True, spark=spark)
    assert files_of(work / "tables") == unchanged
    # Both folders are adjusted together, even if one has moved.
    sparkfsm.run(shutil.copytree(months / "may", tmp_path / "moved"), work, readjust=True, spark=spark)
    assert poses_of(work).keys() == after.keys() and poses_of(work)["DJI_0.jpg"] != before["DJI_0.jpg"]
    assert error_m(work) < 0.02 and files_of(work / "tables/features").items() <= unchanged.items()


@pytest.mark.slow
def test_an_extension_with_nothing_to_add_or_a_changed_photo_keeps_the_model(spark, months, work, tmp_path):
    before, tables = poses_of(work), files_of(work / "tables/poses")
    photos = shutil.copytree(months / "may", tmp_path / "photos")
    sparkfsm.run(photos, work, extend=True, spark=spark)
    assert files_of(work / "tables/poses") == tables

    (photos / "DJI_0.jpg").rename(photos / "elsewhere.jpg")
    (photos / "elsewhere.jpg").write_bytes(next(render_photos(CENTERS[:1], seed=5)))
    result = sparkfsm.run(photos, work, extend=True, spark=spark)
    assert poses_of(work) == before and [row["name"] for row in result.table("left_out").collect()] == ["elsewhere.jpg"]

    shutil.copy(months / "june/DJI_1.jpg", photos)
    with pytest.raises(sparkfsm.InputError, match="DJI_1.jpg has changed"):
        sparkfsm.run(photos, work, extend=True, spark=spark)
    assert poses_of(work) == before


@pytest.mark.slow
def test_a_kill_before_any_record_leaves_the_model_whole_and_changes_no_result(spark, months, work, tmp_path):
    undisturbed = shutil.copytree(work, tmp_path / "undisturbed")
    sparkfsm.run(months / "june", undisturbed, extend=True, spark=spark)
    before, commit, killed = poses_of(work), Workspace.commit, set()

    def commit_at_second_try(workspace, stage, record):
        if stage.name not in killed:
            killed.add(stage.name)
            raise Killed
        commit(workspace, stage, record)

    with mock.patch.object(Workspace, "commit", commit_at_second_try):
        while "export" not in killed:
            assert poses_of(work) == before
            with pytest.raises(Killed):
                sparkfsm.run(months / "june", work, extend=True, spark=spark)
            if "clusters" in killed and "export" not in killed:
                with pytest.raises(sparkfsm.NoModelError, match="poses is out of date"):
                    sparkfsm.open_workspace(work, spark=spark).table("poses")
    sparkfsm.run(months / "june", work, extend=True, spark=spark)
    for name in "images.bin", "points3D.bin":
        assert (work / "sparse/0" / name).read_bytes() == (undisturbed / "sparse/0" / name).read_bytes()


@pytest.mark.slow
def test_a_flight_on_the_map_grows_in_its_frame_and_maps_only_its_edge(spark, tmp_path):
    database, work = scenes.write_scene(scenes.flight(150, keypoints=400), tmp_path / "scene"), tmp_path / "work"
    options = {"geo.positions": tmp_path / "scene/geo.txt", "clusters.max_size": 40}
    first = sparkfsm.run(first_images(database, 120, tmp_path / "a.db"), work, options=options, spark=spark)
    frame, before, places = first.summary["frame"], poses_of(work), first.table("camera_centers").collect()
    for count in 135, 150:
        result = sparkfsm.run(first_images(database, count, tmp_path / f"{count}.db"), work, extend=True, spark=spark)
        assert result.sql("SELECT DISTINCT image_id FROM local_poses").count() < 90
    after = poses_of(work)
    assert result.summary["frame"] == frame and {name: after[name] for name in before} == before
    assert set(places) < set(result.table("camera_centers").collect()) and result.summary["doubts"] == []
    scores = score(work / "sparse/0", tmp_path / "scene/truth.txt")
    assert scores["images"] == 150 and scores["mean_mm"] < 60 and scores["error_px"] < 1
    (row,) = result.sql("SELECT min(crs), avg(map_x), avg(map_y), count(*) FROM map_points").collect()
    assert row[0] == scenes.MAP_CRS and np.abs(row[1:3] - scenes.MAP_ORIGIN[:2]).max() < 500
    assert row[3] == result.summary["points"]


@pytest.mark.slow
def test_merged_workspaces_need_no_photos_and_keep_what_shares_nothing_apart(spark, months, tmp_path):
    elsewhere = {f"DJI_{nth}.jpg": photo for nth, photo in enumerate(render_photos(CENTERS[:4], seed=5))}
    shared = {"copy.jpg": (months / "may/DJI_5.jpg").read_bytes()}
    folders = (
        write_files(shutil.copytree(months / "june", tmp_path / "b"), shared),
        write_files(tmp_path / "c", elsewhere),
    )
    for folder, name in zip(folders, ("june", "elsewhere"), strict=True):
        sparkfsm.run(folder, tmp_path / name, spark=spark)
        shutil.rmtree(folder)
    parts, out = [months / "work", tmp_path / "june", tmp_path / "elsewhere"], tmp_path / "out"
    before = list(map(files_of, parts))
    result = sparkfsm.merge(parts, out, spark=spark)
    assert [model["images"] for model in result.summary["models"]] == [12, 4] and error_m(out) < 0.02
    assert stage(out, "features")["extracted"] == 0 and list(map(files_of, parts)) == before
    assert stage(out, "matches")["matched"] <= 6 * 6 + 12 * 4 and "june/DJI_0.jpg" in poses_of(out)
    for wrong, message in ([parts[0]] * 2, "two or more"), ([parts[0], out], "among the"), ([out, months], "not a"):
        with pytest.raises(sparkfsm.InputError, match=message):
            sparkfsm.merge(wrong, out if message != "not a" else tmp_path / "new", spark=spark)


def test_photos_are_located_without_a_write(spark, months, tmp_path, capsys):
    centers = (CENTERS[1:3] + CENTERS[2:4]) / 2
    photos = dict(zip(("=a.jpg", "b.jpg"), render_photos(centers), strict=True))
    photos |= {"c.jpg": next(render_photos(centers[:1], seed=5)), "d.jpg": b"no picture"}
    before = files_of(months / "work")
    with mock.patch("sparkfsm.pipeline.cli.commands.Engine", lambda: Engine(spark)):
        assert main(["locate", str(months / "work"), str(write_files(tmp_path, photos)), "--format", "csv"]) == 0
    rows = list(csv.DictReader(io.StringIO(capsys.readouterr().out)))
    assert [row["name"] for row in rows] == ["'=a.jpg", "b.jpg", "c.jpg", "d.jpg"]
    assert [(bool(row["center_x"]), bool(row["reason"])) for row in rows] == [(True, False)] * 2 + [(False, True)] * 2
    images = sorted(model_of(months / "work").images.values(), key=lambda image: image.name)
    fit = fit_similarity(np.array([image.projection_center() for image in images]), CENTERS[:6])
    found = np.array([[row[f"center_{axis}"] for axis in "xyz"] for row in rows[:2]], float)
    assert np.abs(fit.apply(found) - centers).max() < 0.03 and int(rows[0]["inliers"]) > 200
    assert files_of(months / "work") == before


def test_photos_in_a_refuted_model_are_located_with_status_3(spark, months, work, capsys):
    record = json.loads((work / "stages/adjust.json").read_text())
    record["summary"]["refuted"] = ["repeated_structure"]
    (work / "stages/adjust.json").write_text(json.dumps(record))
    with mock.patch("sparkfsm.pipeline.cli.commands.Engine", lambda: Engine(spark)):
        assert main(["locate", str(work), str(months / "june/DJI_0.jpg")]) == 3
    said = capsys.readouterr()
    assert "DJI_0.jpg" in said.out and "refutes it: repeated_structure" in said.err
    with pytest.raises(sparkfsm.DoubtError, match="repeated_structure"):
        sparkfsm.open_workspace(work, spark=spark).locate(months / "june")


@pytest.mark.slow
def test_a_rig_grows_and_its_old_frames_stay(spark, tmp_path):
    database, work = scenes.write_scene(world := scenes.rig_flight(12, 900), tmp_path / "scene"), tmp_path / "work"
    first = first_images(database, 8 * world.rig_size, tmp_path / "first.db")
    sparkfsm.run(first, work, options={"ingest.rig": True}, spark=spark)
    before = {image.name: image.cam_from_world().matrix() for image in model_of(work).images.values()}
    assert sparkfsm.run(database, work, extend=True, spark=spark).table("frames").count() == 12
    after = poses_of(work)
    assert all(np.allclose(after[name][0], before[name], rtol=0, atol=1e-9) for name in before)
    assert score(work / "sparse/0", tmp_path / "scene/truth.txt")["mean_mm"] < 50


@pytest.mark.slow
def test_a_video_extends_a_model_of_photos_and_is_merged_with_its_frames(spark, months, work, tmp_path):
    frames = [np.asarray(Image.open(path)) for path in sorted((months / "june").iterdir())]
    write_video(tmp_path / "clip.mp4", ((nth / 2, frame) for nth, frame in enumerate(frames)))
    before, options = poses_of(work), {"ingest.video_fps": 2}
    result = sparkfsm.run(tmp_path / "clip.mp4", work, options=options, extend=True, spark=spark)
    assert result.summary["registered"] == 12 and before.items() < poses_of(work).items() and error_m(work) < 0.1
    merged = sparkfsm.merge([months / "work", work], tmp_path / "out", spark=spark)
    shutil.rmtree(work)
    merged.export(tmp_path / "pictures", "undistorted")
    assert len(list((tmp_path / "pictures/images").iterdir())) == 12


@pytest.mark.slow
def test_a_workspace_of_an_earlier_release_is_extended_and_locates(spark, tmp_path):
    with tarfile.open(Path(__file__).parents[1] / "format-2.tar.gz") as archive:
        archive.extractall(tmp_path, filter="data")
    work, photos = tmp_path / "workspace", tmp_path / "new"
    write_files(photos, {f"new_{nth}.jpg": photo for nth, photo in enumerate(render_photos(CENTERS[1:4] + 0.3))})
    before, located = poses_of(work), sparkfsm.open_workspace(work, spark=spark).locate(photos).collect()
    result = sparkfsm.run(photos, work, extend=True, spark=spark)
    assert before.items() < poses_of(work).items() and result.summary["registered"] == 11
    query = "SELECT center_x, center_y, center_z FROM camera_centers WHERE added_in_run = 2 ORDER BY name"
    assert np.abs(np.array(result.sql(query).collect()) - [row[1:4] for row in located]).max() < 0.1
