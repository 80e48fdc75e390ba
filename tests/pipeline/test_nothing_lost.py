"""No command loses a file of the user's or a finished result, and no file for sharing tells more than it must."""

import csv
import io
import json
import os
import random
import shutil

import numpy as np
import pycolmap
import pytest
from odd_inputs import encoded, exif, views, write_files
from PIL import Image

import sparkfsm
from benchmarks import scenes
from benchmarks.georeferencing import write_control_points
from benchmarks.videos import write_video
from sparkfsm.cli import main
from sparkfsm.exports import undistorted
from sparkfsm.pipeline import summary
from sparkfsm.pipeline.cli.arguments import EXPORT_FORMATS

PHOTOS, SERIAL = 6, "SN40271993"
FEW = "--set=features.max_count=400"


def site(seed=0, on_map=False):
    def tags(nth):
        angle = 2 * np.pi * nth / 24
        gps = {"GPSLatitude": (47, 23, 5 + 0.36 * np.sin(angle)), "GPSLongitude": (8, 32, 5 + 0.53 * np.cos(angle))}
        gps |= {"GPSLatitudeRef": "N", "GPSLongitudeRef": "E", "GPSAltitude": 408 + np.sin(3 * angle)}
        return exif(FocalLengthIn35mmFilm=35, BodySerialNumber=SERIAL, **(gps if on_map else {}))

    return {f"{nth}.jpg": encoded(view, exif=tags(nth)) for nth, view in enumerate(views(PHOTOS, seed))}


@pytest.fixture(scope="module")
def finished(spark, tmp_path_factory):
    folder = tmp_path_factory.mktemp("finished")
    assert main(["run", str(write_files(folder / "project/images", site(on_map=True))), str(folder / "work"), FEW]) == 0
    return folder


@pytest.fixture
def command(finished, tmp_path, monkeypatch, capsys):
    """Runs in a copy of the finished folder. Returns the status and all that was said."""

    def command(*words):
        capsys.readouterr()
        return main(list(map(str, words))), "".join(capsys.readouterr())

    monkeypatch.chdir(shutil.copytree(finished, tmp_path, dirs_exist_ok=True))
    assert command("run", "project/images", "work")[0] == 0
    return command


def content_of(folder):
    return {str(path.relative_to(folder)): path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def summary_of(workspace):
    return json.loads((workspace / "summary.json").read_text())


def test_no_export_writes_to_a_photo_however_its_path_is_spelled(command, tmp_path):
    photos = content_of(tmp_path / "project")
    os.symlink("project/images", "link")
    os.symlink("project/images/1.jpg", "cloud.ply")
    os.mkdir("links")
    for name in os.listdir("link"):
        os.symlink(tmp_path / "project/images" / name, f"links/{name}")
    for source in "link", "links":
        assert command("run", source, "work")[0] == 0
        for out, kind in (
            *(("project", kind) for kind in ("undistorted", "nerfstudio")),
            *((out, "ply") for out in ("project/images/0.jpg", "link/0.jpg", "work/../link/./0.jpg", "cloud.ply")),
            (f"file://{tmp_path}/project/images/0.jpg", "laz"),
        ):
            status, said = command("export", "work", out, "--format", kind, "--overwrite")
            assert status == 2 and ("part of the input" in said or "among the photos" in said), (out, said)
    assert content_of(tmp_path / "project") == photos


def test_no_export_writes_to_a_workspace(command, tmp_path):
    before = content_of(tmp_path / "work")
    os.symlink("work/stages", "records")
    for out in "work/sparkfsm.json", "work/report.html", "records/adjust.json", "work/sparse/0/images.bin":
        assert "belongs to the workspace" in command("export", "work", out, "--format=ply", "--overwrite")[1]
    assert content_of(tmp_path / "work") == before


def test_a_second_run_keeps_the_users_files_and_an_edited_model(command, tmp_path):
    work = tmp_path / "work"
    names = "sparse/0_edited/images.bin sparse/0/notes.txt scratch/mine.txt tables/poses/mine.parquet stages/a.json"
    mine = {name: name.encode() for name in names.split()}
    write_files(work, mine)
    assert "Moved" not in command("run", "project/images", "work", "--set=adjust.max_error_px=2")[1]
    edited = pycolmap.Reconstruction(work / "sparse/0")
    edited.delete_point3D(min(edited.points3D))
    edited.write(work / "sparse/0")
    status, said = command("run", "project/images", "work", "--set=adjust.max_error_px=3")
    assert status == 0 and f"to {work}/moved-aside-1" in said and command("clean", "work")[0] == 0
    assert content_of(work).items() >= mine.items()
    assert pycolmap.Reconstruction(work / "moved-aside-1/sparse/0").point3D_ids() == edited.point3D_ids()
    assert sorted(os.listdir(work / "sparse/0")) == ["cameras.bin", "images.bin", "notes.txt", "points3D.bin"]


def test_options_are_kept_until_they_are_dropped(spark, tmp_path, capsys, caplog):
    world = scenes.flight(24, 300)
    database, work = scenes.write_scene(world, tmp_path), tmp_path / "work"
    write_control_points(world, tmp_path / "gcp.txt")
    assert main(["run", str(database), str(work), "--gcp", str(tmp_path / "gcp.txt"), "--camera=RADIAL"]) == 0
    surveyed = content_of(work / "sparse")
    assert main(["run", str(database), str(work)]) == 0
    kept = f"ingest.camera=RADIAL, geo.control_points={tmp_path}/gcp.txt"
    assert kept in capsys.readouterr().err
    assert sparkfsm.run(database, work, spark=spark).summary["control_points"] and kept in caplog.text
    assert content_of(work / "sparse") == surveyed
    assert main(["run", str(database), str(work), "--unset", "geo.control_points"]) == 0
    assert "dropped: geo.control_points" in capsys.readouterr().err and summary_of(work)["frame"]["crs"] is None
    sparkfsm.run(database, work, spark=spark, unset=["all"], until="ingest")
    assert json.loads((work / "sparkfsm.json").read_text())["options"] == {}

    other = scenes.write_scene(scenes.flight(24, 300, seed=1), tmp_path / "other")
    with pytest.raises(sparkfsm.InputError, match="--replace"):
        sparkfsm.run(other, work, spark=spark)


def test_another_site_replaces_a_model_only_when_asked(command, tmp_path):
    before = content_of(tmp_path / "work")
    write_files(tmp_path / "other", site(seed=1))
    status, said = command("run", "other", "work")
    assert status == 2 and "--replace" in said and content_of(tmp_path / "work") == before
    status, said = command("run", "other", "work", "--replace", FEW)
    assert status == 0 and summary_of(tmp_path / "work")["frame"]["crs"] is None
    assert (tmp_path / "work/sparse.earlier/0/images.bin").read_bytes() == before["sparse/0/images.bin"]


def test_another_site_in_the_same_folder_loses_no_model(command, tmp_path):
    model, photos = content_of(tmp_path / "work/sparse"), tmp_path / "project/images"
    shutil.rmtree(photos)
    write_files(photos, {f"new{name}": data for name, data in site(seed=1).items()})
    assert "--replace" in command("run", photos, "work")[1]
    shutil.rmtree(photos)
    assert command("run", write_files(photos, site(seed=1)), "work")[0] == 0
    assert content_of(tmp_path / "work/sparse.earlier") == model != content_of(tmp_path / "work/sparse")


def test_a_run_that_fails_or_makes_no_model_loses_none(command, tmp_path, monkeypatch):
    results = {name: data for name, data in content_of(tmp_path / "work").items() if name.startswith(("sparse/", "su"))}
    with monkeypatch.context() as patch:
        patch.setattr(summary, "as_json", lambda _: 1 / 0)
        assert command("run", "project/images", "work", "--set=adjust.max_error_px=0.3")[0] == 1
    assert content_of(tmp_path / "work").items() >= results.items()
    status, said = command("export", "work", "cloud.ply", "--format=ply")
    assert status == 1 and "the stage export is stale" in said
    for least in 5000, 6000:
        assert command("run", "project/images", "work", f"--set=matches.min_inliers={least}")[0] == 1
        assert (tmp_path / "work/sparse.earlier/0/images.bin").read_bytes() == results["sparse/0/images.bin"]
        assert not (tmp_path / "work/sparse").exists()


def test_an_export_among_the_photos_is_no_input(command, tmp_path):
    for kind in "undistorted", "nerfstudio":
        assert command("export", "work", f"project/images/{kind}", "--format", kind)[0] == 0
    os.rename("project/images/nerfstudio", "project/images/renamed")
    status, said = command("run", "project/images", "work")
    assert status == 0 and "ingest      up to date" in said and f"of {PHOTOS} images" in said


def test_a_videos_folder_can_be_its_workspace(spark, tmp_path):
    write_video(tmp_path / "clip.mp4", enumerate(map(np.asarray, views(4))))
    run = sparkfsm.run(tmp_path, tmp_path, options={"ingest.video_fps": 1}, spark=spark, until="ingest")
    first = sorted(tmp_path.glob("cut_frames/clip.mp4/*.jpg"))
    assert run.table("images").count() == len(first) == 4
    mine = {"clip.mp4/notes.txt": b"notes", "clip.mp4/000000000.jpg": b"painted over"}
    write_files(tmp_path / "cut_frames", mine)
    run = sparkfsm.run(tmp_path, tmp_path, options={"ingest.video_fps": 0.5}, spark=spark, until="ingest")
    assert [row["source"] for row in run.table("images").collect()] == ["clip.mp4"] * 2
    assert sorted(os.listdir(tmp_path / "cut_frames/clip.mp4")) == ["000000000.jpg", "000002000.jpg", "notes.txt"]
    assert (tmp_path / "moved-aside-1/cut_frames/clip.mp4/000000000.jpg").read_bytes() == b"painted over"
    with pytest.raises(sparkfsm.InputError, match="among the workspace's results"):
        sparkfsm.run(tmp_path / "cut_frames", tmp_path, spark=spark)


def test_an_export_refuses_photos_that_are_not_the_models(command, tmp_path):
    photo = tmp_path / "project/images/3.jpg"
    original, times = photo.read_bytes(), (photo.stat().st_atime_ns, photo.stat().st_mtime_ns)
    Image.open(photo).reduce(2).save(photo)
    for kind in "undistorted", "ply":
        status, said = command("export", "work", "out", "--format", kind)
        assert status == 2 and "3.jpg has changed" in said
    photo.write_bytes(original[:-3] + b"\0" + original[-2:])
    os.utime(photo, ns=times)
    assert "3.jpg has changed" in command("export", "work", "out", "--format=nerfstudio")[1]
    photo.unlink()
    assert "3.jpg is gone" in command("export", "work", "out", "--format=nerfstudio")[1]
    assert not (tmp_path / "out").exists() and command("export", "work", "cloud.ply", "--format=ply")[0] == 0
    photo.write_bytes(original)
    assert command("export", "work", "out", "--format=nerfstudio")[0] == 0


def test_a_stopped_export_changes_nothing_and_can_be_run_again(command, tmp_path, monkeypatch):
    def stopped(*words):
        with monkeypatch.context() as patch:
            patch.setattr(undistorted, "write_models", lambda *_: signal_stop())
            assert command(*words)[0] == 130

    def signal_stop():
        raise KeyboardInterrupt

    export = "export", "work", "out", "--format=undistorted"
    stopped(*export)
    assert command(*export)[0] == 0
    whole = content_of(tmp_path / "out")
    stopped(*export, "--overwrite")
    assert content_of(tmp_path / "out") == whole
    status, said = command(*export, "--overwrite")
    assert status == 0 and "Moved" not in said and content_of(tmp_path / "out") == whole


def test_files_for_sharing_hold_no_origin_path_or_serial_number(command, tmp_path):
    write_files(tmp_path / "project/images/dense", dict.fromkeys(["images/a", "sparse/a", "stereo/a"], b""))
    assert command("run", "project/images", "work")[0] == 0
    known = summary_of(tmp_path / "work")
    assert str(tmp_path) in " ".join(known["warnings"]) and known["frame"]["crs"] == "EPSG:32632"
    assert SERIAL in command("sql", "work", "SELECT device FROM cameras")[1]
    page = (tmp_path / "work/report.html").read_text()
    assert "images/dense" in page and tmp_path.name not in page and SERIAL not in page
    command("export", "work", "out", "--format=nerfstudio")
    shared = b"".join(content_of(tmp_path / "out").values())
    for secret in "EPSG", f"{known['frame']['origin'][1]:.0f}", tmp_path.name, SERIAL:
        assert secret.encode() not in shared


@pytest.mark.parametrize(
    "statement",
    [
        "EXECUTE IMMEDIATE 'DELETE FROM TABLE'",
        "EXPLAIN EXECUTE IMMEDIATE 'DELETE FROM TABLE'",
        "BEGIN DELETE FROM TABLE; END",
        "WITH none AS (SELECT * FROM TABLE LIMIT 0) INSERT OVERWRITE TABLE SELECT * FROM none",
        "FROM poses INSERT INTO TABLE SELECT * INSERT INTO TABLE SELECT *",
        "INSERT OVERWRITE DIRECTORY 'FOLDER' USING csv SELECT 1",
        "VACUUM TABLE",
        "REORG table TABLE APPLY (PURGE)",
        "WITH made AS (SELECT TRANSFORM(1) USING 'touch FOLDER/made' AS (a)) SELECT * FROM made",
        "SELECT (SELECT max(a) FROM (SELECT TRANSFORM(1) USING 'touch FOLDER/made' AS (a)))",
        "SELECT reflect('java.lang.System', 'lineSeparator')",
    ],
)
def test_sql_only_reads(finished, statement, capsys):
    folder = finished / "work/tables/poses"
    before = content_of(folder)
    statement = statement.replace("TABLE", f"delta.`{folder}`").replace("FOLDER", str(folder))
    assert main(["sql", str(finished / "work"), statement]) == 2 and content_of(folder) == before
    assert ("UNRESOLVED_ROUTINE" if "reflect" in statement else "Only queries") in capsys.readouterr().err


@pytest.mark.parametrize(
    "statement",
    ["SELECT 'DELETE'; -- why", "EXPLAIN SELECT * FROM poses", "SHOW TABLES", "DESCRIBE poses", "TABLE poses;"],
)
def test_sql_takes_what_only_reads(spark, finished, statement):
    assert sparkfsm.open_workspace(finished / "work", spark=spark).sql(statement).collect()


def test_a_line_break_in_a_name_stays_in_its_cell(finished, capsys):
    names = ["a\r=1+1.jpg", "a\n=1+1.jpg", "\n=1+1.jpg", " =1+1.jpg"]
    query = "SELECT " + ", ".join(f"decode(unhex('{name.encode().hex()}'), 'utf-8')" for name in names)
    assert main(["sql", str(finished / "work"), query, "--format=csv"]) == 0
    _, row = csv.reader(io.StringIO(capsys.readouterr().out, newline=""))
    assert row == [*names[:2], f"'{names[2]}", f"'{names[3]}"]


FOLDERS = (
    "work work/sparse work/sparse/0 work/sparse/1 work/tables/poses work/scratch out out/images out/sparse/0 out/0"
)
NAMES = "notes.txt cameras.bin frames.bin points3D.ply 0.jpg transforms.json cloud.ply report.html part-1.parquet"
SPARSE_FORMATS = EXPORT_FORMATS[: EXPORT_FORMATS.index("dense-ply")]
OUTS = "out out/sparse out/cloud.ply out/0.jpg link link/0.jpg link/splat project to-out work/cloud.ply work/sparse ."


@pytest.mark.parametrize("seed", [pytest.param(0, marks=pytest.mark.slow), 1, pytest.param(2, marks=pytest.mark.slow)])
def test_no_sequence_of_commands_loses_a_file(command, tmp_path, seed):
    chance, photos, mine, done = random.Random(seed), content_of(tmp_path / "project/images"), set(), []
    os.symlink("project/images", "link")
    os.symlink("out", "to-out")
    os.mkdir("out")
    for step in range(25):
        for _ in range(2):
            path = tmp_path / chance.choice(FOLDERS.split()) / chance.choice(NAMES.split())
            if os.path.lexists(path) and (not path.is_file() or path.is_symlink() or path.read_bytes() in mine):
                continue
            path.parent.mkdir(parents=True, exist_ok=True)
            path.unlink(missing_ok=True)
            if chance.random() < 0.2 and path.suffix != ".bin":
                path.symlink_to(tmp_path / "project/images/1.jpg")
            else:
                mine.add(data := f"mine {step} {path}".encode())
                path.write_bytes(data)
        source, error_px = chance.choice(["link", "project/images"]), chance.choice([2, 3])
        export = "export", "work", chance.choice(OUTS.split()), "--format", chance.choice(SPARSE_FORMATS)
        words = chance.choice(
            [
                ("run", source, "work", f"--set=adjust.max_error_px={error_px}"),
                *[(*export, "--overwrite")] * 3,
                export,
                ("clean", "work"),
                ("sql", "work", chance.choice(["SELECT * FROM poses", "EXECUTE IMMEDIATE 'DROP VIEW poses'"])),
            ]
        )
        done.append((words[0], command(*words)[0]))
        assert content_of(tmp_path / "project/images").items() >= photos.items(), words
        assert mine <= set(content_of(tmp_path).values()), words
    assert {("run", 0), ("export", 0), ("export", 2)} <= set(done) and summary_of(tmp_path / "work")["images"] == PHOTOS
