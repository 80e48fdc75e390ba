"""How well GPS and control points put a model on the map."""

from itertools import product
from pathlib import Path

import numpy as np
import pyarrow.parquet as parquet
import pycolmap

import sparkfsm
from benchmarks import scenes
from benchmarks.accuracy import Rows
from benchmarks.coded_targets import target_town
from benchmarks.faulty_gps import faulty_gps, gauge_errors
from benchmarks.harness import Bench, Measured, print_table
from benchmarks.scoring import read_centers
from sparkfsm.formats.positions import read_marks
from sparkfsm.geometry.georeferencing.frames import LocalFrame
from sparkfsm.geometry.numerics.arrays import Floats
from sparkfsm.geometry.similarity import fit_similarity

# More distortion terms than the camera of the database has: what is left over bends a flat flight.
_DOMING_LENS = "RADIAL", (3000.0, 2000.0, 1500.0, -0.04, 0.004)
_GROUND_PIXEL_M = 110 / 3000


def gps(bench: Bench) -> None:
    """The flight with its geo.txt, and real sets against their own fixes."""
    folder = bench.input("aerial1000").parent
    header, *lines = (folder / "geo.txt").read_text().splitlines()
    for row in range(100, 1000, 200):
        name, east, *rest = lines[row].split()
        lines[row] = " ".join([name, str(float(east) + 20 * row), *rest])
    (bench.results / "wild.txt").write_text("\n".join([header, *lines]))

    def flights() -> Rows:
        yield "none", "", bench.ours("aerial1000", label="gps")["mean_mm"]
        for label, path in ("geo.txt", folder / "geo.txt"), ("five fixes kilometres off", bench.results / "wild.txt"):
            run = bench.ours("aerial1000", "--geo", str(path), label="gps")
            found, true = _centers(run, folder)
            yield label, np.linalg.norm(found - true, axis=1).mean(), run["mean_mm"]

    print_table("GPS on the flight", "GPS|Mean error with no alignment m|After alignment mm", flights())
    runs = ((name, bench.ours(name, fresh=False)["summary"]) for name in ("seneca", "lund"))
    rows = (
        (name, s["frame"]["crs"], *(s["gps"][key] for key in ("count", "horizontal_median_m", "vertical_median_m")))
        for name, s in runs
    )
    print_table("Cameras against their fixes", "Set|System|Fixes|Horizontal median m|Vertical median m", rows)


def gps_errors(bench: Bench) -> None:
    """Flights whose GPS has offsets, drift and outliers, 20 seeds each: is the truth within the stated bounds?"""

    def rows() -> Rows:
        for images, clean in product((36, 100), (False, True)):
            name = f"flight{images}"
            world, folder = scenes.flight(images, 400), bench.data / name
            if not folder.exists():
                scenes.write_scene(world, folder)
            found = [_with_faulty_gps(bench, name, world, seed, clean) for seed in range(20)]
            tilt, tilt_bound, scale, scale_bound, doubted = np.array(found).T
            within = int(np.sum((tilt < tilt_bound) & (scale < scale_bound)))
            medians = np.median([tilt, tilt_bound, scale, scale_bound], axis=1)
            yield images, "clean" if clean else "faulty", within, int(doubted.sum()), *medians

    heads = "Images|GPS|Both within bounds, of 20|Doubted|Median tilt °|Its bound|Median scale %|Its bound"
    print_table("The stated uncertainty", heads, rows())


def _with_faulty_gps(bench: Bench, name: str, world: scenes.World, seed: int, clean: bool) -> tuple[float, ...]:
    path = bench.results / "faulty.txt"
    fixes = zip(world.names, on_earth(faulty_gps(world.scene.centers, seed, clean)), strict=True)
    path.write_text("\n".join(["EPSG:4979", *("{} {:.10f} {:.10f} {:.4f}".format(name, *fix) for name, fix in fixes)]))
    # One Spark serves all runs, since each is shorter than its start.
    result = sparkfsm.run(bench.data / name / "database.db", bench.results / name, options={"geo.positions": path})
    places = result.table("poses").orderBy("image_id").select("longitude_deg", "latitude_deg", "height_m").collect()
    summary = result.summary
    frame = LocalFrame.amid(on_earth(np.zeros((1, 3))))
    tilt_deg, scale_percent = gauge_errors(fit_similarity(world.scene.centers, frame.from_places(np.array(places))))
    bounds = summary["frame"]["uncertainty"]
    return tilt_deg, bounds["tilt_deg"], scale_percent, bounds["scale_percent"], bool(summary["doubts"])


def targets(bench: Bench) -> None:
    """A rendered flight of 40 photos over coded targets of 30 px, blurred by 1 px and with a noise of 6 grey levels."""

    def rows() -> Rows:
        for family in "APRILTAG_36H11", "4X4_50":
            world, folder = target_town(5, 8, family=family), bench.data / f"targets-{family}"
            camera = world.write(folder)[:3]
            run = bench.ours(folder.name, *camera, "--targets", str(world.write_targets(folder / "targets.txt")))
            marks = parquet.read_table(list((run["workspace"] / "tables/target_marks").glob("*.parquet"))).drop_null()
            true = [world.true_pixels(view) for view in range(len(world.scene))]
            seen = ((true[row["image_id"] - 1].get(row["number"], np.inf), row) for row in marks.to_pylist())
            errors_px = np.array([np.linalg.norm(pixel - np.array([row["x_px"], row["y_px"]])) for pixel, row in seen])
            fits = run["summary"]["control_points"], run["summary"]["check_points"]
            checks = (fits[1][f"{way}_rms_m"] / world.ground_pixel_m for way in ("horizontal", "vertical"))
            found = f"{sum(fit['count'] for fit in fits)} of {len(world.targets)}"
            yield family, found, len(marks), int((errors_px > 1).sum()), np.median(errors_px), *checks

    heads = "Family|Targets used|Sightings|False|Median error px|Check points, horizontal RMS in ground pixels|Vertical"
    print_table("Coded targets", heads, rows())


def doming(bench: Bench) -> None:
    """A flight straight down over flat ground, with unknown distortion."""
    folder, world = bench.data / "flat400", scenes.flight(400, 600, flat=True, lens=_DOMING_LENS)
    if not folder.exists():
        scenes.write_scene(world, folder)
    write_control_points(world, folder / "gcp_list.txt")
    geo, gcp = ("--geo", str(folder / "geo.txt")), ("--gcp", str(folder / "gcp_list.txt"))

    def rows() -> Rows:
        for label, flags in ("none", ()), ("GPS", geo), ("GPS and 5 control points", geo + gcp):
            run = bench.ours("flat400", *flags)
            checks = run["summary"]["check_points"] or {}
            errors = (checks[f"{way}_rms_m"] / _GROUND_PIXEL_M if checks else "" for way in ("horizontal", "vertical"))
            yield label, dome_m(*_centers(run, folder)), *errors

    print_table("Doming", "Priors|Height of the dome m|Check points, horizontal RMS in ground pixels|Vertical", rows())


def rtk(bench: Bench) -> None:
    """A flight of 1,000 with RTK and no control points, with and without a rolling shutter."""
    still, timed = scenes.flight(1000, 800), ("--set", "adjust.rolling_shutter=true", "--set", "adjust.speed_m_s=10")
    for name, world in ("rtk", still), ("rtk-rolling", scenes.with_rolling_shutter(still, 10, 30)):
        if not (bench.data / name).exists():
            scenes.write_scene(world, bench.data / name)
            write_rtk_fixes(world, bench.data / name / "geo.txt")
            write_control_points(world, bench.data / name / "gcp_list.txt", all_checks=True)

    def rows() -> Rows:
        for label, name, flags in (
            ("global shutter", "rtk", ()),
            ("30 ms, no options", "rtk-rolling", ()),
            ("30 ms, not corrected", "rtk-rolling", ("--set", "adjust.detect_shutter=false")),
            ("30 ms, given", "rtk-rolling", (*timed, "--set", "adjust.readout_ms=30")),
        ):
            files = "--geo", str(bench.data / name / "geo.txt"), "--gcp", str(bench.data / name / "gcp_list.txt")
            checks = bench.ours(name, *files, *flags, fresh=not flags)["summary"]["check_points"]
            yield label, 100 * checks["horizontal_rms_m"], 100 * checks["vertical_rms_m"]

    print_table("RTK", "Shutter|Check points, horizontal RMS cm|Vertical", rows())


def on_earth(xyz: Floats) -> Floats:
    """Longitude, latitude and height. Passing a Cartesian scene off as UTM would cost 4 cm in 100 m of height."""
    return LocalFrame.amid(np.array([[8.54, 47.39, 0]])).to_places(xyz + [0, 0, 400])


def write_rtk_fixes(world: scenes.World, path: Path) -> None:
    """Good to 2 cm, but for a tenth that are plain GPS, in runs of ten. Each states its accuracy."""
    plain = np.arange(len(world.scene)) // 10 % 10 == 3
    sigmas = np.where(plain[:, None], [1.5, 1.5, 3], 0.02)
    fixes = on_earth(world.scene.centers + np.random.default_rng(0).normal(0, sigmas))
    rows = zip(world.names, fixes, sigmas[:, 1:], strict=True)
    lines = ("{} {:.10f} {:.10f} {:.4f} 0 0 0 {} {}".format(name, *fix, *sigma) for name, fix, sigma in rows)
    path.write_text("\n".join(["EPSG:4979", *lines]))


def copr(bench: Bench) -> None:
    """The error at each control point of copr when it is left out."""
    path = bench.data / "copr/gcp_list.txt"

    def rows() -> Rows:
        for name in sorted({mark.point for mark in read_marks(path.read_bytes(), str(path))}):
            run = bench.ours("copr", "--gcp", str(path), "--set", f"geo.check_points={name}", fresh=False)
            newest = max(
                (run["workspace"] / "tables/control_points").glob("*.parquet"), key=lambda file: file.stat().st_mtime
            )
            (point,) = (row for row in parquet.read_table(newest).to_pylist() if row["name"] == name)
            yield name, *(point[key] for key in ("marks_used", "error_east_m", "error_north_m", "error_up_m", "note"))

    print_table("copr, each point left out", "Point|Marks used|East m|North m|Up m|Note", rows())


def write_control_points(world: scenes.World, path: Path, all_checks: bool = False) -> None:
    """On a 3 x 3 grid: control at the corners and the middle, and check points between them.

    With `all_checks`, all are check points, and in the frame of `write_rtk_fixes`.
    """
    points, lines = world.points(), ["EPSG:4979" if all_checks else scenes.MAP_CRS]
    low, high = world.scene.centers[:, :2].min(0), world.scene.centers[:, :2].max(0)
    for cell in range(9):
        spot = low + (high - low) * (0.05 + 0.45 * np.array(divmod(cell, 3)))
        row = np.where(points.lengths >= 5, np.linalg.norm(points.xyz[:, :2] - spot, axis=1), np.inf).argmin()
        marks = points.observations.take(np.arange(*points.starts[row : row + 2]))
        for image_id, pixel in zip(marks.image_ids, marks.pixels - 0.5, strict=True):
            place = on_earth(points.xyz[[row]])[0] if all_checks else points.xyz[row] + scenes.MAP_ORIGIN
            numbers = " ".join(f"{value:.10f}" for value in (*place, *pixel))
            lines.append(f"{numbers} {world.names[image_id - 1]} {'CHK' if all_checks or cell % 2 else 'gcp'}{cell}")
    path.write_text("\n".join(lines))


def dome_m(found: Floats, true: Floats) -> float:
    """From the lowest to the highest point of a quadric through the height errors, after alignment."""
    true = true - true.mean(0)
    x, y = (true[:, :2] / true[:, :2].std()).T
    design = np.c_[np.ones(len(x)), x, y, x * x, x * y, y * y]
    errors = (fit_similarity(found, true).apply(found) - true)[:, 2]
    return float(np.ptp(design @ np.linalg.lstsq(design, errors)[0]))


def _centers(run: Measured, folder: Path) -> tuple[Floats, Floats]:
    """Found and true, on the map."""
    model, truth = pycolmap.Reconstruction(run["workspace"] / "sparse/0"), read_centers(folder / "truth.txt")
    found = np.array([image.projection_center() for image in model.images.values()])
    return found + run["summary"]["frame"]["origin"], np.array([truth[image.name] for image in model.images.values()])
