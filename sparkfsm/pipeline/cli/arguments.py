"""Commands and flags. It imports nothing heavy, so that --help is instant."""

import argparse
import difflib
from collections.abc import Sequence
from typing import Any, NoReturn

from sparkfsm.errors import InputError
from sparkfsm.plan import STAGE_NAMED, STAGE_NAMES

EXPORT_FORMATS = (
    "colmap",
    "colmap-text",
    "colmap-clusters",
    "undistorted",
    "nerfstudio",
    "ply",
    "laz",
    "geojson",
    "accuracy",
    "dense-ply",
    "dense-laz",
    "copc",
    "dsm",
    "dsm-mask",
    "dtm",
    "contours",
    "change",
    "orthophoto",
    "orthophoto-jpeg",
    "web-tiles",
)
_RUN_EXAMPLES = """examples:
  sparkfsm run photos/ work/
  sparkfsm run more_photos/ work/ --extend
  sparkfsm run work/ --readjust
  sparkfsm run drive.MP4 work/
  sparkfsm run database.db work/ --geo geo.txt --gcp gcp_list.txt
  sparkfsm run photos/ work/ --camera OPENCV --set clusters.max_size=60
"""
_MERGE_EXAMPLE = "example:\n  sparkfsm merge north/ south/ site/\n"
_LOCATE_EXAMPLE = "  sparkfsm locate work/ photo.jpg --format csv\n"
_SQL_EXAMPLE = '  sparkfsm sql work/ "SELECT name, reason FROM left_out"\n'
_EXPORT_EXAMPLE = "  sparkfsm export work/ splat/ --format undistorted\n"
_VOLUME_EXAMPLE = "  sparkfsm volume work/ heaps.geojson --format csv\n"
_STATUSES = (
    "\nexit status: 0 a model was made, 1 none could be, 2 bad input or options, 3 it is refuted (--strict: in doubt)"
)
_NO_INPUT_FLAGS = {"replace": False, "extend": False, "readjust": False, "drop": []}


class _Parser(argparse.ArgumentParser):
    def __init__(self, **settings: Any) -> None:
        self.flags: list[str] = []
        # A prefix that works today would break with the next flag.
        super().__init__(allow_abbrev=False, formatter_class=argparse.RawDescriptionHelpFormatter, **settings)

    def add_argument(self, *names: str, **settings: Any) -> argparse.Action:
        if names[0].startswith("-"):
            self.flags += names
        else:
            settings["type"] = _not_empty
        return super().add_argument(*names, **settings)

    def parse_known_args(self, args: Any = None, namespace: Any = None) -> Any:
        arguments, unknown = super().parse_known_args(args, namespace)
        if flag := next((word.partition("=")[0] for word in unknown if word.startswith("--")), None):
            nearest = difflib.get_close_matches(flag, self.flags, 1)
            raise InputError(
                f"Unknown option {flag}. " + (f"Did you mean {nearest[0]}?" if nearest else f"See {self.prog} --help.")
            )
        if (
            len(unknown) == 1
            and self.prog == "sparkfsm run"
            and arguments.input is None
            and not unknown[0].startswith("-")
        ):
            # argparse takes the input for absent if a flag stands between it and the workspace.
            arguments.input = arguments.workspace
            arguments.workspace = _not_empty(unknown.pop())
        return arguments, unknown

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{self.prog}: {message}. See {self.prog} --help.")


def _not_empty(text: str) -> str:
    """An unset shell variable would otherwise mean the current folder."""
    if not text:
        raise argparse.ArgumentTypeError("it is empty")
    return text


def command_parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="sparkfsm",
        description="Structure from motion on Spark: photos in, camera poses and a point cloud out.",
        epilog=f"{_RUN_EXAMPLES}{_SQL_EXAMPLE}{_EXPORT_EXAMPLE}{_STATUSES}",
    )
    parser.add_argument("--version", action="store_true", help="print the version")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND")

    def command(name: str, text: str, epilog: str | None = None, *first: tuple[str, str]) -> argparse.ArgumentParser:
        added = commands.add_parser(name, help=text, description=text, epilog=epilog)
        if name == "merge":
            added.add_argument("parts", nargs="+", metavar="PART", help="two or more workspaces, which are only read")
        for argument, meaning in first:
            added.add_argument(argument, nargs="?", metavar=argument.upper(), help=meaning)
        added.add_argument("workspace", metavar="WORKSPACE", help="the folder or URI of the tables and results")
        _add_spark_flags(added)
        return added

    source = "input", "a folder of photos or videos, a video, or a COLMAP database; by default the last one"
    run = command("run", "reconstruct, or resume", _RUN_EXAMPLES + _STATUSES, source)
    merge = command("merge", "make one model of workspaces that see the same place", _MERGE_EXAMPLE + _STATUSES)
    for each in run, merge, command("demo", "render photos of a small scene, then run on them"):
        _add_option_flags(each)
        each.set_defaults(**_NO_INPUT_FLAGS)
        each.add_argument("--dense", action="store_true", help="go on to a dense cloud, heights and an orthophoto")
        each.add_argument(
            "--until",
            metavar="STAGE",
            choices=tuple(STAGE_NAMED),
            default=STAGE_NAMES[-1],
            help=f"stop after: {', '.join(STAGE_NAMED)}",
        )
    _add_input_flags(run)
    _add_replace_flag(merge)
    locate = command("locate", "find the poses of photos in a finished model", f"example:\n{_LOCATE_EXAMPLE}")
    locate.add_argument("photos", metavar="PHOTOS", help="a photo, or a folder of them")
    command("status", "show which stages are done, stale or missing, and the captures")
    sql = command("sql", "query the tables", f"example:\n{_SQL_EXAMPLE}")
    sql.add_argument("query", metavar="QUERY", help='Spark SQL; try "SHOW TABLES" and "DESCRIBE poses"')
    sql.add_argument(
        "--with",
        dest="others",
        action="append",
        default=[],
        metavar="NAME=WORKSPACE",
        help="its tables are NAME_poses, ...",
    )
    volume = command("volume", "measure cut and fill within polygons", f"example:\n{_VOLUME_EXAMPLE}")
    volume.add_argument("areas", metavar="AREAS", help="polygons, in GeoJSON or KML")
    volume.add_argument("--base", default="edge", help="edge (the default), a height, or the name of a visit")
    for each in sql, locate, volume:
        each.add_argument("--format", choices=("table", "csv", "json"), default="table")
    export = command("export", "write the result for another tool", f"example:\n{_EXPORT_EXAMPLE}")
    export.add_argument("out", metavar="OUT", help="a folder for a model or pictures; else a file")
    export.add_argument(
        "--format", choices=EXPORT_FORMATS, required=True, metavar="FORMAT", help=", ".join(EXPORT_FORMATS)
    )
    for each in export, volume:
        each.add_argument("--model", type=int, default=0, metavar="N", help="which model; 0 is the largest")
        each.add_argument("--visit", default="", metavar="NAME", help="its date or capture; by default the newest")
    export.add_argument("--base", default="", metavar="NAME", help="the visit that a change is measured from")
    export.add_argument("--interval", type=float, default=0.0, help="between contours, in the unit of the heights")
    export.add_argument(
        "--overwrite", action="store_true", help="replace an earlier export in OUT, and move other files aside"
    )
    export.add_argument("--downscale", action="store_true", help="also write images_2, images_4 and images_8")
    export.add_argument("--crs", default="", metavar="SYSTEM", help="for a cloud or a raster, such as EPSG:2236+6360")
    sheets = commands.add_parser("targets", help="write coded targets to print", description="A PDF of coded targets.")
    sheets.add_argument("out", metavar="OUT.pdf", help="a new file")
    sheets.add_argument("--family", default="36h11", help="AprilTag's 36h11 by default, or ArUco's such as 4x4_50")
    sheets.add_argument("--numbers", default="0-11", metavar="LIST", help="such as 0-9,12; the default is 0-11")
    sheets.add_argument("--size-mm", type=float, default=150.0, metavar="MM", help="of the black square; 150 fits A4")
    command("clean", "delete old versions of the tables")
    jars = commands.add_parser("jars", help="download the jars if need be, and print their paths")
    jars.add_argument("--s3", action="store_true", help="also those for s3a://, which are 650 MB")
    return parser


def parse_command(argv: Sequence[str] | None) -> argparse.Namespace:
    parser = command_parser()
    arguments = parser.parse_args(argv)
    if not arguments.command and not arguments.version:
        parser.error("expected a command, such as run or demo")
    return arguments


def parse_job(stage: str, argv: Sequence[str] | None) -> argparse.Namespace:
    parser = _Parser(prog=f"jobs/{stage}.py", description=f"The stage {stage}, as one Spark application.")
    parser.set_defaults(command="job", stage=stage, input=None, version=False, **_NO_INPUT_FLAGS)
    if stage == STAGE_NAMES[0]:
        parser.add_argument(
            "input", nargs="?", metavar="INPUT", help="a folder of photos or videos, a video, or a COLMAP database"
        )
        _add_input_flags(parser)
    parser.add_argument("workspace", metavar="WORKSPACE")
    _add_spark_flags(parser)
    _add_option_flags(parser)
    return parser.parse_intermixed_args(argv)


def _add_input_flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--extend", action="store_true", help="add the new photos to the model, which stays as it is")
    parser.add_argument("--readjust", action="store_true", help="adjust all captures together, which moves the model")
    parser.add_argument(
        "--drop", action="append", default=[], metavar="NAME", help="take out a capture that status lists"
    )
    _add_replace_flag(parser)


def _add_replace_flag(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--replace", action="store_true", help="replace another site's model, and drop its options")


def _add_spark_flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--master", metavar="URL", help="Spark's master; the default is all cores of this machine")
    parser.add_argument("--conf", action="append", default=[], metavar="KEY=VALUE", help="a Spark setting")
    parser.add_argument("--properties-file", metavar="FILE", help="Spark settings, as in spark-defaults.conf")


def _add_option_flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--camera", metavar="MODEL[:p1,p2,...]", help="one camera for all images, in COLMAP's terms")
    parser.add_argument("--fix-intrinsics", action="store_true", help="hold the calibration fixed")
    parser.add_argument("--masks", metavar="PATH", help="one mask, or a folder of a.jpg.png or a.png; black is ignored")
    parser.add_argument("--rig", action="store_true", help="each sub-folder is a camera, each file name a moment")
    parser.add_argument("--rig-config", metavar="FILE.json", help="rigs and their known poses, in COLMAP's format")
    parser.add_argument("--360", dest="panoramas", action="store_true", help="pictures of 2:1 are equirectangular")
    parser.add_argument("--poses", metavar="PATH", help="known poses to hold: a COLMAP model or a transforms.json")
    parser.add_argument("--poses-crs", metavar="SYSTEM", help="their coordinate system, which puts them on the map")
    parser.add_argument("--pairs", metavar="FILE", help="the pairs to match: two names on each line")
    parser.add_argument("--geo", metavar="geo.txt", help="camera positions, in OpenDroneMap's format")
    parser.add_argument("--gcp", metavar="gcp_list.txt", help="control points, in OpenDroneMap's format")
    parser.add_argument("--scale-bars", metavar="FILE", help="known distances between marked points or cameras")
    parser.add_argument("--targets", metavar="FILE", help="coded targets, with their coordinates or distances")
    parser.add_argument("--boundary", metavar="FILE", help="GeoJSON or KML polygons, to which dense work is cut")
    parser.add_argument("--strict", action="store_true", help="end with status 3 if the model has a doubt")
    parser.add_argument("--config", action="append", default=[], metavar="FILE.toml", help="options from a file")
    parser.add_argument("--set", action="append", default=[], metavar="section.key=value", help="one option")
    parser.add_argument(
        "--unset", action="append", default=[], metavar="section.key", help="drop an earlier run's option, or all"
    )
