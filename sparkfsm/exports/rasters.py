"""The site's rasters as GeoTIFFs and web tiles. The driver reads one tile at a time.

GDAL takes a moment to load, so it is imported only where it is needed.
"""

from contextlib import AbstractContextManager
from pathlib import Path, PurePosixPath

from pmtiles.convert import mbtiles_to_pmtiles

from sparkfsm.errors import InputError
from sparkfsm.exports import surfaces
from sparkfsm.exports.output_system import OutputSystem
from sparkfsm.exports.target import Target
from sparkfsm.exports.warping import Warped
from sparkfsm.store.coordinates import is_on_earth
from sparkfsm.store.surfaces import HEIGHTS, MEASURED, TERRAIN
from sparkfsm.store.workspace import Workspace

_SCRATCH_BYTES_PER_CELL = 11  # This holds the plain file, the overviews and the result, if nothing compresses.
_WEB_MERCATOR = "EPSG:3857"


def write_dsm(workspace: Workspace, target: Target) -> None:
    _write_cog(target, surfaces.surface_layer(workspace, target, HEIGHTS))


def write_dtm(workspace: Workspace, target: Target) -> None:
    _write_cog(target, surfaces.surface_layer(workspace, target, TERRAIN))


def write_mask(workspace: Workspace, target: Target) -> None:
    _write_cog(target, surfaces.surface_layer(workspace, target, MEASURED))


def write_change(workspace: Workspace, target: Target) -> None:
    _write_cog(target, surfaces.change(workspace, target))


def write_orthophoto(workspace: Workspace, target: Target) -> None:
    _write_cog(target, surfaces.orthophoto(workspace, target.model, target.system, as_colors=False))


def write_lossy_orthophoto(workspace: Workspace, target: Target) -> None:
    _write_cog(target, surfaces.orthophoto(workspace, target.model, target.system, as_colors=True), lossy=True)


def write_web_tiles(workspace: Workspace, target: Target) -> None:
    from sparkfsm.formats.geotiff import Extent, write_mbtiles

    name = PurePosixPath(target.path)
    if name.suffix.lower() not in (".pmtiles", ".mbtiles"):
        raise InputError(f"The name of web tiles must end in .pmtiles or .mbtiles, and {name.name} does not.")
    if target.system and not is_on_earth(target.system.frame):
        raise InputError("The model is in a site's own grid, which no GPS ties to the Earth, so it has no web tiles.")
    system = target.system and OutputSystem.of(target.system.frame, _WEB_MERCATOR)
    grid = surfaces.orthophoto(workspace, target.model, system, as_colors=True)
    extent = Extent(grid.system.crs.to_2d(), grid.west, grid.north, grid.cell, grid.width, grid.height)
    with _by_way_of_scratch(target, grid) as path:
        mbtiles = path.with_suffix(".mbtiles")
        write_mbtiles(mbtiles, extent, grid.tiles(), name.stem, f"An orthophoto. {target.warning}".strip())
        if name.suffix.lower() == ".pmtiles":
            mbtiles_to_pmtiles(mbtiles, path, None)
        else:
            mbtiles.rename(path)


def _write_cog(target: Target, grid: Warped, lossy: bool = False) -> None:
    from sparkfsm.formats import geotiff

    system = grid.system
    kind = grid.source.kind
    crs = system.stored_crs if kind == "heights" else system.crs.to_2d()
    extent = geotiff.Extent(crs, grid.west, grid.north, grid.cell, grid.width, grid.height)
    bands = {"colors": geotiff.COLORS, "flags": geotiff.FLAGS}.get(kind, geotiff.NUMBERS)
    tags = system.tags | ({"REFUTED": target.warning} if target.warning else {})
    if kind in ("heights", "lengths"):
        tags["VALUE_UNITS"] = tags["HEIGHT_UNITS"]
    with _by_way_of_scratch(target, grid) as path:
        geotiff.write_cog(path, extent, grid.tiles(), bands, tags, lossy)


def _by_way_of_scratch(target: Target, grid: Warped) -> AbstractContextManager[Path]:
    from sparkfsm.formats.geotiff import RasterNotWholeError

    room = _SCRATCH_BYTES_PER_CELL * grid.width * grid.height
    return target.by_way_of_scratch("A raster", room, RasterNotWholeError)
