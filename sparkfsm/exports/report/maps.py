"""The site from above, as plain pictures with vector marks, which print as they show."""

import base64
from collections.abc import Iterable, Iterator
from dataclasses import replace
from html import escape
from typing import Any

import cv2
import numpy as np

from sparkfsm.exports.report.content import MAX_VIEWS, SiteMaps
from sparkfsm.geometry.numerics.arrays import Bytes, Floats, ceil_div

_UNITS = 1000  # A map's longer side has this many units of SVG.
_BORDER = 30
_NAME_LETTERS = 24
_JPEG_QUALITY = 85
_CAMERA_COLOR = "#2b6cb0"
_ROLE_COLORS = {"control": "#e53e3e", "check": "#f6ad00", "unused": "#a0aec0"}
# These are for 1 photo, 2, and so on; the last is for that many or more.
_OVERLAP_COLORS = "#a50026 #e34a33 #fdae61 #fee08b #d9ef8b #a6d96a #66bd63 #1a9850 #006837".split()
_LIGHT = np.array([-0.5, -0.5, 0.707], np.float32)  # The relief is lit from the upper left, as on printed maps.


def site_sections(site: SiteMaps, origin: list[float]) -> Iterator[tuple[str, str, bool]]:
    """For each map: its title, its HTML, and whether it takes the full width."""
    yield *_orthophoto(site, origin), True
    # The other maps are shown half as wide.
    halved = replace(site, heights=site.heights[::2, ::2], overlap=site.overlap[::2, ::2], pixel_m=2 * site.pixel_m)
    cell = f"{100 * site.raster['dsm_cell_m']:g} cm"
    measured = f", {site.raster['measured_share']:.0%} measured" if "measured_share" in site.raster else ""
    yield f"Surface model: {cell}{measured}", _heights_map(halved, origin[2]), False
    if np.isfinite(site.terrain).any():
        yield f"Terrain: {cell}", _heights_map(replace(halved, heights=site.terrain[::2, ::2]), origin[2]), False
    yield *_overlap(halved), False


def _orthophoto(site: SiteMaps, origin: list[float]) -> tuple[str, str]:
    raster = site.raster
    model = f" of model {raster['model_id']}" if raster["model_id"] else ""
    roles = {role for _, role, _ in site.control}
    marks = [(_CAMERA_COLOR, "● camera")]
    marks += [(color, f"▲ {role} point") for role, color in _ROLE_COLORS.items() if role in roles]
    west, north = site.corner + origin[:2]
    corner = f"The picture's north-west corner is at {west:,.1f} m east, {north:,.1f} m north."
    # Shrinking has mixed the border with black, in proportion to its transparency.
    on_white = cv2.add(site.rgba[..., :3], cv2.merge([255 - site.rgba[..., 3]] * 3))
    title = f"Orthophoto{model}: {100 * raster['orthophoto_cell_m']:g} cm, over {_area(raster['area_m2'])}"
    legend = "".join(f'<span style="color:{color}">{text}</span>' for color, text in marks)
    picture = _map(site, on_white, zoom=1, has_marks=True)
    return title, f'{picture}<p class="legend">{legend}<span>{corner}</span>'


def _heights_map(site: SiteMaps, level_m: float) -> str:
    known = np.isfinite(site.heights)
    low, high = np.quantile(site.heights[known], [0.005, 0.995]) if known.any() else (0.0, 1.0)
    relief = np.where(known[..., None], _relief(site, float(low), float(high)), np.uint8(255))
    stops = ",".join(f"rgb({red},{green},{blue})" for red, green, blue in _height_colors(np.linspace(0, 1, 9)[None])[0])
    bar = f'<i style="width:12em;background:linear-gradient(90deg,{stops})"></i>'
    ramp = f"{level_m + low:,.1f} m {bar} {level_m + high:,.1f} m"
    picture = _map(site, relief, zoom=2, has_marks=False)
    return f'{picture}<p class="legend">{ramp}'


def _overlap(site: SiteMaps) -> tuple[str, str]:
    palette = np.array([[255] * 3, *(list(bytes.fromhex(color[1:])) for color in _OVERLAP_COLORS)], np.uint8)
    counts = site.overlap.clip(0, len(_OVERLAP_COLORS)) * np.isfinite(site.heights)
    keys = "".join(f'<span><i style="background:{color}"></i>{n}</span>' for n, color in enumerate(_OVERLAP_COLORS, 1))
    picture = _map(site, palette[counts], zoom=2, has_marks=True)
    return "Overlap: photos of each place", f'{picture}<p class="legend">{keys}or more'


def _area(square_metres: float) -> str:
    return f"{square_metres / 1e4:,.2f} ha" if square_metres >= 1e4 else f"{square_metres:,.0f} m²"


def _height_colors(shares: Floats) -> Bytes:
    return np.asarray(cv2.applyColorMap((255 * shares.clip(0, 1)).astype(np.uint8), cv2.COLORMAP_VIRIDIS)[..., ::-1])


def _relief(site: SiteMaps, low: float, high: float) -> Bytes:
    """The heights as colours from `low` to `high`, shaded by their slope."""
    heights = np.nan_to_num(site.heights, nan=low)
    right, down = (cv2.Sobel(heights, -1, dx, 1 - dx, scale=1 / (8 * site.pixel_m)) for dx in (1, 0))
    light = (_LIGHT[2] - right * _LIGHT[0] - down * _LIGHT[1]) / np.sqrt(1 + right**2 + down**2) / _LIGHT[2]
    colors = _height_colors((heights - low) / max(high - low, 1e-6)) * (0.4 + 0.6 * light.clip(0))[..., None]
    return np.asarray(colors.clip(0, 255), np.uint8)


def _map(site: SiteMaps, rgb: Any, zoom: float, has_marks: bool) -> str:
    """A picture as SVG, with a scale bar. `zoom` enlarges the marks and the letters of a map that is shown small."""
    units_per_m = _UNITS / (max(rgb.shape) * site.pixel_m)
    height, width = np.array(rgb.shape[:2]) * site.pixel_m * units_per_m
    jpeg = cv2.imencode(".jpg", rgb[..., ::-1], [cv2.IMWRITE_JPEG_QUALITY, _JPEG_QUALITY])[1].tobytes()
    source = f"data:image/jpeg;base64,{base64.b64encode(jpeg).decode()}"
    parts = [f'<image width="{width:.1f}" height="{height:.1f}" href="{source}"/>']
    if has_marks:
        parts += _marks(site, units_per_m, zoom)
    box = f"{-_BORDER} {-_BORDER} {max(width, _UNITS / 2) + 2 * _BORDER:.0f} {height + _BORDER + 50 * zoom:.0f}"
    parts.append(_scale_bar(units_per_m, height + 30 * zoom, zoom))
    return f'<svg class="map" viewBox="{box}" font-size="{13 * zoom}">{"".join(parts)}</svg>'


def _marks(site: SiteMaps, units_per_m: float, zoom: float) -> Iterable[str]:
    cameras = site.cameras[:: ceil_div(len(site.cameras), MAX_VIEWS)]
    radius = zoom * (3.5 if len(cameras) < 500 else 2)
    for x, y in (cameras - site.corner) * [units_per_m, -units_per_m]:
        yield f'<circle cx="{x:.1f}" cy="{y:.1f}" r="{radius}" fill="{_CAMERA_COLOR}" stroke="white"/>'
    for name, role, place in site.control:
        x, y = (place - site.corner) * [units_per_m, -units_per_m]
        shape = f'<path d="M0 -8L7 4H-7Z" fill="{_ROLE_COLORS[role]}" stroke="black"/>'
        label = (
            f'<text x="9" y="4" font-size="12" class="halo">{escape(name[:_NAME_LETTERS])}</text>' if zoom == 1 else ""
        )
        yield f'<g transform="translate({x:.1f} {y:.1f}) scale({zoom})">{shape}{label}</g>'


def _scale_bar(units_per_m: float, y: float, zoom: float) -> str:
    """A bar of 1, 2 or 5 times a power of ten metres, which spans at most a fifth of the map."""
    lengths = np.array([1, 2, 5]) * 10 ** np.floor(np.log10(_UNITS / 5 / units_per_m))
    metres = lengths[lengths * units_per_m <= _UNITS / 5][-1]
    outline = f"M0 {y - 6 * zoom:.0f}V{y:.0f}h{metres * units_per_m:.1f}v{-6 * zoom}"
    bar = f'<path d="{outline}" fill="none" stroke="black" stroke-width="{zoom}"/>'
    return f'{bar}<text x="{metres * units_per_m + 8:.0f}" y="{y:.0f}">{metres:g} m &#8195; ↑ grid north</text>'
