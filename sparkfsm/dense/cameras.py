"""The ideal camera to which a photo is resampled, so that the dense kernels need not know its lens.

It is the unified model of Geyer and Daniilidis: a point p lands on focal * (x, y) / depth + centre, where
depth = z + xi * |p|. A pinhole has xi = 0. A fisheye gets xi = 1, the stereographic projection, which keeps its whole
field of view. In this package the first pixel's centre is (0, 0), as in OpenCV.
"""

from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from sparkfsm.geometry.projection import CX, CY, FX, FY, distort, undistorted
from sparkfsm.geometry.scene import Scene
from sparkfsm.numerics.arrays import Flags, Floats, Lenses, Positions, Rotations, ceil_div
from sparkfsm.numerics.kernels import kernel

COARSEST_SIDE_PX = 320  # A picture is halved until its longer side is no more than this.
_MAX_STRETCH = 1.3  # A lens is taken for a fisheye if a pinhole would need a picture this much wider than the photo.
_MAX_SLOPE = np.tan(np.radians(85))  # Lens models work on x/z, and are not reliable further from the axis.
_PROBES = 65  # This many pixels along each side of a photo find its field of view.


@dataclass(frozen=True)
class MapCamera:
    width: int
    height: int
    focal_px: float
    center_x_px: float
    center_y_px: float
    xi: float

    @property
    def pixel_angle(self) -> float:
        """What the central pixel covers, in radians."""
        return (1 + self.xi) / self.focal_px

    @property
    def params(self) -> Floats:
        """The focal length, the centre and xi, as kernels read them."""
        return np.array([self.focal_px, self.center_x_px, self.center_y_px, self.xi], np.float32)

    def halved(self) -> "MapCamera":
        centers = (self.center_x_px - 0.5) / 2, (self.center_y_px - 0.5) / 2
        return MapCamera(self.width // 2, self.height // 2, self.focal_px / 2, *centers, self.xi)

    def depths(self, in_cam: Positions) -> Floats:
        return np.asarray(in_cam[..., 2] + self.xi * np.linalg.norm(in_cam, axis=-1))

    def pixels(self, in_cam: Positions) -> Floats:
        """(..., 2); NaN behind the camera."""
        depths = np.where(in_cam[..., 2] > 0, self.depths(in_cam), np.nan)
        return np.asarray(self.focal_px * in_cam[..., :2] / depths[..., None] + [self.center_x_px, self.center_y_px])

    def contains(self, in_cam: Positions) -> Flags:
        x, y = np.moveaxis(self.pixels(in_cam), -1, 0)
        return np.asarray((x >= 0) & (y >= 0) & (x <= self.width - 1) & (y <= self.height - 1))


@lru_cache(8)
def pixel_rays(camera: MapCamera) -> Floats:
    """(3, height, width) float32: the point of depth 1 that each pixel sees."""
    u = (np.arange(camera.width, dtype=np.float32) - np.float32(camera.center_x_px)) / np.float32(camera.focal_px)
    v = (np.arange(camera.height, dtype=np.float32) - np.float32(camera.center_y_px)) / np.float32(camera.focal_px)
    r2, xi = u**2 + v[:, None] ** 2, camera.xi
    z = (1 - xi**2 * r2) / (1 + xi * np.sqrt(1 + (1 - xi**2) * r2))
    return np.array(np.broadcast_arrays(u, v[:, None], z), np.float32)


@dataclass(frozen=True)
class Lens:
    """A photo's real lens."""

    params: tuple[float, ...]  # as `geometry.projection` lays them out
    width: int
    height: int
    max_slope: float  # of |(x, y)| / z within the photo; beyond it a polynomial may fold back into the picture

    def pixels(self, in_cam: Positions, shrunk_to: tuple[int, int]) -> Floats:
        """(..., 2) float32, in the photo at this width and height; -1 for a point that is not in it."""
        flat = np.ascontiguousarray(in_cam, np.float32).reshape(-1, 3)
        pixels = np.empty((len(flat), 2), np.float32)
        size = np.array([self.width, self.height], float)
        _photo_pixels(np.array(self.params), size, shrunk_to / size, self.max_slope, flat, pixels)
        return pixels.reshape(*in_cam.shape[:-1], 2)


@kernel
def _photo_pixels(lens: Lenses, size: Floats, scale: Floats, max_slope: float, in_cam: Floats, pixels: Floats) -> None:
    for index in range(len(in_cam)):
        pixels[index, 0] = pixels[index, 1] = -1
        z = float(in_cam[index, 2])
        u, v = in_cam[index, 0] / z, in_cam[index, 1] / z
        if z > 0 and u * u + v * v <= max_slope * max_slope:
            u, v = distort(lens, u, v)
            x, y = lens[FX] * u + lens[CX], lens[FY] * v + lens[CY]
            if 0 <= x <= size[0] and 0 <= y <= size[1]:
                pixels[index, 0], pixels[index, 1] = x * scale[0] - 0.5, y * scale[1] - 0.5


@lru_cache(1024)
def _optics(params: tuple[float, ...], width: int, height: int, max_size_px: int) -> tuple[Lens, MapCamera]:
    lens, along = np.array(params), np.linspace(0, 1, _PROBES)
    planar = undistorted(np.stack(np.meshgrid(along * width, along * height), axis=2).reshape(-1, 2), lens)
    planar = planar[np.linalg.norm(planar, axis=1) <= _MAX_SLOPE]
    slopes = np.linalg.norm(planar, axis=1, keepdims=True)
    xi = float((np.ptp(planar, axis=0) * lens[[FX, FY]] > _MAX_STRETCH * np.array([width, height])).any())
    focal_px = float((1 + xi) * max(lens[FX], lens[FY]) * min(1, max_size_px / max(width, height)))
    pixels = focal_px * planar / (1 + xi * np.hypot(slopes, 1))
    extent = np.ptp(pixels, axis=0).round().astype(int).clip(1)
    # Each level of the pyramid must be exactly half of the one before.
    multiple = 2 ** max(int(np.ceil(np.log2(extent.max() / COARSEST_SIDE_PX))), 2)
    size, center = ceil_div(extent, multiple) * multiple, -pixels.min(0) - 0.5
    camera = MapCamera(int(size[0]), int(size[1]), focal_px, float(center[0]), float(center[1]), xi)
    return Lens(params, width, height, float(slopes.max())), camera


@dataclass(frozen=True)
class View:
    """A posed photo."""

    lens: Lens
    camera: MapCamera
    cam_from_world: Rotations
    center: Positions

    @staticmethod
    def of(scene: Scene, view: int, max_size_px: int) -> "View":
        row = scene.camera_rows[view]
        optics = _optics(tuple(scene.cameras.lenses[row].tolist()), *scene.cameras.sizes[row].tolist(), max_size_px)
        return View(*optics, scene.rotations[view], scene.centers[view])

    def halved(self) -> "View":
        return replace(self, camera=self.camera.halved())

    def in_cam(self, xyz: Positions) -> Positions:
        return np.asarray((xyz - self.center) @ self.cam_from_world.T)

    def from_other(self, other: "View") -> Floats:
        """(3, 4) float32: the rotation and the translation that take the other's frame to this one's."""
        return np.c_[self.cam_from_world @ other.cam_from_world.T, self.in_cam(other.center)].astype(np.float32)
