"""A room and a town of boxes, whose surfaces are known exactly, and photos of them."""

from dataclasses import dataclass, field
from pathlib import Path

import cv2
import numpy as np
from scipy.spatial.transform import Rotation

from benchmarks.streets import make_texture
from sparkfsm.geometry.cameras import CAMERA_MODEL_BY_NAME, Camera
from sparkfsm.geometry.numerics.arrays import Bytes, Floats, Ints, Positions, Rotations
from sparkfsm.geometry.projection import undistorted
from sparkfsm.geometry.scene import Cameras, Scene
from sparkfsm.pipeline.cli.demo import look_at

CRS, ORIGIN = "EPSG:32632", np.array([500_000.0, 5_200_000.0, 400.0])
ALTITUDE_M = 50
_TARGET_RGB = 255, 0, 0
_TARGET_PX = 5  # This is a target's radius.


@dataclass(frozen=True)
class World:
    boxes: Floats  # (B, 2, 3) the least and the greatest corner
    scene: Scene
    texel_m: float
    targets: Positions = field(default_factory=lambda: np.empty((0, 3)))  # red discs that lie flat
    exposure: float = 0.0  # the standard deviation of the logarithm of a photo's gain, and its vignetting

    def cast(self, center: Positions, rays: Floats) -> tuple[Floats, Ints]:
        """For rays (3, ...): the multiple of each at which it hits, and the face, as 3 * box + axis."""
        slopes = 1 / (rays + 1e-9).astype(np.float32)
        nearest, faces = np.full(rays.shape[1:], np.inf, np.float32), np.zeros(rays.shape[1:], int)
        corners = (self.boxes - center).astype(np.float32)
        for box in np.flatnonzero(np.linalg.norm(corners[:, 0].clip(0) + corners[:, 1].clip(max=0), axis=1) < 80):
            near, far = ((corner * slopes.T).T for corner in corners[box])
            entries = np.minimum(near, far)
            entry = entries.max(0)
            hit = (entry < np.maximum(near, far).min(0)) & (entry > 0) & (entry < nearest)
            nearest[hit], faces[hit] = entry[hit], 3 * box + entries[:, hit].argmax(0)
        return nearest, faces

    def distances(self, xyz: Positions) -> Floats:
        """From each point to the nearest face of a box."""
        least = np.full(len(xyz), np.inf)
        for low, high in self.boxes:
            beyond = np.maximum(low - xyz, xyz - high)
            least = np.minimum(least, np.linalg.norm(beyond.clip(0), axis=1) - beyond.max(1).clip(max=0))
        return least

    def heights(self, x: Floats, y: Floats) -> Floats:
        top = np.full(np.broadcast(x, y).shape, -np.inf)
        for low, high in self.boxes:
            top = np.where((x >= low[0]) & (x < high[0]) & (y >= low[1]) & (y < high[1]), top.clip(high[2]), top)
        return top

    def colors(self, xyz: Floats, faces: Ints, texture: Floats) -> Floats:
        """(height, width, 3) at the points (3, height, width) of these faces."""
        u = np.where(faces % 3 == 0, xyz[1], xyz[0]) / self.texel_m + 211 * faces
        v = np.where(faces % 3 == 2, xyz[1], xyz[2]) / self.texel_m + 389 * faces
        u, v = (each.astype(np.float32) % len(texture) for each in (u, v))
        tints = np.random.default_rng(0).uniform(0.6, 0.85, (len(self.boxes), 3)).astype(np.float32)
        rgb = cv2.remap(texture, u, v, cv2.INTER_LINEAR, borderMode=cv2.BORDER_WRAP)[..., None] * tints[faces // 3]
        for target in self.targets:
            if xyz[0].min() < target[0] < xyz[0].max() and xyz[1].min() < target[1] < xyz[1].max():
                distances = np.linalg.norm(xyz - target[:, None, None], axis=0)
                rgb[distances < _TARGET_PX * self.ground_pixel_m] = _TARGET_RGB
        return np.asarray(rgb)

    @property
    def ground_pixel_m(self) -> float:
        return ALTITUDE_M / float(self.scene.focals_px[0])

    def camera_rays(self) -> Floats:
        """(3, height, width) in the camera's frame."""
        width, height = self.scene.cameras.sizes[0]
        pixels = np.stack(np.meshgrid(np.arange(width), np.arange(height)), axis=2).reshape(-1, 2) + 0.5
        planar = undistorted(pixels, self.scene.cameras.lenses[0]).T.reshape(2, height, width)
        return np.array([*planar, np.ones((height, width))], np.float32)

    def photos(self) -> list[Bytes]:
        """With the noise of a sensor."""
        rng, rays, photos = np.random.default_rng(1), self.camera_rays(), []
        texture, off_axis = make_texture(np.random.default_rng(0)), rays[0] ** 2 + rays[1] ** 2
        for center, rotation in zip(self.scene.centers, self.scene.rotations, strict=True):
            in_world = np.tensordot(rotation.T.astype(np.float32), rays, 1)
            depths, faces = self.cast(center, in_world)
            rgb = self.colors(center[:, None, None] + np.nan_to_num(depths, posinf=0) * in_world, faces, texture)
            rgb[np.isinf(depths)] = 220
            rgb *= np.exp(self.exposure * (rng.normal() - 2 * off_axis))[..., None]
            noise = rng.standard_normal(rgb.shape, np.float32)
            photos.append((cv2.GaussianBlur(rgb, (0, 0), 0.6) + noise).clip(0, 255).round().astype(np.uint8))
        return photos

    def write(self, folder: Path) -> list[str]:
        """Writes images/ and geo.txt. Returns the flags that give a run the camera and its true positions."""
        (folder / "images").mkdir(parents=True, exist_ok=True)
        names = [f"{number:04}.jpg" for number in range(len(self.scene))]
        if not (folder / "geo.txt").exists():
            for name, photo in zip(names, self.photos(), strict=True):
                cv2.imwrite(str(folder / "images" / name), photo[..., ::-1], [cv2.IMWRITE_JPEG_QUALITY, 92])
            places = zip(names, self.scene.centers + ORIGIN, strict=True)
            (folder / "geo.txt").write_text("\n".join([CRS, *(f"{n} {x} {y} {z}" for n, (x, y, z) in places)]))
        camera = self.scene.cameras[0]
        lens = f"{camera.model.name}:{','.join(map(str, camera.params))}"
        return ["--camera", lens, "--fix-intrinsics", "--geo", str(folder / "geo.txt"), "--set", "geo.gps_sigma_m=0.01"]


def posed(centers: Positions, rotations: Rotations, width: int, model: str = "PINHOLE", focal: float = 0.8) -> Scene:
    """`focal` is a share of the width."""
    kind, height, count = CAMERA_MODEL_BY_NAME[model], width * 3 // 4, len(centers)
    cameras = Cameras.of({1: Camera(kind, width, height, kind.default_params(focal * width, width, height))})
    return Scene(np.arange(1, count + 1), np.zeros(count, int), cameras, np.zeros(count, int), rotations, centers)


def room(photos: int = 36, width: int = 800) -> World:
    """6 x 5 x 2.8 m, with furniture. The camera goes round it, and looks across."""
    shell = [(-4, -4, -1, 4, 4, 0), (-4, -4, 2.8, 4, 4, 4), (-4, -4, 0, -3, 4, 3), (3, -4, 0, 4, 4, 3)]
    shell += [(-4, -4, 0, 4, -2.5, 3), (-4, 2.5, 0, 4, 4, 3)]
    furniture = [(-0.6, -0.4, 0, 0.6, 0.4, 0.75), (2.4, -1, 0, 3, 1, 2), (-3, 1.2, 0, -2.2, 2.5, 1)]
    furniture += [(-1, -2.5, 1.2, 1, -2.2, 1.8), (0.1, -0.1, 0.75, 0.3, 0.1, 1.1)]
    angles = np.linspace(0, 2 * np.pi, photos, endpoint=False)
    centers = np.c_[1.8 * np.cos(angles), 1.5 * np.sin(angles), 1.5 + 0.2 * np.sin(3 * angles)]
    rotations = np.array([look_at(center, np.array([0, 0, 1.2])) for center in centers])
    return World(np.reshape(shell + furniture, (-1, 2, 3)).astype(float), posed(centers, rotations, width), 3.2 / width)


def town(lines: int = 5, per_line: int = 8, width: int = 800, seed: int = 0) -> World:
    """A flight with 80% and 70% of overlap over houses of 3 to 12 m, with targets on the streets and the roofs."""
    rng = np.random.default_rng(seed)
    x, y = (each.ravel() for each in np.meshgrid(18.75 * np.arange(lines), 9.4 * np.arange(per_line), indexing="ij"))
    centers = np.c_[x, y, np.full(len(x), ALTITUDE_M)] + rng.normal(0, 0.5, (len(x), 3))
    rotations = Rotation.from_rotvec(rng.normal(0, 0.03, (len(x), 3))).as_matrix() @ np.diag([1.0, -1, -1])
    plots = np.stack(np.meshgrid(np.arange(0, x.max(), 24), np.arange(0, y.max(), 24)), axis=2).reshape(-1, 2)
    lows = np.c_[plots + rng.uniform(3, 6, plots.shape), np.zeros(len(plots))]
    highs = lows + rng.uniform([8, 8, 3], [14, 14, 12], lows.shape)
    boxes = np.r_[[[[-100, -100, -1], [x.max() + 100, y.max() + 100, 0]]], np.stack([lows, highs], axis=1)]
    targets = np.r_[np.c_[plots, np.zeros(len(plots))], np.c_[(lows + highs)[:, :2] / 2, highs[:, 2]]]
    return World(boxes, posed(centers, rotations, width), 50 / width, targets, exposure=0.15)
