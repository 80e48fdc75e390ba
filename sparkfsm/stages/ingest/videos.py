"""Ingest of videos: executors decode a stretch each, and keep some of its frames."""

import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np

from sparkfsm.formats.photos.decoding import BadPhotoError
from sparkfsm.formats.photos.video import UNREAD_GPS
from sparkfsm.formats.subtitles import places_at, read_track, why_no_track
from sparkfsm.formats.text import decode_text
from sparkfsm.geometry.numerics.arrays import ceil_div
from sparkfsm.spark.spread import Record, map_items
from sparkfsm.stages.ingest.arrangement import Arrangement
from sparkfsm.stages.ingest.cutting import Cutter
from sparkfsm.stages.ingest.source import Source, readable
from sparkfsm.store.captures import POSITIONS, read_user_file
from sparkfsm.store.schemas import IMAGES
from sparkfsm.store.workspace import Workspace
from sparkfsm.system.files import Entry, is_remote
from sparkfsm.system.isolation import Crash, isolated

_STRETCH_S = 10  # One task decodes this much of a video, which is long beside the cost of a seek.
_MOST_STRETCHES = 10_000  # A damaged header may claim any duration, and must not make as many tasks.
_ENOUGH_FRAMES = 12  # A clip that moves, but gives fewer frames, is cut again in smaller steps.
Stretch = tuple[str, float, float, float]  # the video, from when to when, and the step


def cut_videos(workspace: Workspace, cutter: Cutter, videos: list[Entry]) -> list[Record]:
    """A row for each frame, and one with a reason for each video that is not whole."""
    if not videos:
        return []
    probed = _spread(workspace, [video.name for video in videos], partial(_probe, cutter))
    rows = {row["source"]: [row] for row in probed if row["reason"]}
    todo = {row["source"]: row["video_time_s"] for row in probed if not row["reason"]}
    for step in cutter.options.video_motion / np.array([1, 4, 16]):
        stretches = [(name, *span, step) for name, duration_s in todo.items() for span in _spans(duration_s)]
        for name in todo:
            cutter.store_files.delete(f"{cutter.store}/{name}")
            rows[name] = []
        cut = workspace.counted(partial(_cut, cutter), None, "frames")
        for row in sorted(_spread(workspace, stretches, cut) if todo else [], key=lambda each: each["video_time_s"]):
            # The first of a video's faults explains the later ones.
            if not (row["reason"] and any(each["reason"] for each in rows[row["source"]])):
                rows[row["source"]].append(row)
        todo = {
            name: todo[name] for name in todo if 1 < len({row["video_time_s"] for row in rows[name]}) < _ENOUGH_FRAMES
        }
        if cutter.options.video_fps or cutter.options.rig or cutter.options.rig_config:
            break
    for name, own in rows.items():
        if not own:
            fault = {"name": name, "source": name, "reason": "the file has no picture"}
            own.append(dict.fromkeys(IMAGES.schema.names) | fault)
    return list({row["name"]: row for own in rows.values() for row in own}.values())


def add_positions(workspace: Workspace, source: Source, arrangement: Arrangement, images: list[Record]) -> list[str]:
    """Gives the frames their positions from the subtitles beside each video, and returns warnings."""
    warnings = []
    for video, subtitles in source.subtitles.items():
        if arrangement.places[readable(video)].capture_id not in arrangement.listed:
            continue
        file = arrangement.places[readable(video)].file
        frames = [image for image in images if image["source"] == file and not image["reason"]]
        data = read_user_file(workspace, f"{source.folder}/{subtitles.name}")
        text = decode_text(data, subtitles.name, errors="replace")  # The fields that count are ASCII.
        track = read_track(text)
        if not len(track):
            warnings.append(f"{readable(subtitles.name)} {why_no_track(text)}.")
        places = places_at(track, np.array([frame["video_time_s"] for frame in frames]))
        for frame, place in zip(frames, places.tolist(), strict=True):
            if not math.isnan(place[0]):
                frame.update(zip(("longitude_deg", "latitude_deg", "altitude_m"), place, strict=True), gps_source="srt")
    unread = sorted({image["source"] for image in images if image["gps_source"] == UNREAD_GPS})
    if unread and not any(POSITIONS in capture.files for capture in arrangement.captures):
        warnings.append(
            f"{len(unread)} GoPro video(s), such as {unread[0]}, have telemetry whose GPS is not read. To put the "
            "model on the map, give the frames' positions with --geo, or control points with --gcp."
        )
    return warnings


def _spans(duration_s: float) -> list[tuple[float, float]]:
    length_s = max(_STRETCH_S, ceil_div(int(duration_s), _MOST_STRETCHES))
    starts = [length_s * nth for nth in range(max(1, round(duration_s / length_s)))]
    return list(zip(starts, [*starts[1:], math.inf], strict=True))


def _spread(workspace: Workspace, items: list[Any], function: Callable[..., Any]) -> list[Record]:
    return list(map_items(workspace.engine.context, items, function, IMAGES.schema).collect().to_pylist())


def _probe(cutter: Cutter, video: str) -> Iterator[Record]:
    """Yields one row: the video's duration as its `video_time_s`, or the reason why it cannot be read."""
    name = readable(video)
    found = _guarded(cutter, cutter.duration_s, video) if name == video else "its name is not UTF-8; rename it"
    yield {"name": name, "source": name, "reason" if isinstance(found, str) else "video_time_s": found}


def _cut(cutter: Cutter, stretch: Stretch) -> Iterator[Record]:
    found = _guarded(cutter, cutter.frames, *stretch)
    rows = [{"name": stretch[0], "video_time_s": stretch[1], "reason": found}] if isinstance(found, str) else found
    return (row | {"source": stretch[0]} for row in rows)


def _guarded(cutter: Cutter, function: Callable[..., Any], *arguments: Any) -> Any:
    """The function's result, or the reason why the video gives none."""
    try:
        found = isolated(function, *arguments)
    except BadPhotoError as error:
        return str(error)
    except (FileNotFoundError, PermissionError) as error:
        if is_remote(cutter.store) or cutter.store in str(error):
            raise
        return f"the file cannot be read ({error.strerror or error})"
    return f"it crashed the decoder ({found.cause})" if isinstance(found, Crash) else found
