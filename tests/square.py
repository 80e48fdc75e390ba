"""Captures of the demo's square, with the files that may come with them, and what a workspace then holds."""

import json
from functools import cache

import numpy as np
import pycolmap
from coordinates import WGS84, reproject
from odd_inputs import encoded, exif, views, write_files
from PIL import Image

from sparkfsm.pipeline.cli import demo

FEW = {"features.max_count": 500}
CENTERS = demo.orbit(24)
ZURICH, SYDNEY = ("EPSG:32632", (465000, 5249000, 400)), ("EPSG:32756", (334000, 6252000, 30))
HIDDEN_PX = 200  # A mask hides so many columns at the left.
_POINTS = {"a": (5, 5, 0), "b": (-5, 5, 0), "c": (-5, -5, 0), "d": (5, -5, 0), "e": (1, 1, 3.8), "f": (6, 0, 0)}


@cache
def _views(seed):
    return views(16, seed)


def photos(numbers, seed=0, site=None, gps_error_m=0, name="{}.jpg", painted=False):
    """Files by name. With a `site` they have GPS, which lies `gps_error_m` too far east.

    If they are `painted`, they have magenta in most of the part that a mask hides.
    """
    files = {}
    for nth, number in enumerate(numbers):
        tags = {
            "FocalLengthIn35mmFilm": demo.FOCAL_35MM,
            "Model": "one",
            "DateTimeOriginal": f"2026:05:04 12:{number:02}:00",
        }
        if site:
            east, north, up = reproject((CENTERS[number] + site[1] + [gps_error_m, 0, 0])[None], site[0], WGS84)[0]
            tags |= {"GPSLongitude": _sexagesimal(east), "GPSLongitudeRef": "E", "GPSAltitude": up}
            tags |= {"GPSLatitude": _sexagesimal(abs(north)), "GPSLatitudeRef": "N" if north > 0 else "S"}
        picture = _views(seed)[number].copy()
        if painted:
            picture.paste((255, 0, 255), (0, 0, HIDDEN_PX - 10, demo.SIZE[1]))
        files[name.format(number, nth=nth)] = encoded(picture, exif=exif(**tags))
    return files


def _sexagesimal(degrees):
    return int(degrees), int(degrees * 60) % 60, degrees * 3600 % 60


def write_masks(folder, names):
    mask = Image.new("L", demo.SIZE, 255)
    mask.paste(0, (0, 0, HIDDEN_PX, demo.SIZE[1]))
    return write_files(folder, {f"{name}.png": encoded(mask, "PNG") for name in names})


def write_control_points(path, numbers, site=ZURICH, name="{}.jpg"):
    lines = [site[0]]
    for point, place in _POINTS.items():
        for nth, number in enumerate(numbers):
            ray = demo.look_at(CENTERS[number], np.zeros(3)) @ (place - CENTERS[number])
            x, y = demo.FOCAL_PX * ray[:2] / ray[2] + np.array(demo.SIZE) / 2 - 0.5
            if 0 < x < demo.SIZE[0] - 1 and 0 < y < demo.SIZE[1] - 1:
                lines.append(
                    f"{' '.join(map(str, np.add(place, site[1])))} {x} {y} {name.format(number, nth=nth)} {point}"
                )
    path.write_text("\n".join(lines))
    return path


def write_positions(path, numbers, site=ZURICH):
    lines = (f"{number}.jpg {' '.join(map(str, CENTERS[number] + site[1]))}" for number in numbers)
    path.write_text("\n".join([site[0], *lines]))
    return path


def summary_in(work):
    return json.loads((work / "summary.json").read_text())


def poses_in(work, model=0, folder="sparse"):
    """By name, each image's pose and calibration, to the last bit."""
    images = pycolmap.Reconstruction(work / f"{folder}/{model}").images.values()
    return {each.name: (each.cam_from_world().matrix().tolist(), each.camera.params.tolist()) for each in images}


def map_error_m(work, model=0, site=ZURICH):
    """The worst distance of a camera from its true place on the map. A photo's name must be its number."""
    frame = summary_in(work)["models"][model]
    images = pycolmap.Reconstruction(work / f"sparse/{model}").images.values()
    found = np.array([image.projection_center() for image in images]) + frame["origin"]
    true = CENTERS[[int(image.name.rpartition("/")[2].removesuffix(".jpg")) for image in images]] + site[1]
    return np.linalg.norm(reproject(found, frame["crs"], site[0]) - true, axis=1).max()


def hidden_in_export(folder):
    """The stems of the exported pictures whose left edge is black, as a mask leaves it."""
    paths = sorted((folder / "images").iterdir())
    return {path.stem for path in paths if np.asarray(Image.open(path))[:, : HIDDEN_PX - 40].max() < 8}
