"""A rendered flight over coded targets, in photos that are blurred and noisy."""

from dataclasses import dataclass
from pathlib import Path

import cv2
import numpy as np

from benchmarks.dense import worlds
from sparkfsm.geometry.numerics.arrays import Bytes, Floats, Ints
from sparkfsm.matching.targets import pattern

_TEXELS = 32  # along each cell of a painted pattern


@dataclass(frozen=True)
class TargetWorld(worlds.World):
    """Target n lies flat at row n of `targets`, turned by n radians, on a sheet with one white cell round it."""

    family: str = "APRILTAG_36H11"
    side_px: float = 30.0  # of the black square, on the ground
    blur_px: float = 1.0
    noise: float = 6.0  # grey levels

    def colors(self, xyz: Floats, faces: Ints, texture: Floats) -> Floats:
        rgb = super().colors(xyz, faces, texture)
        side_m = self.side_px * self.ground_pixel_m
        for number, target in enumerate(self.targets):
            offsets = xyz - target[:, None, None]
            if not (near := (np.abs(offsets) < [[[side_m]], [[side_m]], [[0.01]]]).all(0)).any():
                continue
            cells = np.pad(pattern(self.family, number), 1, constant_values=255)
            sheet = np.kron(np.where(cells, 215.0, 35.0), np.ones((_TEXELS, _TEXELS))).astype(np.float32)
            texels_per_m = _TEXELS * (len(cells) - 2) / side_m
            # A pixel averages what it sees.
            sheet = cv2.GaussianBlur(sheet, (0, 0), 0.3 * self.ground_pixel_m * texels_per_m)
            turned = (offsets[0][near] + 1j * offsets[1][near]) * np.exp(1j * number) * texels_per_m
            column, row = np.array([turned.real, -turned.imag], np.float32) + (len(sheet) - 1) / 2
            grey = cv2.remap(sheet, column[None], row[None], cv2.INTER_LINEAR, borderValue=np.nan)[0]
            rgb[near] = np.where(np.isnan(grey)[:, None], rgb[near], grey[:, None])
        return rgb

    def photos(self) -> list[Bytes]:
        rng = np.random.default_rng(2)
        more_px = np.sqrt(max(self.blur_px**2 - 0.6**2, 1e-4))
        blurred = (cv2.GaussianBlur(each.astype(np.float32), (0, 0), more_px) for each in super().photos())
        return [
            (each + rng.normal(0, self.noise, each.shape[:2])[..., None]).clip(0, 255).astype(np.uint8)
            for each in blurred
        ]

    def true_pixels(self, view: int) -> dict[int, Floats]:
        """The centre of each target that a view sees, if only in part, by its number."""
        center, rotation = self.scene.centers[view], self.scene.rotations[view]
        pixels = self.scene.cameras[0].to_colmap().img_from_cam((self.targets - center) @ rotation.T)
        is_inside = ((pixels > 0) & (pixels < self.scene.cameras.sizes[0])).all(1)
        is_clear = self.cast(center, (self.targets - center).T)[0] > 0.999
        return {int(number): pixels[number] for number in np.flatnonzero(is_inside & is_clear)}

    def write_targets(self, path: Path) -> Path:
        """Every second target is a check point."""
        lines = (
            f"{number} {x} {y} {z}{f' CHK{number}' * (number % 2)}"
            for number, (x, y, z) in enumerate(self.targets + worlds.ORIGIN)
        )
        path.write_text("\n".join([self.family, worlds.CRS, *lines]))
        return path


def target_town(lines: int, per_line: int, width: int = 800, seed: int = 0, **looks: str | float) -> TargetWorld:
    town = worlds.town(lines, per_line, width, seed)
    return TargetWorld(town.boxes, town.scene, town.texel_m, town.targets, town.exposure, **looks)
