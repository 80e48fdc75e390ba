"""A workspace of any release opens, exports and resumes, and extracts no feature again."""

import json
import shutil
import tarfile
from pathlib import Path

import laspy
import numpy as np
import pyarrow as pa
import pytest
import rasterio
from deltalake import DeltaTable
from odd_inputs import write_files
from square import hidden_in_export, photos, poses_in, summary_in

import sparkfsm
from sparkfsm.cli import main
from sparkfsm.pipeline.run import run_job
from sparkfsm.pipeline.settings import Request
from sparkfsm.plan import STAGE_NAMES, WRITER_OF
from sparkfsm.store.schemas import TABLES

HERE = Path(__file__).parent
MINE = "sparse/0/notes.txt", "sparse/0_edited/images.bin", "scratch/mine.txt", "tables/poses/mine.csv", "notes.txt"


def unpacked(format_number, folder):
    with tarfile.open(HERE / f"format-{format_number}.tar.gz") as archive:
        archive.extractall(folder, filter="data")
    return folder / "workspace"


def records(work):
    return {path.stem: json.loads(path.read_text()) for path in (work / "stages").iterdir()}


@pytest.mark.parametrize("released", [1, 2, 3, 4])
def test_every_table_and_view_opens_and_the_model_exports(spark, tmp_path, released):
    work = unpacked(released, tmp_path)
    result = sparkfsm.open_workspace(work, spark=spark)
    summary = result.summary
    assert result.model().num_reg_images() == summary["registered"] == 8
    usual = {name for name in TABLES if not WRITER_OF[name].optional}
    assert [row["images"] for row in result.table("captures").collect()] == [8]
    for name in usual - {"captures", "control_points", "coordinate_frames"} | {
        path.name for path in (work / "tables").iterdir()
    }:
        stored = work / "tables" / name
        assert len(result.table(name).collect()) == (len(pa.table(DeltaTable(stored).scan())) if stored.exists() else 0)
    counts = [result.table(name).count() for name in ("camera_centers", "image_errors", "points3d", "observations")]
    assert counts == [8, 8, summary["points"], summary["observations"]]
    assert result.table("map_points").count() == (summary["points"] if summary["frame"]["crs"] else 0)
    result.export(tmp_path / "cloud.ply", "ply")
    assert f"element vertex {summary['points']}\n".encode() in (tmp_path / "cloud.ply").read_bytes()


@pytest.mark.parametrize("released", [1, 2, 3, 4])
@pytest.mark.slow
def test_it_resumes_without_its_photos_and_keeps_the_users_files(spark, tmp_path, released):
    work = write_files(unpacked(released, tmp_path), {name: name.encode() for name in MINE})
    result, model = sparkfsm.open_workspace(work, spark=spark), (work / "sparse/0/points3D.bin").read_bytes()
    before = records(work)
    for job in STAGE_NAMES[1:]:
        run_job(result._workspace, job, Request(values={"adjust.max_error_px": 1.0}, unset=["geo.control_points"]))
    again = {name for name, record in records(work).items() if record != before[name]}
    assert {"adjust", "export"} <= again and not again & {"features", "pairs", "matches"}
    assert main(["clean", str(work)]) == 0
    assert result.model().num_reg_images() == result.table("poses").count() == 8
    assert all((work / name).read_bytes() == name.encode() for name in MINE)
    # Before format 3, nothing says whether the user has edited a model, so it is kept too.
    aside = [path.read_bytes() for path in work.glob("moved-aside-1/sparse/0/points3D.bin")]
    assert aside == [model] * (released < 3)


@pytest.mark.parametrize("released", [2, 3, 4])
def test_it_runs_on_its_moved_photos_and_extracts_nothing_again(spark, tmp_path, released):
    work = unpacked(released, tmp_path)
    stored = sorted(work.glob("tables/features/*.parquet"))
    assert sparkfsm.run(tmp_path / "photos", work, spark=spark).summary["registered"] == 8
    assert sorted(work.glob("tables/features/*.parquet")) == stored


def takes_every_command(spark, work, folder, photos_left, tmp_path):
    """The photos have moved, and no command but --readjust may move a pose."""
    before, options = poses_in(work), {"dense.max_size_px": 128}
    result = sparkfsm.run(folder, work, options=options, dense=True, spark=spark)
    assert poses_in(work) == before and set(result.status().values()) == {"done"}
    assert result.summary["dense"]["points"] > 1000 and result.summary["refuted"] == []
    for kind in "undistorted", "dense-ply", "colmap-text":
        result.export(tmp_path / kind, kind)
    new = write_files(tmp_path / "new", photos(photos_left, name="new_{}.jpg"))
    assert all(row["inliers"] >= 20 for row in result.locate(new).collect()[:1])
    sparkfsm.run(new, work, extend=True, spark=spark)
    assert before.items() < poses_in(work).items()
    shutil.copytree(work, tmp_path / "copy")
    sparkfsm.run(None, work, drop="new", spark=spark)
    assert poses_in(work) == before and main(["clean", str(work)]) == main(["status", str(work)]) == 0
    assert sparkfsm.run(None, work, readjust=True, spark=spark).summary["registered"] == len(before)
    merged = sparkfsm.merge([work, tmp_path / "copy"], tmp_path / "all", spark=spark)
    assert merged.summary["registered"] == len(poses_in(tmp_path / "copy"))


@pytest.mark.slow
@pytest.mark.parametrize("released", ["1-photos", 2, 3, 4])
def test_it_takes_every_command(spark, tmp_path, released):
    takes_every_command(spark, unpacked(released, tmp_path), tmp_path / "photos", [8, 9], tmp_path)


@pytest.mark.slow
@pytest.mark.parametrize("released", [3, 4])
@pytest.mark.parametrize("kind", ["extended", "merged"])
def test_an_extended_or_merged_one_gets_its_captures_and_takes_every_command(spark, tmp_path, kind, released):
    work = unpacked(f"{released}-captures", tmp_path).with_name(kind)
    stored = sparkfsm.open_workspace(work, spark=spark).sql("SELECT name, images, masked_images FROM captures")
    assert list(map(tuple, stored.collect())) == [("may", 5, 5), ("june", 4, 0)]
    # Format 3 stored neither masks nor control points, so they must be given at their new places.
    before, files = poses_in(work), {"ingest.masks": tmp_path / "masks", "geo.control_points": tmp_path / "gcp.txt"}
    sparkfsm.run(tmp_path / "may", work, options=files if released == 3 else {}, spark=spark)
    assert poses_in(work) == before
    shutil.rmtree(tmp_path / "masks", ignore_errors=True)
    takes_every_command(spark, work, tmp_path / "june", [9, 10], tmp_path)
    assert hidden_in_export(tmp_path / "undistorted") == set("01234")
    assert summary_in(work)["control_points"]["horizontal_rms_m"] < 0.1


def test_a_newer_format_is_refused_and_left_alone(tmp_path):
    work = unpacked(1, tmp_path)
    (work / "sparkfsm.json").write_text('{"format": 99}')
    for call in lambda: sparkfsm.open_workspace(work), lambda: sparkfsm.run(HERE, work):
        with pytest.raises(sparkfsm.InputError, match="format 99.*Upgrade sparkfsm"):
            call()
    assert (work / "sparkfsm.json").read_text() == '{"format": 99}'


@pytest.mark.slow
def test_dense_results_of_format_3_export_and_ask_for_a_new_run_only_for_what_they_lack(spark, tmp_path):
    work = unpacked("3-dense", tmp_path)
    result = sparkfsm.open_workspace(work, spark=spark)
    for kind in "dsm", "orthophoto", "dense-laz":
        result.export(tmp_path / kind, kind)
    assert len(laspy.read(tmp_path / "dense-laz")) == result.summary["dense"]["points"] > 1000
    with rasterio.open(tmp_path / "dsm") as dsm, rasterio.open(tmp_path / "orthophoto") as photo:
        heights = dsm.read(1, masked=True).compressed()
        assert np.median(heights) == pytest.approx(400, abs=0.5) and photo.dataset_mask().mean() > 128
        assert len(heights) * dsm.res[0] ** 2 == pytest.approx(
            result.summary["dense"]["rasters"][0]["area_m2"], abs=0.1
        )
    for ask in lambda: result.export(tmp_path / "dtm", "dtm"), lambda: result.table("surface_cells"):
        with pytest.raises(sparkfsm.NoModelError, match="from an earlier release.*Run again with --dense"):
            ask()
