"""`--dense` from photos to exports."""

import json
import os
import re
import shutil
import signal
import subprocess
import time
from types import SimpleNamespace

import cv2
import laspy
import numpy as np
import pytest
import rasterio
from browser import in_chromium
from plyfile import PlyData

import sparkfsm
from benchmarks import scenes
from benchmarks.dense import scoring, worlds
from benchmarks.harness import COMMAND
from sparkfsm.cli import main
from sparkfsm.plan import DENSE_STAGE_NAMES, STAGE_NAMED
from sparkfsm.spark.session import Engine
from sparkfsm.store.schemas import TABLES
from sparkfsm.store.workspace import Workspace

DENSE_TABLES = [table for name in DENSE_STAGE_NAMES for table in STAGE_NAMED[name].writes]
POINT = "<b>gate</b>"


@pytest.fixture(scope="module")
def flown(spark, tmp_path_factory):
    folder, world = tmp_path_factory.mktemp("town"), worlds.town(3, 5, 400)
    flags, target, marks = world.write(folder), world.targets[3], [worlds.CRS]
    for number, (center, rotation) in enumerate(zip(world.scene.centers, world.scene.rotations, strict=True)):
        pixel = world.scene.cameras[0].to_colmap().img_from_cam(rotation @ (target - center)) - 0.5
        if (np.abs(pixel - [200, 150]) < 80).all():
            marks.append("{} {} {} {} {} {:04}.jpg {}".format(*target + worlds.ORIGIN, *pixel, number, POINT))
    (folder / "gcp.txt").write_text("\n".join(marks))
    flags += ["--gcp", str(folder / "gcp.txt"), "--set", f"geo.check_points={POINT}"]
    assert main(["run", str(folder / "images"), str(folder / "work"), *flags, "--dense"]) == 0
    result = sparkfsm.open_workspace(folder / "work", spark=spark)
    return SimpleNamespace(world=world, photos=folder / "images", work=folder / "work", result=result)


@pytest.fixture
def work(flown, tmp_path):
    return shutil.copytree(flown.work, tmp_path / "work")


def dense_rows(work, spark):
    workspace = Workspace(str(work), Engine(spark))
    return [sorted(map(repr, workspace.collect(TABLES[name]).to_pylist())) for name in DENSE_TABLES]


def test_the_rasters_are_cloud_optimised_and_show_the_town_in_its_place(flown, tmp_path):
    for kind in "dsm", "orthophoto":
        flown.result.export(tmp_path / f"{kind}.tif", kind)
    with rasterio.open(tmp_path / "dsm.tif") as dsm, rasterio.open(tmp_path / "orthophoto.tif") as photo:
        assert dsm.crs == photo.crs == worlds.CRS and dsm.bounds == pytest.approx(photo.bounds)
        assert {each.tags(ns="IMAGE_STRUCTURE")["LAYOUT"] for each in (dsm, photo)} == {"COG"}
        assert all(0.7 < each.dataset_mask().mean() / 255 < 1 for each in (dsm, photo))
    errors, covered = scoring.height_errors_px(flown.world, tmp_path / "dsm.tif")
    assert covered > 0.99 and np.mean(errors <= 3) > 0.95
    assert scoring.target_errors_px(flown.world, tmp_path / "orthophoto.tif").max() < 1.5


def test_both_clouds_hold_the_points_of_the_table(flown, tmp_path):
    for kind in "ply", "laz":
        flown.result.export(tmp_path / f"cloud.{kind}", f"dense-{kind}")
    vertices, laz = PlyData.read(tmp_path / "cloud.ply")["vertex"], laspy.read(tmp_path / "cloud.laz")
    xyz = np.column_stack([vertices[axis] for axis in "xyz"]) + flown.result.summary["frame"]["origin"]
    assert len(xyz) == flown.result.summary["dense"]["points"] > 200_000 and np.abs(laz.xyz - xyz).max() < 0.001
    assert np.mean(flown.world.distances(xyz - worlds.ORIGIN) < 0.4) > 0.97 and np.median(vertices["nz"]) > 0.95
    assert laz.header.parse_crs() == worlds.CRS and (laz.red // 257 == vertices["red"]).all()


def test_the_report_shows_the_site_and_names_stay_text(flown):
    page = (flown.work / "report.html").read_text().split("<script")[0]
    assert page.count('<svg class="map"') == 4 and page.count("<circle") == 2 * len(flown.world.scene)
    assert "&lt;b&gt;gate&lt;/b&gt;</text>" in page and POINT not in page and "Accuracy: RMSE" in page


def test_a_database_is_refused_before_any_work(spark, tmp_path):
    database = scenes.write_scene(scenes.flight(12, 300), tmp_path)
    with pytest.raises(sparkfsm.InputError, match="need the photos"):
        sparkfsm.run(database, tmp_path / "work", spark=spark, dense=True)
    assert not (tmp_path / "work").exists()


@pytest.mark.slow
def test_sql_gives_the_same_points(flown, tmp_path):
    flown.result.export(tmp_path / "cloud.ply", "dense-ply")
    vertices, names = PlyData.read(tmp_path / "cloud.ply")["vertex"], "x y z red blue nx nz".split()
    means = flown.result.sql(f"SELECT {', '.join(f'avg({name})' for name in names)} FROM dense_points").first()
    assert list(means) == pytest.approx([np.mean(vertices[name], dtype=float) for name in names], abs=0.005)
    assert all(field.metadata["comment"] for field in flown.result.table("dense_points").schema)


@pytest.mark.slow
def test_a_dense_result_of_an_earlier_model_is_neither_exported_nor_shown(flown, spark, work, tmp_path):
    result = sparkfsm.run(flown.photos, work, spark=spark, options={"adjust.max_rounds": 2})
    assert "dense" not in result.summary and 'class="map"' not in (work / "report.html").read_text()
    for kind in "dense-ply", "dense-laz", "dsm", "orthophoto":
        with pytest.raises(sparkfsm.NoModelError, match="the stage depth is stale"):
            result.export(tmp_path / "out", kind)
    assert not (tmp_path / "out").exists()


@pytest.mark.slow
def test_a_new_pixel_size_makes_only_the_rasters_again(flown, spark, work):
    with pytest.raises(sparkfsm.InputError, match="ortho.cell_m is 500.0, but must be between"):
        sparkfsm.run(flown.photos, work, spark=spark, options={"ortho.cell_m": 500.0}, dense=True)
    for cell_m in 0.08, 3.0:
        result = sparkfsm.run(flown.photos, work, spark=spark, options={"ortho.cell_m": cell_m}, dense=True)
        (before,), (after,) = flown.result.summary["dense"]["rasters"], result.summary["dense"]["rasters"]
        assert after["orthophoto_cell_m"] == cell_m and after["area_m2"] == pytest.approx(before["area_m2"], rel=0.15)
        assert result.summary["seconds"]["fuse"] == flown.result.summary["seconds"]["fuse"]


@pytest.mark.slow
def test_one_worker_and_a_kill_change_nothing(flown, spark, work):
    for name in DENSE_TABLES:
        shutil.rmtree(work / "tables" / name, ignore_errors=True)
    command = [*COMMAND, "run", flown.photos, work, "--dense", "--master=local[1]", "--set=dense.batch_size=2"]
    for table in "depth_maps", "ortho_tiles":
        with subprocess.Popen(command, start_new_session=True, stderr=subprocess.DEVNULL) as process:
            while process.poll() is None and not list(work.glob(f"tables/{table}/_delta_log/*.json")):
                time.sleep(0.01)
            os.killpg(process.pid, signal.SIGKILL)
    subprocess.run(command, check=True, capture_output=True)
    assert dense_rows(work, spark) == dense_rows(flown.work, spark)
    depth = json.loads((work / "summary.json").read_text())["stages"]["depth"]
    assert 0 < depth["made"] < depth["maps"]


@pytest.mark.slow
def test_masked_pixels_reach_neither_the_cloud_nor_the_orthophoto(flown, spark, tmp_path):
    photos, mask = shutil.copytree(flown.photos, tmp_path / "photos"), np.full((300, 400), 255, np.uint8)
    mask[110:190, 150:250] = 0
    cv2.imwrite(str(tmp_path / "mask.png"), mask)
    for path in photos.iterdir():
        picture = cv2.imread(str(path))
        picture[112:176, 160:240] = 255, 0, 0
        cv2.imwrite(str(path), picture)
    options = json.loads((flown.work / "sparkfsm.json").read_text())["options"] | {
        "ingest.masks": tmp_path / "mask.png",
        "geo.positions": flown.result.summary["captures"][0]["positions_path"],
    }
    result = sparkfsm.run(photos, tmp_path / "work", spark=spark, options=options, dense=True)
    result.export(tmp_path / "photo.tif", "orthophoto")
    with rasterio.open(tmp_path / "photo.tif") as photo:
        _, green, blue, alpha = photo.read().astype(int)
    assert alpha.mean() > 180 and (blue - green).max() < 80
    assert result.sql("SELECT max(blue - green) FROM dense_points").first()[0] < 80


@pytest.mark.slow
def test_a_model_off_the_map_gets_a_cloud_but_no_rasters(demo_run, demo_photos, spark, tmp_path):
    with pytest.raises(sparkfsm.NoModelError, match="the stage depth has not run"):
        demo_run[0].export(tmp_path / "cloud.ply", "dense-ply")
    work = shutil.copytree(demo_run[1], tmp_path / "work")
    result = sparkfsm.run(demo_photos, work, spark=spark, options={"dense.max_size_px": 300}, dense=True)
    result.export(tmp_path / "cloud.laz", "dense-laz")
    assert len(laspy.read(tmp_path / "cloud.laz").points) == result.summary["dense"]["points"] > 50_000
    assert result.summary["dense"]["rasters"] == [] and result.table("ortho_tiles").count() == 0
    for kind in "dsm", "orthophoto":
        with pytest.raises(sparkfsm.InputError, match="not on the map"):
            result.export(tmp_path / "out.tif", kind)


@pytest.mark.services
def test_the_report_prints_with_its_maps_and_figures(flown, tmp_path):
    answer = in_chromium(flown.work / "report.html", tmp_path, "--dump-dom", f"--print-to-pdf={tmp_path}/report.pdf")
    page, pdf = answer.stdout.split('<script type="application/json"')[0], (tmp_path / "report.pdf").read_bytes()
    assert "data-drawn=" in page and page.count('class="paper"') == page.count('id="figure') >= 6
    assert pdf.count(b"/DCTDecode") >= 4 and 3 <= len(re.findall(rb"/Type /Page\b", pdf)) <= 8
