"""The camera of a frame in `transforms.json`, as the COLMAP camera that projects as nerfstudio does."""

import math
from typing import Any

import numpy as np
from numpy.polynomial.polynomial import polyval

from sparkfsm.errors import InputError
from sparkfsm.geometry.cameras import CAMERA_MODEL_BY_NAME, Camera

_PERSPECTIVE = "SIMPLE_PINHOLE", "PINHOLE", "SIMPLE_RADIAL", "RADIAL", "OPENCV"
_FISHEYE = "SIMPLE_FISHEYE", "FISHEYE", "SIMPLE_RADIAL_FISHEYE", "RADIAL_FISHEYE", "OPENCV_FISHEYE"
_TERMS = "k1", "k2", "k3", "k4", "p1", "p2"  # in the order of `distortion_params`
_FULL_OPENCV_TERMS = "k1", "k2", "p1", "p2", "k3", "k4", "k5", "k6"
_FIT_RADII = 2000
_FIT_PX = 0.25  # A fitted lens may be this far from the given one, which is less than a keypoint's noise.


def nerf_camera(values: dict[str, Any], place: str) -> Camera:
    """Returns the camera that a frame's values describe. `place` names the frame in errors.

    The width and the height are 0 if the file has none. The focal length is then in widths of the picture.
    """
    if "camera_angle_x" in values and not values.get("w"):
        return Camera(CAMERA_MODEL_BY_NAME["SIMPLE_PINHOLE"], 0, 0, [_focal(1, values["camera_angle_x"]), 0, 0])
    width, height = int(values["w"]), int(values["h"])
    focals_from_angles = {
        f"fl_{axis}": _focal(side, values[f"camera_angle_{axis}"])
        for axis, side in (("x", width), ("y", height))
        if "fl_x" not in values and f"camera_angle_{axis}" in values
    }
    values = {"cx": width / 2, "cy": height / 2} | focals_from_angles | values
    focal_y = values.get("fl_y", values["fl_x"])
    pinhole = [float(each) for each in (values["fl_x"], focal_y, values["cx"], values["cy"])]
    name, distortion = _lens(values, pinhole, place)
    return Camera(CAMERA_MODEL_BY_NAME[name], width, height, pinhole + distortion)


def _focal(side: int, angle: float) -> float:
    return side / 2 / math.tan(float(angle) / 2)


def _lens(values: dict[str, Any], pinhole: list[float], place: str) -> tuple[str, list[float]]:
    """The name of COLMAP's model, and its terms of distortion."""
    name = str(values.get("camera_model") or ("OPENCV_FISHEYE" if values.get("is_fisheye") else "OPENCV")).upper()
    if name == "FISHEYE624":
        return "RAD_TAN_THIN_PRISM_FISHEYE", _listed_terms(values, 12, place)
    if name == "FULL_OPENCV":  # nerfstudio has no such model, so the terms are COLMAP's own.
        return name, [float(values.get(term, 0)) for term in _FULL_OPENCV_TERMS]
    if name not in _PERSPECTIVE + _FISHEYE:
        raise InputError(f"{place}: the camera model {name} is no perspective or fisheye model of nerfstudio.")
    if "distortion_params" in values:
        k1, k2, k3, k4, p1, p2 = _listed_terms(values, len(_TERMS), place)
    else:
        k1, k2, k3, k4, p1, p2 = (float(values.get(term, 0)) for term in _TERMS)
    if name in _FISHEYE and (p1 or p2):
        return "THIN_PRISM_FISHEYE", [k1, k2, p1, p2, k3, k4, 0.0, 0.0]
    if name in _FISHEYE:
        return "OPENCV_FISHEYE", [k1, k2, k3, k4]
    if k4:
        k1, k2, k3, *denominator = _as_ratio([k1, k2, k3, k4], pinhole, int(values["w"]), int(values["h"]), place)
        return "FULL_OPENCV", [k1, k2, p1, p2, k3, *denominator]
    if k3:
        return "FULL_OPENCV", [k1, k2, p1, p2, k3, 0.0, 0.0, 0.0]
    return ("OPENCV", [k1, k2, p1, p2]) if k1 or k2 or p1 or p2 else ("PINHOLE", [])


def _listed_terms(values: dict[str, Any], count: int, place: str) -> list[float]:
    terms = [float(term) for term in values["distortion_params"]]
    if len(terms) != count:
        raise InputError(f"{place}: distortion_params has {len(terms)} numbers, but this camera model takes {count}.")
    return terms


def _as_ratio(radial: list[float], pinhole: list[float], width: int, height: int, place: str) -> list[float]:
    """COLMAP's k1 to k6, fitted over the picture to nerfstudio's d = 1 + k1 r² + k2 r⁴ + k3 r⁶ + k4 r⁸.

    COLMAP has no r⁸. Its d is (1 + k1 r² + k2 r⁴ + k3 r⁶) / (1 + k4 r² + k5 r⁴ + k6 r⁶), which is linear in its terms
    once it is multiplied by the denominator.
    """
    fx, fy, cx, cy = pinhole
    if not np.isfinite([*pinhole, *radial]).all() or min(fx, fy, width, height) <= 0:
        raise InputError(f"{place}: the camera needs finite numbers, with a positive size and focal length.")
    corner = math.hypot(max(cx, width - cx) / fx, max(cy, height - cy) / fy)
    radii = np.linspace(0, 3 * corner, _FIT_RADII)
    distorted = radii * polyval(radii**2, [1, *radial])
    # The picture ends at its corner, or sooner where the lens turns back.
    radii = radii[np.logical_and.accumulate((distorted <= 1.01 * corner) & (np.gradient(distorted) > 0))]
    wanted = polyval(radii**2, [1, *radial])
    powers = radii[:, None] ** [2, 4, 6]
    # The shortest denominator that fits is taken, since needless terms can put a pole just outside the picture.
    for count in 1, 2, 3:
        terms = np.linalg.lstsq(np.c_[powers, -wanted[:, None] * powers[:, :count]], wanted - 1)[0]
        terms = np.pad(terms, (0, 3 - count))
        denominator = 1 + powers @ terms[3:]
        errors_px = fx * radii * np.abs((1 + powers @ terms[:3]) / denominator - wanted)
        if denominator.min() > 0 and errors_px.max() < _FIT_PX:
            return [float(term) for term in terms]
    raise InputError(f"{place}: no camera model of COLMAP fits this lens with its k4. Undistort the photos first.")
