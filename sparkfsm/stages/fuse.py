"""Turns each depth map into the points that its neighbours confirm and that belong to it, tile by tile."""

from collections.abc import Iterator
from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np
import shapely

from sparkfsm.dense.cameras import View
from sparkfsm.dense.fusion import DepthMap, fuse
from sparkfsm.dense.planning import maps_per_task, spatial_order
from sparkfsm.dense.tiles import cloud_tile_size
from sparkfsm.geometry.numerics.ragged import groups
from sparkfsm.geometry.scene import Scene
from sparkfsm.plan import STAGE_NAMED
from sparkfsm.spark.arrow import column
from sparkfsm.spark.spread import Record
from sparkfsm.stages.batches import write_missing
from sparkfsm.store.areas import boundaries
from sparkfsm.store.dense import DEPTH_COLUMNS, PICTURE_COLUMNS, cloud_records, colors_from, depth_map_from
from sparkfsm.store.parquet import Lookup
from sparkfsm.store.reuse import digest_of, row_digest
from sparkfsm.store.scenes import final_scene
from sparkfsm.store.schemas import DENSE_TILES, DEPTH_MAPS
from sparkfsm.store.workspace import Summary, Workspace

Outlines = dict[int, shapely.Geometry]  # the boundary of each model that has one
_KEPT_PER_MAP = 4  # A task keeps this many depth maps for each of its own, since these share neighbours.
_NO_POINTS = (
    "No two depth maps agree, so there is no dense cloud. It takes textured surfaces, each seen from several places."
)


class _FusionPlan(NamedTuple):
    """What a task is told of one depth map that it is to fuse."""

    image_id: int
    model_id: int
    neighbour_ids: list[int]  # the images whose maps check it
    tile_size: float  # of its model's cloud
    recipe: int  # the digest of all that its points depend on


def run(workspace: Workspace) -> Summary:
    """Fuses each depth map whose points an earlier run has not made."""
    scene = final_scene(workspace)
    size_px = workspace.options.dense.max_size_px
    outlines = boundaries(workspace)
    plans = _plans(workspace, scene, outlines)
    depths = workspace.lookup(DEPTH_MAPS, *DEPTH_COLUMNS)
    pictures = workspace.lookup(DEPTH_MAPS, *PICTURE_COLUMNS)
    fuse_all = partial(_fuse_all, scene, size_px, depths, pictures, outlines)
    recipes = [plan.recipe for plan in plans]
    made = write_missing(workspace, DENSE_TILES, plans, recipes, fuse_all, maps_per_task(len(plans), size_px), "maps")

    rows = workspace.collect_latest(DENSE_TILES, "tile_id", "point_count")
    points = int(column(rows, "point_count").sum())
    tiles = len(rows["tile_id"].unique())
    return {"points": points, "tiles": tiles, "made": made, "warnings": [] if points else [_NO_POINTS]}


def _plans(workspace: Workspace, scene: Scene, outlines: Outlines) -> list[_FusionPlan]:
    """A plan for each depth map. Plans that are near in the list are near in space."""
    maps = workspace.collect(DEPTH_MAPS, "image_id", "model_id", "neighbour_ids", "spacing", "recipe")
    maps = maps.sort_by("image_id")
    image_ids = column(maps, "image_id")
    map_recipes = dict(zip(image_ids.tolist(), maps["recipe"].to_pylist(), strict=True))
    spacings = column(maps, "spacing")
    tile_sizes = {
        model: cloud_tile_size(float(np.median(spacings[rows]))) for model, rows in groups(column(maps, "model_id"))
    }
    outline_digests = {model: [digest_of(outline.wkb)] for model, outline in outlines.items()}
    plans = []
    for row in maps.take(spatial_order(scene.centers[scene.views_of(image_ids)])).to_pylist():
        # A planned neighbour has no map if it found no photo to be matched with.
        neighbour_ids = [each for each in row["neighbour_ids"] if each in map_recipes]
        tile_size = tile_sizes[row["model_id"]]
        inputs = [map_recipes[each] for each in (row["image_id"], *neighbour_ids)]
        recipe = row_digest(inputs, tile_size, STAGE_NAMED["fuse"].algorithm, *outline_digests.get(row["model_id"], []))
        plans.append(_FusionPlan(row["image_id"], row["model_id"], neighbour_ids, tile_size, recipe))
    return plans


def _fuse_all(
    scene: Scene, size_px: int, depths: Lookup, pictures: Lookup, outlines: Outlines, plans: list[_FusionPlan]
) -> Iterator[list[Record]]:
    """One task: for each of these neighbouring maps, a row for each tile in which it has points."""

    @lru_cache(_KEPT_PER_MAP * len(plans))
    def depth_map(image_id: int) -> DepthMap:
        key = np.array([image_id])
        return depth_map_from(depths.rows(key), View.of(scene, scene.views_of(key)[0], size_px))

    for plan in plans:
        rgb = colors_from(pictures.rows(np.array([plan.image_id])))
        cloud = fuse(depth_map(plan.image_id), rgb, map(depth_map, plan.neighbour_ids))
        if (outline := outlines.get(plan.model_id)) is not None:
            shapely.prepare(outline)
            cloud = cloud.where(shapely.contains_xy(outline, cloud.xyz[:, :2]))
        yield [row | {"image_id": plan.image_id} for row in cloud_records(cloud, plan.model_id, plan.tile_size)]
