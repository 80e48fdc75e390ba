"""Video files as phones and drones write them."""

import wave
from itertools import pairwise
from types import SimpleNamespace

import av
import cv2
import numpy as np
import pycolmap
import pytest

import sparkfsm
from benchmarks import streets
from benchmarks.videos import write_video
from sparkfsm.formats.photos.decoding import BadPhotoError
from sparkfsm.formats.photos.video import is_equirectangular, open_video
from sparkfsm.formats.subtitles import places_at, read_track, why_no_track
from sparkfsm.options import IngestOptions
from sparkfsm.spark.arrow import from_records
from sparkfsm.stages.ingest.cutting import Cutter
from sparkfsm.stages.ingest.source import Source
from sparkfsm.stages.ingest.videos import add_positions
from sparkfsm.store.neighbours import capture_ranks
from sparkfsm.store.schemas import IMAGES
from sparkfsm.system.files import LocalFiles

WALL = np.repeat(streets.make_texture(np.random.default_rng(0)).astype(np.uint8)[..., None], 3, axis=2)


def panning(shifts_px, fps=30, blurred=lambda nth: False):
    for nth, shift in enumerate(shifts_px):
        rgb = np.ascontiguousarray(WALL[:240, shift : shift + 320])
        yield nth / fps, cv2.blur(rgb, (3, 3)) if blurred(nth) else rgb


def cut(video, spans=((0, np.inf),), **options):
    cutter = Cutter(LocalFiles(), str(video.parent), LocalFiles(), str(video.parent / "cut"), IngestOptions(**options))
    return [row for span in spans for row in cutter.frames(video.name, *span, 0.1)]


def test_frames_are_chosen_by_motion_and_sharpness_and_a_pause_adds_none(tmp_path):
    shifts = np.r_[0:160:2, np.full(120, 160), 160:320:4]
    video = write_video(tmp_path / "a.mp4", panning(shifts, blurred=lambda nth: nth % 3))
    for spans in [(0, np.inf)], [(0, 3), (3, 5), (5, np.inf)]:
        rows = cut(video, spans)
        numbers = np.round([30 * row["video_time_s"] for row in rows]).astype(int)
        assert [row["name"] for row in rows] == sorted(row["name"] for row in rows) and rows[0][
            "name"
        ] == "a.mp4/000000000.jpg"
        assert (
            10 <= len(rows) <= 12
            and np.diff(shifts[numbers]).max() <= 48
            and not ((numbers > 90) & (numbers < 200)).any()
        )
        assert np.mean(numbers % 3 == 0) > 0.8


def test_a_fixed_rate_holds_across_stretches_and_a_variable_rate(tmp_path):
    times = np.cumsum([0, *np.tile([0.02, 0.09], 50)])
    video = write_video(
        tmp_path / "a.mkv", ((time, rgb) for time, (_, rgb) in zip(times, panning(range(101)), strict=True))
    )
    assert [row["video_time_s"] for row in cut(video, [(0, 2.3), (2.3, np.inf)], video_fps=2)] == list(
        np.arange(12) / 2
    )


@pytest.mark.parametrize(
    "name, settings",
    [
        ("a.MOV", {"turn_deg": -90}),
        ("b.Mp4", {"codec": "libx265", "hdr": 18}),
        ("c.mov", {"codec": "libx265", "hdr": 16, "turn_deg": 180}),
    ],
)
def test_phone_files_come_out_upright_and_with_their_contrast(tmp_path, name, settings):
    (row,) = cut(write_video(tmp_path / name, panning([0, 0]), **settings))
    stored = cv2.imread(str(tmp_path / "cut" / row["name"]))
    shown = np.rot90(WALL[:240, :320], settings.get("turn_deg", 0) // 90)
    assert (
        stored.shape == shown.shape
        and np.corrcoef(stored.ravel(), shown.ravel())[0, 1] > 0.9
        and stored.std() > 0.8 * shown.std()
    )


def declare_spherical(video, **more):
    """Adds Google's box of spherical metadata at the end of the track, which is the last but one box of the file."""
    tags = {"Spherical": "true", "Stitched": "true", "StitchingSoftware": "test", "ProjectionType": "equirectangular"}
    xml = "".join(f"<GSpherical:{tag}>{value}</GSpherical:{tag}>" for tag, value in (tags | more).items()).encode()
    box = (24 + len(xml)).to_bytes(4) + b"uuid" + bytes.fromhex("ffcc8263f8554a938814587a02521fdd") + xml
    data = bytearray(video.read_bytes())
    for at in data.rindex(b"moov") - 4, data.rindex(b"trak") - 4:
        size = int.from_bytes(data[at : at + 4])
        data[at : at + 4] = (size + len(box)).to_bytes(4)
    video.write_bytes(data[: at + size] + box + data[at + size :])
    return video


def test_a_360_video_is_known_by_its_metadata(tmp_path):
    video = write_video(tmp_path / "a.mp4", [(0, np.ascontiguousarray(WALL[:160, :320]))])
    assert len(cut(video)) == 1 and len(cut(video, panoramas=True)) == 6
    assert [row["face"] for row in cut(declare_spherical(video))] == ["front", "right", "back", "left", "up", "down"]


@pytest.mark.parametrize("stereo, axis", [("mono", None), ("top-bottom", 0), ("left-right", 1)])
def test_a_sphere_of_16_to_9_fills_its_picture_and_of_two_eyes_the_first_is_taken(tmp_path, stereo, axis):
    sphere = np.full((180, 320, 3), 60, np.uint8)
    sphere[:90] = 200
    picture = sphere if axis is None else np.concatenate([sphere, 0 * sphere], axis)
    rows = cut(declare_spherical(write_video(tmp_path / "a.mp4", [(0, picture)]), StereoMode=stereo))
    greys = {row["face"]: cv2.imread(str(tmp_path / "cut" / row["name"])).mean() for row in rows}
    assert greys == pytest.approx(
        dict.fromkeys(["front", "right", "back", "left"], 130) | {"up": 200, "down": 60}, abs=5
    )


def test_a_cube_map_is_refused_by_name():
    with pytest.raises(BadPhotoError, match="is a cube map"):
        is_equirectangular(SimpleNamespace(side_data={"SPHERICAL": np.int32([1, 0, 0, 0]).tobytes()}))


def write_clip(path, pictures, options=None, prepare=lambda container, stream: None):
    """At 25 frames a second."""
    with av.open(path, "w") as container:
        stream = container.add_stream("libx264", 25, {"crf": "10"} | (options or {}))
        stream.height, stream.width = pictures[0].shape[:2]
        prepare(container, stream)
        for nth, rgb in enumerate(pictures):
            frame = av.VideoFrame.from_ndarray(np.ascontiguousarray(rgb), "rgb24")
            frame.pts = nth
            container.mux(stream.encode(frame))
        container.mux(stream.encode())
    return path


def first_picture(path):
    with path.open("rb") as file, open_video(file) as video:
        return video.picture(next(video.frames(0, np.inf))[1]).astype(int)


@pytest.mark.parametrize("name", ["a.mts", "a.avi", "a.mp4", "a.mkv"])
def test_every_frame_comes_once_and_at_its_time_with_rare_keyframes_and_b_frames(tmp_path, name):
    pictures = [np.full((32, 32, 3), nth, np.uint8) for nth in range(250)]
    path, found = write_clip(tmp_path / name, pictures, {"x264-params": "keyint=90:scenecut=0:b-adapt=0"}), []
    for start_s, end_s in pairwise([0, 2.5, 5.5, 8.7, np.inf]):
        with path.open("rb") as file, open_video(file) as video:
            found += [(t, video.picture(frame).mean()) for t, frame in video.frames(start_s, end_s) if t >= start_s]
    np.testing.assert_allclose(np.array(found)[:, 0], np.arange(250) / 25, rtol=0, atol=1e-6)
    np.testing.assert_allclose(np.array(found)[:, 1], np.arange(250), rtol=0, atol=3)


def test_sound_that_outlasts_the_picture_is_no_damage(tmp_path):
    def add_sound(container, _):
        sound, silence = container.add_stream("pcm_s16le", 8000, layout="mono"), np.zeros((1, 24000), np.int16)
        frame = av.AudioFrame.from_ndarray(silence, "s16", "mono")
        frame.sample_rate, frame.pts = 8000, 0
        container.mux(sound.encode(frame))

    rows = cut(write_clip(tmp_path / "a.mkv", [WALL[:64, :64]] * 25, prepare=add_sound))
    assert [row.get("reason") for row in rows] == [None]


@pytest.mark.parametrize("turn_deg", [0, 90])
def test_a_mirrored_clip_is_flipped_as_a_player_flips_it(tmp_path, turn_deg):
    def mirror(_, stream):
        stream.set_display_rotation(turn_deg, hflip=True)

    found = first_picture(write_clip(tmp_path / "a.mp4", [WALL[:64, :96]], prepare=mirror))
    assert np.abs(found - np.rot90(WALL[:64, :96], turn_deg // 90)[:, ::-1]).mean() < 3


def test_an_interlaced_frame_shows_one_moment(tmp_path):
    moment = cv2.blur(WALL[:64, :96], (3, 3))
    woven = moment.copy()
    woven[1::2] = 255 - moment[1::2]
    found = first_picture(write_clip(tmp_path / "a.mts", [woven] * 2, {"x264-params": "interlaced=1"}))
    assert np.abs(found - moment).mean() < 4 < 20 < np.abs(woven.astype(int) - moment).mean()


def test_gopro_chapters_are_in_order():
    clips = "GOPR0001 GP010001 GX010002 GX020002 GX010003".split()
    names = [f"day/{clip}.MP4/000000000.jpg" for clip in clips]
    rows = from_records(IMAGES.schema, ({"name": name, "camera_id": 1} for name in names))
    assert capture_ranks(rows).tolist() == [0, 1, 2, 3, 4]


def test_a_gopros_unread_gps_is_noted(tmp_path):
    def name_handler(_, stream):
        stream.metadata["handler_name"] = "GoPro MET"

    rows = cut(write_clip(tmp_path / "GX010001.MP4", [WALL[:64, :64]], prepare=name_handler))
    rows = [row | {"source": "GX010001.MP4"} for row in rows]
    (note,) = add_positions(None, Source(""), SimpleNamespace(captures=[]), rows)
    assert "GX010001.MP4, have telemetry whose GPS is not read" in note


def test_a_truncated_file_gives_what_it_has_and_says_so(tmp_path):
    video = write_video(tmp_path / "a.mp4", panning(range(0, 480, 4)), movflags="faststart")
    whole = cut(video)
    video.write_bytes(video.read_bytes()[: video.stat().st_size // 2])
    *frames, fault = cut(video)
    assert frames[:-1] == whole[: len(frames) - 1] and len(frames) >= 6 and "of its 4.0 s" in fault["reason"]


def test_a_file_with_no_picture_is_refused_by_name(spark, tmp_path):
    (tmp_path / "list.mp4").write_text("ffconcat version 1.0\nfile a.mp4")
    write_video(tmp_path / "a.mp4", panning([0, 0]))
    with pytest.raises(BadPhotoError, match="no video"):
        cut(tmp_path / "list.mp4")
    with wave.open(str(tmp_path / "sound.mov"), "wb") as sound:
        sound.setparams((1, 2, 8000, 0, "NONE", ""))
        sound.writeframes(bytes(800))
    with pytest.raises(sparkfsm.InputError, match="sound.mov: the file is no video"):
        sparkfsm.run(tmp_path / "sound.mov", tmp_path / "work", spark=spark)


@pytest.mark.parametrize(
    "line",
    [
        "<font size=28>[iso : 100] [latitude: 47.{0}] [longitude: -8.5] [rel_alt: 1.0 abs_alt: 40{0}]</font>",
        "[latitude : 47.{0}] [longtitude : -8.5] [altitude: 40{0}]",
        "HOME(1,2) GPS(-8.5,47.{0},19) BAROMETER:40{0}",
        "F/2.8, GPS (8.5W, 47.{0}N, 19), D 5.1m, H 40{0}m, H.S 2m/s",
        "GPS(47.{0},-8.5,0.0M) BAROMETER:40{0}.0M",
        "HOME(1,2) GPS(-8.5,47.{0},16) Hb:40{0} Hs:1.9",
        "HOME(W: 8.4, N: 47.0, 1m) GPS(W: 8.5, N: 47.{0}, 40{0}m)",
        "GPS(N: 47.{0}, W: 8.5, 40{0}m)",
    ],
)
def test_each_kind_of_subtitles_gives_positions_between_its_fixes(line):
    text = "".join(f"{n}\r\n00:00:0{n},000 --> 00:00:0{n + 1},000\r\n{line.format(n)}\r\n\r\n" for n in (1, 2))
    np.testing.assert_allclose(places_at(read_track(text), np.array([1.5, 9])), [[-8.5, 47.15, 401.5], [np.nan] * 3])


def test_radians_are_told_from_degrees():
    track = read_track("1\n00:00:00,000 --> 00:00:01,000\n[latitude : 0.722927] [longtitude : 0.037737]")
    np.testing.assert_allclose(track[0, 1:3], [2.1622, 41.4207], rtol=0, atol=1e-4)


@pytest.mark.parametrize(
    "text, cause",
    [
        ("\n", "is empty"),
        ("1\n[latitude : -20.2] [longtitude : 149.0]", "no time codes"),
        ("1\n00:00:00,000 --> 00:00:01,000\nGPS(n/a, n/a, 0)", "no positions"),
    ],
)
def test_subtitles_without_a_track_have_a_cause(text, cause):
    assert not len(read_track(text)) and cause in why_no_track(text)


def test_a_drones_video_lands_on_the_map_and_exports_its_frames(spark, tmp_path):
    walk = streets.row([1, 2], 12)
    photos = sorted(streets.write_photos(walk, tmp_path / "rendered").iterdir())
    video = write_video(tmp_path / "drive.MP4", ((nth, cv2.imread(str(path))) for nth, path in enumerate(photos)))
    fix = "{0}\n00:00:{0:02},000 --> 00:00:{0:02},999\n[latitude: {1:.8f}] [longitude: {2:.8f}] [abs_alt: {3}]\n\n"
    lines = (fix.format(nth, 1 + y / 110_574, 9 + x / 111_303, z) for nth, (x, y, z) in enumerate(walk.centers))
    (tmp_path / "drive.SRT").write_text("".join(lines))
    result = sparkfsm.run(
        video, tmp_path / "work", options={"features.max_count": 700, "dense.max_size_px": 200}, spark=spark, dense=True
    )
    assert result.summary["dense"]["points"] > 10_000
    assert (
        result.summary["registered"] == result.summary["images"] >= 9
        and result.summary["gps"]["horizontal_rms_m"] < 0.02
    )
    assert all(row.name == f"drive.MP4/{1000 * row.video_time_s:09.0f}.jpg" for row in result.table("images").collect())
    result.export(tmp_path / "splat", "undistorted")
    for folder in "sparse", "sparse/0":
        names = {image.name for image in pycolmap.Reconstruction(tmp_path / "splat" / folder).images.values()}
        assert names == {path.name for path in (tmp_path / "splat/images").iterdir()}
