"""Reads the photos of a finished model again, on executors."""

from dataclasses import dataclass
from hashlib import sha256

import pyarrow.compute as pc

from sparkfsm.errors import InputError
from sparkfsm.numerics.arrays import Bytes, Ints
from sparkfsm.photos.decoding import BadPhotoError, Pixels, decode
from sparkfsm.photos.masks import visible_pixels
from sparkfsm.spark.arrow import Rows
from sparkfsm.spark.files import Files, Folder
from sparkfsm.workspace.masks import mask_folder, mask_path
from sparkfsm.workspace.schemas import IMAGES
from sparkfsm.workspace.workspace import Workspace

_COLUMNS = "image_id name source digest mask mask_stamp face frame orientation".split()


@dataclass(frozen=True)
class Photos:
    folders: tuple[Folder, Folder]  # of the input, and of the cut frames
    masks: Folder
    images: Rows  # of `images`, one for each view

    @staticmethod
    def of(workspace: Workspace, image_ids: Ints) -> "Photos":
        images = workspace.collect(IMAGES, *_COLUMNS)
        images = images.take(pc.index_in(image_ids, images["image_id"].combine_chunks()))
        return Photos(workspace.picture_folders(), mask_folder(workspace), images)

    def read(self, view: int, max_size_px: int | None = None) -> tuple[Bytes, Bytes | None]:
        """The pixels of the very file that the model was made from, and which of them are visible."""
        (image,), pixels = self.images.slice(view, 1).to_pylist(), self.pixels(view, max_size_px)
        mask = _read_input(self.masks[0], mask_path(self.masks, image["mask"])) if image["mask"] else None
        try:
            return pixels.rgb, visible_pixels(pixels, mask, image["face"])
        except BadPhotoError as error:
            raise InputError(f"{image['name']} cannot be used: {error}.") from None

    def pixels(self, view: int, max_size_px: int | None) -> Pixels:
        (image,) = self.images.slice(view, 1).to_pylist()
        files, folder = self.folders[bool(image["source"])]
        photo = _read_input(files, f"{folder}/{image['name']}")
        if not has_digest(photo, image["digest"]):
            raise changed_photo(f"{folder}/{image['name']}")
        return decode(photo, max_size_px)


def quick_size_px(longer_side_px: int, at_least_px: float) -> int:
    """The least of the sizes that JPEG decodes to directly, which is quicker than a smaller one in between."""
    sizes = (-(-longer_side_px // shrink) for shrink in (8, 4, 2))
    return next((size for size in sizes if size >= at_least_px), longer_side_px)


def _read_input(files: Files, path: str) -> bytes:
    try:
        return files.read(path)
    except FileNotFoundError:
        raise InputError(
            f"{path} is gone, and its pixels are needed. If the photos have moved, give their new place "
            "to `sparkfsm run`, then try again."
        ) from None


def has_digest(photo: bytes, digest: str) -> bool:
    return sha256(photo).hexdigest() == digest


def changed_photo(path: str) -> InputError:
    return InputError(
        f"{path} has changed since the model was made, so the model is stale. "
        "Put the original photos back, or run again on these."
    )
