"""Chooses the photos that need a depth map, and makes those maps that the table lacks."""

from collections.abc import Iterator
from functools import lru_cache, partial

import numpy as np

from sparkfsm.dense.cameras import View
from sparkfsm.dense.pictures import Level, Picture, pyramid, resampled, shrunk
from sparkfsm.dense.planning import MapPlan, maps_per_task, plan_maps
from sparkfsm.dense.samples import merge_samples, sample_block
from sparkfsm.dense.stereo import depth_map
from sparkfsm.geometry.scene import Scene
from sparkfsm.plan import STAGE_NAMED
from sparkfsm.spark.arrow import Rows, listed
from sparkfsm.spark.spread import MESSAGES, Record, map_batches, message, shared, stream
from sparkfsm.workspace.batches import write_missing
from sparkfsm.workspace.dense import depth_record, each_row
from sparkfsm.workspace.photos import Photos, quick_size_px
from sparkfsm.workspace.reuse import row_digest
from sparkfsm.workspace.scenes import final_scene
from sparkfsm.workspace.schemas import DEPTH_MAPS, POINTS
from sparkfsm.workspace.workspace import Summary, Workspace

_POINT_COLUMNS = "x y z track_length observed_image_id observed_x_px observed_y_px".split()
_KEPT_PER_MAP = 2  # A task keeps this many pictures for each of its maps, since neighbouring maps share sources.


def run(workspace: Workspace) -> Summary:
    scene, size_px = final_scene(workspace), workspace.options.dense.max_size_px
    photos, plans = Photos.of(workspace, scene.image_ids), _plans(workspace, scene)
    recipes, make = _recipes(scene, photos, size_px, plans), partial(_depth_maps, scene, photos, size_px)
    made = write_missing(workspace, DEPTH_MAPS, plans, recipes, make, maps_per_task(len(plans), size_px), "maps")
    return {"maps": len(plans), "made": made}


def _plans(workspace: Workspace, scene: Scene) -> list[MapPlan]:
    sample = shared(workspace.engine.context, partial(_sample, scene))
    blocks = map_batches(workspace.read(POINTS, "first_point_id", *_POINT_COLUMNS), sample, MESSAGES)
    samples = merge_samples(len(scene), (block for _, block in stream(blocks)))
    views = [View.of(scene, view, workspace.options.dense.max_size_px) for view in range(len(scene))]
    return plan_maps(views, scene.models, samples)


def _sample(scene: Scene, rows: Rows) -> Iterator[Record]:
    for row in each_row(rows):
        x, y, z, lengths, image_ids, *pixels = (listed(row[name][0]) for name in _POINT_COLUMNS)
        ids, views = row["first_point_id"][0].as_py() + np.arange(len(x)), scene.views_of(image_ids)
        yield message(0, sample_block(scene, ids, np.c_[x, y, z], lengths, views, np.column_stack(pixels)))


def _recipes(scene: Scene, photos: Photos, size_px: int, plans: list[MapPlan]) -> list[int]:
    files = photos.images.select(["image_id", "digest", "mask", "mask_stamp"]).to_pylist()
    geometry = np.c_[
        scene.cameras.lenses[scene.camera_rows], scene.rotations.reshape(-1, 9), scene.centers, scene.models
    ]
    of_views = np.array([row_digest(file, numbers.tolist()) for file, numbers in zip(files, geometry, strict=True)])
    method = size_px, STAGE_NAMED["depth"].algorithm
    return [
        row_digest(of_views[[plan.view, *plan.sources]].tolist(), _plan_columns(scene, plan), plan.search, method)
        for plan in plans
    ]


def _plan_columns(scene: Scene, plan: MapPlan) -> Record:
    return {
        "image_id": int(scene.image_ids[plan.view]),
        "model_id": int(scene.models[plan.view]),
        "source_ids": scene.image_ids[plan.sources].tolist(),
        "neighbour_ids": scene.image_ids[plan.neighbours].tolist(),
        "spacing": plan.spacing,
    }


def _depth_maps(scene: Scene, photos: Photos, size_px: int, plans: list[MapPlan]) -> Iterator[list[Record]]:
    @lru_cache(_KEPT_PER_MAP * len(plans))
    def prepared(number: int) -> tuple[Picture, list[Level]]:
        view = View.of(scene, number, size_px)
        rgb, visible = photos.read(number, quick_size_px(max(view.lens.width, view.lens.height), size_px))
        photo = Picture(rgb, np.ones(rgb.shape[:2], np.uint8) if visible is None else visible)
        picture = resampled(shrunk(photo, size_px), view)
        return picture, pyramid(picture, view)

    for plan in plans:
        picture, levels = prepared(plan.view)
        depths = depth_map(levels, [prepared(source)[1] for source in plan.sources], plan.search)
        yield [_plan_columns(scene, plan) | depth_record(depths, picture)]
