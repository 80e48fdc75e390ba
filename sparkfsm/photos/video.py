"""Video files to upright 8-bit pictures, a stretch at a time. Times count from the first frame."""

import math
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from typing import Any, BinaryIO

import av
import numpy as np

from sparkfsm.numerics.arrays import Bytes
from sparkfsm.photos.decoding import BadPhotoError

# A playlist or a script may have a video's suffix too, and would have FFmpeg open other files and addresses.
_CONTAINERS = "mov,mp4,matroska,webm,avi,mpegts,mpeg,asf"
_PQ = 16  # H.273's number of the perceptual quantiser, a transfer function of HDR.
_HLG = 18  # H.273's number of hybrid log-gamma, the other one.
_EQUIRECTANGULAR = bytes(4)  # the first field of FFmpeg's spherical mapping
_SEEK_EARLIER_S = 1.0  # in a transport stream, a seek can land past its aim


class Video:
    def __init__(self, container: Any) -> None:
        streams = [
            each for each in container.streams.video if not each.disposition & av.stream.Disposition.attached_pic
        ]
        if not streams or streams[0].codec_context is None:
            raise BadPhotoError("the file has no picture that can be decoded")
        self._container, self._stream = container, streams[0]
        self._stream.codec_context.thread_count = 1  # Spark runs a task on each core
        ticks, whole = self._stream.duration, container.duration
        self.duration_s: float = float(ticks * self._stream.time_base) if ticks else (whole or 0) / av.time_base
        self._first_s = float((self._stream.start_time or 0) * self._stream.time_base)
        self.reached_s = -math.inf

    def frames(self, start_s: float, end_s: float) -> Iterator[tuple[float, Any]]:
        """Each after its time. The last one before `start_s` comes too. What is damaged is passed over."""
        before, count = [], 0
        with suppress(av.FFmpegError):
            if start_s > _SEEK_EARLIER_S:
                aim = (self._first_s + start_s - _SEEK_EARLIER_S) / self._stream.time_base
                self._container.seek(int(aim), stream=self._stream)
            for packet in self._container.demux(self._stream):
                for frame in _decoded(packet):
                    time_s = (
                        count / float(self._stream.guessed_rate or 25)
                        if frame.time is None
                        else frame.time - self._first_s
                    )
                    self.reached_s, count = time_s + float(frame.duration * self._stream.time_base), count + 1
                    if time_s >= end_s:
                        return
                    if time_s < start_s:
                        before = [(time_s, frame)]
                    else:
                        yield from [*before, (time_s, frame)]
                        before = []

    def picture(self, frame: Any) -> Bytes:
        """RGB with square pixels, turned as a player shows it."""
        width = round(frame.width * (self._stream.sample_aspect_ratio or 1))
        if frame.color_trc in (_PQ, _HLG):
            rgb = _tone_curve(frame.color_trc)[frame.to_ndarray(format="rgb48le", width=width, threads=1)]
        else:
            rgb = frame.to_ndarray(format="rgb24", width=width, threads=1)
        return np.ascontiguousarray(np.rot90(rgb, round(frame.rotation / 90)))


@contextmanager
def open_video(file: BinaryIO) -> Iterator[Video]:
    try:
        container = av.open(file, "r", container_options={"format_whitelist": _CONTAINERS}, metadata_errors="replace")
    except (av.FFmpegError, OSError) as error:
        if not isinstance(error, av.FFmpegError) and file.seek(0, 2):
            raise
        raise BadPhotoError("the file is no video, or it was cut off before its index was written") from None
    with container:
        yield Video(container)


def is_equirectangular(frame: Any) -> bool:
    mapping = frame.side_data.get("SPHERICAL")
    return mapping is not None and bytes(mapping)[:4] == _EQUIRECTANGULAR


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
