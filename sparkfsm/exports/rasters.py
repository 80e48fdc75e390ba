"""The surface model and the orthophoto as GeoTIFFs. The driver reads one tile at a time."""

import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pyarrow.compute as pc

from sparkfsm.errors import InputError, NoModelError
from sparkfsm.exports.checked_files import ask_for_room, naming_a_full_disk, not_whole
from sparkfsm.exports.freshness import check_dense
from sparkfsm.exports.target import Target
from sparkfsm.exports.warping import Tiles, Warped
from sparkfsm.geometry.numerics.arrays import Column, Floats
from sparkfsm.spark.arrow import Rows, column, columns
from sparkfsm.store.dense import heights_from, rgba_from
from sparkfsm.store.schemas import DSM_TILES, ORTHO_TILES, Table
from sparkfsm.store.workspace import Workspace
from sparkfsm.system.cache import delete_private_folder, private_folder
from sparkfsm.system.files import LocalFiles, copy_file

_BOUNDS = "min_x", "min_y", "min_z", "max_x", "max_y", "max_z"
_SCRATCH_BYTES_PER_CELL = 11  # This holds the plain file, the overviews and the result, if nothing compresses.


def write_dsm(workspace: Workspace, target: Target) -> None:
    _write(workspace, target, DSM_TILES, "heights", heights_from)


def write_orthophoto(workspace: Workspace, target: Target) -> None:
    _write(workspace, target, ORTHO_TILES, "png", rgba_from)


def raster_bounds(workspace: Workspace, model: int) -> Floats | None:
    """(2, 3) the least and the greatest x, y and z of a model's surface, if it has one."""
    tiles = workspace.collect(DSM_TILES, "model_id", *_BOUNDS).filter(pc.field("model_id") == model)
    bounds = columns(tiles, *_BOUNDS)
    return np.array([bounds[:, :3].min(0), bounds[:, 3:].max(0)]) if len(tiles) else None


def _write(workspace: Workspace, target: Target, table: Table, name: str, decode: Callable[[Rows], Column]) -> None:
    """Writes the tiles of `table` as one raster. `decode` gives the cells of a row, from its column `name`."""
    # GDAL takes a moment to load, and no other export needs it.
    from sparkfsm.formats.geotiff import Extent, RasterNotWholeError, write_cog

    if (system := target.system) is None:
        raise InputError(
            f"Model {target.model} is not on the map. A surface model and an orthophoto need GPS in the photos, --geo "
            "or --gcp. dense-ply and dense-laz need neither."
        )
    check_dense(workspace, "ortho")
    if (bounds := raster_bounds(workspace, target.model)) is None:
        raise NoModelError(f"Model {target.model} has no surface: its photos show no ground that depth maps agree on.")
    places = workspace.collect(table, "tile_id", "model_id", "west", "north", "cell_m", "side")
    places = places.filter(pc.field("model_id") == target.model)
    places = places.sort_by([("north", "descending"), ("west", "ascending")])
    lookup = workspace.lookup(table, "tile_id", "side", name)
    (west, south, lowest), (east, north, highest) = bounds
    cell_m = float(column(places, "cell_m")[0])
    corners = ((columns(places, "north", "west") - [north, west]) / [-cell_m, cell_m]).round().astype(int).tolist()
    source = Tiles(
        *(west, north, cell_m, round((east - west) / cell_m), round((north - south) / cell_m)),
        middle_z=(lowest + highest) / 2,
        side=int(column(places, "side")[0]),
        corners=[(top, left) for top, left in corners],
        cells=lambda nth: decode(lookup.rows(column(places, "tile_id")[[nth]])),
    )
    grid = Warped.of(source, system)
    is_heights = table is DSM_TILES
    crs = system.stored_crs if is_heights else system.crs.to_2d()
    extent = Extent(crs, grid.west, grid.north, grid.cell, grid.width, grid.height)
    tags = system.tags | ({"REFUTED": target.warning} if target.warning else {})
    room = _SCRATCH_BYTES_PER_CELL * grid.width * grid.height
    cure = f"A raster takes up to {room / 1e6:,.0f} MB in {tempfile.gettempdir()}. Make room there, or set TMPDIR."
    with _scratch_folder(cure) as folder:
        with naming_a_full_disk(cure):
            try:
                write_cog(folder / "raster.tif", extent, grid.tiles(), is_heights, tags)
            except RasterNotWholeError as error:
                # GDAL does not say why a write failed. If the disk is full, this raises the system's own error.
                with (folder / "probe").open("wb") as probe:
                    ask_for_room(probe, room)
                raise not_whole(str(error)) from None
        copy_file(LocalFiles(), str(folder / "raster.tif"), target.files, target.path)


@contextmanager
def _scratch_folder(cure: str) -> Iterator[Path]:
    with naming_a_full_disk(cure):
        folder = private_folder()
    try:
        yield folder
    finally:
        delete_private_folder(folder)
