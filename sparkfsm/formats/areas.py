"""Polygons in GeoJSON or KML, in longitude and latitude: a site's boundary, or the areas of volumes."""

import json
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import shapely
from lxml import etree
from pyproj import CRS

from sparkfsm.errors import InputError
from sparkfsm.formats.text import decode_text
from sparkfsm.geometry.georeferencing.systems import WGS84, parse_crs


@dataclass(frozen=True)
class Area:
    name: str
    shape: shapely.Geometry  # a polygon or several
    crs: CRS


def read_areas(data: bytes, file: str) -> list[Area]:
    """Each feature or placemark that has polygons. A GeoJSON may name another system in its old member `crs`."""
    text = decode_text(data, file).strip()
    try:
        crs, named = (
            (CRS(WGS84), list(_from_kml(text))) if text.startswith("<") else _from_geojson(json.loads(text), file)
        )
    except (
        ValueError,
        TypeError,
        KeyError,
        AttributeError,
        IndexError,
        RecursionError,
        etree.XMLSyntaxError,
        shapely.errors.ShapelyError,
    ) as error:
        raise InputError(f"{file} is no GeoJSON or KML that can be read: {error}.") from None
    areas = []
    for nth, (name, shape) in enumerate(named, 1):
        polygons = [part for part in shapely.get_parts(shapely.get_parts(shape)) if part.geom_type == "Polygon"]
        name = str(nth if name in (None, "") else name)
        if faults := [shapely.is_valid_reason(part) for part in polygons if not part.is_valid or part.is_empty]:
            raise InputError(f"{file}: the polygon {name} is not valid: {faults[0]}.")
        if polygons:
            areas.append(Area(name, shapely.force_2d(shapely.union_all(polygons)), crs))
    if not areas:
        raise InputError(f"{file} has no polygon.")
    if crs.is_geographic and (np.abs(shapely.get_coordinates([each.shape for each in areas])) > [360, 90]).any():
        raise InputError(
            f"{file} must have longitudes and latitudes, in that order, or name its system in a member crs."
        )
    return areas


def _from_geojson(content: Any, file: str) -> tuple[CRS, list[tuple[Any, shapely.Geometry]]]:
    name = ((content.get("crs") or {}).get("properties") or {}).get("name", WGS84)
    if (crs := parse_crs(name)) is None:
        raise InputError(f"{file} names the system {name!r}, which is unknown.")
    features = content["features"] if content["type"] == "FeatureCollection" else [content]
    named = []
    for feature in features:
        properties = {key.lower(): value for key, value in (feature.get("properties") or {}).items()}
        if geometry := feature["geometry"] if feature["type"] == "Feature" else feature:
            named.append((properties.get("name", feature.get("id")), shapely.geometry.shape(geometry)))
    return crs, named


def _from_kml(text: str) -> Iterator[tuple[Any, shapely.Geometry]]:
    def rings(polygon: Any, side: str) -> list[list[list[float]]]:
        found = polygon.iterfind(f"{{*}}{side}BoundaryIs/{{*}}LinearRing/{{*}}coordinates")
        return [
            [list(map(float, point.split(",")[:2])) for point in each.text.replace(", ", ",").split()] for each in found
        ]

    root = etree.fromstring(text.encode(), etree.XMLParser(resolve_entities=False, encoding="utf-8"))
    for placemark in root.iter("{*}Placemark"):
        polygons = [
            shapely.Polygon(rings(each, "outer")[0], rings(each, "inner")) for each in placemark.iter("{*}Polygon")
        ]
        yield (placemark.findtext("{*}name") or "").strip(), shapely.GeometryCollection(polygons)
