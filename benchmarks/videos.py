"""Video files, rigs and panoramas."""

from collections.abc import Iterable
from fractions import Fraction
from pathlib import Path

import av

from benchmarks import scenes, streets
from benchmarks.accuracy import Rows
from benchmarks.harness import Bench, print_table
from sparkfsm.numerics.arrays import Bytes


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
