"""Reads the photos of a finished model again, on executors."""

from dataclasses import dataclass
from hashlib import sha256

from sparkfsm.errors import InputError
from sparkfsm.formats.photos.decoding import BadPhotoError, Pixels, decode
from sparkfsm.formats.photos.masks import visible_pixels
from sparkfsm.geometry.numerics.arrays import Bytes, Ints
from sparkfsm.spark.arrow import Rows
from sparkfsm.spark.joins import rows_by_id
from sparkfsm.spark.spread import Record
from sparkfsm.store.pictures import Pictures, located_images
from sparkfsm.store.workspace import Workspace

_COLUMNS = "image_id name source origin digest mask mask_id mask_stamp absent face frame orientation".split()
_COLUMNS += "taken_s", "capture_id", "is_deep"


@dataclass(frozen=True)
class Photos:
    pictures: Pictures
    images: Rows  # of `images`, one for each view

    @staticmethod
    def of(workspace: Workspace, image_ids: Ints) -> "Photos":
        images = located_images(workspace).select(_COLUMNS)
        return Photos(Pictures.of(workspace), rows_by_id(images, "image_id", image_ids))

    def read(self, view: int, max_size_px: int | None = None) -> tuple[Bytes, Bytes | None]:
        """The pixels of the very file that the model was made from, and which of them are visible."""
        image = self.row(view)
        pixels = self.pixels(view, max_size_px)
        try:
            return pixels.rgb, visible_pixels(pixels, self.mask_file(view), image["face"])
        except BadPhotoError as error:
            raise InputError(f"{image['name']} cannot be used: {error}.") from None

    def pixels(self, view: int, max_size_px: int | None) -> Pixels:
        return decode(self.file(view), max_size_px)

    def row(self, view: int) -> Record:
        return dict(self.images.slice(view, 1).to_pylist()[0])

    def file(self, view: int) -> bytes:
        """Returns the photo's bytes, and refuses a photo that has changed since the model was made."""
        image = self.row(view)
        path = self.pictures.path(image)
        photo = self.pictures.read(path)
        if not has_digest(photo, image["digest"]):
            raise changed_photo(path)
        return photo

    def mask_file(self, view: int) -> bytes | None:
        return self.pictures.mask(self.row(view))


def quick_size_px(longer_side_px: int, at_least_px: float) -> int:
    """Returns the smallest longer side, of at least `at_least_px`, that a JPEG decodes to without resampling."""
    sizes = (-(-longer_side_px // shrink) for shrink in (8, 4, 2))
    return next((size for size in sizes if size >= at_least_px), longer_side_px)


def has_digest(photo: bytes, digest: str) -> bool:
    return sha256(photo).hexdigest() == digest


def changed_photo(path: str) -> InputError:
    return InputError(
        f"{path} has changed since the model was made, so the model is stale. "
        "Put the original photos back, or run again on these."
    )
