"""For each model on the map: the surface model, the photos' exposure, and then the orthophoto, all tile by tile."""

from collections import Counter, defaultdict
from collections.abc import Iterator
from functools import partial

import numpy as np
import pyarrow.compute as pc
from scipy.spatial import KDTree

from sparkfsm.dense.exposure import STRIDE, equations_of, read_photos, solve_exposure
from sparkfsm.dense.heights import MIN_ISLAND, fill_margin, surface_of
from sparkfsm.dense.mosaic import paint
from sparkfsm.dense.sight import overlap
from sparkfsm.dense.tiles import Grid, round_cell_m, tile_id
from sparkfsm.errors import InputError
from sparkfsm.numerics.arrays import Floats
from sparkfsm.plan import STAGE_NAMED
from sparkfsm.spark.arrow import Rows, column, columns
from sparkfsm.spark.spread import MESSAGES, Record, chunks, map_items, message, shared, stream
from sparkfsm.workspace import dense
from sparkfsm.workspace.batches import write_missing
from sparkfsm.workspace.parquet import Lookup
from sparkfsm.workspace.photos import Photos
from sparkfsm.workspace.reuse import digest_of, row_digest
from sparkfsm.workspace.scenes import final_model
from sparkfsm.workspace.schemas import DENSE_TILES, DEPTH_MAPS, DSM_TILES, ORTHO_TILES, POSES
from sparkfsm.workspace.sites import Site
from sparkfsm.workspace.workspace import Summary, Workspace

Tile = tuple[int, int, int]  # the model, x and y
Sites = dict[int, Site]
_FINEST = 0.25  # A pixel that is a smaller share of a photo's would only be an enlargement.
_COARSEST = 64  # With a pixel of more points along its side, a tile would hold too many.
_EXPOSURE_TILES_PER_TASK = 4, 16  # A tile's equations take a tenth of a second.
_BOUNDS = "min_x", "min_y", "max_x", "max_y"
_OFF_THE_MAP = "There is no surface model and no orthophoto, since no model is on the map."


def run(workspace: Workspace) -> Summary:
    clouds = workspace.collect(DENSE_TILES, "tile_id", "model_id", "point_count", "recipe", *_BOUNDS)
    on_map = set(column(workspace.collect(POSES).filter(pc.field("longitude_deg").is_valid()), "model_id").tolist())
    sites = {model: _site(workspace, model) for model in sorted(on_map & set(clouds["model_id"].to_pylist()))}
    recipe = partial(row_digest, _digest(sites, clouds))

    parts, points = _cloud_tiles(sites, clouds), workspace.lookup(DENSE_TILES, *dense.POSITION_COLUMNS)
    make = partial(_height_rows, sites, points)
    write_missing(workspace, DSM_TILES, list(parts.items()), list(map(recipe, parts)), make, 1, "tiles of heights")

    stored = workspace.collect_latest(DSM_TILES, "tile_id", "model_id", "tile_x", "tile_y", "cell_count").sort_by(
        "tile_id"
    )
    tiles: list[Tile] = [(model, x, y) for model, x, y in columns(stored, "model_id", "tile_x", "tile_y").tolist()]
    heights = workspace.lookup_latest(DSM_TILES, "tile_id", "side", "heights")
    exposures = {model: _exposure(workspace, site, heights, tiles) for model, site in sites.items()}
    make_colors = partial(_color_rows, sites, heights, exposures)
    made = write_missing(workspace, ORTHO_TILES, tiles, list(map(recipe, tiles)), make_colors, 1, "tiles of colours")
    rasters = [_raster_summary(sites[model], stored) for model in sorted({model for model, _, _ in tiles})]
    return {"rasters": rasters, "tiles": len(tiles), "made": made, "warnings": [] if on_map else [_OFF_THE_MAP]}


def _site(workspace: Workspace, model: int) -> Site:
    scene, size_px = final_model(workspace, model), workspace.options.dense.max_size_px
    maps = workspace.collect(DEPTH_MAPS, "image_id", "model_id", "spacing").filter(pc.field("model_id") == model)
    maps = maps.sort_by("image_id")
    mapped, spacings = scene.views_of(column(maps, "image_id")), column(maps, "spacing")
    shrinks = (size_px / scene.cameras.sizes[scene.camera_rows[mapped]].max(1)).clip(max=1)
    grid = _grid(workspace.options.ortho.cell_m, float(np.median(spacings)), float(np.median(spacings * shrinks)))
    trees = KDTree(scene.centers[:, :2]), KDTree(scene.centers[mapped, :2])
    readers = workspace.lookup(DEPTH_MAPS, *dense.PICTURE_COLUMNS), Photos.of(workspace, scene.image_ids)
    return Site(model, grid, scene, size_px, mapped, spacings, *trees, *readers)


def _grid(cell_m: float, spacing_m: float, ground_sample_m: float) -> Grid:
    low, high = _FINEST * ground_sample_m, _COARSEST * spacing_m
    if cell_m and not low <= cell_m <= high:
        raise InputError(
            f"ortho.cell_m is {cell_m}, but must be between {low:.2g} and {high:.2g} here: it is in metres, and a "
            f"pixel of the photos covers {ground_sample_m:.2g} m."
        )
    return Grid.of(cell_m or round_cell_m(spacing_m, ground_sample_m), spacing_m)


def _digest(sites: Sites, clouds: Rows) -> str:
    """Of all that any tile depends on: through the exposure, each depends on all the others."""
    models = [(site.grid, site.scene.centers.tolist()) for site in sites.values()]
    return digest_of(np.unique(column(clouds, "recipe")).tolist(), models, STAGE_NAMED["ortho"].algorithm)


def _cloud_tiles(sites: Sites, clouds: Rows) -> dict[Tile, list[int]]:
    """Each tile that may have a surface, with the ids of the cloud's tiles that reach it or its margin."""
    counts, parts = Counter[Tile](), defaultdict[Tile, set[int]](set)
    rows = columns(clouds, "tile_id", "model_id", "point_count").tolist()
    for (part, model, count), (low, high) in zip(rows, columns(clouds, *_BOUNDS).reshape(-1, 2, 2), strict=True):
        if model in sites:
            grid = sites[model].grid
            counts.update({(model, x, y): count for x, y in grid.tiles_touching(low, high)})
            for x, y in grid.tiles_touching(low, high, fill_margin(grid.side)):
                parts[model, x, y].add(part)
    return {tile: sorted(parts[tile]) for tile in sorted(counts) if counts[tile] >= MIN_ISLAND}


def _tile_columns(tile: Tile) -> Record:
    return dict(zip(("model_id", "tile_x", "tile_y"), tile, strict=True)) | {"tile_id": tile_id(*tile)}


def _height_rows(sites: Sites, points: Lookup, items: list[tuple[Tile, list[int]]]) -> Iterator[list[Record]]:
    for (model, x, y), parts in items:
        site, xyz = sites[model], dense.positions_from(dense.in_order(points.rows(np.array(parts))))
        blank = site.grid.blank(x, y, fill_margin(site.grid.side))
        surface = surface_of(blank, xyz, site.thumbnails(blank, xyz[:, 2]))
        if (record := dense.heights_record(surface)) is None:
            yield []
            continue
        lattice, views = surface.window(stride=STRIDE), site.views_over(surface, surface.heights)
        counts = overlap(surface.points(lattice, lattice), list(views.values()))
        yield [_tile_columns((model, x, y)) | record | {"overlap": dense.as_png(counts)}]


def _exposure(workspace: Workspace, site: Site, heights: Lookup, tiles: list[Tile]) -> Floats:
    context, own = workspace.engine.context, [tile for tile in tiles if tile[0] == site.model]
    equations = shared(context, partial(_exposure_equations, site, heights))
    messages = map_items(context, chunks(own, *_EXPOSURE_TILES_PER_TASK), equations, MESSAGES)
    return solve_exposure(site.scene.camera_rows, (each for _, each in stream(messages)))


def _exposure_equations(site: Site, heights: Lookup, tiles: list[Tile]) -> Iterator[Record]:
    for _, x, y in tiles:
        surface = site.stored_surface(heights, x, y).with_margin(fill_margin(site.grid.side))
        if readings := read_photos(surface, 0, site.thumbnails(surface, surface.heights), site.scene.camera_rows):
            yield message(0, equations_of(list(readings.values())))


def _color_rows(
    sites: Sites, heights: Lookup, exposures: dict[int, Floats], tiles: list[Tile]
) -> Iterator[list[Record]]:
    for model, x, y in tiles:
        site, grid = sites[model], sites[model].grid
        surface = site.stored_surface(heights, x, y)
        near = surface.with_margin(fill_margin(grid.side))
        photos = site.thumbnails(near, near.heights)
        rgba = paint(surface, grid.step, photos, site.scene.camera_rows, exposures[model], site.photo)
        place = {"west": x * grid.tile_m, "north": (y + 1) * grid.tile_m, "cell_m": grid.pixel_m, "side": len(rgba)}
        yield [_tile_columns((model, x, y)) | place | {"png": dense.as_png(rgba)}]


def _raster_summary(site: Site, tiles: Rows) -> Summary:
    cells, grid = column(tiles.filter(pc.field("model_id") == site.model), "cell_count").sum(), site.grid
    sizes = {"orthophoto_cell_m": grid.pixel_m, "dsm_cell_m": grid.cell_m}
    return {"model_id": site.model, **sizes, "area_m2": round(float(cells * grid.cell_m**2), 2)}
