"""The steps of `depth` and `fuse` in one process, for measuring them without Spark."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from benchmarks.dense.worlds import World
from sparkfsm.dense.cameras import View
from sparkfsm.dense.fusion import Cloud, DepthMap, fuse
from sparkfsm.dense.pictures import Picture, pyramid, resampled, shrunk
from sparkfsm.dense.planning import MapPlan, plan_maps
from sparkfsm.dense.samples import BlockSamples, Samples, merge_samples, sample_block
from sparkfsm.dense.stereo import depth_map
from sparkfsm.geometry.numerics.arrays import Bytes
from sparkfsm.geometry.numerics.ragged import joined
from sparkfsm.geometry.scene import Scene
from sparkfsm.options import DenseOptions


@dataclass(frozen=True)
class Capture:
    views: list[View]
    samples: Samples
    plans: list[MapPlan]
    picture: Callable[[int], Picture]

    @staticmethod
    def of(scene: Scene, samples: BlockSamples, photo: Callable[[int], Picture]) -> "Capture":
        size_px = DenseOptions().max_size_px
        views = [View.of(scene, view, size_px) for view in range(len(scene))]
        merged = merge_samples(len(scene), [samples])
        plans = plan_maps(views, scene.models, merged)
        return Capture(
            views, merged, plans, lru_cache(None)(lambda view: resampled(shrunk(photo(view), size_px), views[view]))
        )

    def depth_maps(self) -> dict[int, DepthMap]:
        levels = lru_cache(32)(lambda view: pyramid(self.picture(view), self.views[view]))
        return {
            plan.view: depth_map(levels(plan.view), list(map(levels, plan.sources)), plan.search) for plan in self.plans
        }

    def fused(self, maps: dict[int, DepthMap]) -> Cloud:
        clouds = (
            fuse(maps[plan.view], self.picture(plan.view).rgb, (maps[each] for each in plan.neighbours if each in maps))
            for plan in self.plans
            if plan.view in maps
        )
        return Cloud(*joined(vars(cloud).values() for cloud in clouds))


def unmasked(rgb: Bytes) -> Picture:
    return Picture(rgb, np.ones(rgb.shape[:2], np.uint8))


def true_samples(world: World, per_photo: int = 150) -> BlockSamples:
    """From a perfect sparse model."""
    scene, rng, rays, points = world.scene, np.random.default_rng(0), world.camera_rays().reshape(3, -1), []
    for center, rotation in zip(scene.centers, scene.rotations, strict=True):
        some = rotation.T @ rays[:, rng.integers(0, rays.shape[1], per_photo)]
        points.append(center + (world.cast(center, some)[0] * some).T)
    xyz = np.concatenate(points)
    xyz, size = xyz[np.isfinite(xyz).all(1)], scene.cameras.sizes[0].tolist()
    views = (View.of(scene, view, max(size)) for view in range(len(scene)))
    pixels = np.stack([view.lens.pixels(view.in_cam(xyz), size) for view in views], axis=1)
    seen = np.array([world.cast(center, (xyz - center).T)[0] > 0.999 for center in scene.centers]).T
    seen &= pixels[..., 0] > -1
    return sample_block(scene, np.arange(len(xyz)), xyz, seen.sum(1), np.nonzero(seen)[1], pixels[seen])
