"""Which images one mask for all of them fits."""

from sparkfsm.errors import InputError
from sparkfsm.photos.decoding import BadPhotoError, open_photo
from sparkfsm.photos.exif import read_orientation, stored_size
from sparkfsm.photos.masks import mask_fits
from sparkfsm.photos.orientation import shown_size
from sparkfsm.spark.spread import Record
from sparkfsm.workspace.pictures import ONE_MASK
from sparkfsm.workspace.workspace import Workspace


def fit_one_mask(workspace: Workspace, images: list[Record]) -> list[str]:
    """Where --masks is one file, takes it from the photos of another shape. Returns a warning of those."""
    path, masked = workspace.options.ingest.masks, [i for i in images if i["mask"] == ONE_MASK and not i["reason"]]
    if not masked:
        return []
    try:
        mask = open_photo(workspace.engine.files(path).read(path))
    except BadPhotoError as error:
        raise InputError(f"--masks is {path}, which is neither a folder nor an image: {error}.") from None
    size = shown_size(stored_size(mask), read_orientation(mask))
    others = [i for i in masked if not mask_fits(size, (i["width"], i["height"]), i["face"], i["orientation"])]
    if len(others) == len(masked):
        first = f"{others[0]['name']} is {others[0]['width']} x {others[0]['height']}"
        raise InputError(f"The mask {path} is {size[0]} x {size[1]}, and no photo has that shape: {first}.")
    for image in others:
        image["mask"] = image["mask_stamp"] = None
    return [
        f"{len(others)} photo(s) differ in shape from the mask and are used whole, such as {image['name']}."
        for image in others[:1]
    ]
