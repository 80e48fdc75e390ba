"""The stored layers of a site as rasters in the export's system."""

from collections.abc import Callable

import numpy as np

from sparkfsm.dense.tiles import Grid, Tile
from sparkfsm.errors import InputError
from sparkfsm.exports.freshness import check_dense
from sparkfsm.exports.output_system import OutputSystem
from sparkfsm.exports.target import Target
from sparkfsm.exports.warping import Kind, Tiles, Warped
from sparkfsm.geometry.numerics.arrays import Column
from sparkfsm.records import RastersMade
from sparkfsm.store.dense import rgba_from, values_from
from sparkfsm.store.schemas import ORTHO_TILES
from sparkfsm.store.surfaces import HEIGHTS, MEASURED, Layer, StoredSurface, visit_count, visit_named
from sparkfsm.store.workspace import Workspace


def open_surface(workspace: Workspace, model: int, is_on_map: bool, visit: str, flag: str = "--visit") -> StoredSurface:
    """The surface of the visit with this name, or the newest at each place. It must be current."""
    if not is_on_map:
        raise InputError(
            f"Model {model} is not on the map. A surface model and an orthophoto need GPS in the photos, --geo "
            "or --gcp. dense-ply and dense-laz need neither."
        )
    check_dense(workspace, "ortho")
    return StoredSurface(workspace, model, visit_named(workspace, model, visit, flag) if visit else None)


def surface_layer(workspace: Workspace, target: Target, layer: Layer) -> Warped:
    surface = open_surface(workspace, target.model, bool(target.system), target.wishes.visit)
    kind: Kind = "flags" if layer is MEASURED else "heights"
    return _warped(surface, surface.grid, lambda tile: surface.cells(tile, layer), kind, target.system)


def change(workspace: Workspace, target: Target) -> Warped:
    """A visit's heights less an earlier one's. By default these are the newest, and the one before it."""
    wishes = target.wishes
    model = target.model
    open_surface(workspace, model, bool(target.system), "")
    if (count := visit_count(workspace, model)) < 2:
        raise InputError(
            f"A change needs two visits, and model {model} has one. Add another day with --extend --dense."
        )
    visit = visit_named(workspace, model, wishes.visit, "--visit") if wishes.visit else count - 1
    base = visit_named(workspace, model, wishes.base, "--base") if wishes.base else visit - 1
    if base in (visit, -1):
        raise InputError("A change needs another visit to be measured from. Name it with --base.")
    after, before = (StoredSurface(workspace, model, each) for each in (visit, base))
    return _warped(
        after,
        after.grid,
        lambda tile: after.cells(tile, HEIGHTS) - before.cells(tile, HEIGHTS),
        "lengths",
        target.system,
    )


def orthophoto(workspace: Workspace, model: int, system: OutputSystem | None, as_colors: bool) -> Warped:
    """That of photos which are measurements has their values, unless it is wanted `as_colors`."""
    surface = open_surface(workspace, model, bool(system), "")
    made = workspace.told(RastersMade).of_model(model)
    has_values = bool(made.get("value_range")) and not as_colors
    lookup = workspace.lookup(ORTHO_TILES, "tile_id", "side", "values" if has_values else "png")
    pixel_m = made["orthophoto_cell_m"]
    grid = Grid(pixel_m, 1, round(surface.grid.tile_m / pixel_m))

    def cells(tile: Tile) -> Column:
        if not len(row := lookup.rows(np.array([tile.id]))):  # Format 3 stored no tile that was without colour.
            return np.zeros((grid.side, grid.side, 4), np.uint8)
        return values_from(row) if has_values else rgba_from(row)

    return _warped(surface, grid, cells, "values" if has_values else "colors", system)


def _warped(
    surface: StoredSurface, grid: Grid, cells: Callable[[Tile], Column], kind: Kind, system: OutputSystem | None
) -> Warped:
    """A raster on `grid`, with the surface's tiles and its extent."""
    assert system is not None
    (west, south, lowest), (east, north, highest) = surface.bounds
    top, left = round(north / grid.cell_m), round(west / grid.cell_m)
    source = Tiles(
        *(west, north, grid.cell_m, round((east - west) / grid.cell_m), round((north - south) / grid.cell_m)),
        middle_z=(lowest + highest) / 2,
        side=grid.side,
        corners=[(top - (tile.y + 1) * grid.side, tile.x * grid.side - left) for tile in surface.tiles],
        cells=lambda nth: cells(surface.tiles[nth]),
        kind=kind,
    )
    return Warped.of(source, system)
