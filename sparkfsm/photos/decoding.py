"""Photo files to pixels. Pixels are taken as stored: the EXIF orientation is not applied, as in COLMAP."""

import io
from dataclasses import dataclass

import cv2
import numpy as np
import pillow_heif
from PIL import Image, UnidentifiedImageError
from PIL.ExifTags import Base
from PIL.PpmImagePlugin import PpmImageFile

from sparkfsm.numerics.arrays import Bytes
from sparkfsm.photos.exif import stored_size, tiff_orientation

MAX_PIXELS = 500_000_000
MAX_FILE_BYTES = 2_000_000_000
# The content decides among these, whatever the suffix. Pillow knows many more, and runs Ghostscript for one.
_FORMATS = "JPEG", "PNG", "TIFF", "WEBP", "AVIF", "HEIF", "BMP", "PPM", "JPEG2000"
_TURN_BACK = {
    2: Image.Transpose.FLIP_LEFT_RIGHT,
    3: Image.Transpose.ROTATE_180,
    4: Image.Transpose.FLIP_TOP_BOTTOM,
    5: Image.Transpose.TRANSPOSE,
    6: Image.Transpose.ROTATE_90,
    7: Image.Transpose.TRANSVERSE,
    8: Image.Transpose.ROTATE_270,
}

pillow_heif.register_heif_opener()
Image.MAX_IMAGE_PIXELS = None  # MAX_PIXELS takes its place, with a clearer message


class BadPhotoError(Exception):
    """The reason why a photo is left out."""


@dataclass(frozen=True)
class Pixels:
    rgb: Bytes  # (height, width, 3) uint8
    full_size: tuple[int, int]  # width and height in the file


def open_photo(data: bytes) -> Image.Image:
    """Reads the header alone."""
    if not data:
        raise BadPhotoError("the file is empty")
    try:
        image = Image.open(io.BytesIO(data), formats=_FORMATS)
    except UnidentifiedImageError:
        if data.startswith((b"II*\0", b"MM\0*")):
            raise BadPhotoError("the TIFF is truncated, RAW, multispectral or floating-point colour") from None
        raise BadPhotoError("the file is not an image, or its header is damaged") from None
    except Exception as error:  # decoders raise all kinds
        raise BadPhotoError(f"the header is damaged ({error})") from None
    if image.width * image.height > MAX_PIXELS:
        raise BadPhotoError(f"{image.width} x {image.height} pixels is over the limit of {MAX_PIXELS // 10**6} MP")
    if image.format == "PNG" and b"eXIf" not in data and b"profile type exif" not in data:
        image.info["exif"] = b""  # or Pillow would decode all pixels, to look for it behind them
    if image.format == "TIFF":
        image.info.pop("xmp", None)  # or Pillow would turn the pixels by it, which OpenCV does not
    return image


def same_shape(size: tuple[int, int], other: tuple[int, int]) -> bool:
    return abs(size[0] * other[1] / (size[1] * other[0]) - 1) <= 0.02


def decode(data: bytes, max_size_px: int | None = None) -> Pixels:
    """Shrunk, if need be, to this longer side. Shrinking comes first, so that no step copies a large photo."""
    image = open_photo(data)
    full_size, orientation = stored_size(image), tiff_orientation(image)
    shrink = min(1.0, (max_size_px or max(full_size)) / max(full_size))
    size = max(1, round(image.width * shrink)), max(1, round(image.height * shrink))
    try:
        image = _from_deep(data, size) if _is_deep(image, data) else _from_8_bits(image, size)
    except MemoryError:
        raise
    except Exception as error:
        if getattr(error, "code", None) == cv2.Error.StsNoMem:
            raise MemoryError(str(error)) from None
        raise BadPhotoError(f"the file is truncated or damaged ({error})") from None
    if orientation in _TURN_BACK:
        image = image.transpose(_TURN_BACK[orientation])
    return Pixels(np.asarray(image.convert("RGB")), full_size)


def _from_8_bits(image: Image.Image, size: tuple[int, int]) -> Image.Image:
    # JPEG can decode at a fraction of its size. The box is the part of that which the photo covers.
    drafted = image.draft("RGB", size) if image.format in ("JPEG", "MPO") else None
    image.load()
    image.info.pop("transparency", None)
    if image.mode not in ("L", "RGB", "CMYK"):
        image = image.convert("L" if image.mode in ("1", "LA") else "RGB")
    return image.resize(size, Image.Resampling.BICUBIC, drafted[1] if drafted else None)


def _is_deep(image: Image.Image, data: bytes) -> bool:
    if image.format == "TIFF":
        return bool(np.max(getattr(image, "tag_v2", {}).get(Base.BitsPerSample, 8)) > 8)
    if isinstance(image, PpmImageFile) and image.tile[0].codec_name == "ppm":  # its largest value is not 255
        return True
    return data[24] == 16 if image.format == "PNG" else image.mode.startswith(("I", "F"))


def _from_deep(data: bytes, size: tuple[int, int]) -> Image.Image:
    """By the range in use: a 12-bit sensor fills only the bottom of 16 bits. Pillow would keep the top 8."""
    deep = cv2.imdecode(np.frombuffer(data, np.uint8), cv2.IMREAD_UNCHANGED)
    if deep is None:
        raise ValueError("its pixels cannot be decoded")
    if deep.dtype != np.uint16:
        deep = np.nan_to_num(deep.astype(np.float32, copy=False), copy=False, posinf=0, neginf=0)
    deep = cv2.resize(deep, size, interpolation=cv2.INTER_AREA)
    deep = deep[..., 2::-1] if deep.ndim == 3 and deep.shape[2] >= 3 else deep.reshape(*deep.shape[:2], -1)[..., 0]
    low, high = np.quantile(deep[::4, ::4], [0.0001, 0.9999])
    if low == high:  # a white mask must stay white
        low = min(low, 0)
    scaled = deep - np.float32(low)
    scaled *= np.float32(255 / max(high - low, 1e-12))
    return Image.fromarray(scaled.clip(0, 255, out=scaled).round(out=scaled).astype(np.uint8))
