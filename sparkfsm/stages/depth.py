"""Chooses the photos that need a depth map, and makes those maps that the table lacks."""

from collections.abc import Iterator
from functools import lru_cache, partial

import numpy as np
import shapely

from sparkfsm.dense.fixed_parts import FEWEST_PHOTOS, MOST_PHOTOS, SIDE_PX, fixed_pixels
from sparkfsm.dense.pictures import Level, Picture, pyramid, sharpness
from sparkfsm.dense.planning import MapPlan, maps_per_task, plan_maps
from sparkfsm.dense.samples import merge_samples, sample_block
from sparkfsm.dense.stereo import depth_map
from sparkfsm.errors import InputError
from sparkfsm.geometry.numerics.arrays import Flags, Ints, Positions, ceil_div
from sparkfsm.geometry.numerics.ragged import groups
from sparkfsm.geometry.scene import Scene
from sparkfsm.plan import STAGE_NAMED
from sparkfsm.records import Adjusted, DepthsMade
from sparkfsm.spark.arrow import Rows, column, listed
from sparkfsm.spark.spread import MESSAGES, Record, map_batches, map_items, message, shared, stream
from sparkfsm.stages.batches import write_missing
from sparkfsm.store.areas import boundaries
from sparkfsm.store.dense import depth_record, each_row
from sparkfsm.store.posed_photos import PosedPhotos
from sparkfsm.store.reuse import digest_of, row_digest
from sparkfsm.store.scenes import final_scene
from sparkfsm.store.schemas import DEPTH_MAPS, POINTS
from sparkfsm.store.workspace import Summary, Workspace

FixedParts = dict[int, Flags]  # by view; the views of one camera share one array
_POINT_COLUMNS = "first_point_id x y z track_length observed_image_id observed_x_px observed_y_px".split()
_KEPT_PER_MAP = 2  # A task keeps this many pictures for each of its maps, since neighbouring maps share sources.


def run(workspace: Workspace) -> Summary:
    """Plans the depth maps from the sparse points, and makes each one that an earlier run has not."""
    photos = PosedPhotos.of(workspace, final_scene(workspace))
    visits = photos.visits({frame.model_id for frame in workspace.told(Adjusted).frames if frame.crs})
    plans = _plans(workspace, photos, visits)
    fixed = _fixed_parts(workspace, photos)
    recipes = _recipes(photos, plans, visits, fixed)
    per_task = maps_per_task(len(plans), photos.size_px)
    make = partial(_depth_maps, photos, visits, fixed)
    made = write_missing(workspace, DEPTH_MAPS, plans, recipes, make, per_task, "maps")
    record = DepthsMade(absent=int(photos.absent.sum()))
    return record.as_summary() | {
        "maps": len(plans),
        "made": made,
        "warnings": _note_on_absent(photos) + _note_on_fixed(photos, fixed),
    }


def _note_on_absent(photos: PosedPhotos) -> list[str]:
    names = photos.photos.images["name"].filter(photos.absent).to_pylist()
    return [
        f"{len(names)} photo(s) have left their folder, such as {name}, and the dense results lack what only they "
        "show. To have them too, run again on a folder that holds them."
        for name in names[:1]
    ]


def _note_on_fixed(photos: PosedPhotos, fixed: FixedParts) -> list[str]:
    return [
        f"{np.mean(fixed[view]):.1%} of {photos.photos.row(view)['name']} and of the photos like it is fixed to the "
        "frame, as a date or a landing leg is, and is left out."
        for view in list(fixed)[:1]
    ]


def _fixed_parts(workspace: Workspace, photos: PosedPhotos) -> FixedParts:
    """Executors compare some photos of each camera in each capture."""
    labels = np.unique(
        np.c_[photos.scene.camera_rows, column(photos.photos.images, "capture_id")], return_inverse=True, axis=0
    )[1]
    sets = [
        views
        for label, views in groups(np.where(photos.absent, -1, labels))
        if label >= 0 and len(views) >= FEWEST_PHOTOS
    ]
    context = workspace.engine.context
    found = stream(map_items(context, sets, shared(context, partial(_fixed_in, photos)), MESSAGES)) if sets else ()
    return {view: pixels for _, (views, pixels) in found for view in views.tolist()}


def _fixed_in(photos: PosedPhotos, views: Ints) -> Iterator[Record]:
    sample = views[:: ceil_div(len(views), MOST_PHOTOS)].tolist()
    if (pixels := fixed_pixels([photos.photos.pixels(view, SIDE_PX).rgb for view in sample])) is not None:
        yield message(0, (views, pixels))


def _plans(workspace: Workspace, photos: PosedPhotos, visits: Ints) -> list[MapPlan]:
    """Executors sample the sparse points of each block, and the driver plans the maps from those samples."""
    scene = photos.scene
    sample = shared(workspace.engine.context, partial(_sample, scene))
    messages = map_batches(workspace.read(POINTS, *_POINT_COLUMNS), sample, MESSAGES)
    samples = merge_samples(len(scene), (block for _, block in stream(messages)))
    views = [photos.view(number) for number in range(len(scene))]
    is_outside = np.zeros(len(scene), bool)
    for model, boundary in boundaries(workspace).items():
        own = np.flatnonzero(scene.models == model)
        is_outside[own] = [not _sees(boundary, scene.centers[view] + samples.of(view)) for view in own.tolist()]
    if is_outside.all():
        raise InputError("No photo shows what lies within --boundary. Its longitudes must come before its latitudes.")
    return plan_maps(views, scene.models * (visits.max() + 1) + visits, samples.without(photos.absent | is_outside))


def _sees(boundary: shapely.Geometry, points: Positions) -> bool:
    return bool(shapely.intersects(boundary, shapely.convex_hull(shapely.multipoints(points[:, :2]))))


def _sample(scene: Scene, rows: Rows) -> Iterator[Record]:
    """A message with the `BlockSamples` of each row of `points`."""
    for row in each_row(rows):
        xyz = np.column_stack([listed(row[axis][0]) for axis in "xyz"])
        point_ids = row["first_point_id"][0].as_py() + np.arange(len(xyz))
        lengths = listed(row["track_length"][0])
        views = scene.views_of(listed(row["observed_image_id"][0]))
        pixels = np.column_stack([listed(row[f"observed_{axis}_px"][0]) for axis in "xy"])
        yield message(0, sample_block(scene, point_ids, xyz, lengths, views, pixels))


def _recipes(photos: PosedPhotos, plans: list[MapPlan], visits: Ints, fixed: FixedParts) -> list[int]:
    """A digest of all that each map depends on: its plan, and the files, lenses, poses and read-outs of its photos."""
    scene = photos.scene
    files = photos.photos.images.select(["image_id", "digest", "mask_stamp"]).to_pylist()
    masks = {
        id(pixels): digest_of(np.flatnonzero(pixels).tolist())
        for pixels in {id(each): each for each in fixed.values()}.values()
    }
    for view, pixels in fixed.items():
        files[view]["fixed"] = masks[id(pixels)]
    lenses = scene.cameras.lenses[scene.camera_rows]
    geometry = np.c_[lenses, scene.rotations.reshape(-1, 9), scene.centers, scene.models, visits]
    if scene.readouts is not None:
        geometry = np.c_[geometry, scene.readouts]
    of_views = np.array([row_digest(file, numbers.tolist()) for file, numbers in zip(files, geometry, strict=True)])
    method = photos.size_px, STAGE_NAMED["depth"].algorithm
    return [
        row_digest(of_views[[plan.view, *plan.sources]].tolist(), _plan_columns(scene, plan), plan.search, method)
        for plan in plans
    ]


def _plan_columns(scene: Scene, plan: MapPlan) -> Record:
    """The columns of `depth_maps` that are known before the map is made."""
    return {
        "image_id": int(scene.image_ids[plan.view]),
        "model_id": int(scene.models[plan.view]),
        "source_ids": scene.image_ids[plan.sources].tolist(),
        "neighbour_ids": scene.image_ids[plan.neighbours].tolist(),
        "spacing": plan.spacing,
    }


def _depth_maps(photos: PosedPhotos, visits: Ints, fixed: FixedParts, plans: list[MapPlan]) -> Iterator[list[Record]]:
    """One task: the row of each of these neighbouring maps."""

    @lru_cache(_KEPT_PER_MAP * len(plans))
    def picture_and_pyramid(number: int) -> tuple[Picture, list[Level]]:
        picture = photos.undistorted(number, fixed.get(number))
        return picture, pyramid(picture, photos.view(number))

    for plan in plans:
        picture, reference = picture_and_pyramid(plan.view)
        sources = [picture_and_pyramid(source)[1] for source in plan.sources]
        depths = depth_map(reference, sources, plan.search)
        described = {"visit": int(visits[plan.view]), "sharpness": sharpness(reference)}
        yield [_plan_columns(photos.scene, plan) | depth_record(depths, picture) | described]
