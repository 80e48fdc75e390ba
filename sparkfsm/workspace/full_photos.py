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
from sparkfsm.workspace.pictures import PICTURE_COLUMNS, Pictures
from sparkfsm.workspace.scenes import used_images
from sparkfsm.workspace.workspace import Workspace


@dataclass(frozen=True)
class FullPhotos:
    pictures: Pictures
    images: Rows  # of `images`, by ascending id

    @staticmethod
    def of(workspace: Workspace) -> "FullPhotos":
        images = used_images(workspace).select(["image_id", *PICTURE_COLUMNS, "digest", "face"])
        return FullPhotos(Pictures.of(workspace), images.combine_chunks())

    def cut(self, image_id: int, windows: Windows) -> Bytes:
        """The windows' samples. They are blank if the photo or its mask is gone, or the photo has changed."""
        (image,) = self.images.slice(np.searchsorted(column(self.images, "image_id"), image_id), 1).to_pylist()
        try:
            photo = self.pictures.read(self.pictures.path(image))
            if hashlib.sha256(photo).hexdigest() == image["digest"]:
                return cut_from_photo(photo, self.pictures.read_mask(image), image["face"], windows)
        except (OSError, InputError, BadPhotoError):
            pass
        return np.zeros((len(windows.rows), SIDE, SIDE), np.uint8)
