"""The positions that the drones of DJI and Autel write into a `.SRT` file beside each video."""

import re

import numpy as np

from sparkfsm.geometry.numerics.arrays import Floats

_NUMBER = r"([+-]?\d+(?:\.\d+)?)"
_START = re.compile(r"(\d+):(\d\d):(\d\d)[,.](\d{3})\s*-->")
_NAMED = [re.compile(rf"\b{name}\s*:\s*{_NUMBER}", re.IGNORECASE) for name in ("longt?itude", "latitude")]
_BRACKETS = re.compile(r"\b(?:GPS|RTK)\s*\(([^()]*)\)")
# One value between the brackets. Autel writes its compass point before it, and some DJI drones after it.
_VALUE = re.compile(rf"\s*(?:([NSEW])\s*:\s*)?{_NUMBER}\s*([NSEWMm]?)\s*")
# The first of these that a subtitle has is its height.
_HEIGHTS = [
    re.compile(rf"\b{name}\s*{_NUMBER}")
    for name in (r"abs_alt\s*:", r"altitude\s*:", r"BAROMETER\s*[:(]", r"Hb\s*:", "H ", r"rel_alt\s*:")
]
_AUTEL_HEIGHT = re.compile(rf"\bGPS\s*\([^()]*,\s*{_NUMBER}\s*m\s*\)")
_REPEAT_S = 1.0  # A receiver gives at least one fix in this time, so a sooner repeat is only the same fix again.
_MAX_GAP_S = 3.0  # A drone may have turned within a longer gap, so a frame in its middle gets no position.


def read_track(text: str) -> Floats:
    """Returns the fixes as rows (n, 4) of seconds, longitude, latitude and height. A height may be NaN."""
    rows: list[list[float]] = []
    pieces = _START.split(text)  # After the first piece, each subtitle gives the four parts of its time and its text.
    for at in range(1, len(pieces), 5):
        hours, minutes, seconds, milliseconds = map(int, pieces[at : at + 4])
        time_s = 3600 * hours + 60 * minutes + seconds + milliseconds / 1000
        subtitle = pieces[at + 4]
        place = _named_place(subtitle) or _bracketed_place(subtitle)
        if not (place and any(place) and abs(place[0]) <= 180 and abs(place[1]) <= 90):
            continue
        if not rows or rows[-1][1:3] != place or time_s - rows[-1][0] >= _REPEAT_S:
            heights = (pattern.search(subtitle) for pattern in (*_HEIGHTS, _AUTEL_HEIGHT))
            rows.append([time_s, *place, next((float(found[1]) for found in heights if found), np.nan)])
    return np.array(sorted(rows)).reshape(-1, 4)


def why_no_track(text: str) -> str:
    """Completes a sentence that starts with the name of a file whose track is empty."""
    if not text.strip():
        return "is empty"
    if not _START.search(text):
        return "has no time codes, so nothing in it can be matched with a frame"
    return "holds no positions"


def _named_place(subtitle: str) -> list[float] | None:
    """Returns the longitude and latitude of a subtitle that names them, as in `[latitude: 47.3]`, or else None."""
    place = [float(found[1]) for pattern in _NAMED if (found := pattern.search(subtitle))]
    if len(place) < 2:
        return None
    # A Mavic Air 2 can write radians, with this misspelling. As degrees, such values would all lie in the open sea.
    in_radians = "longtitude" in subtitle and abs(place[0]) <= np.pi and abs(place[1]) <= np.pi / 2
    return np.degrees(place).tolist() if in_radians else place


def _bracketed_place(subtitle: str) -> list[float] | None:
    """Returns the longitude and latitude of a subtitle such as `GPS(8.5, 47.3, 20)`, or else None.

    Compass points tell the order. Without any, longitude is first, unless the third value ends in M, as a Matrice's.
    """
    brackets = _BRACKETS.search(subtitle)
    if not brackets:
        return None
    values = [_VALUE.fullmatch(cell) for cell in brackets[1].split(",")]
    first, second, third = [*values, None, None][:3]
    if first is None or second is None:
        return None
    points = [value[1] or value[3] for value in (first, second)]
    place = [float(value[2]) for value in (first, second)]
    place = [-abs(degrees) if point in ("W", "S") else degrees for degrees, point in zip(place, points, strict=True)]
    is_matrice = third is not None and third[3] == "M"
    return place[::-1] if points[0] in ("N", "S") or (not points[0] and is_matrice) else place


def places_at(track: Floats, times_s: Floats) -> Floats:
    """The places (n, 3) at these times, interpolated between the fixes. They are NaN far from any fix."""
    if not len(track):
        return np.full((len(times_s), 3), np.nan)
    values = np.unwrap(track[:, 1], period=360), track[:, 2], track[:, 3]
    places = np.column_stack([np.interp(times_s, track[:, 0], each) for each in values])
    places[:, 0] = (places[:, 0] + 180) % 360 - 180
    after = np.searchsorted(track[:, 0], times_s)
    fixes_around = np.array([after - 1, after]).clip(0, len(track) - 1)
    to_nearest_fix_s = np.abs(track[fixes_around, 0] - times_s).min(0)
    return np.where(to_nearest_fix_s[:, None] <= _MAX_GAP_S / 2, places, np.nan)
