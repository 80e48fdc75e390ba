"""For each model on the map: the surface model, the photos' exposure, and then the orthophoto, all tile by tile."""

from collections import Counter, defaultdict
from functools import partial

import numpy as np
import pyarrow.compute as pc

from sparkfsm.dense.exposure import STRIDE, Equations, equations_of, read_photos, solve_exposure
from sparkfsm.dense.heights import MIN_ISLAND, fill_margin, surface_of
from sparkfsm.dense.mosaic import paint
from sparkfsm.dense.sight import overlap
from sparkfsm.dense.tiles import Grid, Tile, round_cell_m
from sparkfsm.errors import InputError
from sparkfsm.geometry.numerics.arrays import Floats
from sparkfsm.plan import STAGE_NAMED
from sparkfsm.spark.arrow import Rows, column, columns
from sparkfsm.spark.joins import rows_by_id
from sparkfsm.spark.spread import Record
from sparkfsm.stages.ortho.sites import NearestViews, RasterModel
from sparkfsm.stages.tile_runner import gather_tiles, write_tiles
from sparkfsm.store import dense
from sparkfsm.store.parquet import Lookup
from sparkfsm.store.posed_photos import PosedPhotos
from sparkfsm.store.reuse import digest_of
from sparkfsm.store.scenes import final_model
from sparkfsm.store.schemas import DENSE_TILES, DEPTH_MAPS, DSM_TILES, ORTHO_TILES, POSES
from sparkfsm.store.workspace import Summary, Workspace

Models = dict[int, RasterModel]  # by model id
_FINEST = 0.25  # An orthophoto's pixel that is a smaller share of a photo's would only be an enlargement.
_COARSEST = 64  # If more points of the cloud lay along the side of a pixel, a tile would hold too many.
_BOUNDS = "min_x", "min_y", "max_x", "max_y"
_OFF_THE_MAP = "There is no surface model and no orthophoto, since no model is on the map."


def run(workspace: Workspace) -> Summary:
    """Writes the tiles of heights, fits each model's exposure on those, and writes the tiles of colours."""
    clouds = workspace.collect(DENSE_TILES, "tile_id", "model_id", "point_count", "recipe", *_BOUNDS)
    poses_on_map = workspace.collect(POSES).filter(pc.field("longitude_deg").is_valid())
    on_map = set(poses_on_map["model_id"].to_pylist())
    with_cloud = set(clouds["model_id"].to_pylist())
    models = {model: _raster_model(workspace, model) for model in sorted(on_map & with_cloud)}
    digest = _digest(models, clouds)

    cloud_tiles = _cloud_tiles(models, clouds)
    points = workspace.lookup(DENSE_TILES, *dense.POSITION_COLUMNS)
    heights_row = partial(_heights_row, models, points, cloud_tiles)
    write_tiles(workspace, DSM_TILES, list(cloud_tiles), digest, heights_row, "tiles of heights")

    stored = workspace.collect_latest(DSM_TILES, "tile_id", "model_id", "tile_x", "tile_y", "cell_count")
    stored = stored.sort_by("tile_id")
    tiles = [Tile(*each) for each in columns(stored, "model_id", "tile_x", "tile_y").tolist()]
    heights = workspace.lookup_latest(DSM_TILES, "tile_id", "side", "heights")
    exposures = {model: _exposure(workspace, raster, heights, tiles) for model, raster in models.items()}
    colors_row = partial(_colors_row, models, heights, exposures)
    made = write_tiles(workspace, ORTHO_TILES, tiles, digest, colors_row, "tiles of colours")

    rasters = [_raster_summary(models[model], stored) for model in sorted({tile.model for tile in tiles})]
    return {"rasters": rasters, "tiles": len(tiles), "made": made, "warnings": [] if on_map else [_OFF_THE_MAP]}


def _raster_model(workspace: Workspace, model: int) -> RasterModel:
    """Collects all that the tasks need to know of one model, and chooses its grid."""
    scene = final_model(workspace, model)
    photos = PosedPhotos.of(workspace, scene)
    maps = rows_by_id(workspace.collect(DEPTH_MAPS, "image_id", "spacing"), "image_id", scene.image_ids)
    spacings = column(maps, "spacing")
    mapped = np.flatnonzero(np.isfinite(spacings))

    shrinks = (photos.size_px / scene.cameras.sizes[scene.camera_rows].max(1)).clip(max=1)
    spacing_m = float(np.median(spacings[mapped]))
    ground_sample_m = float(np.median((spacings * shrinks)[mapped]))
    return RasterModel(
        model=model,
        grid=_grid(workspace.options.ortho.cell_m, spacing_m, ground_sample_m),
        photos=photos,
        spacings=spacings,
        all_views=NearestViews.among(np.arange(len(scene)), scene.centers),
        mapped_views=NearestViews.among(mapped, scene.centers),
        pictures=workspace.lookup(DEPTH_MAPS, *dense.PICTURE_COLUMNS),
    )


def _grid(cell_m: float, spacing_m: float, ground_sample_m: float) -> Grid:
    """The grid for the option `cell_m`. A depth map's pixel covers `spacing_m`, and a photo's `ground_sample_m`."""
    low = _FINEST * ground_sample_m
    high = _COARSEST * spacing_m
    if cell_m and not low <= cell_m <= high:
        raise InputError(
            f"ortho.cell_m is {cell_m}, but must be between {low:.2g} and {high:.2g} here: it is in metres, and a "
            f"pixel of the photos covers {ground_sample_m:.2g} m."
        )
    return Grid.of(cell_m or round_cell_m(spacing_m, ground_sample_m), spacing_m)


def _digest(models: Models, clouds: Rows) -> str:
    """One digest of the inputs of all tiles, since through the exposure each tile depends on all the others."""
    geometry = [(raster.grid, raster.photos.scene.centers.tolist()) for raster in models.values()]
    return digest_of(np.unique(column(clouds, "recipe")).tolist(), geometry, STAGE_NAMED["ortho"].algorithm)


def _cloud_tiles(models: Models, clouds: Rows) -> dict[Tile, list[int]]:
    """Each raster tile that may have a surface, with the ids of the cloud's tiles that reach it or its margin."""
    point_counts = Counter[Tile]()
    reaching = defaultdict[Tile, set[int]](set)
    rows = columns(clouds, "tile_id", "model_id", "point_count").tolist()
    bounds = columns(clouds, *_BOUNDS).reshape(-1, 2, 2)
    for (cloud_tile_id, model, count), (low, high) in zip(rows, bounds, strict=True):
        if model not in models:
            continue
        grid = models[model].grid
        for x, y in grid.tiles_touching(low, high):
            point_counts[Tile(model, x, y)] += count
        for x, y in grid.tiles_touching(low, high, fill_margin(grid.side)):
            reaching[Tile(model, x, y)].add(cloud_tile_id)
    return {tile: sorted(reaching[tile]) for tile in sorted(point_counts) if point_counts[tile] >= MIN_ISLAND}


def _heights_row(models: Models, points: Lookup, cloud_tiles: dict[Tile, list[int]], tile: Tile) -> Record | None:
    """A tile's columns of `dsm_tiles`, or None if it gets no height."""
    raster = models[tile.model]
    xyz = dense.positions_from(dense.sorted_by_tile(points.rows(np.array(cloud_tiles[tile]))))
    blank = raster.grid.blank(tile.x, tile.y, fill_margin(raster.grid.side))
    surface = surface_of(blank, xyz, raster.thumbnails(blank, xyz[:, 2]))
    record = dense.heights_record(surface)
    if record is None:
        return None
    lattice = surface.window(stride=STRIDE)
    views = raster.views_over(surface, surface.heights, raster.all_views)
    photo_counts = overlap(surface.points(lattice, lattice), list(views.values()))
    return record | {"overlap": dense.as_png(photo_counts)}


def _exposure(workspace: Workspace, raster: RasterModel, heights: Lookup, tiles: list[Tile]) -> Floats:
    """Executors make the normal equations of each of the model's tiles, and the driver solves their sum."""
    own_tiles = [tile for tile in tiles if tile.model == raster.model]
    equations = gather_tiles(workspace, own_tiles, partial(_exposure_equations, raster, heights))
    return solve_exposure(raster.photos.scene.camera_rows, equations)


def _exposure_equations(raster: RasterModel, heights: Lookup, tile: Tile) -> Equations | None:
    """One tile's part of the exposure's normal equations, or None if no photo sees it."""
    surface = raster.stored_surface(heights, tile).with_margin(fill_margin(raster.grid.side))
    thumbnails = raster.thumbnails(surface, surface.heights)
    readings = read_photos(surface, 0, thumbnails, raster.photos.scene.camera_rows)
    return equations_of(list(readings.values())) if readings else None


def _colors_row(models: Models, heights: Lookup, exposures: dict[int, Floats], tile: Tile) -> Record:
    """A tile's columns of `ortho_tiles`."""
    raster = models[tile.model]
    grid = raster.grid
    surface = raster.stored_surface(heights, tile)
    near = surface.with_margin(fill_margin(grid.side))
    thumbnails = raster.thumbnails(near, near.heights)
    rgba = paint(surface, grid.step, thumbnails, raster.photos.scene.camera_rows, exposures[tile.model], raster.photo)
    return {
        "west": tile.x * grid.tile_m,
        "north": (tile.y + 1) * grid.tile_m,
        "cell_m": grid.pixel_m,
        "side": len(rgba),
        "png": dense.as_png(rgba),
    }


def _raster_summary(raster: RasterModel, tiles: Rows) -> Summary:
    cells = column(tiles.filter(pc.field("model_id") == raster.model), "cell_count").sum()
    return {
        "model_id": raster.model,
        "orthophoto_cell_m": raster.grid.pixel_m,
        "dsm_cell_m": raster.grid.cell_m,
        "area_m2": round(float(cells * raster.grid.cell_m**2), 2),
    }
