"""A town on slopes, with trees and heaps, whose bare ground is known exactly."""

from dataclasses import dataclass, field, replace

import numpy as np

from benchmarks.dense.worlds import World, town
from sparkfsm.geometry.numerics.arrays import Floats, Ints, Positions

_STEPS = 8  # Each brings a ray's hit nearer to the ground, by the slope times the ray's tangent.


@dataclass(frozen=True)
class Hills(World):
    crowns: Floats = field(default_factory=lambda: np.empty((0, 4)))  # balls: x, y, z and the radius
    heaps: Floats = field(default_factory=lambda: np.empty((0, 4)))  # cones: x, y, the radius and the height

    def ground(self, x: Floats, y: Floats) -> Floats:
        heights = 0.06 * x + 2 * np.sin(x / 17) * np.cos(y / 13) - 4
        for heap_x, heap_y, radius, height in self.heaps.tolist():
            heights = heights + height * (1 - np.hypot(x - heap_x, y - heap_y) / radius).clip(0)
        return np.asarray(heights)

    def heights(self, x: Floats, y: Floats) -> Floats:
        top = np.maximum(super().heights(x, y), self.ground(x, y))
        for crown_x, crown_y, z, radius in self.crowns:
            squares = radius**2 - (x - crown_x) ** 2 - (y - crown_y) ** 2
            top = np.where(squares > 0, np.maximum(top, z + np.sqrt(squares.clip(0))), top)
        return top

    def cast(self, center: Positions, rays: Floats) -> tuple[Floats, Ints]:
        nearest, faces = super().cast(center, rays)
        x, y, z = center.tolist()
        to_ground = -z / rays[2]
        for _ in range(_STEPS):
            to_ground = (self.ground(x + to_ground * rays[0], y + to_ground * rays[1]) - z) / rays[2]
        lengths = np.sum(rays**2, axis=0)
        for *middle, radius in self.crowns:
            offset = (middle - center).astype(np.float32)
            along = np.tensordot(offset, rays, 1) / lengths
            squares = along**2 - (offset @ offset - radius**2) / lengths
            to_ground = np.where(squares > 0, np.minimum(to_ground, along - np.sqrt(squares.clip(0))), to_ground)
        return np.minimum(nearest, to_ground), np.where(to_ground < nearest, 2, faces)


def hills(lines: int = 5, per_line: int = 8, width: int = 800, seed: int = 0) -> Hills:
    """The flight of `town` over slopes of up to 12 degrees, with a tree at each crossing."""
    flat = town(lines, per_line, width, seed)
    world = Hills(flat.boxes, flat.scene, flat.texel_m, exposure=flat.exposure)
    boxes = flat.boxes - np.array([[0, 0, 20], [0, 0, 0]])
    boxes[0, 1, 2] = -20
    boxes[1:, 1, 2] += world.ground(*flat.boxes[1:, :, :2].mean(1).T) + 1
    x, y, _ = flat.targets[: len(flat.targets) // 2].T
    radii = np.random.default_rng(seed).uniform(2, 3.5, len(x))
    return replace(world, boxes=boxes, crowns=np.c_[x - 1, y - 1, world.ground(x, y) + 2 * radii, radii])
