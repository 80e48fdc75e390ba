"""What drones and 360° cameras write in a photo's XMP: the fix's accuracy, a calibration, a projection."""

import math
import re

from PIL.Image import Image

_VALUE = re.compile(rb"""(?<!/)(?:drone-dji|Camera|GPano):(\w+)\s*(?:=\s*["']|>)\s*([^"'<\s]*)""")
_TIFF_TAG = 700
_RTK_FLAGS = range(16, 57)  # DJI's kinds of solution, from single point to fixed; 0 is none


class Xmp:
    def __init__(self, image: Image) -> None:
        text = image.info.get("xmp") or getattr(image, "tag_v2", {}).get(_TIFF_TAG, b"")
        text = text.encode() if isinstance(text, str) else text if isinstance(text, bytes) else b""
        self._values = {name.decode(): value for name, value in _VALUE.findall(text)}

    def _positive(self, name: str) -> float | None:
        try:
            value = float(self._values[name])
        except (KeyError, ValueError):
            return None
        return value if 0 < value < math.inf else None

    def sigmas_m(self) -> tuple[float | None, float | None]:
        """Horizontal and vertical. Without a solution, DJI leaves stale figures in its tags."""
        east, north, up = (self._positive(f"RtkStd{axis}") for axis in ("Lon", "Lat", "Hgt"))
        if east and north and (self._has_rtk() or "RtkFlag" not in self._values):
            return max(east, north), up
        return self._positive("GPSXYAccuracy"), self._positive("GPSZAccuracy")

    def _has_rtk(self) -> bool:
        return self._positive("RtkFlag") in _RTK_FLAGS

    def is_ellipsoidal(self) -> bool:
        kind = self._values.get("AltitudeType")
        return kind == b"RtkAlt" if kind else self._has_rtk()

    def is_equirectangular(self) -> bool:
        return self._values.get("ProjectionType", b"").lower() == b"equirectangular"

    def is_whole_sphere(self) -> bool:
        part, whole = (self._positive(f"{name}WidthPixels") for name in ("CroppedAreaImage", "FullPano"))
        return not (part and whole) or part > 0.999 * whole

    def focal_px(self, longer_px: float) -> float:
        """In a photo whose whole frame now has this side; NaN if absent. The optical centre tells its first size."""
        focal, x, y = (
            self._positive(f"Calibrated{name}") for name in ("FocalLength", "OpticalCenterX", "OpticalCenterY")
        )
        if not (focal and x and y):
            return focal or math.nan
        scale = longer_px / (2 * max(x, y))
        return focal if abs(scale - 1) < 0.03 else focal * scale
