"""Photo files to pixels. Pixels are taken as stored: the EXIF orientation is not applied, as in COLMAP."""

import io
from dataclasses import dataclass

import cv2
import numpy as np
import pillow_heif
from PIL import Image, UnidentifiedImageError

from sparkfsm.kernels import Array

MAX_PIXELS = 500_000_000
MAX_FILE_BYTES = 2_000_000_000

pillow_heif.register_heif_opener()
Image.MAX_IMAGE_PIXELS = None  # MAX_PIXELS takes its place, with a clearer message


class BadPhotoError(Exception):
    """The reason why a photo is left out."""


@dataclass(frozen=True)
class Pixels:
    rgb: Array  # (height, width, 3) uint8
    full_size: tuple[int, int]  # width and height in the file


def open_photo(data: bytes) -> Image.Image:
    """Reads the header alone."""
    if not data:
        raise BadPhotoError("the file is empty")
    try:
        image = Image.open(io.BytesIO(data))
    except UnidentifiedImageError:
        raise BadPhotoError("the file is not an image, or its header is damaged") from None
    except Exception as error:  # decoders raise all kinds
        raise BadPhotoError(f"the header is damaged ({error})") from None
    if image.width * image.height > MAX_PIXELS:
        raise BadPhotoError(f"{image.width} x {image.height} pixels is over the limit of {MAX_PIXELS // 10**6} MP")
    return image


def decode(data: bytes, max_size_px: int | None = None) -> Pixels:
    """Shrunk, if need be, to this longer side."""
    image = open_photo(data)
    full_size = image.size
    shrink = min(1.0, (max_size_px or max(full_size)) / max(full_size))
    size = max(1, round(full_size[0] * shrink)), max(1, round(full_size[1] * shrink))
    try:
        if _is_deep(image, data):
            image = _to_8_bits(data)
        # JPEG can decode at a fraction of its size. The box is the part of that which the photo covers.
        drafted = image.draft("RGB", size)
        image = image.convert("RGB").resize(size, Image.Resampling.BICUBIC, drafted[1] if drafted else None)
    except MemoryError:
        raise
    except Exception as error:
        raise BadPhotoError(f"the file is truncated or damaged ({error})") from None
    return Pixels(np.asarray(image), full_size)


def _is_deep(image: Image.Image, data: bytes) -> bool:
    if image.format == "TIFF":
        return bool(np.max(getattr(image, "tag_v2", {}).get(258, 8)) > 8)
    return data[24] == 16 if image.format == "PNG" else image.mode.startswith("I")


def _to_8_bits(data: bytes) -> Image.Image:
    """By the range in use: a 12-bit sensor fills only the bottom of 16 bits. Pillow would keep the top 8."""
    deep = cv2.imdecode(np.frombuffer(data, np.uint8), cv2.IMREAD_UNCHANGED)
    if deep is None:
        raise ValueError("its pixels cannot be decoded")
    deep = deep[..., 2::-1] if deep.ndim == 3 and deep.shape[2] >= 3 else deep.reshape(*deep.shape[:2], -1)[..., 0]
    low, high = np.nanquantile(deep[::4, ::4], [0.0001, 0.9999])
    scaled = (np.nan_to_num(deep).astype(np.float32) - np.float32(low)) * np.float32(255 / max(high - low, 1e-12))
    return Image.fromarray(scaled.clip(0, 255).round().astype(np.uint8))
