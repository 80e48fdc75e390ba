"""Turns each depth map into the points that its neighbours confirm and that belong to it, tile by tile."""

from collections.abc import Iterator
from functools import lru_cache, partial

import numpy as np

from sparkfsm.dense.cameras import View
from sparkfsm.dense.fusion import DepthMap, fuse
from sparkfsm.dense.planning import maps_per_task, spatial_order
from sparkfsm.dense.tiles import cloud_tile_size
from sparkfsm.geometry.scene import Scene
from sparkfsm.numerics.ragged import groups
from sparkfsm.plan import STAGE_NAMED
from sparkfsm.spark.arrow import column
from sparkfsm.spark.spread import Record
from sparkfsm.workspace.batches import write_missing
from sparkfsm.workspace.dense import DEPTH_COLUMNS, PICTURE_COLUMNS, cloud_records, colors_from, depth_map_from
from sparkfsm.workspace.parquet import Lookup
from sparkfsm.workspace.reuse import row_digest
from sparkfsm.workspace.scenes import final_scene
from sparkfsm.workspace.schemas import DENSE_TILES, DEPTH_MAPS
from sparkfsm.workspace.workspace import Summary, Workspace

_KEPT_PER_MAP = 4  # A task keeps this many depth maps for each of its own, since these share neighbours.
_NO_POINTS = (
    "No two depth maps agree, so there is no dense cloud. It takes textured surfaces, each seen from several places."
)


def run(workspace: Workspace) -> Summary:
    scene, size_px = final_scene(workspace), workspace.options.dense.max_size_px
    items = _items(workspace, scene)
    depths, pictures = (workspace.lookup(DEPTH_MAPS, *names) for names in (DEPTH_COLUMNS, PICTURE_COLUMNS))
    make, recipes = partial(_fuse_all, scene, size_px, depths, pictures), [item["recipe"] for item in items]
    made = write_missing(workspace, DENSE_TILES, items, recipes, make, maps_per_task(len(items), size_px), "maps")
    rows = workspace.collect_latest(DENSE_TILES, "tile_id", "point_count")
    points, tiles = int(column(rows, "point_count").sum()), len(rows["tile_id"].unique())
    return {"points": points, "tiles": tiles, "made": made, "warnings": [] if points else [_NO_POINTS]}


def _items(workspace: Workspace, scene: Scene) -> list[Record]:
    """A record for each depth map, with neighbours near each other in the list."""
    maps = workspace.collect(DEPTH_MAPS, "image_id", "model_id", "neighbour_ids", "spacing", "recipe").sort_by(
        "image_id"
    )
    spacings, made_from = (
        column(maps, "spacing"),
        dict(zip(*maps.select(["image_id", "recipe"]).to_pydict().values(), strict=True)),
    )
    sizes = {
        model: cloud_tile_size(float(np.median(spacings[rows]))) for model, rows in groups(column(maps, "model_id"))
    }
    items = maps.take(spatial_order(scene.centers[scene.views_of(column(maps, "image_id"))])).to_pylist()
    for item in items:
        item["tile_size"] = sizes[item["model_id"]]
        item["neighbour_ids"] = [each for each in item["neighbour_ids"] if each in made_from]
        inputs = [made_from[each] for each in (item["image_id"], *item["neighbour_ids"])]
        item["recipe"] = row_digest(inputs, item["tile_size"], STAGE_NAMED["fuse"].algorithm)
    return list(items)


def _fuse_all(
    scene: Scene, size_px: int, depths: Lookup, pictures: Lookup, items: list[Record]
) -> Iterator[list[Record]]:
    @lru_cache(_KEPT_PER_MAP * len(items))
    def depth_map(image_id: int) -> DepthMap:
        key = np.array([image_id])
        return depth_map_from(depths.rows(key), View.of(scene, scene.views_of(key)[0], size_px))

    for item in items:
        rgb = colors_from(pictures.rows(np.array([item["image_id"]])))
        cloud = fuse(depth_map(item["image_id"]), rgb, map(depth_map, item["neighbour_ids"]))
        yield [
            row | {"image_id": item["image_id"]} for row in cloud_records(cloud, item["model_id"], item["tile_size"])
        ]
