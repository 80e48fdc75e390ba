"""A coordinate system in the forms that files can hold."""

from contextlib import suppress

from pyproj import CRS
from pyproj.exceptions import CRSError


def crs_forms(text: str) -> list[CRS]:
    """The system as it is, and then without its vertical axis, which many formats hold only with a datum.

    Our heights are metres, so a vertical axis in another unit is never written.
    """
    crs = CRS(text)
    in_metres = all(axis.unit_conversion_factor == 1 for axis in crs.axis_info)
    return [crs, crs.to_2d()] if in_metres else [crs.to_2d()]


def las_wkt(text: str) -> str:
    """LAS 1.4 asks for the first version of WKT. A projection that it has no words for is written in the second."""
    forms = crs_forms(text)
    for crs in forms:
        with suppress(CRSError):
            return crs.to_wkt("WKT1_GDAL")
    return forms[0].to_wkt("WKT2_2019")
