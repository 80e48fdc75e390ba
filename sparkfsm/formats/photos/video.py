"""Video files to upright 8-bit pictures, a stretch at a time. Times count from the first frame."""

import math
import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from itertools import chain, dropwhile
from typing import Any, BinaryIO

import av
import numpy as np

from sparkfsm.formats.photos.decoding import BadPhotoError
from sparkfsm.geometry.numerics.arrays import Bytes, Ints

# A playlist or a script may have a video's suffix too, and would have FFmpeg open other files and addresses.
_CONTAINERS = "mov,mp4,matroska,webm,avi,mpegts,mpeg,asf"
_PQ = 16  # H.273's number of the perceptual quantiser, a transfer function of HDR.
_HLG = 18  # H.273's number of hybrid log-gamma, the other one.
_FIRST_LEAD_S = 1.0  # A seek aims this much earlier than it must, since it can land past its aim.
_LEAD_GROWTH = 4  # Where the next keyframe still comes too late, the seek aims this many times further back.
_USUAL_FPS = 25  # FFmpeg assumes this rate for a stream that states none.
_EQUIRECTANGULAR = 0  # This is FFmpeg's number of the projection, in its spherical mapping.
_OTHER_PROJECTIONS = {1: "a cube map", 2: "only a part of a sphere", 3: "only half of a sphere"}
_EYES_AXIS = {1: 1, 2: 0}  # By FFmpeg's stereo type: side by side divides the columns, and top and bottom the rows.
UNREAD_GPS = "unread"  # The video holds positions in a form that is not read.


class Video:
    """The first stream of moving pictures in an open file."""

    def __init__(self, container: Any) -> None:
        streams = [
            each for each in container.streams.video if not each.disposition & av.stream.Disposition.attached_pic
        ]
        if not streams or streams[0].codec_context is None:
            raise BadPhotoError("the file has no picture that can be decoded")
        self._container = container
        self._stream = streams[0]
        self._stream.codec_context.thread_count = 1  # Spark runs a task on each core.
        self._first_s = float((self._stream.start_time or 0) * self._stream.time_base)
        self.duration_s = self._duration_s()
        self.reached_s = -math.inf  # when the last frame that was decoded ends
        self.has_gopro_telemetry = any(
            "GoPro MET" in each.metadata.get("handler_name", "") for each in container.streams
        )

    def _duration_s(self) -> float:
        """The picture's own duration. The container's is that of its longest stream, which may be the sound."""
        if self._stream.duration:
            return float(self._stream.duration * self._stream.time_base)
        tags = (value for key, value in self._stream.metadata.items() if key.upper().startswith("DURATION"))
        whole_s = float((self._container.duration or 0) / av.time_base)
        if end := re.fullmatch(r"(\d+):(\d\d):(\d\d(?:\.\d*)?)", next(tags, "")):  # Matroska has it as a tag.
            hours, minutes, seconds = end.groups()
            end_s = 3600 * int(hours) + 60 * int(minutes) + float(seconds)
            return min(end_s - self._first_s, whole_s or math.inf)
        return whole_s

    def frames(self, start_s: float, end_s: float) -> Iterator[tuple[float, Any]]:
        """Yields the time and the frame from the last one before `start_s` up to `end_s`. Damaged frames are passed
        over.
        """
        before = []
        with suppress(av.FFmpegError):
            for time_s, frame in self._from_before(start_s):
                self.reached_s = time_s + float(frame.duration * self._stream.time_base)
                if time_s >= end_s:
                    return
                if time_s < start_s:
                    before = [(time_s, frame)]
                else:
                    yield from [*before, (time_s, frame)]
                    before = []

    def _from_before(self, start_s: float) -> Iterator[tuple[float, Any]]:
        """The frames from a keyframe before `start_s` on. A transport stream has no index to say where one is."""
        lead_s = _FIRST_LEAD_S
        while lead_s < start_s:
            self._seek(start_s - lead_s)
            frames = dropwhile(lambda timed: not timed[1].key_frame and timed[0] < start_s, self._timed_frames())
            if (first := next(frames, None)) and first[0] < start_s:
                return chain([first], frames)
            lead_s *= _LEAD_GROWTH
        if start_s > _FIRST_LEAD_S:
            self._seek(-_FIRST_LEAD_S if self._container.format.name.startswith("mpeg") else 0)
        return self._timed_frames()

    def _seek(self, time_s: float) -> None:
        self._container.seek(int((self._first_s + time_s) / self._stream.time_base), stream=self._stream)

    def _timed_frames(self) -> Iterator[tuple[float, Any]]:
        """Yields the time and the frame from the present position on. A missing time follows from the rate."""
        step_s = 1 / float(self._stream.guessed_rate or _USUAL_FPS)
        time_s = -step_s
        for packet in self._container.demux(self._stream):
            for frame in _decoded(packet):
                stated_s = self._stated_time_s(frame, step_s)
                time_s = time_s + step_s if stated_s is None else stated_s - self._first_s
                yield time_s, frame

    def _stated_time_s(self, frame: Any, step_s: float) -> float | None:
        """The time that the file gives a frame, if any.

        AVI stores only the times of decoding, and a frame leaves the decoder a fixed number of frames later.
        """
        if self._container.format.name != "avi":
            return None if frame.time is None else float(frame.time)
        delay_s = self._stream.codec_context.reorder_depth * step_s
        return None if frame.dts is None else float(frame.dts * self._stream.time_base) - delay_s

    def picture(self, frame: Any) -> Bytes:
        """RGB with square pixels, of one moment, turned and flipped as a player shows it."""
        width = round(frame.width * (self._stream.sample_aspect_ratio or 1))
        if frame.color_trc in (_PQ, _HLG):
            rgb = _tone_curve(frame.color_trc)[frame.to_ndarray(format="rgb48le", width=width, threads=1)]
        else:
            rgb = frame.to_ndarray(format="rgb24", width=width, threads=1)
        return np.ascontiguousarray(_as_displayed(_one_field(rgb) if frame.interlaced_frame else rgb, frame))


@contextmanager
def open_video(file: BinaryIO) -> Iterator[Video]:
    """Opens a video for the length of a `with` block. Raises `BadPhotoError` if the file is none."""
    try:
        container = av.open(file, "r", container_options={"format_whitelist": _CONTAINERS})
    except (av.FFmpegError, OSError) as error:
        if not isinstance(error, av.FFmpegError) and file.seek(0, 2):
            raise
        raise BadPhotoError("the file is no video, or it was cut off before its index was written") from None
    with container:
        yield Video(container)


def is_equirectangular(frame: Any) -> bool:
    """Whether the metadata declares a whole sphere, which then fills the picture whatever its shape."""
    if (mapping := _side_data(frame, "SPHERICAL")) is None:
        return False
    if mapping[0] != _EQUIRECTANGULAR:
        kind = _OTHER_PROJECTIONS.get(int(mapping[0]), "in another projection")
        raise BadPhotoError(f"the spherical video is {kind}; export it as a whole equirectangular one")
    return True


def one_eye(sphere: Bytes, frame: Any) -> Bytes:
    """The first half of a picture that the metadata declares to be stereo, and all of any other."""
    stereo = _side_data(frame, "STEREO3D")
    axis = None if stereo is None else _EYES_AXIS.get(int(stereo[0]))
    return sphere if axis is None else np.ascontiguousarray(np.array_split(sphere, 2, axis)[0])


def _side_data(frame: Any, kind: str) -> Ints | None:
    """FFmpeg's structure of this kind, as 32-bit integers."""
    found = frame.side_data.get(kind)
    return None if found is None else np.frombuffer(bytes(found), np.int32)


def _one_field(rgb: Bytes) -> Bytes:
    """Deinterlaces: the odd rows are of another moment than the even ones, so they are interpolated from those."""
    even = rgb[::2].astype(np.uint16)
    single = rgb.copy()
    single[1::2] = ((even + np.r_[even[1:], even[-1:]] + 1) // 2)[: len(rgb) // 2]
    return single


def _as_displayed(rgb: Bytes, frame: Any) -> Bytes:
    """Turns and flips a picture by the display matrix, which takes (x, y) to (ax + cy, bx + dy) (ISO/IEC 14496-12)."""
    if (matrix := _side_data(frame, "DISPLAYMATRIX")) is None:
        return rgb
    a, b, _, c, d = matrix[:5].tolist()
    if abs(b) > abs(a):
        rgb = rgb.swapaxes(0, 1)
        a = c
        d = b
    return rgb[:: -1 if d < 0 else 1, :: -1 if a < 0 else 1]


def _decoded(packet: Any) -> list[Any]:
    try:
        return [frame for frame in packet.decode() if not frame.is_corrupt]
    except av.FFmpegError:
        return []


@cache
def _tone_curve(transfer: int) -> Bytes:
    """From 16 bits of HDR to sRGB: to light in units of paper white (ITU-R BT.2100 and BT.2408), then compressed."""
    signal = np.linspace(0, 1, 2**16)
    if transfer == _PQ:
        root = signal ** (1 / 78.84375)
        light = ((root - 0.8359375).clip(0) / (18.8515625 - 18.6875 * root)) ** (1 / 0.1593017578125) * 10_000 / 203
    else:
        light = np.where(signal <= 0.5, signal**2 / 3, (np.exp((signal - 0.55991073) / 0.17883277) + 0.28466892) / 12)
        light = light / 0.265
    return np.asarray(255 * (light / np.hypot(1, light)) ** (1 / 2.2) + 0.5, np.uint8)
