"""The tables of docs/dense.md."""

import json
import shutil
import time
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import cv2
import laspy
import numpy as np
import pycolmap
from plyfile import PlyData

from benchmarks.dense import scoring, sensors, sgbm, worlds
from benchmarks.dense.hills import hills
from benchmarks.dense.in_memory import Capture
from benchmarks.harness import COMMAND, Bench, print_table, watch
from sparkfsm.dense.planning import plan_maps
from sparkfsm.dense.terrain import GROUND
from sparkfsm.plan import DENSE_STAGE_NAMES


def _cpu_seconds(function: Callable[..., Any], *arguments: object) -> tuple[Any, float]:
    started = time.process_time()
    return function(*arguments), time.process_time() - started


def _export(workspace: Path, kind: str, name: str) -> Path:
    watch([*COMMAND, "export", str(workspace), str(workspace.parent / name), "--format", kind, "--overwrite"], False)
    return workspace.parent / name


def _rendered(bench: Bench, name: str, world: worlds.World) -> dict[str, Any]:
    return bench.ours(name, *world.write(bench.data / name), "--dense", label="dense", fresh=not bench.resume)


def dense_room(bench: Bench) -> None:
    """A rendered room: how many dense points, and how near to its surfaces."""
    world = worlds.room()
    run = _rendered(bench, "room", world)
    vertices = PlyData.read(_export(run["workspace"], "dense-ply", "dense.ply"))["vertex"]
    shift = run["summary"]["frame"]["origin"] - worlds.ORIGIN
    distances = world.distances(np.column_stack([vertices[axis] for axis in "xyz"]) + shift)
    row = run["summary"]["dense"]["maps"], len(distances), f"{np.mean(distances < 0.02):.2%}"
    print_table("A rendered room", "Maps|Points|Within 2 cm|Median mm", [(*row, 1000 * np.median(distances))])


def dense_flight(bench: Bench) -> None:
    """A rendered flight over houses: errors of the surface model and of targets in the orthophoto."""
    world = worlds.town()
    workspace = _rendered(bench, "town", world)["workspace"]
    errors, covered = scoring.height_errors_px(world, _export(workspace, "dsm", "dsm.tif"))
    targets = scoring.target_errors_px(world, _export(workspace, "orthophoto", "orthophoto.tif"))
    row = f"{covered:.2%}", f"{np.mean(errors <= 3):.2%}", float(np.median(errors)), len(targets), targets.max()
    print_table("A rendered flight", "Covered|Cells within 3 px|Median px|Targets|Worst target px", [row])


def dense_terrain(bench: Bench) -> None:
    """A rendered flight over slopes, houses and trees: the terrain, and the classes beside the cloth filter's."""
    import CSF

    world = hills()
    workspace = _rendered(bench, "hills", world)["workspace"]
    shares = scoring.terrain_shares(world, _export(workspace, "dtm", "dtm.tif"))
    print_table(
        "The terrain", "Open ground within 3 px|Covered ground within 1 m", [[f"{each:.2%}" for each in shares]]
    )
    cloud = laspy.read(_export(workspace, "dense-laz", "dense.laz"))
    xyz = cloud.xyz - worlds.ORIGIN
    found = {"sparkfsm": np.asarray(cloud.classification) == GROUND}
    for rigidness in 1, 2, 3:
        cloth, ground, others = CSF.CSF(), CSF.VecInt(), CSF.VecInt()
        cloth.params.rigidness, cloth.params.class_threshold, cloth.params.cloth_resolution = rigidness, 0.3, 0.5
        cloth.setPointCloud(xyz)
        cloth.do_filtering(ground, others, False)
        found[f"Cloth, rigidness {rigidness}"] = np.bincount(np.array(ground), minlength=len(xyz)) > 0
    rows = (
        [name, *(f"{each:.2%}" for each in scoring.class_errors(world, xyz, flags))] for name, flags in found.items()
    )
    print_table("The classes", "Filter|Ground missed|Taken for ground|Wrong", rows)


def dense_sensors(bench: Bench) -> None:
    """kitchen5 and hololens against their depth sensors, beside OpenCV's StereoSGBM."""
    heads = "|".join(
        f"{name} {limit:.0%}".replace("%", " cm") for limit in sensors.LIMITS_M for name in ("Acc.", "Compl.", "F")
    )
    cv2.setNumThreads(0)
    rows = (row for name in ("kitchen5", "hololens") for row in _sensor_rows(bench, name))
    print_table("Against depth sensors", f"Set|Matcher|Maps|Matching s|Fusion s|{heads}", rows)


def _sensor_rows(bench: Bench, name: str) -> Iterator[tuple[object, ...]]:
    model = pycolmap.Reconstruction(bench.ours(name, fresh=not bench.resume)["workspace"] / "sparse/0")
    truth = sensors.Truth.of(sensors.sensor_cloud(bench.data / name / "sensor"), model, bench.data / name / "truth.txt")
    capture = sensors.read_capture(model, bench.input(name))
    for view in range(len(capture.views)):
        capture.picture(view)
    # The kernels are compiled or loaded before any is timed.
    few = replace(capture, plans=capture.plans[:3])
    few.fused(few.depth_maps())
    more = replace(
        capture, plans=plan_maps(capture.views, np.zeros(len(capture.views), int), capture.samples, cover=10)
    )
    default, quick = (partial(sgbm.depth_maps, mode=mode) for mode in sgbm.MODES)
    trials = ("sparkfsm", capture, Capture.depth_maps), ("StereoSGBM", capture, default)
    for matcher, chosen, depth_maps in (
        *trials,
        ("Its 3-way mode", capture, quick),
        ("The same, more maps", more, quick),
    ):
        maps, matching_s = _cpu_seconds(depth_maps, chosen)
        cloud, fusion_s = _cpu_seconds(chosen.fused, maps)
        yield name, matcher, len(maps), matching_s, fusion_s, *truth.scores(cloud.xyz)


def dense_seneca(bench: Bench) -> None:
    """seneca from its photos to all rasters: time and memory."""
    run = bench.ours("seneca", "--dense", label="dense")
    started, summary = time.time(), run["summary"]
    for kind in "orthophoto", "dsm", "dtm":
        _export(run["workspace"], kind, f"{kind}.tif")
    seconds = run["seconds"], *(summary["seconds"][name] for name in DENSE_STAGE_NAMES), time.time() - started
    sizes = summary["dense"]["points"], summary["dense"]["rasters"][0]["orthophoto_cell_m"]
    row = *seconds, max(sample.all_mb for sample in run["memory"]), *sizes
    print_table("seneca", "Run s|depth|fuse|ortho|Export s|Peak MB|Points|Pixel m", [row])


def dense_scale(bench: Bench) -> None:
    """The dense stages alone, on a rendered flight and on one of about nine times the area."""

    def rows() -> Iterator[tuple[object, ...]]:
        for lines, per_line in (3, 6), (13, 24):
            name = f"town{lines * per_line}"
            flags = worlds.town(lines, per_line, width=480).write(bench.data / name)
            # The ground's texture repeats after 213 m, so photos are paired by their positions alone.
            flags += ["--set", "pairs.similar=0", "--set", "pairs.following=0"]
            workspace = bench.ours(name, *flags, label="dense", fresh=not bench.resume)["workspace"]
            for table in "depth_maps", "dense_tiles", "measured_tiles", "dsm_tiles", "ortho_tiles":
                shutil.rmtree(workspace / "tables" / table, ignore_errors=True)
            seconds, memory = watch([*COMMAND, "run", str(bench.input(name)), str(workspace), "--dense"])
            dense = json.loads((workspace / "summary.json").read_text())["dense"]
            sizes = dense["maps"], dense["points"], dense["rasters"][0]["area_m2"] / 1e4
            yield lines * per_line, *sizes, seconds, max(sample.all_mb for sample in memory)

    print_table("A larger area", "Photos|Maps|Points|Hectares|Seconds|Peak MB", rows())


TABLES = dense_room, dense_flight, dense_terrain, dense_sensors, dense_seneca, dense_scale
