"""What the full photos add: each set with `features.refine=never`, and then with the default."""

import shutil
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pycolmap

from benchmarks import streets
from benchmarks.accuracy import PAPER_MM, Rows
from benchmarks.harness import STRECHA_FLAGS, Bench, Measured, print_table
from benchmarks.large_photos import write_flight
from sparkfsm.adjustment.gauss_newton import adjust_by_gauss_newton
from sparkfsm.adjustment.priors import Priors
from sparkfsm.adjustment.residuals import reprojection_errors, settled_points
from sparkfsm.adjustment.rounds import Goal
from sparkfsm.adjustment.statistics import measure_noise
from sparkfsm.geometry.blocks import BlocksInMemory
from sparkfsm.geometry.cameras import CAMERA_MODEL_BY_NAME, Camera
from sparkfsm.geometry.numerics.arrays import Floats, Ints
from sparkfsm.geometry.numerics.ragged import joined, rank_in_group, segment_starts
from sparkfsm.geometry.scene import Cameras, Scene
from sparkfsm.geometry.tracks import Observations, Points

_NEVER = "--set", "features.refine=never"


@dataclass(frozen=True)
class Exported:
    """A COLMAP model, as arrays."""

    scene: Scene
    points: Points

    @staticmethod
    def read(folder: Path) -> "Exported":
        model = pycolmap.Reconstruction(folder)
        images, parts = [model.images[each] for each in sorted(model.images)], []
        for image in images:
            rows = np.array([(*each.xy, each.point3D_id if each.has_point3D() else -1) for each in image.points2D])
            used = np.flatnonzero(rows[:, 2] >= 0)
            parts.append((rows[used, 2].astype(int), 0 * used + image.image_id, used, np.float32(rows[used, :2])))
        arrays = joined(parts)
        seen = Observations.by_track([Observations(*arrays, np.zeros((len(arrays[0]), 3), np.uint8))])
        xyz = np.array([model.point3D(each).xyz for each in np.unique(seen.track_ids).tolist()])
        cameras = Cameras.of({number: _camera(camera) for number, camera in model.cameras.items()})
        ids, camera_ids = np.array([(image.image_id, image.camera_id) for image in images]).T
        rotations = np.array([image.cam_from_world().rotation.matrix() for image in images])
        centers = np.array([image.projection_center() for image in images])
        scene = Scene(ids, np.searchsorted(cameras.ids, camera_ids), cameras, 0 * ids, rotations, centers)
        return Exported(scene, Points(xyz, segment_starts(seen.track_ids), seen))

    @property
    def keys(self) -> Ints:
        """(O,) a number for each observation, which is the same in each model of one workspace."""
        return self.points.observations.image_ids.astype(np.int64) << 32 | self.points.observations.keypoints

    def errors_px(self, keys: Ints) -> Floats:
        return reprojection_errors(self.points, self.scene)[np.isin(self.keys, keys)]

    def held_out_errors_px(self, keys: Ints) -> Floats:
        """The errors of these observations, once the poses, lenses and points are adjusted again without them."""
        held_out = np.isin(self.keys, keys)
        rest = self.points.keeping(~held_out)
        assert len(rest) == len(self.points)
        blocks = BlocksInMemory.whole(rest, self.scene)
        noise = measure_noise(blocks, self.scene)
        goal = Goal(Priors(self.scene.cameras), noise.loss_scale_px, 10, noise.small_step(self.scene))
        scene = adjust_by_gauss_newton(blocks, self.scene, goal).scene
        xyz = settled_points(rest, scene, noise.loss_scale_px).xyz
        return reprojection_errors(replace(self.points, xyz=xyz), scene)[held_out]


def _camera(camera: pycolmap.Camera) -> Camera:
    """A principal point that has left the middle was free."""
    is_moved = abs(camera.principal_point_x - camera.width / 2) > 0.01
    model = CAMERA_MODEL_BY_NAME[camera.model.name]
    return Camera(model, camera.width, camera.height, list(camera.params), principal_free=is_moved)


def held_out_keys(before: Exported, after: Exported) -> Ints:
    """One observation, at random, of each point that has three or more in both models."""
    order = np.random.default_rng(0).permutation(len(after.keys))
    keys = after.keys[order]
    for model in before, after:
        by_key = np.argsort(model.keys)
        keys = keys[np.isin(keys, model.keys)]
        point_rows = model.points.point_rows[by_key[np.searchsorted(model.keys, keys, sorter=by_key)]]
        keys = keys[(model.points.lengths[point_rows] >= 3) & (rank_in_group(point_rows) == 0)]
    return keys


def room(photos: int) -> streets.Walk:
    """A lap of a furnished hall, looking across it."""
    rng, angles = np.random.default_rng(0), np.linspace(0, 2 * np.pi, photos, endpoint=False)
    walls = [((-13, -11, -1), (13, 11, 0)), ((-13, -11, 9), (13, 11, 10))]
    walls += [((x, -11, 0), (x + 1, 11, 9)) for x in (-13, 12)] + [((-13, y, 0), (13, y + 1, 9)) for y in (-11, 10)]
    furniture = [
        ((x, y, 0), (x + 3, y + 2, z)) for x, y, z in [(-11, -9, 4), (8, 7, 5), (-2, -1, 1.5), (-10, 7, 3), (7, -9, 2)]
    ]
    circle = np.c_[np.cos(angles), np.sin(angles), np.zeros(photos)]
    centers, targets = (rng.normal([0, 0, 4], 0.4, (photos, 3)) + reach * circle for reach in (6, -6))
    return streets.Walk([streets.House(*box, style) for style, box in enumerate(walls + furniture)], centers, targets)


def _both(bench: Bench, name: str, *flags: str) -> tuple[Measured, Measured]:
    """The second run starts from a copy of the first, so both have the same keypoints and tracks."""
    before = bench.ours(name, *flags, *_NEVER, label="never", fresh=not bench.resume)
    shutil.rmtree(bench.results / name / "auto", ignore_errors=True)
    shutil.copytree(before["workspace"], bench.results / name / "auto")
    return before, bench.ours(name, *flags, label="auto", fresh=False)


def _models(runs: tuple[Measured, Measured]) -> list[Exported]:
    return [Exported.read(run["workspace"] / "sparse/0") for run in runs]


def _kept_percent(runs: tuple[Measured, Measured]) -> float:
    return 100 * runs[1]["observations"] / runs[0]["observations"]


def precision_rendered(bench: Bench) -> None:
    """A rendered room at its cameras, and a rendered flight of 45 MP photos at its check points."""
    if not (bench.data / "room").exists():
        streets.write_photos(room(24), bench.data / "room")
    if not (bench.data / "flight45").exists():
        write_flight(bench.data / "flight45", 8256, 3, 5)

    def rows() -> Rows:
        runs = _both(bench, "room")
        yield "room, cameras", *(run["mean_mm"] for run in runs), _kept_percent(runs)
        runs = _both(bench, "flight45", "--gcp", str(bench.data / "flight45/gcp_list.txt"))
        for way in "horizontal", "vertical":
            errors_mm = (1000 * run["summary"]["check_points"][f"{way}_rms_m"] for run in runs)
            yield f"flight, check points, {way} RMS", *errors_mm, _kept_percent(runs)

    print_table("Rendered", "Set|never mm|auto mm|Observations kept %", rows())


def precision_strecha(bench: Bench) -> None:
    """Strecha's scenes with their known calibration, on the observations that both models have."""

    def rows() -> Rows:
        for name in PAPER_MM:
            runs = _both(bench, name, *STRECHA_FLAGS, "--set", "clusters.max_size=7")
            models = _models(runs)
            errors = [model.errors_px(np.intersect1d(*(each.keys for each in models))) for model in models]
            sizes = *map(np.mean, errors), *map(np.median, errors)
            yield name, *sizes, *(run["mean_mm"] for run in runs), _kept_percent(runs)

    heads = "Scene|Mean px, never|auto|Median px, never|auto|Cameras mm, never|auto|Observations kept %"
    print_table("Strecha", heads, rows())


def precision_drones(bench: Bench) -> None:
    """Real flights: the errors of observations that an adjustment did not have."""

    def rows() -> Rows:
        for name in "seneca", "brighton", "copr":
            models = _models(runs := _both(bench, name))
            errors = [model.held_out_errors_px(held_out_keys(*models)) for model in models]
            yield name, len(errors[0]), *map(np.mean, errors), *map(np.median, errors), _kept_percent(runs)

    print_table("Held out", "Set|Held out|Mean px, never|auto|Median px, never|auto|Observations kept %", rows())


def precision_cost(bench: Bench) -> None:
    """Whole runs with and without refinement: seneca, and 20 rendered photos of 100 MP."""
    if not (bench.data / "flight100").exists():
        write_flight(bench.data / "flight100", 12288, 4, 5)

    def rows() -> Rows:
        for name in "seneca", "flight100":
            runs = [bench.ours(name, *flags, label="cost") for flags in (_NEVER, ())]
            peaks_mb = (max(sample.all_mb for sample in run["memory"]) for run in runs)
            yield name, *(run["seconds"] for run in runs), *peaks_mb

    print_table("Cost", "Set|Seconds, never|auto|Peak MB, never|auto", rows())
