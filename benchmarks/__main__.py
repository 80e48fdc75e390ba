"""Prints the tables of docs/benchmarks.md. Run it on a quiet machine."""

import argparse
from pathlib import Path

import pycolmap

from benchmarks import (
    accuracy,
    ceres,
    doubts,
    driver,
    extension,
    faults,
    georeferencing,
    libraries,
    precision,
    retrieval,
    scale,
    speed,
    videos,
)
from benchmarks.cluster import runs
from benchmarks.dense import tables as dense
from benchmarks.harness import Bench
from benchmarks.robustness.table import robustness, robustness_peer

_ACCURACY = accuracy.strecha, accuracy.hard, ceres.bal, accuracy.solvers
_SPEED = speed.speed, speed.few_photos, ceres.adjustment, speed.cores, libraries.libraries, videos.video
_SCALE = scale.scaling, scale.long_tracks, scale.large, scale.many_photos
_GROUPS = {
    "all-accuracy": (*_ACCURACY, accuracy.completeness, doubts.repeated, doubts.coverage, videos.rigs),
    "all-precision": (
        precision.precision_rendered,
        precision.precision_strecha,
        precision.precision_drones,
        precision.precision_cost,
    ),
    "all-robustness": (robustness, robustness_peer),
    "all-extension": (extension.halves, extension.locating, extension.growing),
    "all-maps": (
        georeferencing.gps,
        georeferencing.gps_errors,
        georeferencing.targets,
        georeferencing.doming,
        georeferencing.rtk,
        georeferencing.copr,
    ),
    "all-dense": dense.TABLES,
    "all-faults": (faults.faults, runs.host_faults, runs.on_yarn),
    "all-speed": _SPEED,
    "all-scale": (*_SCALE, retrieval.retrieval, driver.driver, driver.city),
}
_TABLES = {table.__name__: (table,) for group in _GROUPS.values() for table in group}


def main() -> None:
    listing = "\n".join(f"  {name:<20}{table.__doc__}" for name, (table,) in _TABLES.items())
    parser = argparse.ArgumentParser(
        "python -m benchmarks", description=__doc__, epilog=listing, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("data", type=Path, help="a folder for each set")
    parser.add_argument("results", type=Path, help="workspaces, and COLMAP's results, which are kept")
    parser.add_argument(
        "tables", nargs="+", choices=[*_GROUPS, *_TABLES], metavar="TABLE", help=f"{', '.join(_GROUPS)}, or those below"
    )
    parser.add_argument("--rerun-peer", action="store_true", help="run COLMAP again")
    parser.add_argument(
        "--only",
        nargs="+",
        default=["*"],
        metavar="PATTERN",
        help="these trials of robustness, or sets of speed and all-extension",
    )
    parser.add_argument("--resume", action="store_true", help="keep the features and matches of robustness's last run")
    parser.add_argument("--set", nargs="+", default=[], metavar="NAME=VALUE", help="options for robustness's trials")
    arguments = parser.parse_args()
    pycolmap.logging.minloglevel = 2
    bench = Bench(
        arguments.data, arguments.results, arguments.rerun_peer, arguments.only, arguments.resume, arguments.set
    )
    for name in arguments.tables:
        for table in (_GROUPS | _TABLES)[name]:
            table(bench)


if __name__ == "__main__":
    main()
