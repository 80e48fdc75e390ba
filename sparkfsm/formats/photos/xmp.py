"""What drones and 360° cameras write in a photo's XMP: the fix's accuracy, angles, a calibration, a projection."""

import math
import re
from fractions import Fraction

import numpy as np
from lxml import etree
from PIL.Image import Image

# Writers choose their own prefixes, and differ in whether a namespace ends in a slash.
_NAMESPACES = {
    "http://www.dji.com/drone-dji/1.0",
    "http://www.uav.com/drone-dji/1.0",
    "http://pix4d.com/camera/1.0",
    "http://pix4d.com/1.0",
    "https://www.skydio.com/drone-skydio/1.0",
    "http://ns.google.com/photos/1.0/panorama",
}
_TIFF_TAG = 700  # This tag of a TIFF holds its XMP.
_RTK_FLAGS = range(16, 57)  # These are DJI's kinds of solution, from single point to fixed; 0 is none.
_SAME_SIZE = 0.03  # A calibrated optical centre lies within this share of the picture's middle.
_OFF_CENTRE = 0.1  # No principal point is further from the middle than this share of half the picture's side.
_DEWARP_TERMS = 9  # DJI's DewarpData has fx, fy, cx, cy, k1, k2, p1, p2 and k3.


def _properties(packet: bytes) -> dict[str, str]:
    """The properties in those namespaces, by name. Each may be written as an attribute or as an element.

    A list's items are joined by commas, and a structure's field has the structure's name before its own.
    """
    try:
        root = etree.fromstring(packet, etree.XMLParser(recover=True, resolve_entities=False))
    except etree.XMLSyntaxError:
        return {}
    found = {}
    for element in root.iter(etree.Element) if root is not None else ():
        within = "".join(_name(each.tag) for each in reversed(list(element.iterancestors())))
        if name := _name(element.tag):
            found[within + name] = ",".join(filter(None, map(str.strip, element.itertext())))
        found |= {within + name + _name(key): value.strip() for key, value in element.items() if _name(key)}
    return found


def _name(key: str) -> str:
    """The name of an element or an attribute without its namespace, or nothing if that is none of ours."""
    namespace, _, name = key.removeprefix("{").rpartition("}")
    return name if namespace.rstrip("/") in _NAMESPACES else ""


def _as_number(text: str) -> float | None:
    """XMP has decimals, and rationals such as 610/1000."""
    try:
        number = float(Fraction(text) if "/" in text else text)
    except (ValueError, ArithmeticError):
        return None
    return number if math.isfinite(number) else None


def _fisheye(c: float, f: float, principal: list[float], polynomial: list[float]) -> list[float]:
    """Pix4D's radius is a polynomial of the angle over 90°, times c or f. OpenCV's odd polynomial is fitted to it."""
    angles = np.linspace(0, np.pi / 2, 90)
    radii = np.polynomial.polynomial.polyval(angles / (np.pi / 2), polynomial)
    is_seen = abs(c) * radii <= math.hypot(*principal)
    first, *others = np.linalg.lstsq(angles[is_seen, None] ** [1, 3, 5, 7, 9], radii[is_seen])[0].tolist()
    return [c * first, f * first, *principal, *(term / (first or math.nan) for term in others)]


class Xmp:
    """The XMP properties of one photo. One that is missing or damaged counts as absent."""

    def __init__(self, image: Image) -> None:
        packet = image.info.get("xmp") or getattr(image, "tag_v2", {}).get(_TIFF_TAG, b"")
        packet = packet[0] if isinstance(packet, tuple) and packet else packet  # Pillow's form of type UNDEFINED
        packet = packet.encode() if isinstance(packet, str) else packet
        self._values = _properties(packet) if packet and isinstance(packet, bytes) else {}

    def _number(self, name: str) -> float | None:
        return _as_number(self._values.get(name, ""))

    def _numbers(self, name: str, count: int) -> list[float] | None:
        """A list of exactly so many numbers. DJI puts a date and a semicolon before them."""
        terms = [_as_number(term) for term in self._values.get(name, "").rpartition(";")[2].split(",")]
        numbers = [term for term in terms if term is not None]
        return numbers if len(numbers) == len(terms) == count else None

    def _positive(self, name: str) -> float | None:
        value = self._number(name)
        return value if value and value > 0 else None

    def relative_altitude_m(self) -> float | None:
        return self._number("RelativeAltitude")

    def gimbal_deg(self) -> tuple[float | None, float | None, float | None]:
        """Yaw, pitch and roll. Some drones write exactly 0 for a yaw, or for all three, that they do not know."""
        yaw, pitch, roll = (self._number(f"Gimbal{angle}Degree") for angle in ("Yaw", "Pitch", "Roll"))
        return (yaw or None, pitch, roll) if yaw or pitch or roll else (None, None, None)

    def dji_calibration(self, size: tuple[int, int], longer_px: float, scale_by_exif: float) -> list[float] | None:
        """DJI's measured lens in a photo of this size, unless the camera has already undistorted the photo with it.

        DJI counts the principal point from the middle of the picture, and the result counts it from the corner.
        """
        if not (numbers := self._numbers("DewarpData", _DEWARP_TERMS)) or self._number("DewarpFlag"):
            return None
        scale = self._scale(longer_px) or scale_by_exif
        fx, fy, cx, cy = (scale * pixels for pixels in numbers[:4])
        return [fx, fy, size[0] / 2 + cx, size[1] / 2 + cy, *numbers[4:]]

    def pix4d_calibration(self, width: int, px_per_mm: float, scale: float) -> list[float] | None:
        """The lens in Pix4D's tags, which many makers write, in a photo that is `scale` times as large as it was taken.

        It has the terms of DJI's, or for a fisheye those of OPENCV_FISHEYE. `px_per_mm` is NaN if EXIF lacks it.
        """
        if not (principal_mm := self._numbers("PrincipalPoint", 2)) or min(principal_mm) <= 0:
            return None
        px_per_mm = self._px_per_mm(width, px_per_mm)
        principal = [px_per_mm * each for each in principal_mm]
        if self._values.get("ModelType", "").lower() == "fisheye":
            affine = self._numbers("FisheyeAffineMatrix", 4)
            polynomial = self._numbers("FisheyePolynomial", 4) or self._numbers("FisheyePolynomial", 5)
            return (
                _fisheye(scale * affine[0], scale * affine[3], principal, polynomial) if affine and polynomial else None
            )
        focal_px = self.perspective_focal_px(width, px_per_mm, scale)
        if not (terms := self._numbers("PerspectiveDistortion", 5)) or math.isnan(focal_px):
            return None
        k1, k2, k3, p1, p2 = terms
        return [focal_px, focal_px, *principal, k1, k2, p1, p2, k3]

    def perspective_focal_px(self, width: int, px_per_mm: float, scale: float) -> float:
        """Pix4D's focal length, or NaN."""
        focal = self._positive("PerspectiveFocalLength") or math.nan
        is_in_pixels = self._values.get("PerspectiveFocalLengthUnits", "mm").lower() != "mm"
        return focal * (scale if is_in_pixels else self._px_per_mm(width, px_per_mm))

    def _px_per_mm(self, width: int, by_exif: float) -> float:
        """The principal point is near the middle, so it tells the size of a pixel where EXIF does not, or is wrong."""
        x_mm = (self._numbers("PrincipalPoint", 2) or [0.0])[0]
        by_principal = width / (2 * x_mm) if x_mm > 0 else math.nan
        return by_principal if math.isnan(by_exif) or abs(by_exif / by_principal - 1) > _OFF_CENTRE else by_exif

    def band(self) -> str:
        """The one band that a multispectral camera's photo has. Each band has a lens of its own."""
        name = self._values.get("BandName", "")
        return "" if "," in name else "".join(filter(str.isprintable, name))

    def sigmas_m(self) -> tuple[float | None, float | None]:
        """The position's standard deviations, horizontal and vertical. Without an RTK solution, DJI's are stale."""
        east, north, up = (self._positive(f"RtkStd{axis}") for axis in ("Lon", "Lat", "Hgt"))
        if east and north and (self._has_rtk() or "RtkFlag" not in self._values):
            return max(east, north), up
        return self._positive("GPSXYAccuracy"), self._positive("GPSZAccuracy")

    def _has_rtk(self) -> bool:
        return self._positive("RtkFlag") in _RTK_FLAGS

    def height_datum(self) -> str | None:
        """What the altitude is above: "ellipsoid", as an RTK solution is; "geoid"; or a vertical system's code."""
        named = self._values.get("VertCS", "").upper()
        if re.fullmatch(r"EPSG:\d+", named):
            return named
        kind = self._values.get("AltitudeType")
        is_of_rtk = kind == "RtkAlt" if kind else self._has_rtk()
        return {"ELLIPSOIDAL": "ellipsoid", "ORTHOMETRIC": "geoid"}.get(named, "ellipsoid" if is_of_rtk else None)

    def is_equirectangular(self) -> bool:
        return self._values.get("ProjectionType", "").lower() == "equirectangular"

    def is_whole_sphere(self) -> bool:
        part, whole = (self._positive(f"{name}WidthPixels") for name in ("CroppedAreaImage", "FullPano"))
        return not (part and whole) or part > 0.999 * whole

    def focal_px(self, longer_px: float) -> float:
        """The designed focal length in a photo whose whole frame now has this longer side, or NaN."""
        focal = self._positive("CalibratedFocalLength") or self._positive("CalibratedFocalLengthX")  # DJI's, Skydio's
        return (focal or math.nan) * (self._scale(longer_px) or 1)

    def _scale(self, longer_px: float) -> float | None:
        """The photo's size over the size that was calibrated, which the optical centre tells."""
        x, y = (self._positive(f"CalibratedOpticalCenter{axis}") for axis in "XY")
        if not (x and y):
            return None
        scale = longer_px / (2 * max(x, y))
        return 1.0 if abs(scale - 1) < _SAME_SIZE else scale
