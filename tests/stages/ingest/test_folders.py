"""Folders as people have them, through the pipeline."""

import csv
import errno
import io
import json
import os
from pathlib import Path

import cv2
import numpy as np
import pytest
from odd_inputs import encoded, exif, png_claiming, views, write_files
from PIL import Image

import sparkfsm
from sparkfsm.cli import main
from sparkfsm.formats.photos.decoding import MAX_FILE_BYTES
from sparkfsm.pipeline.cli import demo
from sparkfsm.spark.session import Engine
from sparkfsm.stages.ingest.headers import _inspect_all
from sparkfsm.stages.ingest.source import find_source, with_masks
from sparkfsm.store.intake import Intake
from sparkfsm.store.workspace import Workspace
from sparkfsm.system.files import LocalFiles

FEW = {"features.max_count": 1000}
SCRIPT, FORMULA = "<script>alert(1)<.jpg", "=SUM(1).jpg"


def found_in(folder, names, masks=""):
    workspace = Workspace(str(write_files(folder, dict.fromkeys(names, b"")) / "work"), Engine())
    workspace.input, workspace.intake = str(folder), Intake(given={"ingest.masks": masks and str(folder / masks)})
    return with_masks(workspace, find_source(workspace), workspace.intake.given["ingest.masks"])


def test_what_is_no_photo_is_passed_over_and_what_could_be_one_is_named(tmp_path):
    quiet = "._a.JPG .DS_Store Thumbs.db a.xmp notes.txt a.CR2 b.MOV .thumbnails/a.png __MACOSX/a.jpg"
    quiet += " @eaDir/a.jpg/thumb.jpg M4ROOT/THMBNL/C1T01.JPG work/x.png old/sparkfsm.json old/x.png"
    dense = "dense/images/a.JPG dense/sparse/cameras.bin dense/stereo/fusion.cfg"
    os.mkfifo(tmp_path / "pipe.jpg")
    (tmp_path / "loop").symlink_to(tmp_path)
    (tmp_path / "up").symlink_to(tmp_path.parent)
    source = found_in(tmp_path, f"a.JPG b.heic folder.jpg/c.Tiff alone.NEF {quiet} {dense}".split())
    assert [photo.name for photo in source.photos] == ["a.JPG", "b.heic", "folder.jpg/c.Tiff"]
    assert "dense workspace" in source.warnings[0] and "1 RAW file(s) (.nef)" in source.warnings[1]


def test_a_locked_folder_costs_only_its_own_photos(tmp_path, monkeypatch):
    def listdir(path, real=os.listdir):  # permissions do not bind root
        if path.endswith("locked"):
            raise PermissionError(errno.EACCES, "Permission denied", path)
        return real(path)

    monkeypatch.setattr(os, "listdir", listdir)
    source = found_in(tmp_path, ["a.jpg", "locked/b.jpg"])
    assert len(source.photos) == 1 and source.warnings == [
        f"Not used: the folder {tmp_path}/locked, which cannot be read."
    ]


@pytest.mark.parametrize("masks", ["masks", "."])
def test_masks_by_either_name_in_their_folder_or_among_the_photos(tmp_path, masks):
    photos = ["a.jpg", "c.png", "sub/B.JPG", "\u00e9.jpg"]
    expected = {"a.jpg": "a.jpg.png", "sub/B.JPG": "sub/b.PNG", "\u00e9.jpg": "e\u0301.png"}
    source = found_in(tmp_path, photos + [f"{masks}/{name}" for name in expected.values()], masks)
    assert [photo.name for photo in source.photos] == photos
    assert {name: mask.name for name, mask in source.masks.items()} == expected
    assert source.warnings == ["1 photo(s) have no mask and are used whole, such as c.png."]


def test_opendronemaps_masks_need_no_flag(tmp_path):
    source = found_in(tmp_path, "a.JPG a_mask.png b.jpg B_MASK.jpg clip.mp4 clip_mask.png gas_mask.png".split())
    assert [photo.name for photo in source.photos] == ["a.JPG", "b.jpg", "gas_mask.png"]
    masks = {name: mask.name for name, mask in source.masks.items()}
    assert masks == {"a.JPG": "a_mask.png", "b.jpg": "B_MASK.jpg", "clip.mp4": "clip_mask.png"}


@pytest.mark.parametrize("folder", ["masks", "."])
def test_opendronemaps_masks_may_be_given_with_the_flag(tmp_path, folder):
    source = found_in(tmp_path, ["a.jpg", f"{folder}/a_mask.png"], folder)
    assert [photo.name for photo in source.photos] == ["a.jpg"] and source.masks["a.jpg"].name == "a_mask.png"


def test_depth_and_normal_maps_are_no_photos(tmp_path):
    photos = "frame-3.color.png images/2.jpg normal/9.png r_1.png r_1_normal.jpg".split()
    maps = "depth/2.png frame-3.depth.png r_1_depth.png r_1_normal.png".split()
    source = found_in(tmp_path, photos + maps)
    assert sorted(photo.name for photo in source.photos) == photos
    assert source.warnings == ["Not used: 4 depth or normal map(s), which are no photos, such as depth/2.png."]


def test_a_video_is_a_live_photos_only_within_one_folder(tmp_path):
    source = found_in(tmp_path, "day1/DJI_1.JPG day2/DJI_1.MP4 day1/IMG_2.HEIC day1/IMG_2.MOV raw/DJI_1.DNG".split())
    assert [video.name for video in source.videos] == ["day2/DJI_1.MP4"] and not source.warnings


def test_a_file_over_the_limit_is_not_read(tmp_path):
    with (tmp_path / "huge.tif").open("wb") as file:
        file.truncate(MAX_FILE_BYTES + 1)
    (row,) = _inspect_all(None, LocalFiles().entries(str(tmp_path)))
    assert row["reason"] == "the file is over the limit of 2 GB"


@pytest.fixture(scope="module")
def messy(spark, tmp_path_factory):
    """Two sites, junk, masks and the workspace, all in one folder. The second site is frames of a video."""
    folder = tmp_path_factory.mktemp("messy") / "été [1] {a,b} * 100% %20 #写真"
    site, lens = views(9), exif(Model="one", FocalLengthIn35mmFilm=demo.FOCAL_35MM)
    turned = exif(Model="one", FocalLengthIn35mmFilm=demo.FOCAL_35MM, Orientation=6)
    good = {
        "100/_DSC0001.JPG": encoded(site[0], exif=lens),
        "101 [é] {写真} * %41 #/_DSC0001.JPG": encoded(site[1], exif=turned),
        SCRIPT: encoded(site[2], exif=lens),
        FORMULA: encoded(site[3], exif=lens),
        'it\'s "a\\b": c?.jpeg': encoded(site[4].resize((600, 450)), exif=lens),
        "alpha.PNG": encoded(site[5].convert("RGBA"), "PNG", exif=lens),
        "web.webp": encoded(site[6], "WEBP", quality=92, exif=lens),
        "phone.heic": encoded(site[7], "HEIF", quality=70, exif=lens, enc_params={"preset": "ultrafast"}),
        "deep.tif": cv2.imencode(".tif", np.asarray(site[8], np.uint16)[..., ::-1] * 16)[1].tobytes(),
    }
    frames = {f"video/{nth}.jpg": encoded(frame) for nth, frame in enumerate(views(5, seed=1))}
    bad = {
        "cut.jpg": good[SCRIPT][:30000],
        "empty.jpg": b"",
        "<script>text.jpg": b"text",
        "claim.png": png_claiming(60000, 60000),
    }
    bad |= {"=SUM(1) (1).jpg": good[FORMULA], os.fsdecode(b"caf\xe9.jpg"): b"x", "._web.webp": b"x", "clip.MP4": b""}
    mask = Image.new("L", demo.SIZE, 255)
    mask.paste(0, (0, 0, 200, 600))
    masks = dict.fromkeys(
        ["masks/100/_DSC0001.JPG.png", "masks/web.png", "work [*] 12:30 %20#é/plot.png"], encoded(mask, "PNG")
    )
    write_files(folder, good | frames | bad | masks)
    (folder / "gone.jpg").symlink_to("nowhere")
    (folder / "self.jpg").symlink_to("self.jpg")
    workspace, options = folder / "work [*] 12:30 %20#é", FEW | {"ingest.masks": folder / "masks"}
    return sparkfsm.run(folder, workspace, options=options, spark=spark), workspace, set(good), set(frames)


def test_two_sites_give_two_models_with_names_as_typed(messy):
    result, _, *sites = messy
    assert [{image.name for image in result.model(nth).images.values()} for nth in (0, 1)] == sites
    assert len(result.summary["models"]) == 2 and result.summary["mean_error_px"] < 0.5


def test_each_bad_file_has_its_reason(messy):
    reasons = {row.name: row.reason for row in messy[0].table("left_out").collect()}
    expected = {"cut.jpg": "truncated", "empty.jpg": "empty", "<script>text.jpg": "not an image", "claim.png": "500 MP"}
    expected |= {"=SUM(1) (1).jpg": f"copy of {FORMULA}", "caf\\xe9.jpg": "not UTF-8"}
    expected |= {"gone.jpg": "No such file", "self.jpg": "symbolic links", "clip.MP4": "no video"}
    assert reasons.keys() == expected.keys() and all(expected[name] in reasons[name] for name in expected)


def test_masks_orientation_and_cameras_reach_the_model(messy):
    model, video = messy[0].model(0), messy[0].model(1)
    left = {image.name: min(point.xy[0] for point in image.points2D) for image in model.images.values()}
    assert {name for name, x in left.items() if x > 199} == {"100/_DSC0001.JPG", "web.webp"}
    assert sorted((camera.width, camera.height) for camera in model.cameras.values()) == [(600, 450), *[demo.SIZE] * 2]
    assert len(video.cameras) == 1
    for camera in *model.cameras.values(), *video.cameras.values():
        assert camera.focal_length == pytest.approx(demo.FOCAL_PX * camera.width / 800, rel=0.02)


def test_the_report_says_what_was_guessed_and_names_stay_text(messy):
    page = (messy[1] / "report.html").read_text()
    assert "was not known, and was estimated from the matches: 2." in page and "clip.MP4: the file is no video" in page
    assert "&lt;script&gt;text.jpg" in page and "<script>text" not in page and "<script>alert" not in page


def test_the_commands_on_that_workspace(messy, capsys):
    def printed(*words, status=0):
        assert main(list(map(str, words))) == status
        return capsys.readouterr()[status > 0]

    workspace = messy[1]
    closing = printed(
        "run", workspace.parent, workspace, "--masks", workspace.parent / "masks", "--set", "features.max_count=1000"
    )
    assert "Registered 14 of 23 images in 2 models" in closing and "9 left out. Why: sparkfsm sql" in closing
    *stages, capture = printed("status", workspace).splitlines()
    assert [line.split()[1] for line in stages] == ["done"] * 11 and f": 23 images from {workspace.parent}" in capture
    query = f"SELECT name, -width AS n FROM images WHERE name IN ('{SCRIPT}', '{FORMULA}') ORDER BY name"
    table, as_csv, as_json = (printed("sql", workspace, query, "--format", each) for each in ("table", "csv", "json"))
    assert [line.split() for line in table.splitlines()[2:]] == [[SCRIPT, "-800"], [FORMULA, "-800"]]
    assert list(csv.reader(io.StringIO(as_csv))) == [["name", "n"], [SCRIPT, "-800"], [f"'{FORMULA}", "-800"]]
    assert json.loads(as_json) == [{"name": SCRIPT, "n": -800}, {"name": FORMULA, "n": -800}]
    for layout in "table", "csv":
        error = printed("sql", workspace, "SELECT 1 / (id - id) FROM range(1)", "--format", layout, status=2)
        assert error.startswith("[DIVIDE_BY_ZERO]") and error.count("\n") == 1


def panorama():
    return demo.render_photos(demo.orbit(1).repeat(4, 0), np.array([[0, y, y / 3] for y in (-3, -1, 1, 3)]))


@pytest.mark.parametrize(
    "photos, cause",
    [
        (lambda: [b"", b""], "none to use. 2 were left out, most because the file is empty"),
        (lambda: map(encoded, views(1)), "two photos or more, and there is one"),
        (lambda: [encoded(views(1, seed)[0]) for seed in (0, 1)], "no two of the 2 images match"),
        (panorama, "turned without moving"),
    ],
    ids=["unreadable", "one", "unrelated", "panorama"],
)
def test_without_a_model_the_cause_is_named(spark, tmp_path, capsys, photos, cause):
    folder = write_files(tmp_path / "photos", {f"{nth}.jpg": data for nth, data in enumerate(photos())})
    assert main(["run", str(folder), str(tmp_path / "work"), "--set", "features.max_count=1000"]) == 1
    said = capsys.readouterr().err
    assert cause in said and "Traceback" not in said
    assert cause in Path(tmp_path, "work/report.html").read_text() and not (tmp_path / "work/sparse").exists()


@pytest.mark.slow
def test_a_missing_hemisphere_gives_metres_until_it_is_settled_and_one_mask_serves_all(spark, tmp_path):
    mask, centers = Image.new("L", (400, 300), 255), demo.orbit(16)[:4]
    mask.paste(0, (0, 0, 100, 300))
    photos = {"mask.png": encoded(mask, "PNG"), "square.jpg": encoded(views(1)[0].crop((0, 0, 300, 300)))}
    for number, (photo, (east, north, _)) in enumerate(zip(demo.render_photos(centers), centers, strict=True)):
        place = {"GPSLatitude": (40.0, 0.0, 9 + north / 30.8), "GPSLongitude": (80.0, 0.0, 9 - east / 23.7)}
        photos[f"{number}.jpg"] = encoded(Image.open(io.BytesIO(photo)), exif=exif(**place))
    folder = write_files(tmp_path / "photos", photos)
    result = sparkfsm.run(folder, tmp_path / "work", options=FEW | {"ingest.masks": folder / "mask.png"}, spark=spark)
    warnings = " ".join(result.summary["warnings"])
    assert "names no hemisphere" in warnings and "--geo" in warnings and "whole, such as square.jpg" in warnings
    found = np.array(result.sql("SELECT center_x, center_y, center_z FROM poses WHERE image_id <= 4").collect())
    assert result.summary["frame"]["crs"] is None and found.var(0).sum() == pytest.approx(
        centers.var(0).sum(), rel=0.02
    )
    assert result.sql("SELECT min(x_px) FROM observations WHERE image_id <= 4").first()[0] > 198

    told = exif(**place, GPSLatitudeRef="N", GPSLongitudeRef="W")
    write_files(folder, {"square.jpg": encoded(views(1, seed=1)[0].crop((0, 0, 300, 300)), exif=told)})
    result = sparkfsm.run(folder, tmp_path / "work", spark=spark)
    assert result.summary["frame"]["crs"] == "EPSG:32617"
    result.export(tmp_path / "cameras.geojson", "geojson")
    cameras = json.loads((tmp_path / "cameras.geojson").read_text())
    assert cameras["heights"] == "none" and {len(each["geometry"]["coordinates"]) for each in cameras["features"]} == {
        2
    }


def test_a_camera_that_never_moved_is_the_cause(spark, tmp_path):
    rng, pixels = np.random.default_rng(0), np.asarray(views(1)[0])
    frames = (
        Image.fromarray((pixels + rng.normal(0, 2, pixels.shape)).clip(0, 255).astype(np.uint8)) for _ in range(3)
    )
    folder = write_files(tmp_path / "photos", {f"{number}.jpg": encoded(frame) for number, frame in enumerate(frames)})
    with pytest.raises(sparkfsm.NoModelError, match="the camera did not move"):
        sparkfsm.run(folder, tmp_path / "work", options=FEW, spark=spark)
