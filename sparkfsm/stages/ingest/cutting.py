"""Pictures that executors cut from videos and panoramas. Stored in the workspace, they are photos from there on."""

import hashlib
import math
from dataclasses import dataclass

import cv2
import numpy as np

from sparkfsm.formats.photos.decoding import BadPhotoError
from sparkfsm.formats.photos.keyframes import at_rate, by_motion
from sparkfsm.formats.photos.panoramas import FACES, cut_face, is_two_to_one
from sparkfsm.formats.photos.undistortion import JPEG_QUALITY
from sparkfsm.formats.photos.video import UNREAD_GPS, is_equirectangular, one_eye, open_video
from sparkfsm.geometry.cameras import FROM_MATCHES
from sparkfsm.geometry.numerics.arrays import Bytes
from sparkfsm.options import IngestOptions
from sparkfsm.spark.spread import Record
from sparkfsm.system.files import Files, WritableFiles, write_file

_RIG_FPS = 2.0  # A rig's videos are cut at a fixed rate, since each camera's motion would choose other moments.
_LATE_S = 0.5  # A last frame may be shown this much longer than it says.


@dataclass(frozen=True)
class Cutter:
    files: Files
    folder: str  # of the input
    store_files: WritableFiles
    store: str
    options: IngestOptions  # with the capture's own
    prefix: str = ""  # what the capture's images have before the names of their files

    def path(self, name: str) -> str:
        return f"{self.folder}/{name.removeprefix(self.prefix)}"

    def duration_s(self, video: str) -> float:
        with self.files.reading(self.path(video)) as file, open_video(file) as opened:
            return opened.duration_s

    def frames(self, video: str, start_s: float, end_s: float, step: float) -> list[Record]:
        """Rows of `images`; and one with a reason if the stretch ends early."""
        fps = self.options.video_fps or _RIG_FPS * bool(self.options.rig or self.options.rig_config)
        rows = []
        if fps:
            start_s, end_s = (
                math.ceil(each * fps) / fps - 1e-6 if each < math.inf else each for each in (start_s, end_s)
            )
        with self.files.reading(self.path(video)) as file, open_video(file) as opened:
            frames = opened.frames(start_s, end_s)
            for time_s, frame in (
                at_rate(frames, fps, round(start_s * fps)) if fps else by_motion(frames, step, start_s)
            ):
                name = f"{video}/{max(round(1000 * time_s), 0):09}"
                rgb = opened.picture(frame)
                if is_equirectangular(frame):
                    cut = self.faces(name, one_eye(rgb, frame))
                elif self.options.panoramas and is_two_to_one(*rgb.shape[1::-1]):
                    cut = self.faces(name, rgb)
                else:
                    cut = [self._stored(name, rgb)]
                gps_source = UNREAD_GPS if opened.has_gopro_telemetry else "none"
                rows += [row | {"video_time_s": time_s, "gps_source": gps_source} for row in cut]
            if opened.reached_s < min(end_s, opened.duration_s) - _LATE_S:
                reached = f"{max(opened.reached_s, 0):.1f} of its {opened.duration_s:.1f} s"
                rows.append(
                    {
                        "name": video,
                        "video_time_s": start_s,
                        "reason": f"the video is cut off or damaged after {reached}",
                    }
                )
        return rows

    def faces(self, name: str, rgb: Bytes, opaque: Bytes | None = None) -> list[Record]:
        sphere = rgb if opaque is None else np.dstack([rgb, 255 * opaque])
        return [
            self._stored(f"{name}/{face}", cut_face(sphere, face)) | {"frame": name, "face": face} for face in FACES
        ]

    def _stored(self, stem: str, picture: Bytes) -> Record:
        """Stores RGB as a JPEG, and RGBA as a PNG."""
        height, width, channels = picture.shape
        if channels == 4:
            name = f"{stem}.png"
            done, encoded = cv2.imencode(".png", picture[..., [2, 1, 0, 3]])
        else:
            settings = [cv2.IMWRITE_JPEG_QUALITY, JPEG_QUALITY]
            name = f"{stem}.jpg"
            done, encoded = cv2.imencode(".jpg", picture[..., ::-1], settings)
        if not done:
            raise BadPhotoError("its picture is too large to be stored")
        write_file(self.store_files, f"{self.store}/{name}", encoded.tobytes())
        row = {"name": name, "width": width, "height": height, "orientation": 1, "device": ""}
        return row | {"focal_source": FROM_MATCHES, "digest": hashlib.sha256(encoded.data).hexdigest()}
