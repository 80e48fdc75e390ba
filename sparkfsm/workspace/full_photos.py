"""The photos of a workspace, as a task reads them again."""

import hashlib
from dataclasses import dataclass

import numpy as np

from sparkfsm.errors import InputError
from sparkfsm.numerics.arrays import Bytes
from sparkfsm.photos.decoding import BadPhotoError
from sparkfsm.remeasuring.cutting import SIDE, cut_from_photo
from sparkfsm.remeasuring.windows import Windows
from sparkfsm.spark.arrow import Rows, column
from sparkfsm.spark.files import Folder
from sparkfsm.workspace.masks import mask_folder, mask_path
from sparkfsm.workspace.scenes import used_images
from sparkfsm.workspace.workspace import Workspace


@dataclass(frozen=True)
class FullPhotos:
    folders: tuple[Folder, Folder]  # of the input, and of the cut frames
    masks: Folder
    images: Rows  # of `images`, by ascending id

    @staticmethod
    def of(workspace: Workspace) -> "FullPhotos":
        images = used_images(workspace).select(["image_id", "name", "source", "digest", "mask", "face"])
        return FullPhotos(workspace.picture_folders(), mask_folder(workspace), images.combine_chunks())

    def cut(self, image_id: int, windows: Windows) -> Bytes:
        """The windows' samples. They are blank if the photo or its mask is gone, or the photo has changed."""
        (image,) = self.images.slice(np.searchsorted(column(self.images, "image_id"), image_id), 1).to_pylist()
        files, folder = self.folders[bool(image["source"])]
        try:
            photo = files.read(f"{folder}/{image['name']}")
            if hashlib.sha256(photo).hexdigest() == image["digest"]:
                mask = self.masks[0].read(mask_path(self.masks, image["mask"])) if image["mask"] else None
                return cut_from_photo(photo, mask, image["face"], windows)
        except (OSError, InputError, BadPhotoError):
            pass
        return np.zeros((len(windows.rows), SIDE, SIDE), np.uint8)
