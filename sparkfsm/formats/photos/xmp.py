"""What drones and 360° cameras write in a photo's XMP: the fix's accuracy, angles, a calibration, a projection."""

import math
from fractions import Fraction

from lxml import etree
from PIL.Image import Image

# Writers choose their own prefixes, and differ in whether a namespace ends in a slash.
_NAMESPACES = {
    "http://www.dji.com/drone-dji/1.0",
    "http://www.uav.com/drone-dji/1.0",
    "http://pix4d.com/camera/1.0",
    "http://pix4d.com/1.0",
    "http://ns.google.com/photos/1.0/panorama",
}
_TIFF_TAG = 700  # This tag of a TIFF holds its XMP.
_RTK_FLAGS = range(16, 57)  # These are DJI's kinds of solution, from single point to fixed; 0 is none.
_SAME_SIZE = 0.03  # A calibrated optical centre lies within this share of the picture's middle.
_DEWARP_TERMS = 9  # DJI's DewarpData has fx, fy, cx, cy, k1, k2, p1, p2 and k3.


def _properties(packet: bytes) -> dict[str, str]:
    """The simple properties in those namespaces, by name. Each may be written as an attribute or as an element."""
    try:
        root = etree.fromstring(packet, etree.XMLParser(recover=True, resolve_entities=False))
    except etree.XMLSyntaxError:
        return {}
    found = {}
    for element in root.iter(etree.Element) if root is not None else ():
        for key, value in (element.tag, element.text or ""), *element.items():
            namespace, _, name = key.removeprefix("{").rpartition("}")
            if namespace.rstrip("/") in _NAMESPACES:
                found[name] = value.strip()
    return found


def _as_number(text: str) -> float | None:
    """XMP has decimals, and rationals such as 610/1000."""
    try:
        number = float(Fraction(text) if "/" in text else text)
    except (ValueError, ArithmeticError):
        return None
    return number if math.isfinite(number) else None


class Xmp:
    """The XMP properties of one photo. One that is missing or damaged counts as absent."""

    def __init__(self, image: Image) -> None:
        packet = image.info.get("xmp") or getattr(image, "tag_v2", {}).get(_TIFF_TAG, b"")
        packet = packet.encode() if isinstance(packet, str) else packet
        self._values = _properties(packet) if packet and isinstance(packet, bytes) else {}

    def _number(self, name: str) -> float | None:
        return _as_number(self._values.get(name, ""))

    def _positive(self, name: str) -> float | None:
        value = self._number(name)
        return value if value and value > 0 else None

    def relative_altitude_m(self) -> float | None:
        return self._number("RelativeAltitude")

    def gimbal_deg(self) -> tuple[float | None, float | None, float | None]:
        """Yaw, pitch and roll. Some drones write exactly 0 for a yaw, or for all three, that they do not know."""
        yaw, pitch, roll = (self._number(f"Gimbal{angle}Degree") for angle in ("Yaw", "Pitch", "Roll"))
        return (yaw or None, pitch, roll) if yaw or pitch or roll else (None, None, None)

    def factory_calibration(self, size: tuple[int, int], longer_px: float, scale_by_exif: float) -> list[float] | None:
        """DJI's measured lens in a photo of this size, unless the camera has already undistorted the photo with it.

        DJI counts the principal point from the middle of the picture, and the result counts it from the corner.
        """
        terms = [_as_number(term) for term in self._values.get("DewarpData", "").rpartition(";")[2].split(",")]
        numbers = [term for term in terms if term is not None]
        if not len(numbers) == len(terms) == _DEWARP_TERMS or self._number("DewarpFlag"):
            return None
        scale = self._scale(longer_px) or scale_by_exif
        fx, fy, cx, cy = (scale * pixels for pixels in numbers[:4])
        return [fx, fy, size[0] / 2 + cx, size[1] / 2 + cy, *numbers[4:]]

    def sigmas_m(self) -> tuple[float | None, float | None]:
        """The position's standard deviations, horizontal and vertical. Without an RTK solution, DJI's are stale."""
        east, north, up = (self._positive(f"RtkStd{axis}") for axis in ("Lon", "Lat", "Hgt"))
        if east and north and (self._has_rtk() or "RtkFlag" not in self._values):
            return max(east, north), up
        return self._positive("GPSXYAccuracy"), self._positive("GPSZAccuracy")

    def _has_rtk(self) -> bool:
        return self._positive("RtkFlag") in _RTK_FLAGS

    def is_ellipsoidal(self) -> bool:
        """Whether the altitude is above the ellipsoid, as that of an RTK solution is."""
        kind = self._values.get("AltitudeType")
        return kind == "RtkAlt" if kind else self._has_rtk()

    def is_equirectangular(self) -> bool:
        return self._values.get("ProjectionType", "").lower() == "equirectangular"

    def is_whole_sphere(self) -> bool:
        part, whole = (self._positive(f"{name}WidthPixels") for name in ("CroppedAreaImage", "FullPano"))
        return not (part and whole) or part > 0.999 * whole

    def focal_px(self, longer_px: float) -> float:
        """The designed focal length in a photo whose whole frame now has this longer side, or NaN."""
        return (self._positive("CalibratedFocalLength") or math.nan) * (self._scale(longer_px) or 1)

    def _scale(self, longer_px: float) -> float | None:
        """The photo's size over the size that was calibrated, which the optical centre tells."""
        x, y = (self._positive(f"CalibratedOpticalCenter{axis}") for axis in "XY")
        if not (x and y):
            return None
        scale = longer_px / (2 * max(x, y))
        return 1.0 if abs(scale - 1) < _SAME_SIZE else scale
