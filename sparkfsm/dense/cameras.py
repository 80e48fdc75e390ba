"""The ideal camera to which a photo is resampled, so that the dense kernels need not know its lens.

It is the unified model of Geyer and Daniilidis: a point p lands on focal * (x, y) / depth + centre, where
depth = z + xi * |p|. A pinhole has xi = 0. A fisheye gets xi = 1, the stereographic projection, which keeps its whole
field of view. In this package the first pixel's centre is (0, 0), as in OpenCV.
"""

from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

import numpy as np

from sparkfsm.geometry.numerics.arrays import Flags, Floats, Ints, Positions, Rotations, ceil_div
from sparkfsm.geometry.numerics.kernels import formula, kernel
from sparkfsm.geometry.projection import FX, FY, undistorted
from sparkfsm.geometry.readout import READOUT_SIZE, photo_pixels
from sparkfsm.geometry.scene import Scene

COARSEST_SIDE_PX = 160  # A picture is halved until its longer side is no more than this.
_MAX_STRETCH = 1.3  # A lens is taken for a fisheye if a pinhole would need a picture this much wider than the photo.
_MAX_SLOPE = np.tan(np.radians(85))  # Lens models work on x/z, and are not reliable further from the axis.
_PROBES = 65  # A photo's field of view is found from a grid of pixels with this many along each side.
Intrinsics = tuple[Any, Any, Any, Any]  # the focal length, the centre's x and y, and xi


@formula
def ideal_depth(xi: Any, x: Any, y: Any, z: Any) -> Any:
    """The depth of a point in the camera's frame: z for a pinhole, and z plus the distance for a fisheye."""
    if not np.any(xi):  # A pinhole needs no root, which would slow down fusion.
        return z
    return z + xi * np.sqrt(x * x + y * y + z * z)


@formula
def ideal_pixel(intrinsics: Intrinsics, x: Any, y: Any, z: Any) -> tuple[Any, Any]:
    """The pixel of a point in the camera's frame. It means nothing unless z is positive."""
    focal_px, center_x_px, center_y_px, xi = intrinsics
    scale = focal_px / ideal_depth(xi, x, y, z)
    return x * scale + center_x_px, y * scale + center_y_px


@dataclass(frozen=True)
class MapCamera:
    """The ideal camera of a depth map, or of one level of its pyramid."""

    width: int
    height: int
    focal_px: float
    center_x_px: float
    center_y_px: float
    xi: float

    @property
    def pixel_angle(self) -> float:
        """The angle that the central pixel covers, in radians."""
        return (1 + self.xi) / self.focal_px

    @property
    def intrinsics(self) -> Intrinsics:
        """The intrinsics as float32, in which the kernels work."""
        return (
            np.float32(self.focal_px),
            np.float32(self.center_x_px),
            np.float32(self.center_y_px),
            np.float32(self.xi),
        )

    def halved(self) -> "MapCamera":
        """The camera of the same picture at half its width and height."""
        center_x_px = (self.center_x_px - 0.5) / 2
        center_y_px = (self.center_y_px - 0.5) / 2
        return MapCamera(self.width // 2, self.height // 2, self.focal_px / 2, center_x_px, center_y_px, self.xi)

    def depths(self, in_cam: Positions) -> Floats:
        x, y, z = np.moveaxis(in_cam, -1, 0)
        return np.asarray(ideal_depth(self.xi, x, y, z))

    def pixels(self, in_cam: Positions) -> Floats:
        """The pixels (..., 2) of points in the camera's frame. They are NaN for a point behind the camera."""
        x, y, z = np.moveaxis(in_cam, -1, 0)
        intrinsics = self.focal_px, self.center_x_px, self.center_y_px, self.xi
        return np.stack(ideal_pixel(intrinsics, x, y, np.where(z > 0, z, np.nan)), axis=-1)

    def contains(self, in_cam: Positions) -> Flags:
        """Flags the points that project into the picture."""
        x, y = np.moveaxis(self.pixels(in_cam), -1, 0)
        return np.asarray((x >= 0) & (y >= 0) & (x <= self.width - 1) & (y <= self.height - 1))


@lru_cache(8)
def pixel_rays(camera: MapCamera) -> Floats:
    """(3, height, width) float32: the point of depth 1 that each pixel sees."""
    u = (np.arange(camera.width, dtype=np.float32) - np.float32(camera.center_x_px)) / np.float32(camera.focal_px)
    v = (np.arange(camera.height, dtype=np.float32) - np.float32(camera.center_y_px)) / np.float32(camera.focal_px)
    r2 = u**2 + v[:, None] ** 2
    xi = camera.xi
    z = (1 - xi**2 * r2) / (1 + xi * np.sqrt(1 + (1 - xi**2) * r2))
    return np.array(np.broadcast_arrays(u, v[:, None], z), np.float32)


@dataclass(frozen=True)
class Lens:
    """A photo's real lens, with the motion during its read-out."""

    params: tuple[float, ...]  # as `geometry.projection` lays them out
    width: int
    height: int
    max_slope: float  # the largest |(x, y)| / z in the photo; beyond it, a polynomial may fold back into the picture
    readout: tuple[float, ...] = (0.0,) * READOUT_SIZE  # as `geometry.readout` lays it out

    def pixels(self, in_cam: Positions, shrunk_to: tuple[int, int], are_rays: bool = False) -> Floats:
        """The pixels (..., 2) float32 of points in the camera's frame, or -1 for a point that is not in the photo.

        `shrunk_to` is the width and height at which the photo was decoded. `are_rays` says that the depths are unknown.
        """
        flat = np.ascontiguousarray(in_cam, np.float32).reshape(-1, 3)
        size = np.array([self.width, self.height])
        pixels = photo_pixels(flat, np.array(self.params), size, np.array(self.readout), are_rays)
        _shrink_or_discard(size, shrunk_to / size, self.max_slope, flat, pixels)
        return pixels.reshape(*in_cam.shape[:-1], 2)


@kernel
def _shrink_or_discard(size: Ints, scale: Floats, max_slope: float, in_cam: Floats, pixels: Floats) -> None:
    """Changes pixels of the full photo to those of the shrunk one, or to -1 if the photo does not show the point."""
    for index in range(len(in_cam)):
        x = pixels[index, 0]
        y = pixels[index, 1]
        is_in_view = in_cam[index, 0] ** 2 + in_cam[index, 1] ** 2 <= (max_slope * in_cam[index, 2]) ** 2
        if is_in_view and 0 <= x <= size[0] and 0 <= y <= size[1]:
            pixels[index, 0] = x * scale[0] - 0.5
            pixels[index, 1] = y * scale[1] - 0.5
        else:
            pixels[index, 0] = pixels[index, 1] = -1


@lru_cache(1024)
def _optics(params: tuple[float, ...], width: int, height: int, max_size_px: int) -> tuple[Lens, MapCamera]:
    """The lens of a photo, and the ideal camera whose picture just holds all that the photo shows."""
    lens = np.array(params)
    along = np.linspace(0, 1, _PROBES)
    probes = np.stack(np.meshgrid(along * width, along * height), axis=2).reshape(-1, 2)
    planar = undistorted(probes, lens)
    planar = planar[np.linalg.norm(planar, axis=1) <= _MAX_SLOPE]
    slopes = np.linalg.norm(planar, axis=1, keepdims=True)

    size_as_pinhole = np.ptp(planar, axis=0) * lens[[FX, FY]]
    is_fisheye = (size_as_pinhole > _MAX_STRETCH * np.array([width, height])).any()
    xi = float(is_fisheye)
    shrink = min(1, max_size_px / max(width, height))
    focal_px = float((1 + xi) * max(lens[FX], lens[FY]) * shrink)

    from_center_px = focal_px * planar / (1 + xi * np.hypot(slopes, 1))
    extent = np.ptp(from_center_px, axis=0).round().astype(int).clip(1)
    # Each level of the pyramid must be exactly half of the one before.
    halvings = max(int(np.ceil(np.log2(extent.max() / COARSEST_SIDE_PX))), 2)
    size = ceil_div(extent, 2**halvings) * 2**halvings
    center = -from_center_px.min(0) - 0.5
    camera = MapCamera(int(size[0]), int(size[1]), focal_px, float(center[0]), float(center[1]), xi)
    return Lens(params, width, height, float(slopes.max())), camera


@dataclass(frozen=True)
class View:
    """A photo's pose, its real lens, and the ideal camera to which it is resampled."""

    lens: Lens
    camera: MapCamera
    cam_from_world: Rotations
    center: Positions

    @staticmethod
    def of(scene: Scene, view: int, max_size_px: int) -> "View":
        """The view with this number. Its ideal camera has the detail of the photo at a longer side of `max_size_px`."""
        row = scene.camera_rows[view]
        width, height = scene.cameras.sizes[row].tolist()
        lens, camera = _optics(tuple(scene.cameras.lenses[row].tolist()), width, height, max_size_px)
        lens = replace(lens, readout=tuple(scene.readout(view).tolist()))
        return View(lens, camera, scene.rotations[view], scene.centers[view])

    def halved(self) -> "View":
        return replace(self, camera=self.camera.halved())

    def in_cam(self, xyz: Positions) -> Positions:
        """Points of the world, in the camera's frame."""
        return np.asarray((xyz - self.center) @ self.cam_from_world.T)

    def from_other(self, other: "View") -> Floats:
        """(3, 4) float32: the rotation and the translation that take the other's frame to this one's."""
        return np.c_[self.cam_from_world @ other.cam_from_world.T, self.in_cam(other.center)].astype(np.float32)
