"""SIFT for each photo that has none yet, committed in batches."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from sparkfsm.inputs.database import made_by_ingest
from sparkfsm.inputs.source import ONE_MASK
from sparkfsm.matching.sift import extract_features
from sparkfsm.options.declarations import FeatureOptions
from sparkfsm.photos.decoding import BadPhotoError
from sparkfsm.spark.files import Folder
from sparkfsm.spark.spread import Record, chunks, map_items
from sparkfsm.system.isolation import Crash, isolated
from sparkfsm.workspace.reuse import drop_stale, row_digest
from sparkfsm.workspace.scenes import used_images
from sparkfsm.workspace.schemas import FEATURES
from sparkfsm.workspace.workspace import Summary, Workspace

_PHOTOS_PER_TASK = 4, 20  # least and most: some seconds of work


def run(workspace: Workspace) -> Summary:
    if made_by_ingest(workspace, FEATURES):
        return {"extracted": 0}
    options, engine = workspace.options.features, workspace.engine
    images = (
        used_images(workspace)
        .select(["image_id", "name", "digest", "mask", "mask_stamp", "source", "face"])
        .to_pylist()
    )
    for image in images:
        image["recipe"] = row_digest(
            image["image_id"], image["digest"], image["mask_stamp"], replace(options, batch_size=0)
        )
    missing, append = drop_stale(workspace, FEATURES, np.array([image["recipe"] for image in images], np.int64))
    todo = [image for image, lacks in zip(images, missing, strict=True) if lacks]
    if not images:
        workspace.write(FEATURES, FEATURES.schema.empty_table())

    photos, masks = (
        workspace.picture_folders(),
        (engine.files(workspace.options.ingest.masks), workspace.options.ingest.masks),
    )
    extract = workspace.counted(partial(_extract_all, photos, masks, options), len(todo), "photos")
    for start in range(0, len(todo), options.batch_size):
        tasks = chunks(todo[start : start + options.batch_size], *_PHOTOS_PER_TASK)
        workspace.write(FEATURES, map_items(engine.context, tasks, extract, FEATURES.schema), append or start > 0)
    return {"extracted": len(todo)}


def _extract_all(
    photos: tuple[Folder, Folder], masks: Folder, options: FeatureOptions, images: list[Record]
) -> Iterator[Record]:
    for image in images:
        row = {"image_id": image["image_id"], "recipe": image["recipe"], "keypoint_count": 0}
        files, folder = photos[bool(image["source"])]
        photo = files.read(f"{folder}/{image['name']}")
        mask = masks[0].read(f"{masks[1]}/{image['mask']}".removesuffix(f"/{ONE_MASK}")) if image["mask"] else None
        try:
            features = isolated(extract_features, photo, mask, options, image["face"])
        except BadPhotoError as error:
            yield row | {"reason": str(error)}
            continue
        if isinstance(features, Crash):
            yield row | {"reason": f"it crashed the decoder or SIFT ({features.cause})"}
        else:
            yield row | {"keypoint_count": len(features.pixels), **vars(features)}
