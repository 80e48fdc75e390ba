"""Every format is published whole or not at all, and says what its reader needs to know."""

import csv
import json
import os
import shutil
import subprocess
import tempfile
from collections import Counter
from contextlib import contextmanager

import laspy
import numpy as np
import pyarrow as pa
import pycolmap
import pyproj
import pytest
import rasterio
from PIL import Image
from plyfile import PlyData

import sparkfsm
from benchmarks.dense import worlds
from sparkfsm.cli import main
from sparkfsm.exports.refutation import refuting_doubts
from sparkfsm.formats.geotiff import NUMBERS, Extent, RasterNotWholeError, write_cog
from sparkfsm.pipeline.cli.printing import print_result
from sparkfsm.system.files import LocalFiles

FOLDERS = "colmap", "colmap-text", "colmap-clusters", "undistorted", "nerfstudio"
FORMATS = *FOLDERS, "ply", "laz", "geojson", "accuracy", "dense-ply", "dense-laz", "dsm", "orthophoto"
WARNING = "This model is refuted by its own evidence: references_disagree."
DRAWS = 6


@pytest.fixture(scope="module")
def town(spark, tmp_path_factory):
    """A workspace on the map, with dense results and several clusters."""
    folder = tmp_path_factory.mktemp("town")
    flags = [*worlds.town(2, 4, 320).write(folder), "--dense", "--set=clusters.max_size=6"]
    assert main(["run", str(folder / "images"), str(folder / "work"), *flags]) == 0
    return folder / "work"


@pytest.fixture
def result(town, spark):
    return sparkfsm.open_workspace(town, spark=spark)


@pytest.fixture
def edited(town, spark, tmp_path):
    """Opens a copy of the workspace whose summary has other values, and perhaps another coordinate system."""

    def open_with(crs=None, **values):
        work = shutil.copytree(town, tmp_path / "work", dirs_exist_ok=True)
        summary = json.loads((work / "summary.json").read_text()) | values
        record = json.loads((work / "stages/adjust.json").read_text())
        for frame in record["summary"]["frames"]:
            frame["crs"] = crs or frame["crs"]
        (work / "stages/adjust.json").write_text(json.dumps(record))
        (work / "summary.json").write_text(json.dumps(summary))
        return sparkfsm.open_workspace(work, spark=spark)

    return open_with


def read_whole(path, kind):
    """All that the format's usual reader gets out of an export, in a form that can be compared."""
    if kind in FOLDERS:
        models = {each.parent for each in path.rglob("images.*")}
        found = [(str(each.relative_to(path)), pycolmap.Reconstruction(each).summary()) for each in sorted(models)]
        found += [Image.open(each).tobytes() for each in sorted(path.rglob("*.jpg"))]
        if kind == "nerfstudio":
            found += [json.loads((path / "transforms.json").read_text()), read_whole(path / "sparse_pc.ply", "ply")]
        return found
    if kind.endswith("ply"):
        return PlyData.read(path, mmap=False)["vertex"].data.tobytes()
    if kind.endswith("laz"):
        return laspy.read(path).points.array.tobytes()
    if kind == "geojson":
        return json.loads(path.read_text())["features"]
    if kind == "accuracy":
        return list(csv.reader(path.read_text("utf-8-sig").splitlines()))
    with rasterio.open(path) as raster:
        return raster.crs, raster.read().tobytes(), raster.read(out_shape=(raster.count, 50, 50)).tobytes()


def files_in(folder):
    """With their inodes, so that a file which was replaced by its like counts as changed."""
    return {path: (path.stat().st_ino, path.read_bytes()) for path in folder.rglob("*") if path.is_file()}


@pytest.fixture
def small_disk(tmp_path):
    (disk := tmp_path / "disk").mkdir()
    if subprocess.run(["mount", "-t", "tmpfs", "-o", "size=32m", "tmpfs", disk], capture_output=True).returncode:
        pytest.skip("Only root can mount a small disk.")
    yield disk
    subprocess.run(["umount", "--lazy", disk], check=True)


@contextmanager
def with_room(disk, size):
    with (disk / "filler").open("wb") as filler:
        os.posix_fallocate(filler.fileno(), 0, max(shutil.disk_usage(disk).free - size, 1))
    yield
    (disk / "filler").unlink()


def outcomes(result, kind, out, disk, rooms):
    """Exports over an earlier export with each of these amounts of room, and counts what came of it."""
    whole, seen = read_whole(out, kind), Counter()
    for room in rooms:
        before = files_in(out.parent)
        with with_room(disk, int(room)):
            try:
                result.export(out, kind, overwrite=True)
            except sparkfsm.SparkfsmError as error:
                assert str(error).startswith("The disk is full") and files_in(out.parent) == before
                assert str(disk) in str(error)
                seen["refused"] += 1
            else:
                assert files_in(out.parent) != before
                seen["written"] += 1
        assert read_whole(out, kind) == whole and not list(disk.glob("sparkfsm-*"))
    print(kind, dict(seen))
    return seen


def rooms_for(out, kind, times, draws=DRAWS):
    """No room, plenty, and seeded amounts of up to some times the export's size."""
    size = sum(len(data) for _, data in files_in(out.parent).values())
    return [0, *np.random.default_rng(FORMATS.index(kind)).uniform(0, times * size + 2**15, draws), 8 * size + 2**23]


@pytest.mark.slow
@pytest.mark.parametrize("kind", FORMATS)
def test_a_destination_that_fills_gets_a_whole_export_or_keeps_the_old_one(result, small_disk, kind):
    result.export(out := small_disk / "exports/out", kind)
    assert outcomes(result, kind, out, small_disk, rooms_for(out, kind, 1.3)).keys() == {"refused", "written"}


@pytest.mark.slow
@pytest.mark.parametrize("kind", FORMATS)
def test_a_temporary_folder_that_fills_gives_a_whole_export_or_keeps_the_old_one(
    result, small_disk, tmp_path, monkeypatch, kind
):
    result.export(out := tmp_path / "exports/out", kind)
    monkeypatch.setattr(tempfile, "tempdir", str(small_disk))
    is_raster = kind in ("dsm", "orthophoto")
    seen = outcomes(result, kind, out, small_disk, rooms_for(out, kind, 10, 5 * DRAWS if is_raster else 1))
    assert seen.keys() == ({"refused", "written"} if is_raster else {"written"})


@pytest.mark.parametrize("kind", ["orthophoto", "dense-laz"])
def test_a_full_disk_is_named_even_where_the_encoder_hides_it(result, small_disk, monkeypatch, kind):
    result.export(out := small_disk / "exports/out", kind)
    monkeypatch.setattr(tempfile, "tempdir", str(small_disk))
    rooms = np.array([0.2, 0.5, 0.9]) * out.stat().st_size
    assert outcomes(result, kind, out, small_disk, rooms) == {"refused": 3}


def test_a_raster_with_overviews_is_refused_wherever_its_writing_stops(small_disk, tmp_path):
    def write(folder):
        folder.mkdir()
        write_cog(
            folder / "dsm.tif", Extent(pyproj.CRS("EPSG:32632"), 5e5, 5e6, 1, 1100, 300), [(0, 0, heights)], NUMBERS, {}
        )
        return (folder / "dsm.tif").read_bytes()

    rng = np.random.default_rng(0)
    heights = rng.normal(size=(300, 1100)).astype(np.float32)
    whole, seen = write(tmp_path / "whole"), Counter()
    for room in rng.uniform(0, 4 * len(whole), 40):
        with with_room(small_disk, int(room)):
            try:
                seen["whole" if write(small_disk / "cut") == whole else "wrong"] += 1
            except RasterNotWholeError:
                seen["refused"] += 1
        shutil.rmtree(small_disk / "cut")
    assert seen.keys() == {"whole", "refused"}


@pytest.mark.parametrize("kind", FORMATS)
def test_a_store_that_loses_the_end_of_a_file_in_silence_is_found_out(result, tmp_path, monkeypatch, kind):
    writing = LocalFiles.writing

    @contextmanager
    def losing(files, path):
        with writing(files, path) as stream:
            yield stream
        os.truncate(path, os.path.getsize(path) // 2)

    monkeypatch.setattr(LocalFiles, "writing", losing)
    with pytest.raises(sparkfsm.SparkfsmError, match="did not read back whole"):
        result.export(tmp_path / "out", kind)
    assert not files_in(tmp_path)


def warnings_in(path, kind):
    """What each place that the format has for a warning says."""
    if kind in FOLDERS:
        folders = list(path.iterdir()) if kind == "colmap-clusters" else [path]
        found = [(each / "REFUTED.txt").read_text().strip() for each in folders]
        if kind == "colmap-text":
            found += [(path / f"{name}.txt").read_text().split("\n")[0][2:] for name in ("cameras", "images")]
        if kind == "nerfstudio":
            found += [json.loads((path / "transforms.json").read_text())["refuted"]]
        return found
    if kind.endswith("ply"):
        return PlyData.read(path).comments[-1:]
    if kind.endswith("laz"):
        return [each.record_data.decode().strip("\0") for each in laspy.read(path).vlrs.get_by_id("LASF_Spec", [3])]
    if kind == "geojson":
        return [json.loads(path.read_text())["refuted"]]
    if kind == "accuracy":
        return [row[-1] for row in read_whole(path, kind)[1:]]
    with rasterio.open(path) as raster:
        return [raster.tags()["REFUTED"]]


@pytest.mark.parametrize("kind", FORMATS)
def test_a_refuted_model_is_exported_with_a_warning_that_a_sound_one_takes_away(result, edited, tmp_path, kind):
    out = tmp_path / "exports/out"
    with pytest.raises(sparkfsm.DoubtError, match=r"out is written, but .* refutes it: references_disagree"):
        edited(refuted=["references_disagree"]).export(out, kind)
    assert set(warnings_in(out, kind)) == {WARNING} and read_whole(out, kind)
    result.export(out, kind, overwrite=True)
    assert not any(b"refuted" in data.lower() for _, data in files_in(out.parent).values())


def test_the_command_ends_with_status_3_and_a_run_suggests_no_export(result, edited, tmp_path, capsys):
    summary = edited(refuted=["references_disagree"]).summary
    assert main(["export", str(tmp_path / "work"), str(tmp_path / "cloud.ply"), "--format=ply"]) == 3
    assert "refutes it: references_disagree" in capsys.readouterr().err and (tmp_path / "cloud.ply").exists()
    for each in summary, result.summary:
        print_result(each, "work")
        assert ("Next:" in capsys.readouterr().out) == (each is not summary)


def test_a_doubt_about_one_model_does_not_refute_another(result, monkeypatch):
    rows = pa.table({"doubt": ["repeated_structure"], "model_id": [1]})
    monkeypatch.setattr(result._workspace, "collect", lambda *_: rows)
    summary = {"models": [{}, {}], "refuted": ["repeated_structure"]}
    assert [refuting_doubts(result._workspace, summary, model) for model in (0, 1)] == [[], ["repeated_structure"]]


@pytest.mark.parametrize(
    "crs",
    [
        "EPSG:5516",
        "EPSG:6247",
        "EPSG:9895",
        "EPSG:7415",
        "+proj=utm +zone=32 +datum=WGS84 +units=m +vunits=m",
        "+proj=utm +zone=32 +datum=WGS84 +units=m +vunits=us-ft",
    ],
)
def test_the_laz_and_the_geotiff_hold_the_system(edited, tmp_path, crs):
    result, wanted = edited(crs=crs), pyproj.CRS(crs)
    result.export(tmp_path / "cloud.laz", "dense-laz")
    result.export(tmp_path / "dsm.tif", "dsm")
    with rasterio.open(tmp_path / "dsm.tif") as raster:
        in_raster = pyproj.CRS(raster.crs.to_wkt(version="WKT2_2019"))
    west, south, *_ = wanted.area_of_use.bounds if wanted.area_of_use else (9, 47)
    place = pyproj.Transformer.from_crs(4326, wanted, always_xy=True).transform(west, south)
    for found in laspy.read(tmp_path / "cloud.laz").header.parse_crs(), in_raster:
        assert pyproj.Transformer.from_crs(4326, found, always_xy=True).transform(west, south) == pytest.approx(
            place, abs=0.001
        )
        assert found.is_compound == wanted.is_compound and {axis.unit_name for axis in found.axis_info} == {"metre"}
