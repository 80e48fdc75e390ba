"""A workspace of any release opens, exports and resumes, and extracts no feature again."""

import json
import tarfile
from pathlib import Path

import pyarrow as pa
import pytest
from deltalake import DeltaTable
from odd_inputs import write_files

import sparkfsm
from sparkfsm.cli import main
from sparkfsm.pipeline.run import run_job
from sparkfsm.pipeline.settings import Request
from sparkfsm.plan import STAGE_NAMES, WRITER_OF
from sparkfsm.workspace.schemas import TABLES

HERE = Path(__file__).parent
MINE = "sparse/0/notes.txt", "sparse/0_edited/images.bin", "scratch/mine.txt", "tables/poses/mine.csv", "notes.txt"


def unpacked(format_number, folder):
    with tarfile.open(HERE / f"format-{format_number}.tar.gz") as archive:
        archive.extractall(folder, filter="data")
    return folder / "workspace"


def records(work):
    return {path.stem: json.loads(path.read_text()) for path in (work / "stages").iterdir()}


@pytest.mark.parametrize("released", [1, 2, 3])
def test_every_table_and_view_opens_and_the_model_exports(spark, tmp_path, released):
    work = unpacked(released, tmp_path)
    result = sparkfsm.open_workspace(work, spark=spark)
    summary = result.summary
    assert result.model().num_reg_images() == summary["registered"] == 8
    usual = {name for name in TABLES if not WRITER_OF[name].optional}
    for name in usual - {"control_points", "coordinate_frames"} | {path.name for path in (work / "tables").iterdir()}:
        stored = work / "tables" / name
        assert len(result.table(name).collect()) == (len(pa.table(DeltaTable(stored).scan())) if stored.exists() else 0)
    counts = [result.table(name).count() for name in ("camera_centers", "image_errors", "points3d", "observations")]
    assert counts == [8, 8, summary["points"], summary["observations"]]
    assert result.table("map_points").count() == (summary["points"] if summary["frame"]["crs"] else 0)
    result.export(tmp_path / "cloud.ply", "ply")
    assert f"element vertex {summary['points']}\n".encode() in (tmp_path / "cloud.ply").read_bytes()


@pytest.mark.parametrize("released", [1, 2, 3])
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


@pytest.mark.parametrize("released", [2, 3])
def test_it_runs_on_its_moved_photos_and_extracts_nothing_again(spark, tmp_path, released):
    work = unpacked(released, tmp_path)
    stored = sorted(work.glob("tables/features/*.parquet"))
    assert sparkfsm.run(tmp_path / "photos", work, spark=spark).summary["registered"] == 8
    assert sorted(work.glob("tables/features/*.parquet")) == stored


def test_a_newer_format_is_refused_and_left_alone(tmp_path):
    work = unpacked(1, tmp_path)
    (work / "sparkfsm.json").write_text('{"format": 99}')
    for call in lambda: sparkfsm.open_workspace(work), lambda: sparkfsm.run(HERE, work):
        with pytest.raises(sparkfsm.InputError, match="format 99.*Upgrade sparkfsm"):
            call()
    assert (work / "sparkfsm.json").read_text() == '{"format": 99}'
