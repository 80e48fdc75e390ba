"""Synthetic scenes with known cameras and the faults of real matching. The tests use them too."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pycolmap
from scipy import sparse
from scipy.spatial import KDTree
from scipy.spatial.transform import Rotation

from sparkfsm.geometry.blocks import BlocksInMemory
from sparkfsm.geometry.cameras import CAMERA_MODEL_BY_NAME, Camera
from sparkfsm.geometry.numerics.arrays import Floats, Ints, Positions
from sparkfsm.geometry.numerics.ragged import groups, rank_in_group, segment_starts
from sparkfsm.geometry.scene import Cameras, Scene
from sparkfsm.geometry.tracks import Observations, Points
from sparkfsm.mapping.tracks.ownership import owners

SIZE = np.array([4000, 3000])
MAP_CRS, MAP_ORIGIN = "EPSG:32632", np.array([465_000.0, 5_249_000.0, 400.0])
LENS = "SIMPLE_RADIAL", (3000.0, 2000.0, 1500.0, -0.04)
Lens = tuple[str, tuple[float, ...]]


@dataclass(frozen=True)
class World:
    """Image ids are views plus one. A keypoint's track id is its row in `xyz`."""

    scene: Scene
    xyz: Positions
    seen: Observations  # ordered by track
    rig_size: int = 1  # cameras, which take turns in the views

    @property
    def names(self) -> list[str]:
        places = (divmod(view, self.rig_size) for view in range(len(self.scene)))
        return [f"camera{camera}/" * (self.rig_size > 1) + f"{frame:07}.jpg" for frame, camera in places]

    def points(self) -> Points:
        starts = segment_starts(self.seen.track_ids)
        everything = Points(self.xyz[self.seen.track_ids[starts[:-1]]], starts, self.seen)
        return everything.keeping(np.ones(len(self.seen), bool))


def flight(images: int, keypoints: int = 1500, seed: int = 0, flat: bool = False, lens: Lens = LENS) -> World:
    """Strips 45 m apart, a photo every 25 m, 110 m up. Flat means level ground and a camera straight down."""
    rng, length = np.random.default_rng(seed), int(np.ceil(np.sqrt(1.8 * images)))
    strip, along = np.arange(images) // length, np.arange(images) % length
    along = np.where(strip % 2, length - 1 - along, along)
    centers = np.c_[45.0 * strip, 25.0 * along, np.full(images, 110.0)] + rng.normal(
        0, 0.3 if flat else 1.5, (images, 3)
    )
    attitude = np.c_[180.0 * (strip % 2), np.zeros(images), np.full(images, 180.0 if flat else 192.0)]
    world_from_cam = Rotation.from_euler("ZYX", attitude + rng.normal(0, 0.2 if flat else 3, (images, 3)), degrees=True)
    corner, span = centers[:, :2].min(0) - 100, np.ptp(centers[:, :2], axis=0) + 200
    ground = corner + span * rng.random((int(span.prod() * keypoints / 8000), 2))
    plots = np.unique(ground // 18, axis=0, return_inverse=True)[1].ravel()
    heights = 10 * np.sin(ground / [170, 130]).prod(1) + np.maximum(rng.uniform(-20, 25, plots.max() + 1), 0)[plots]
    return _photograph(world_from_cam, centers, np.c_[ground, heights * (not flat)], 190, lens, rng)


def rig_flight(frames: int, keypoints: int = 800, seed: int = 0) -> World:
    """One camera straight down and four tilted by 30°, a frame every 40 m on strips 72 m apart."""
    base, mounts = flight(frames, keypoints, seed), np.array([[0, 0, 0], [1, 0, 0], [-1, 0, 0], [0, 1, 0], [0, -1, 0]])
    world_from_rig = Rotation.from_matrix(np.repeat(base.scene.rotations, 5, axis=0)).inv()
    world_from_cam = world_from_rig * Rotation.from_rotvec(np.tile(np.radians(30) * mounts, (frames, 1)))
    centers = np.repeat(base.scene.centers * [1.6, 1.6, 1], 5, axis=0) + world_from_rig.apply(
        np.tile(0.2 * mounts, (frames, 1))
    )
    world = _photograph(world_from_cam, centers, base.xyz * [1.6, 1.6, 1], 190, LENS, np.random.default_rng(seed))
    return replace(world, rig_size=5)


def circuit(images: int, keypoints: int = 1500, seed: int = 0, lens: Lens = LENS) -> World:
    """One lap of a rounded square between house fronts, a photo every 2 m, looking ahead."""
    rng, bend = np.random.default_rng(seed), min(25, images // 4)
    turning = np.arange(images) % (images // 4) >= images // 4 - bend
    heading = np.cumsum(turning) * np.pi / 2 / bend
    steps = 2 * np.exp(1j * heading)
    path = np.cumsum(steps)
    attitude = np.c_[np.degrees(heading) - 105, np.zeros(images), np.full(images, -82.0)]
    world_from_cam = Rotation.from_euler("ZYX", attitude + rng.normal(0, 1.5, (images, 3)), degrees=True)
    beside = rng.integers(images, size=images * keypoints // 5)
    across = rng.uniform(3, 8, len(beside)) * np.sign(rng.normal(size=len(beside)))
    fronts = path[beside] + steps[beside] * (rng.random(len(beside)) + 1j * across)
    xyz = np.c_[fronts.real, fronts.imag, 14 * rng.random(len(beside))]
    return _photograph(world_from_cam, np.c_[path.real, path.imag, np.full(images, 2.0)], xyz, 38, lens, rng)


def tower(images: int, keypoints: int = 1500, seed: int = 0) -> World:
    """A crowd on one side of a tower, who all see the same points: tracks grow with the images."""
    rng = np.random.default_rng(seed)
    places = rng.uniform(45, 70, images) * np.exp(1j * np.sort(rng.uniform(-1, 1, images)))
    attitude = np.c_[np.angle(places, deg=True) + 90, np.zeros(images), np.full(images, -78.0)]
    world_from_cam = Rotation.from_euler("ZYX", attitude + rng.normal(0, 4, (images, 3)), degrees=True)
    walls = rng.uniform(14, 22, 2 * keypoints) * np.exp(1j * rng.uniform(-1, 1, 2 * keypoints))
    centers = np.c_[places.real, places.imag, rng.uniform(1, 6, images)]
    return _photograph(
        world_from_cam, centers, np.c_[walls.real, walls.imag, 30 * rng.random(len(walls))], 99, LENS, rng
    )


def with_rolling_shutter(world: World, speed_m_s: float, readout_ms: float) -> World:
    """Of a flight. The true centres are those at the middle row."""
    scene, seen = world.scene, world.seen
    views, camera = scene.views_of(seen.image_ids), scene.cameras[0].to_colmap()
    northward = np.where(np.round(scene.centers[:, 0] / 45) % 2, -1, 1)[views]
    offsets, pixels = world.xyz[seen.track_ids] - scene.centers[views], seen.pixels

    def projected(travel_m: Floats) -> Floats:
        return camera.img_from_cam(
            np.einsum("nij,nj->ni", scene.rotations[views], offsets - np.outer(travel_m, [0, 1, 0]))
        )

    noise = seen.pixels - projected(0 * northward)
    for _ in range(3):
        pixels = projected(northward * speed_m_s * readout_ms / 1000 * (pixels[:, 1] / SIZE[1] - 0.5)) + noise
    return replace(world, seen=replace(seen, pixels=pixels.astype(np.float32)))


def in_blocks(points: Points, scene: Scene, count: int) -> BlocksInMemory[Points]:
    """Each run of views owns the points that it sees most of."""
    owner = owners(points.point_rows, scene.views_of(points.observations.image_ids) * count // len(scene))
    items = {block: points.keeping(owner == block) for block in np.unique(owner).tolist()}
    return BlocksInMemory(
        items, {n: scene.views_of(np.unique(each.observations.image_ids)) for n, each in items.items()}
    )


def _photograph(
    world_from_cam: Rotation, centers: Positions, xyz: Positions, reach: float, lens: Lens, rng: np.random.Generator
) -> World:
    """Detects 55% of the points in view, with 0.6 px of noise."""
    cameras, count = Cameras.of({1: Camera(CAMERA_MODEL_BY_NAME[lens[0]], *SIZE, list(lens[1]))}), len(centers)
    scene = Scene.without_poses(np.arange(1, count + 1, dtype=np.int32), np.zeros(count), cameras)
    scene = scene.with_poses(np.arange(count), 0, world_from_cam.inv().as_matrix(), centers)
    camera, pieces = cameras[0].to_colmap(), []
    for view, near in enumerate(KDTree(xyz).query_ball_point(centers, reach, return_sorted=True)):
        ids = np.array(near, np.int64)[rng.random(len(near)) < 0.55]
        in_cam = (xyz[ids] - centers[view]) @ scene.rotations[view].T
        pixels = camera.img_from_cam(in_cam) + rng.normal(0, 0.6, (len(ids), 2))
        shown = ((pixels > 0) & (pixels < SIZE)).all(1) & (np.hypot(*in_cam[:, :2].T) < in_cam[:, 2])
        numbers = np.arange(shown.sum(), dtype=np.int32)
        colors = np.zeros((len(numbers), 3), np.uint8)
        pieces.append(
            Observations(ids[shown], 0 * numbers + view + 1, numbers, pixels[shown].astype(np.float32), colors)
        )
    return World(scene, xyz, Observations.by_track(pieces))


def match(world: World, wrong: float = 0.0, seed: int = 0) -> dict[tuple[int, int], Ints]:
    """Keypoint pairs by image ids. Fewer are found as rays part; a wrong one lies on its epipolar line."""
    rng, seen, centers = np.random.default_rng(seed), world.seen, world.scene.centers
    points_of = {image_id: seen.track_ids[rows] for image_id, rows in groups(seen.image_ids)}
    sees = sparse.csr_matrix((np.ones(len(seen)), (seen.image_ids, seen.track_ids)))
    found = {}
    pairs = np.transpose((sparse.triu(sees @ sees.T, 1) >= 50).nonzero())
    if len(pairs) > 50 * len(centers):  # all overlap, and retrieval would choose few
        pairs = pairs[pairs[:, 1] - pairs[:, 0] <= 12]
    for a, b in sorted(map(tuple, pairs.tolist())):
        keypoints = np.column_stack(np.intersect1d(points_of[a], points_of[b], return_indices=True)[1:])
        from_a, all_from_b = (
            _unit(world.xyz[ids] - centers[i - 1]) for i, ids in ((a, points_of[a][keypoints[:, 0]]), (b, points_of[b]))
        )
        angles = np.arccos(np.minimum(np.einsum("ij,ij->i", from_a, all_from_b[keypoints[:, 1]]), 1))
        kept = rng.random(len(angles)) < 0.9 * np.exp(-((angles / 0.7) ** 2))
        keypoints, from_a = keypoints[kept], from_a[kept]
        spoilt, free = rng.random(len(keypoints)) < wrong, np.setdiff1d(np.arange(len(all_from_b)), keypoints[:, 1])
        if len(free):
            normals = np.cross(from_a[spoilt], centers[b - 1] - centers[a - 1])
            keypoints[spoilt, 1] = free[np.abs(normals @ all_from_b[free].T).argmin(1)]
        if len(keypoints) >= 25:
            found[a, b] = keypoints[rank_in_group(keypoints[:, 1]) == 0]
    return found


def _unit(vectors: Floats) -> Floats:
    return vectors / np.linalg.norm(vectors, axis=1, keepdims=True)


def write_scene(
    world: World, folder: Path, wrong: float = 0.005, look_alikes: float = 0.01, verify: bool = False, seed: int = 0
) -> Path:
    """database.db (focal prior 2% off, no distortion), truth.txt, and geo.txt (1.5 m of noise, 3 m in height)."""
    rng, pairs, centers = np.random.default_rng(seed), match(world, wrong, seed), world.scene.centers
    pixels = {image_id: world.seen.pixels[rows] for image_id, rows in groups(world.seen.image_ids)}
    for a, b in rng.permutation(list(pairs))[: int(look_alikes * len(pairs))].tolist():
        # A far image gets a patch that looks like one of b.
        far = int(rng.integers(a, len(centers))) + 1
        if (a, far) not in pairs and np.linalg.norm(centers[far - 1] - centers[a - 1]) > 0.5 * np.ptp(
            centers, axis=0
        ).max():
            patch = rng.permutation(pairs[a, b])[:40]
            pairs[a, far] = np.c_[patch[:, 0], np.arange(len(patch)) + len(pixels[far])]
            pixels[far] = np.concatenate([pixels[far], pixels[b][patch[:, 1]]])

    folder.mkdir(parents=True, exist_ok=True)
    camera = world.scene.cameras[0].to_colmap()
    camera.params = world.scene.cameras[0].model.default_params(1.02 * camera.params[0], *SIZE)
    with pycolmap.Database.open(folder / "database.db") as database, pycolmap.DatabaseTransaction(database):
        camera_id = database.write_camera(camera)
        for name in world.names:
            image_id = database.write_image(pycolmap.Image(name=name, camera_id=camera_id))
            database.write_keypoints(image_id, pixels[image_id])
        for (a, b), keypoints in pairs.items():
            geometry = pycolmap.TwoViewGeometry(config=2, inlier_matches=keypoints.astype(np.uint32))
            if verify:
                geometry = pycolmap.estimate_two_view_geometry(
                    camera, pixels[a], camera, pixels[b], geometry.inlier_matches
                )
            database.write_two_view_geometry(a, b, geometry)
    noise = rng.normal(size=centers.shape) * [1.5, 1.5, 3]
    for file, header, rows in ("truth.txt", [], centers), ("geo.txt", [MAP_CRS], centers + noise):
        lines = [
            "{} {:.4f} {:.4f} {:.4f}".format(name, *row)
            for name, row in zip(world.names, rows + MAP_ORIGIN, strict=True)
        ]
        (folder / file).write_text("\n".join([*header, *lines, ""]))
    return folder / "database.db"
