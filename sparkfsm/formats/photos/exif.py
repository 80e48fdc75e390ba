"""What a photo's header says of its camera and its place. Anything damaged counts as absent."""

import math
import warnings
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import Any

from PIL.ExifTags import GPS, IFD, Base
from PIL.Image import Image

from sparkfsm.formats.photos.orientation import MIRRORED_AXIS
from sparkfsm.formats.photos.xmp import Xmp
from sparkfsm.geometry.cameras import FROM_MATCHES

_FULL_FRAME_DIAGONAL_MM = math.hypot(36, 24)
_MM_PER_UNIT = {2: 25.4, 3: 10.0, 4: 1.0, 5: 0.001}  # The keys are EXIF's codes of FocalPlaneResolutionUnit.
_PLAUSIBLE = 0.15, 60.0  # A focal length over the longer side lies between a circular fisheye's and a telescope's.
FROM_XMP = "calibrated"
FROM_35MM = "35mm equivalent"
FROM_FOCAL_PLANE = "focal plane resolution"
NO_HEMISPHERE = "exif without hemisphere"


@dataclass(frozen=True)
class Header:
    width: int
    height: int
    orientation: int
    device: str  # body, lens, zoom setting and band
    body: str  # its make and model alone
    focal_px: float | None
    focal_source: str
    longitude_deg: float | None
    latitude_deg: float | None
    altitude_m: float | None
    gps_source: str
    gps_sigma_horizontal_m: float | None
    gps_sigma_vertical_m: float | None
    height_datum: str | None
    taken_s: float | None
    gimbal_yaw_deg: float | None
    gimbal_pitch_deg: float | None
    gimbal_roll_deg: float | None
    relative_altitude_m: float | None
    factory_calibration: list[float] | None


def read_header(image: Image) -> Header:
    tags = _tags(image, None) | _tags(image, IFD.Exif)
    gps = _tags(image, IFD.GPSInfo)
    xmp = Xmp(image)
    width, height = stored_size(image)
    calibration = _factory_calibration(tags, xmp, width, height)
    focal_px, focal_source = (calibration[0], FROM_XMP) if calibration else _focal(tags, xmp, width, height)
    longitude_deg, latitude_deg, altitude_m = _place(gps)
    sigma_horizontal_m, sigma_vertical_m = _sigmas_m(gps, xmp)
    yaw_deg, pitch_deg, roll_deg = xmp.gimbal_deg()
    return Header(
        width=width,
        height=height,
        orientation=_orientation(tags),
        device=" ".join(filter(None, [_device(tags), xmp.band()])),
        body=" ".join(dict.fromkeys(f"{_text(tags.get(Base.Make))} {_text(tags.get(Base.Model))}".split())),
        focal_px=focal_px,
        focal_source=focal_source,
        longitude_deg=longitude_deg,
        latitude_deg=latitude_deg,
        altitude_m=altitude_m,
        gps_source=_gps_source(gps, longitude_deg, latitude_deg),
        gps_sigma_horizontal_m=sigma_horizontal_m,
        gps_sigma_vertical_m=sigma_vertical_m,
        height_datum=_height_datum(gps, xmp),
        taken_s=_taken_s(tags),
        gimbal_yaw_deg=yaw_deg,
        gimbal_pitch_deg=pitch_deg,
        gimbal_roll_deg=roll_deg,
        relative_altitude_m=xmp.relative_altitude_m(),
        factory_calibration=calibration,
    )


def read_orientation(image: Image) -> int:
    return _orientation(_tags(image, None))


def tiff_orientation(image: Image) -> int:
    """The orientation that the decoder applies by itself: a TIFF's tag, and 1 for any other format."""
    return read_orientation(image) if image.format == "TIFF" else 1


def stored_size(image: Image) -> tuple[int, int]:
    """The width and height of the pixels as the file stores them."""
    return (image.height, image.width) if tiff_orientation(image) > 4 else image.size


def _device(tags: dict[int, Any]) -> str:
    """A text that names the body, the lens and the zoom setting. Photos that differ in it get different cameras."""
    words = [_text(tags.get(tag)) for tag in (Base.Make, Base.Model, Base.BodySerialNumber, Base.LensModel)]
    for tag, unit in (Base.FocalLength, "mm"), (Base.FocalLengthIn35mmFilm, "mm equivalent"):
        if (value := _number(tags.get(tag))) > 0:
            words.append(f"{value:.4g} {unit}")
    if (zoom := _number(tags.get(Base.DigitalZoomRatio))) > 1:
        words.append(f"{zoom:.3g}x digital zoom")
    return " ".join(filter(None, words))


def _orientation(tags: dict[int, Any]) -> int:
    orientation = _number(tags.get(Base.Orientation))
    return int(orientation) if orientation in range(1, 9) else 1


def _tags(image: Image, group: int | None) -> dict[int, Any]:
    """The tags of one EXIF directory, or of the main one for None. A damaged directory has none."""
    try:
        with warnings.catch_warnings(action="ignore"):
            return dict(image.getexif().get_ifd(group) if group else image.getexif())
    except Exception:  # The pixels may still be good.
        return {}


def _text(value: Any) -> str:
    return "".join(filter(str.isprintable, value)).strip() if isinstance(value, str) else ""


def _number(value: Any) -> float:
    """The tag's finite value, or NaN for anything else, such as a zero denominator."""
    try:
        number = float(value[0] if isinstance(value, tuple | bytes) else value)
    except (TypeError, ValueError, IndexError, ZeroDivisionError):
        return math.nan
    return number if math.isfinite(number) else math.nan


def _focal(tags: dict[int, Any], xmp: Xmp, width: int, height: int) -> tuple[float | None, str]:
    """The first plausible focal length in pixels that the tags give, and where it is from."""
    longer = max(width, height)
    # The focal tags describe the photo as it was taken, whose size a resized or cropped copy keeps in its tags.
    taken = _number(tags.get(Base.ExifImageWidth)), _number(tags.get(Base.ExifImageHeight))
    whole = _uncropped(width, height, *taken)
    # A photo of 16:9 is cut from a sensor of 4:3, and its equivalent focal length is still the sensor's.
    is_16_to_9 = math.isclose(max(whole) / min(whole), 16 / 9, rel_tol=0.02)
    sensor = (max(whole), 0.75 * max(whole)) if is_16_to_9 else whole
    equivalent = _number(tags.get(Base.FocalLengthIn35mmFilm)) * math.hypot(*sensor) / _FULL_FRAME_DIAGONAL_MM
    scale = max(whole) / max(taken) if max(taken) > 0 else 1.0
    on_sensor = _number(tags.get(Base.FocalLength)) * _px_per_mm(tags) * scale
    for focal_px, source in (
        (xmp.focal_px(max(whole)), FROM_XMP),
        (xmp.perspective_focal_px(round(max(whole)), _px_per_mm(tags) * scale, scale), FROM_XMP),
        (equivalent, FROM_35MM),
        (on_sensor, FROM_FOCAL_PLANE),
    ):
        if _PLAUSIBLE[0] < focal_px / longer < _PLAUSIBLE[1]:
            return focal_px, source
    return None, FROM_MATCHES


def _px_per_mm(tags: dict[int, Any]) -> float:
    """On the sensor, in the photo as it was taken; NaN if the tags do not say."""
    mm_per_unit = _MM_PER_UNIT.get(tags.get(Base.FocalPlaneResolutionUnit, 2), math.nan)
    return _number(tags.get(Base.FocalPlaneXResolution)) / mm_per_unit or math.nan


def _factory_calibration(tags: dict[int, Any], xmp: Xmp, width: int, height: int) -> list[float] | None:
    """The lens as its maker measured it. None if there is none, or if the photo was turned, mirrored or zoomed."""
    if width < height or _orientation(tags) in MIRRORED_AXIS or _number(tags.get(Base.DigitalZoomRatio)) > 1:
        return None
    taken = _number(tags.get(Base.ExifImageWidth)), _number(tags.get(Base.ExifImageHeight))
    whole = _uncropped(width, height, *taken)
    scale = max(whole) / max(taken) if max(taken) > 0 else 1.0
    terms = xmp.dji_calibration((width, height), max(whole), scale)
    if terms is None and whole == (width, height):  # Pix4D's principal point counts from a corner, which a crop moves.
        terms = xmp.pix4d_calibration(width, _px_per_mm(tags) * scale, scale)
    return terms if terms and all(_PLAUSIBLE[0] < focal / width < _PLAUSIBLE[1] for focal in terms[:2]) else None


def _uncropped(width: int, height: int, taken_width: float, taken_height: float) -> tuple[float, float]:
    """The whole frame, in the photo's present pixels. A new shape is taken for the largest crop of that shape."""
    if not (taken_width > 0 and taken_height > 0):
        return width, height
    longer = max(taken_width, taken_height)
    shorter = min(taken_width, taken_height)
    scales = max(width, height) / longer, min(width, height) / shorter
    if math.isclose(*scales, rel_tol=0.01):
        return width, height
    # Where a side is as it was, as in an upright strip of a wide photo, nothing was resized.
    scale = 1.0 if max(width / taken_width, height / taken_height) == 1 else max(scales)
    return scale * longer, scale * shorter


def _degrees(parts: Any, side: Any, negative: str) -> float:
    """Signed degrees from EXIF's degrees, minutes and seconds. They are negative if `side` is the letter `negative`."""
    parts = parts if isinstance(parts, tuple) and parts else (parts,)
    value = sum(_number(part) / 60**nth for nth, part in enumerate(parts[:3]))
    return -abs(value) if _letter(side) == negative else value


def _letter(value: Any) -> str:
    return _text(value.decode("latin-1") if isinstance(value, bytes) else value)[:1].upper()


def _gps_source(gps: dict[int, Any], longitude: float | None, latitude: float | None) -> str:
    """Says whether there is a position, and whether its tags name the hemispheres."""
    if longitude is None or latitude is None:
        return "none"
    north_told = latitude < 0 or _letter(gps.get(GPS.GPSLatitudeRef)) == "N"
    east_told = longitude < 0 or _letter(gps.get(GPS.GPSLongitudeRef)) == "E"
    return "exif" if (north_told or not latitude) and (east_told or not longitude) else NO_HEMISPHERE


def _sigmas_m(gps: dict[int, Any], xmp: Xmp) -> tuple[float | None, float | None]:
    """The stated standard deviations of the position, horizontal and vertical."""
    horizontal, vertical = xmp.sigmas_m()
    in_exif = _number(gps.get(GPS.GPSHPositioningError))
    return horizontal or (in_exif if in_exif > 0 else None), vertical


def _height_datum(gps: dict[int, Any], xmp: Xmp) -> str | None:
    """What the altitude is above, if that is sure. Cameras use EXIF's codes 0 and 1 for any datum."""
    is_above_sea = _number(gps.get(GPS.GPSAltitudeRef)) in (2, 3)
    return xmp.height_datum() or ("geoid" if is_above_sea else None)


def _taken_s(tags: dict[int, Any]) -> float | None:
    """The time of capture in seconds since 1970, with the camera's clock read as UTC."""
    try:
        taken = datetime.strptime(_text(tags.get(Base.DateTimeOriginal)), "%Y:%m:%d %H:%M:%S").replace(tzinfo=UTC)
    except ValueError:
        return None
    digits = _text(tags.get(Base.SubsecTimeOriginal))
    return taken.timestamp() + (float(f"0.{digits}") if digits.isdecimal() else 0.0)


def _place(gps: dict[int, Any]) -> tuple[float | None, float | None, float | None]:
    """The longitude, the latitude and the altitude. A position of exactly 0, 0 is a camera's way to say none."""
    longitude = _degrees(gps.get(GPS.GPSLongitude), gps.get(GPS.GPSLongitudeRef), "W")
    latitude = _degrees(gps.get(GPS.GPSLatitude), gps.get(GPS.GPSLatitudeRef), "S")
    if not (abs(longitude) <= 180 and abs(latitude) <= 90) or longitude == latitude == 0:
        return None, None, None
    altitude = _number(gps.get(GPS.GPSAltitude))
    if _number(gps.get(GPS.GPSAltitudeRef)) in (1, 3):  # Both codes mean below the datum.
        altitude = -abs(altitude)
    return longitude, latitude, None if math.isnan(altitude) else altitude
