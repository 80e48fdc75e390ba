"""Which pixels of a photo count: those that are not transparent, and that its mask does not hide."""

from functools import lru_cache

import cv2
import numpy as np

from sparkfsm.formats.photos.decoding import BadPhotoError, Pixels, decode, same_shape
from sparkfsm.formats.photos.orientation import QUARTER_TURNS, shown_size, unmirrored
from sparkfsm.formats.photos.panoramas import cut_face
from sparkfsm.geometry.numerics.arrays import Bytes

_PANORAMA_SHAPE = 2, 1


def visible_pixels(photo: Pixels, mask: bytes | None, face: str | None) -> Bytes | None:
    """1 for each pixel of `photo.rgb` that counts, and 0 for the others. None if nothing is hidden.

    If the photo is a `face` of a panorama, the mask is that of the whole panorama.
    """
    if mask is None:
        return photo.opaque
    kept = _laid_over(_shown_mask(mask), photo, face)
    return kept if photo.opaque is None else kept & photo.opaque


def mask_fits(mask_size: tuple[int, int], photo_size: tuple[int, int], face: str | None, orientation: int) -> bool:
    """Whether a mask, as a viewer shows it, has the shape of the photo as it is shown or as it is stored."""
    shapes = [_PANORAMA_SHAPE] if face else [photo_size, shown_size(photo_size, orientation)]
    return any(same_shape(mask_size, shape) for shape in shapes)


@lru_cache(1)
def _shown_mask(data: bytes) -> Bytes:
    """A mask file as a viewer shows it: 0 where it is black or transparent, and 1 elsewhere.

    The last one is cached, because one mask may serve all photos.
    """
    try:
        mask = decode(data)
    except BadPhotoError as error:
        raise BadPhotoError(f"its mask cannot be read: {error}") from None
    kept = np.asarray(mask.rgb.any(2), np.uint8)
    kept = kept if mask.opaque is None else kept & mask.opaque
    return np.ascontiguousarray(np.rot90(kept, QUARTER_TURNS[mask.orientation]))


def _laid_over(mask: Bytes, photo: Pixels, face: str | None) -> Bytes:
    """The shown mask, resized and turned to lie over `photo.rgb`."""
    size = (mask.shape[1], mask.shape[0])
    height, width = photo.rgb.shape[:2]
    if not mask_fits(size, photo.full_size, face, photo.orientation):
        expected = "a panorama is 2 x 1" if face else "the photo is {} x {}".format(*photo.full_size)
        raise BadPhotoError(f"its mask is {size[0]} x {size[1]}, but {expected}")
    if face:
        return _resized(cut_face(mask, face), (width, height))
    if same_shape(size, shown_size(photo.full_size, photo.orientation)):
        shown = _resized(mask, shown_size((width, height), photo.orientation))
        return np.ascontiguousarray(np.rot90(shown, -QUARTER_TURNS[photo.orientation]))
    # A mask that lies on its side, as the photo's stored pixels do, was made from those.
    return unmirrored(_resized(mask, (width, height)), photo.orientation)


def _resized(mask: Bytes, size: tuple[int, int]) -> Bytes:
    return np.asarray(cv2.resize(mask, size, interpolation=cv2.INTER_NEAREST_EXACT), np.uint8)
