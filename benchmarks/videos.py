"""Video files, rigs and panoramas."""

import shutil
from collections.abc import Iterable
from fractions import Fraction
from itertools import cycle, islice
from pathlib import Path

import av
import cv2
import numpy as np
from PIL import Image

from benchmarks import scenes, streets
from benchmarks.accuracy import Rows
from benchmarks.harness import COMMAND, Bench, Sample, print_table, watch
from benchmarks.scoring import read_centers
from sparkfsm.geometry.numerics.arrays import Bytes


def write_video(
    path: Path,
    frames: Iterable[tuple[float, Bytes]],
    codec: str = "libx264",
    turn_deg: int = 0,
    hdr: int = 0,
    **muxing: str,
) -> Path:
    """From RGB frames after their times. `hdr` is the number of a transfer function, and makes it 10-bit."""
    with av.open(path, "w", options=muxing) as container:
        stream = container.add_stream(
            codec, 30, {"preset": "ultrafast", "crf": "17", "g": "30", "x265-params": "log-level=none:bframes=0"}
        )
        stream.pix_fmt, stream.codec_context.time_base = "yuv420p10le" if hdr else "yuv420p", Fraction(1, 1000)
        if hdr:
            stream.codec_context.color_trc, stream.codec_context.color_primaries, stream.codec_context.colorspace = (
                hdr,
                9,
                9,
            )
        if turn_deg:
            stream.set_display_rotation(turn_deg)
        for nth, (time_s, rgb) in enumerate(frames):
            if not nth:
                stream.height, stream.width = rgb.shape[:2]
            frame = av.VideoFrame.from_ndarray(rgb, "rgb24")
            frame.pts, frame.time_base = round(1000 * time_s), Fraction(1, 1000)
            container.mux(stream.encode(frame))
        container.mux(stream.encode())
    return path


def video(bench: Bench) -> None:
    """kitchen as one H.264 file and as photos; and the memory that one and ten minutes of 1080p take to cut."""
    photos, folder = sorted(bench.input("kitchen").iterdir()), bench.data / "kitchen-video"
    if not folder.exists():
        (folder / "images").mkdir(parents=True)
        frames = ((nth / 30, np.asarray(Image.open(photo))) for nth, photo in enumerate(photos))
        write_video(folder / "images/kitchen.mp4", frames)
        truth = read_centers(bench.data / "kitchen/truth.txt")
        names = (f"kitchen.mp4/{round(1000 * nth / 30):09}.jpg" for nth in range(len(photos)))
        lines = ("{} {} {} {}\n".format(name, *truth[photo.name]) for name, photo in zip(names, photos, strict=True))
        (folder / "truth.txt").write_text("".join(lines))
    runs = ((name, bench.ours(name)) for name in ("kitchen-video", "kitchen"))
    rows = (
        (name, run["images"], run["seconds"], run["mean_mm"], _peak_mb(run["memory"]), run["summary"]["doubts"])
        for name, run in runs
    )
    print_table("A video against its frames", "Set|Images|Seconds|Mean mm|Peak MB|Doubts", rows)
    print_table("Cutting 1080p", "Minutes|Peak MB", ((minutes, _cut(bench, photos, minutes)) for minutes in (1, 10)))


def _cut(bench: Bench, photos: list[Path], minutes: int) -> float:
    """At three frames a second, to save encoding time."""
    path, workspace = bench.data / f"minutes{minutes}.mp4", bench.results / f"minutes{minutes}"
    if not path.exists():
        pictures = (np.asarray(Image.open(photo)) for photo in islice(cycle(photos[::5]), 180 * minutes))
        write_video(path, ((nth / 3, cv2.resize(rgb, (1920, 1080))) for nth, rgb in enumerate(pictures)))
    shutil.rmtree(workspace, ignore_errors=True)
    return _peak_mb(watch([*COMMAND, "run", str(path), str(workspace), "--until", "ingest"])[1])


def _peak_mb(samples: list[Sample]) -> float:
    return max(sample.all_mb for sample in samples)


def rigs(bench: Bench) -> None:
    """A five-camera flight with and without --rig, and a rendered 360° walk."""
    if not (bench.data / "rig1000").exists():
        scenes.write_scene(scenes.rig_flight(200), bench.data / "rig1000")
    if not (bench.data / "walk360").exists():
        streets.write_panoramas(100, bench.data / "walk360")

    def rows() -> Rows:
        for name, *flags in (
            ["rig1000"],
            ["rig1000", "--rig"],
            ["rig1000", "--rig", "--master", "local[1]"],
            ["walk360"],
        ):
            run = bench.ours(name, *flags)
            yield name, " ".join(flags), run["images"], run["mean_mm"]

    print_table("Rigs", "Set|Flags|Images|Mean mm", rows())
