"""Checks an export, and hands it to its format."""

from collections.abc import Callable
from itertools import product

from sparkfsm.errors import DoubtError, InputError
from sparkfsm.exports import accuracy, clouds, cluster_models, contours, geojson, rasters, undistorted
from sparkfsm.exports.destination import COORDINATES, REFUTED, Layout, check_destination, drafted
from sparkfsm.exports.freshness import check_model, check_photos, finished_summary
from sparkfsm.exports.output_system import OutputSystem
from sparkfsm.exports.refutation import refuting_doubts
from sparkfsm.exports.target import Target, Wishes
from sparkfsm.formats import colmap_text
from sparkfsm.records import Adjusted
from sparkfsm.store.layout import MODELS, REPORT
from sparkfsm.store.workspace import Workspace
from sparkfsm.system.files import absolute, write_file


def _copy_model(workspace: Workspace, target: Target) -> None:
    target.copy_model(workspace.files, f"{workspace.path}/{MODELS}/{target.model}")


def _model_as_text(workspace: Workspace, target: Target) -> None:
    for name, text_lines_of in colmap_text.CONVERTERS.items():
        source = workspace.files.local_copy(f"{workspace.path}/{MODELS}/{target.model}/{name}.bin")
        with source as path, path.open("rb") as stored, target.files.writing(f"{target.path}/{name}.txt") as stream:
            if target.warning:
                stream.write(f"# {target.warning}\n".encode())
            stream.writelines(f"{line}\n".encode() for line in text_lines_of(stored))


_ONE_FILE = Layout(is_folder=False)
_RASTER = "crs", "visit"
# Each format's writer, its layout, and the `Wishes` that it takes.
_FORMATS: dict[str, tuple[Callable[[Workspace, Target], None], Layout, tuple[str, ...]]] = {
    "colmap": (_copy_model, Layout(models=("",)), ()),
    "colmap-text": (_model_as_text, Layout(models=("",)), ()),
    "colmap-clusters": (cluster_models.write, Layout(numbered=True), ()),
    "undistorted": (
        undistorted.write_colmap,
        Layout(models=("sparse/", "sparse/0/"), has_pictures=True),
        ("downscale",),
    ),
    "nerfstudio": (undistorted.write_nerfstudio, Layout(has_pictures=True), ("downscale",)),
    "ply": (clouds.write_ply, _ONE_FILE, ("crs",)),
    "laz": (clouds.write_laz, _ONE_FILE, ("crs",)),
    "geojson": (geojson.write, _ONE_FILE, ()),
    "accuracy": (accuracy.write, _ONE_FILE, ()),
    "dense-ply": (clouds.write_dense_ply, _ONE_FILE, _RASTER),
    "dense-laz": (clouds.write_dense_laz, _ONE_FILE, _RASTER),
    "copc": (clouds.write_copc, _ONE_FILE, _RASTER),
    "dsm": (rasters.write_dsm, _ONE_FILE, _RASTER),
    "dsm-mask": (rasters.write_mask, _ONE_FILE, _RASTER),
    "dtm": (rasters.write_dtm, _ONE_FILE, _RASTER),
    "contours": (contours.write, _ONE_FILE, (*_RASTER, "interval")),
    "change": (rasters.write_change, _ONE_FILE, (*_RASTER, "base")),
    "orthophoto": (rasters.write_orthophoto, _ONE_FILE, ("crs",)),
    "orthophoto-jpeg": (rasters.write_lossy_orthophoto, _ONE_FILE, ("crs",)),
    "web-tiles": (rasters.write_web_tiles, _ONE_FILE, ()),
}


def export(workspace: Workspace, out: str, kind: str, model: int, overwrite: bool, wishes: Wishes) -> None:
    """Writes one model to `out` in the format `kind`.

    A model that its own evidence refutes is written too, and `DoubtError` is raised once it is in its place.
    """
    if kind not in _FORMATS:
        raise InputError(f"The format is {kind!r}, but must be one of {', '.join(_FORMATS)}.")
    write, layout, taken = _FORMATS[kind]
    path = absolute(out)
    summary = finished_summary(workspace)
    for wish, value in vars(wishes).items():
        if value and wish not in taken:
            takers = ", ".join(name for name, (*_, each) in _FORMATS.items() if wish in each)
            advice = " Set geo.crs to have the cameras in a system too." if wish == "crs" else ""
            raise InputError(f"--{wish} is for {takers}, and not for {kind}.{advice}")
    crs = wishes.crs
    check_model(summary, model)
    check_destination(workspace, path, kind, layout, overwrite)
    check_photos(workspace)
    points = summary["models"][model]["points"]
    refuted = refuting_doubts(workspace, summary, model)
    frame = workspace.told(Adjusted).frame_of(model)
    if crs and not frame.crs:
        raise InputError(f"--crs is {crs}, but model {model} is not on the map, which takes GPS, --geo or --gcp.")
    system = OutputSystem.of(frame, crs) if frame.crs else None
    with drafted(workspace, path, layout) as (files, draft):
        target = Target(files, draft, model, points, system, refuted, wishes)
        write(workspace, target)
        if layout.is_folder:
            _write_notes(target, layout)
    if system and system.onward and system.onward.missing_grids:
        grids = " and ".join(system.onward.missing_grids)
        workspace.progress.say(f"Note: the grid {grids} would convert more exactly. {system.onward.grid_advice}")
    if refuted:
        raise DoubtError(
            f"{out} is written, but the model's own evidence refutes it: {', '.join(refuted)}. "
            f"See {workspace.path}/{REPORT}."
        )


def _write_notes(target: Target, layout: Layout) -> None:
    """A binary COLMAP model has no place for a comment, so a folder gets files that say what a header would."""
    notes = {REFUTED: target.warning}
    if target.system:
        tags = {"UNITS": "metre", "HEIGHT_UNITS": "metre"}
        if not layout.has_pictures:  # Those are made for sharing, and so do not say where they are.
            tags = target.system.tags | tags | {"ORIGIN": " ".join(map(repr, target.system.frame.origin))}
        notes[COORDINATES] = "\n".join(f"{key.lower()} {value}" for key, value in tags.items())
    folders = [f"{each.name}/" for each in target.files.entries(target.path)] if layout.numbered else [""]
    for folder, (name, text) in product(folders, notes.items()):
        if text:
            write_file(target.files, f"{target.path}/{folder}{name}", f"{text}\n".encode())
