"""Extracts SIFT features from each photo that has none yet, and commits them in batches."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from itertools import compress

import numpy as np

from sparkfsm.formats.photos.decoding import DECODER_VERSION, BadPhotoError
from sparkfsm.formats.photos.orientation import MIRRORED_AXIS
from sparkfsm.matching.extraction import extract_features_safely
from sparkfsm.matching.sift import DETECTOR_VERSION
from sparkfsm.options import FeatureOptions
from sparkfsm.spark.spread import Record, chunks
from sparkfsm.stages.batches import write_in_batches
from sparkfsm.stages.ingest.parts import copy_features
from sparkfsm.store.pictures import Pictures
from sparkfsm.store.reuse import drop_stale, method_of, row_digest
from sparkfsm.store.scenes import used_images
from sparkfsm.store.schemas import FEATURES
from sparkfsm.store.workspace import Summary, Workspace

_MIN_PHOTOS_PER_TASK = 4  # Fewer would not pay for the start of a task.
_MAX_PHOTOS_PER_TASK = 50  # Their file has some 50 MB, and a task that fails repeats a quarter of a minute.
_FROM_FORMAT_1 = "replaces_format_1"  # Each summary of the stage hands this key on to the next run.
_IMAGE_COLUMNS = "image_id name digest mask mask_id mask_stamp source origin face orientation has_alpha is_deep".split()


def run(workspace: Workspace) -> Summary:
    """Detects and describes the keypoints of each photo. Rows that an earlier run made the same way are kept."""
    lineage = _lineage(workspace)
    images = _images_with_recipes(workspace, lineage)
    recipes = np.array([image["recipe"] for image in images], np.int64)
    missing, append = drop_stale(workspace, FEATURES, recipes)
    missing, append = copy_features(workspace, recipes, missing, append)
    new_images = list(compress(images, missing))
    if images:
        _extract_in_batches(workspace, new_images, append)
    else:
        workspace.write(FEATURES, FEATURES.schema.empty_table())
    return {"extracted": len(new_images)} | dict.fromkeys(lineage, True)


def _lineage(workspace: Workspace) -> list[str]:
    """A further part of every digest, in a workspace that was begun in format 1.

    That release had another detector but the same digests, so its rows, and the matches made from them, would
    otherwise pass for new ones.
    """
    record = workspace.record("features")
    began_in_format_1 = record is not None and ("format" not in record or _FROM_FORMAT_1 in record["summary"])
    return [_FROM_FORMAT_1] if began_in_format_1 else []


def _images_with_recipes(workspace: Workspace, lineage: list[str]) -> list[Record]:
    """Each image's row with its `recipe`, which is a digest of everything that its features depend on."""
    # Refinement leaves the stored keypoints as they are, so its option is no part of their digest.
    method = method_of(replace(workspace.options.features, refine=FeatureOptions.refine), DETECTOR_VERSION)
    images = used_images(workspace).select(_IMAGE_COLUMNS).to_pylist()
    for image in images:
        inputs = image["image_id"], image["digest"], image["mask_stamp"]
        image["recipe"] = row_digest(*inputs, method, *_decoding_version(image), *lineage)
    return list(images)


def _decoding_version(image: Record) -> list[int]:
    """The decoder's version, for the kinds of photo that it affects. The features of all others stay valid."""
    is_mask_turned = image["mask"] and image["orientation"] != 1
    is_affected = image["has_alpha"] or image["is_deep"] or image["orientation"] in MIRRORED_AXIS or is_mask_turned
    return [DECODER_VERSION] if is_affected else []


def _extract_in_batches(workspace: Workspace, images: list[Record], append: bool) -> None:
    options = workspace.options.features
    extract_all = partial(_extract_all, Pictures.of(workspace), options)
    extract = workspace.counted(extract_all, len(images), "photos")
    tasks = chunks(images, _MIN_PHOTOS_PER_TASK, min(_MAX_PHOTOS_PER_TASK, options.batch_size))
    write_in_batches(workspace, FEATURES, tasks, extract, options.batch_size, append)


def _extract_all(pictures: Pictures, options: FeatureOptions, images: list[Record]) -> Iterator[Record]:
    """The row of `features` of each image. A photo that cannot be used gets no keypoints, and the reason."""
    for image in images:
        row = {"image_id": image["image_id"], "recipe": image["recipe"], "keypoint_count": 0}
        photo = pictures.read(pictures.path(image))
        mask = pictures.mask(image)
        try:
            features = extract_features_safely(photo, mask, options, image["face"])
        except BadPhotoError as error:
            yield row | {"reason": str(error)}
        else:
            yield row | {"keypoint_count": len(features.pixels), **vars(features)}
