"""Photo files to pixels. As in COLMAP, they are not turned by the EXIF orientation; but mirrored ones are flipped."""

import io
from dataclasses import dataclass
from typing import Any

import cv2
import numpy as np
import pillow_heif
from PIL import Image, PngImagePlugin, UnidentifiedImageError
from PIL.ExifTags import Base
from PIL.PpmImagePlugin import PpmImageFile

from sparkfsm.formats.photos.exif import read_orientation, stored_size, tiff_orientation
from sparkfsm.formats.photos.orientation import unmirrored
from sparkfsm.geometry.numerics.arrays import Bytes, Floats

DECODER_VERSION = 2  # Raise it when alpha, deep samples or orientations come out differently.
MAX_PIXELS = 500_000_000  # The largest aerial cameras stay below this.
MAX_FILE_BYTES = 2_000_000_000  # A file is read whole, and the JVM that reads remote ones has no longer arrays.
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
_OPAQUE_FROM = 0.5  # A pixel with less alpha shows more of what is behind it than of itself.
_DIM_BELOW = 0.1  # A median below this share of the brightest value leaves the scene too few of the 256 levels.
_DIMMEST = 1 / 256  # A darker median is a black background, and to lift it further would only bring up its noise.

pillow_heif.register_heif_opener()
Image.MAX_IMAGE_PIXELS = None  # MAX_PIXELS takes its place, with a clearer message
PngImagePlugin.MAX_TEXT_CHUNK = PngImagePlugin.MAX_TEXT_MEMORY  # An editor's history can fill many MB of XMP.


class BadPhotoError(Exception):
    """The reason why a photo is left out."""


@dataclass(frozen=True)
class Pixels:
    rgb: Bytes  # (height, width, 3) uint8; (height, width) if it was decoded as grey
    full_size: tuple[int, int]  # width and height in the file
    orientation: int  # EXIF's
    opaque: Bytes | None  # (height, width) 0 where the photo is transparent, and 1 elsewhere; None if it nowhere is


def open_photo(data: bytes) -> Image.Image:
    """Opens a photo file and reads its header alone. Raises `BadPhotoError` if it cannot be used."""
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
        image.info["exif"] = b""  # Otherwise Pillow would decode all pixels, to look for EXIF behind them.
    if image.format == "TIFF":
        image.info.pop("xmp", None)  # Otherwise Pillow would turn the pixels by its orientation, which OpenCV does not.
    return image


def same_shape(size: tuple[int, int], other: tuple[int, int]) -> bool:
    """Whether two sizes have the same aspect ratio, to within 2%."""
    return abs(size[0] * other[1] / (size[1] * other[0]) - 1) <= 0.02


def decode(data: bytes, max_size_px: int | None = None, grey: bool = False) -> Pixels:
    """The photo's pixels, shrunk to this longer side if it is larger. Shrinking comes first, so a large one is never
    copied.
    """
    image = open_photo(data)
    full_size = stored_size(image)
    orientation = read_orientation(image)
    turned_by = tiff_orientation(image)
    shrink = min(1.0, (max_size_px or max(full_size)) / max(full_size))
    size = max(1, round(image.width * shrink)), max(1, round(image.height * shrink))
    try:
        has_alpha = image.has_transparency_data
        deep = is_deep(image, data)
        colors, alpha = _from_deep(data, size, has_alpha, grey) if deep else _from_8_bits(image, size, grey)
    except MemoryError:
        raise
    except Exception as error:
        if getattr(error, "code", None) == cv2.Error.StsNoMem:
            raise MemoryError(str(error)) from None
        raise BadPhotoError(f"the file is truncated or damaged ({error})") from None

    def as_array(layer: Image.Image, mode: str) -> Bytes:
        stored = layer.transpose(_TURN_BACK[turned_by]) if turned_by in _TURN_BACK else layer
        return unmirrored(np.asarray(stored if stored.mode == mode else stored.convert(mode)), orientation)

    opaque = None if alpha is None else (as_array(alpha, "L") >= 255 * _OPAQUE_FROM).view(np.uint8)
    opaque = None if opaque is None or opaque.all() else opaque
    return Pixels(as_array(colors, "L" if grey else "RGB"), full_size, orientation, opaque)


def deep_values(data: bytes) -> Floats:
    """The samples of a photo of over 8 bits in their own unit, laid out as `decode` lays out its pixels."""
    image = open_photo(data)
    values: Any = np.asarray(cv2.imdecode(np.frombuffer(data, np.uint8), cv2.IMREAD_UNCHANGED), np.float32)
    if values.ndim == 2 and (turned_by := tiff_orientation(image)) in _TURN_BACK:
        values = np.asarray(Image.fromarray(values).transpose(_TURN_BACK[turned_by]))
    return np.asarray(unmirrored(values, read_orientation(image)), np.float32)


def is_deep(image: Image.Image, data: bytes) -> bool:
    """Whether the file has more than 8 bits for each sample."""
    if image.format == "TIFF":
        return bool(np.max(getattr(image, "tag_v2", {}).get(Base.BitsPerSample, 8)) > 8)
    if isinstance(image, PpmImageFile) and image.tile[0].codec_name == "ppm":  # Its largest value is not 255.
        return True
    if image.format == "PNG":
        return data[24] == 16  # This byte of the header is the bit depth.
    return image.mode.startswith(("I", "F"))


def _from_8_bits(image: Image.Image, size: tuple[int, int], grey: bool) -> tuple[Image.Image, Image.Image | None]:
    """The colours at this size, and the alpha if there is one."""
    # JPEG can decode at a fraction of its size. The box is the part of that which the photo covers.
    drafted = image.draft("L" if grey else "RGB", size) if image.format in ("JPEG", "MPO") else None
    image.load()
    alpha = None
    if image.has_transparency_data:
        with_alpha = image if "A" in image.getbands() else image.convert("RGBA")
        alpha = with_alpha.getchannel("A").resize(size, Image.Resampling.BOX)
    image.info.pop("transparency", None)
    if image.mode not in ("L", "RGB", "CMYK"):
        image = image.convert("L" if image.mode in ("1", "LA") else "RGB")
    if grey and image.mode != "L":
        image = image.convert("L")
    return image.resize(size, Image.Resampling.BICUBIC, drafted[1] if drafted else None), alpha


def _from_deep(
    data: bytes, size: tuple[int, int], has_alpha: bool, grey: bool
) -> tuple[Image.Image, Image.Image | None]:
    """As `_from_8_bits`, for more bits. Pillow would keep the top 8, of which a 12-bit sensor fills only 4."""
    deep: Any = cv2.imdecode(np.frombuffer(data, np.uint8), cv2.IMREAD_UNCHANGED)
    if deep is None:
        raise ValueError("its pixels cannot be decoded")
    full_alpha = np.iinfo(deep.dtype).max if deep.dtype.kind in "iu" else 1.0
    if deep.dtype != np.uint16:
        deep = np.nan_to_num(deep.astype(np.float32, copy=False), copy=False, posinf=0, neginf=0)
    if deep.shape[1::-1] != size:
        deep = cv2.resize(deep, size, interpolation=cv2.INTER_AREA)
    channels: Any = np.atleast_3d(deep)
    alpha = None
    if has_alpha and channels.shape[2] in (2, 4):
        alpha = Image.fromarray(channels[..., -1] >= _OPAQUE_FROM * full_alpha)
    if grey and channels.shape[2] >= 3:  # This comes before the tone mapping, which needs four bytes for each sample.
        channels = np.atleast_3d(cv2.cvtColor(channels, cv2.COLOR_BGR2GRAY))
    rgb_or_grey = channels[..., 2::-1] if channels.shape[2] >= 3 else channels[..., 0]
    return Image.fromarray(_tone_mapped(rgb_or_grey)), alpha


def _tone_mapped(deep: Floats) -> Bytes:
    """Stretches the range in use to 8 bits. Where highlights take up most of it, a logarithm compresses them."""
    low, median, high = np.quantile(deep[::4, ::4], [0.0001, 0.5, 0.9999])
    if low == high:  # A white mask must stay white.
        low = min(low, 0)
    scaled = deep - np.float32(low)
    span = max(high - low, 1e-12)
    scaled *= np.float32(255 / span)
    scaled.clip(0, 255, out=scaled)
    if median - low < _DIM_BELOW * span:
        knee = max((median - low) / span, _DIMMEST)
        scaled *= np.float32(1 / (255 * knee))
        np.log1p(scaled, out=scaled)
        scaled *= np.float32(255 / np.log1p(1 / knee))
    return np.asarray(scaled.round(out=scaled), np.uint8)
