"""A coordinate system in the forms that files can hold."""

from contextlib import suppress

from pyproj import CRS
from pyproj.exceptions import CRSError


def crs_forms(crs: CRS) -> list[CRS]:
    """The system as it is, and then without its vertical axis, which many formats hold only with a geoid."""
    return [crs, crs.to_2d()] if crs.is_compound else [crs.to_2d()]


def las_wkt(crs: CRS) -> str:
    """LAS 1.4 asks for the first version of WKT. A projection that it has no words for is written in the second."""
    for form in crs_forms(crs):
        with suppress(CRSError):
            return form.to_wkt("WKT1_GDAL")
    return crs.to_wkt("WKT2_2019")
