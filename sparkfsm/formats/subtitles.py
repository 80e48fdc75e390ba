"""The positions that DJI's drones write into a `.SRT` file beside each video."""

import re

import numpy as np

from sparkfsm.numerics.arrays import Floats

_NUMBER = r"([+-]?\d+(?:\.\d+)?)"
_START = re.compile(r"(\d+):(\d\d):(\d\d)[,.](\d{3})\s*-->")
_NAMED = [re.compile(rf"\b(?:{name})\s*:\s*{_NUMBER}", re.IGNORECASE) for name in ("longt?itude", "latitude")]
_PAIR = re.compile(rf"\b(?:GPS|RTK)\s*\(\s*{_NUMBER}([EW]?)\s*,\s*{_NUMBER}([NS]?)")
_HEIGHTS = [
    re.compile(rf"\b{name}\s*{_NUMBER}") for name in (r"abs_alt\s*:", r"altitude\s*:", r"BAROMETER\s*[:(]", "H ")
]
_MAX_GAP_S = 3.0


def read_track(text: str) -> Floats:
    """(n, 4) seconds, longitude, latitude and height, which may be NaN. A fix that is only repeated comes once."""
    rows, pieces = list[list[float]](), _START.split(text)
    for at in range(1, len(pieces), 5):
        hours, minutes, seconds, milliseconds = map(int, pieces[at : at + 4])
        place, heights = _place(pieces[at + 4]), (pattern.search(pieces[at + 4]) for pattern in _HEIGHTS)
        if place and any(place) and abs(place[0]) <= 180 and abs(place[1]) <= 90:
            time_s = 3600 * hours + 60 * minutes + seconds + milliseconds / 1000
            if not rows or rows[-1][1:3] != place or time_s - rows[-1][0] >= 1:
                rows.append([time_s, *place, next((float(found[1]) for found in heights if found), np.nan)])
    return np.array(sorted(rows)).reshape(-1, 4)


def _place(text: str) -> list[float] | None:
    if len(named := [float(found[1]) for pattern in _NAMED if (found := pattern.search(text))]) == 2:
        return named
    pair = _PAIR.search(text)
    return [float(pair[at]) * (-1 if pair[at + 1] in ("W", "S") else 1) for at in (1, 3)] if pair else None


def places_at(track: Floats, times_s: Floats) -> Floats:
    """(n, 3) between the fixes; NaN far from any."""
    if not len(track):
        return np.full((len(times_s), 3), np.nan)
    values = np.unwrap(track[:, 1], period=360), track[:, 2], track[:, 3]
    places = np.column_stack([np.interp(times_s, track[:, 0], each) for each in values])
    places[:, 0] = (places[:, 0] + 180) % 360 - 180
    after = np.searchsorted(track[:, 0], times_s)
    gaps = np.abs(track[np.array([after - 1, after]).clip(0, len(track) - 1), 0] - times_s).min(0)
    return np.where(gaps[:, None] <= _MAX_GAP_S / 2, places, np.nan)
