"""For each model on the map: the surface and the terrain, the photos' exposure, and the orthophoto, tile by tile."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import pyarrow.compute as pc
import shapely

from sparkfsm.dense.exposure import Equations, equations_of, read_photos, solve_exposure
from sparkfsm.dense.mosaic import near_margin, paint
from sparkfsm.dense.tiles import Grid, Tile, round_cell_m
from sparkfsm.dense.visits import visit_names
from sparkfsm.errors import InputError
from sparkfsm.geometry.numerics.arrays import Floats
from sparkfsm.plan import STAGE_NAMED
from sparkfsm.records import Adjusted, RastersMade
from sparkfsm.spark.arrow import Rows, column, columns
from sparkfsm.spark.joins import rows_by_id
from sparkfsm.spark.spread import Record
from sparkfsm.stages.ortho import surfaces
from sparkfsm.stages.ortho.sites import Models, NearestViews, RasterModel
from sparkfsm.stages.tile_runner import gather_tiles, write_tiles
from sparkfsm.store import dense
from sparkfsm.store.areas import boundaries
from sparkfsm.store.parquet import Lookup
from sparkfsm.store.posed_photos import PosedPhotos
from sparkfsm.store.reuse import digest_of
from sparkfsm.store.scenes import final_model
from sparkfsm.store.schemas import DENSE_TILES, DEPTH_MAPS, DSM_TILES, MEASURED_TILES, ORTHO_TILES, VISIT_TILES
from sparkfsm.store.workspace import Summary, Workspace

_FINEST = 0.25  # An orthophoto's pixel that is a smaller share of a photo's would only be an enlargement.
_COARSEST = 64  # If more points of the cloud lay along the side of a pixel, a tile would hold too many.
_OFF_THE_MAP = "There is no surface model and no orthophoto, since no model is on the map."


def run(workspace: Workspace) -> Summary:
    """Writes the tiles of heights, fits each model's exposure on those, and writes the tiles of colours."""
    clouds = workspace.collect(DENSE_TILES, "tile_id", "model_id", "point_count", "recipe", *surfaces.BOUNDS)
    on_map = {frame.model_id for frame in workspace.told(Adjusted).frames if frame.crs}
    outlines = boundaries(workspace)
    with_cloud = sorted(on_map & set(clouds["model_id"].to_pylist()))
    models = {model: _raster_model(workspace, model, outlines.get(model)) for model in with_cloud}
    digest = _digest(models, clouds)
    _write_surfaces(workspace, models, clouds, digest)

    stored = workspace.collect_latest(
        DSM_TILES, "tile_id", "model_id", "tile_x", "tile_y", "cell_count", "measured_count"
    )
    stored = stored.sort_by("tile_id")
    tiles = [Tile(*each) for each in columns(stored, "model_id", "tile_x", "tile_y").tolist()]
    heights = workspace.lookup_latest(DSM_TILES, *dense.SURFACE_COLUMNS)
    exposures = {model: _exposure(workspace, raster, heights, tiles) for model, raster in models.items()}
    colors_rows = partial(_colors_rows, models, heights, exposures)
    made = write_tiles(workspace, ORTHO_TILES, tiles, digest, colors_rows, "tiles of colours")

    rasters = [_raster_summary(models[model], stored) for model in sorted({tile.model for tile in tiles})]
    counts = {"tiles": len(tiles), "made": made, "warnings": [] if on_map else [_OFF_THE_MAP]}
    return RastersMade(rasters).as_summary() | counts


def _write_surfaces(workspace: Workspace, models: Models, clouds: Rows, digest: str) -> None:
    """Executors measure each tile, the driver looks at all of them coarsely, and executors then finish each."""
    sources = surfaces.cloud_tiles(models, clouds)
    points = workspace.lookup(DENSE_TILES, *dense.POSITION_COLUMNS)
    measure = partial(surfaces.measured_rows, models, points, sources)
    write_tiles(workspace, MEASURED_TILES, list(sources), digest, measure, "tiles of heights")

    coarse = workspace.collect_latest(MEASURED_TILES, "model_id", "tile_x", "tile_y", "visit", "coarse")
    overviews = surfaces.overviews_of(models, coarse)
    measured = workspace.lookup_latest(MEASURED_TILES, "tile_id", "visit", "side", "heights")
    finisher = surfaces.Finisher(models, overviews, measured)
    reached = (each.tiles(model, models[model].grid) for model in models for each in overviews[model].values())
    tiles = sorted(set().union(*reached))
    write_tiles(workspace, DSM_TILES, tiles, digest, finisher.surface_rows, "tiles of the surface")
    # The surface of a single visit is the one just written.
    revisited = [tile for tile in tiles if len(overviews[tile.model]) > 1]
    if revisited:
        write_tiles(workspace, VISIT_TILES, revisited, digest, finisher.visit_rows, "tiles of each visit")
    else:
        workspace.write_if_any(VISIT_TILES, VISIT_TILES.schema.empty_table())


def _raster_model(workspace: Workspace, model: int, boundary: shapely.Geometry | None) -> RasterModel:
    """Collects all that the tasks need to know of one model, and chooses its grid."""
    scene = final_model(workspace, model)
    photos = PosedPhotos.of(workspace, scene)
    maps = rows_by_id(workspace.collect(DEPTH_MAPS, "image_id", "spacing", "sharpness"), "image_id", scene.image_ids)
    spacings = column(maps, "spacing")
    mapped = np.flatnonzero(np.isfinite(spacings))

    shrinks = (photos.size_px / scene.cameras.sizes[scene.camera_rows].max(1)).clip(max=1)
    spacing_m = float(np.median(spacings[mapped]))
    ground_sample_m = float(np.median((spacings * shrinks)[mapped]))
    sharpness = np.nan_to_num(column(maps, "sharpness"), nan=1.0)
    return RasterModel(
        model=model,
        grid=_grid(workspace.options.ortho.cell_m, spacing_m, ground_sample_m),
        photos=photos,
        spacings=spacings,
        blurs=np.log(np.median(sharpness[mapped]) / sharpness).clip(0),
        visits=photos.visits({model}),
        boundary=boundary,
        value_range=photos.value_range(mapped),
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


def _exposure(workspace: Workspace, raster: RasterModel, heights: Lookup, tiles: list[Tile]) -> Floats | None:
    """Executors make the normal equations of each of the model's tiles, and the driver solves their sum.

    Returns None for photos whose values are measurements, which must stay as they are.
    """
    if raster.value_range:
        return None
    own_tiles = [tile for tile in tiles if tile.model == raster.model]
    equations = gather_tiles(workspace, own_tiles, partial(_exposure_equations, raster, heights))
    return solve_exposure(raster.photos.scene.camera_rows, equations)


def _exposure_equations(raster: RasterModel, heights: Lookup, tile: Tile) -> Equations | None:
    """One tile's part of the exposure's normal equations, or None if no photo sees it."""
    ground = raster.stored_ground(heights, tile, near_margin(raster.grid.side))
    readings = read_photos(ground, 0, raster.thumbnails(ground.surface), raster.photos.scene.camera_rows)
    return equations_of(list(readings.values())) if readings else None


def _colors_rows(models: Models, heights: Lookup, exposures: dict[int, Floats | None], tile: Tile) -> Iterator[Record]:
    """A tile's row of `ortho_tiles`."""
    raster = models[tile.model]
    grid = raster.grid
    ground = raster.stored_ground(heights, tile, grid.side // 2)
    thumbnails = raster.thumbnails(ground.surface.with_margin(near_margin(grid.side)))
    values = paint(ground, grid.step, thumbnails, raster.photos.scene.camera_rows, exposures[tile.model], raster.photo)
    place = {"west": tile.x * grid.tile_m, "north": (tile.y + 1) * grid.tile_m, "cell_m": grid.pixel_m}
    yield place | dense.colors_record(values, raster.value_range)


def _raster_summary(raster: RasterModel, tiles: Rows) -> Summary:
    own = tiles.filter(pc.field("model_id") == raster.model)
    cells = column(own, "cell_count").sum()
    images = raster.photos.photos.images
    names = visit_names(column(images, "taken_s"), raster.visits)
    capture_ids = column(images, "capture_id")
    return {
        "model_id": raster.model,
        "orthophoto_cell_m": raster.grid.pixel_m,
        "dsm_cell_m": raster.grid.cell_m,
        "area_m2": round(float(cells * raster.grid.cell_m**2), 2),
        "measured_share": round(float(column(own, "measured_count").sum() / cells), 4),
        "value_range": raster.value_range,
        "visits": [
            {"name": name, "images": int(is_own.sum()), "capture_ids": np.unique(capture_ids[is_own]).tolist()}
            for name, is_own in zip(names, raster.visits == np.arange(len(names))[:, None], strict=True)
        ],
    }
