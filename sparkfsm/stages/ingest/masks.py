"""Gives each image its mask, and stores the masks' content, so that a mask stays with its photo."""

import hashlib
from collections.abc import Iterator
from functools import cache, partial
from operator import itemgetter
from typing import NamedTuple

from sparkfsm.errors import InputError
from sparkfsm.formats.photos.decoding import BadPhotoError, open_photo
from sparkfsm.formats.photos.exif import read_orientation, stored_size
from sparkfsm.formats.photos.masks import mask_fits
from sparkfsm.formats.photos.orientation import shown_size
from sparkfsm.spark.spread import Record, chunks, map_items
from sparkfsm.stages.ingest.arrangement import Arrangement
from sparkfsm.stages.ingest.capture_files import paths_of_later
from sparkfsm.stages.ingest.recognition import file_digests, short_id
from sparkfsm.stages.ingest.source import Source, readable, with_masks
from sparkfsm.store import captures
from sparkfsm.store.pictures import stores_of
from sparkfsm.store.schemas import MASKS
from sparkfsm.store.workspace import Workspace
from sparkfsm.system.files import Files, store_of

_MASKS_PER_TASK = 25, 500  # Fewer would not pay for the start of a task, and more take many seconds.
NO_MASK = dict.fromkeys(("mask", "mask_stamp", "mask_id"))


class MaskFile(NamedTuple):
    path: str
    stamp: str  # Its size and its time.


FoundMasks = dict[int, MaskFile]  # By image id.


def find_masks(
    workspace: Workspace, source: Source, arrangement: Arrangement, images: list[Record]
) -> tuple[FoundMasks, list[str]]:
    """The masks that the input's images have now, and warnings.

    An image keeps a stored mask whose file is gone, unless the command gives its capture other masks or drops them.
    """
    listed_as = {place.file: name for name, place in arrangement.places.items()}
    images_of = captures.grouped(images, itemgetter("capture_id"))
    others = [capture for capture in arrangement.captures if capture.id not in arrangement.listed]
    masked_by = cache(partial(with_masks, workspace, source))
    found: FoundMasks = {}
    warnings = []
    for capture in (each for each in arrangement.captures if each.id in arrangement.listed):
        is_given = capture.id in arrangement.addressed and captures.MASKS in workspace.intake.given
        if is_given:
            for image in images_of[capture.id]:
                image["mask"] = None
        elif capture.masks in paths_of_later(capture, others):
            continue
        own = [image for image in images_of[capture.id] if captures.file_of(image) in listed_as]
        masked = masked_by(capture.masks, is_given)
        fitting = {
            image["image_id"]: MaskFile(masked.mask_path(entry), f"{entry.size}:{entry.modified_ns}")
            for image in own
            if (entry := masked.masks.get(listed_as[captures.file_of(image)]))
        }
        if any(file.path == capture.masks for file in fitting.values()):
            misfits = _misfits(workspace, capture.masks, own)
            fitting = {image_id: file for image_id, file in fitting.items() if image_id not in misfits}
            warnings += _counted(list(misfits.values()), "photo(s) differ in shape from the mask and are used whole")
        found |= fitting
        kept = [image["name"] for image in own if image["mask"] and image["image_id"] not in fitting]
        warnings += masked.warnings
        warnings += _counted(kept, "photo(s) keep a stored mask whose file is not found; --unset ingest.masks drops it")
    return found, list(dict.fromkeys(warnings))


def _counted(names: list[str], text: str) -> list[str]:
    return [f"{len(names)} {text}, such as {name}." for name in names[:1]]


def _misfits(workspace: Workspace, path: str, images: list[Record]) -> dict[int, str]:
    """Where --masks is one file, the names of the images of another shape, by their ids."""
    try:
        mask = open_photo(workspace.engine.files(path).read(path))
    except BadPhotoError as error:
        raise InputError(f"--masks is {path}, which is neither a folder nor an image: {error}.") from None
    size = shown_size(stored_size(mask), read_orientation(mask))
    usable = [i for i in images if not i["reason"]]
    others = [i for i in usable if not mask_fits(size, (i["width"], i["height"]), i["face"], i["orientation"])]
    if others and len(others) == len(usable):
        first = f"{others[0]['name']} is {others[0]['width']} x {others[0]['height']}"
        raise InputError(f"The mask {path} is {size[0]} x {size[1]}, and no photo has that shape: {first}.")
    return {image["image_id"]: image["name"] for image in others}


def store_masks(workspace: Workspace, images: list[Record], found: FoundMasks) -> None:
    """Sets the images' columns of their masks, and adds the masks that the table lacks.

    No row ever leaves the table: a command may be refused after this, and the earlier masks must then still be there.
    """
    stored = set(workspace.collect_latest(MASKS, "mask_id")["mask_id"].to_pylist())
    unread = []
    for image in images:
        path, stamp = found.get(image["image_id"], (image["mask"], image["mask_stamp"]))
        if not path:
            image.update(NO_MASK)
        elif image["mask_id"] not in stored or (path, stamp) != (image["mask"], image["mask_stamp"]):
            unread.append((image, path, stamp))
    digests = file_digests(workspace, sorted({path for _, path, _ in unread}))
    for image, path, stamp in unread:
        if path not in digests and image["image_id"] in found:
            raise InputError(f"The mask {readable(path)} cannot be read.")
        mask_id = short_id(digests[path]) if path in digests else None
        if not _is_same_mask(image, mask_id, path, stamp):  # The stamp tells later stages of a change.
            image["mask_stamp"] = stamp
        image.update(mask=path, mask_id=mask_id)
    new = {short_id(digest): path for path, digest in digests.items() if short_id(digest) not in stored}
    if new:
        read = partial(_read_masks, stores_of(workspace, new.values()))
        tasks = chunks(sorted(new.values()), *_MASKS_PER_TASK)
        workspace.write(MASKS, map_items(workspace.engine.context, tasks, read, MASKS.schema), append=bool(stored))


def _is_same_mask(image: Record, mask_id: int | None, path: str, stamp: str) -> bool:
    """Formats 1 to 3 stored no digest of a mask, so for one that has moved its size must do."""
    if image["mask_id"] is not None or not image["mask_stamp"]:
        return bool(mask_id == image["mask_id"])
    return bool(path != image["mask"] and stamp.partition(":")[0] == image["mask_stamp"].partition(":")[0])


def _read_masks(stores: dict[tuple[str, str], Files], paths: list[str]) -> Iterator[Record]:
    for path in paths:
        content = stores[store_of(path)].read(path)
        yield {"mask_id": short_id(hashlib.sha256(content).hexdigest()), "content": content}
