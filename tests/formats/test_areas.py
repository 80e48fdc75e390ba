"""Polygons in GeoJSON and KML, as people save them."""

import json

import pytest
import shapely

from sparkfsm.errors import InputError
from sparkfsm.formats.areas import read_areas

SHAPE = shapely.box(9.0, 47.0, 9.2, 47.1).difference(shapely.box(9.05, 47.02, 9.1, 47.05))
FEATURE = {"type": "Feature", "properties": {"Name": "Grube Süd"}, "geometry": SHAPE.__geo_interface__}
POINT = {"type": "Feature", "properties": None, "geometry": {"type": "Point", "coordinates": [9, 47]}}
GEOJSON = json.dumps({"type": "FeatureCollection", "features": [POINT, FEATURE]}, indent=1, ensure_ascii=False)
RINGS = "".join(
    f"<{side}BoundaryIs><LinearRing><coordinates>\n{' '.join(f'{x},{y},0' for x, y in ring.coords)}\n"
    f"</coordinates></LinearRing></{side}BoundaryIs>"
    for side, ring in (("outer", SHAPE.exterior), ("inner", SHAPE.interiors[0]))
)
KML = (
    '<?xml version="1.0" encoding="UTF-8"?>\n<kml xmlns="http://www.opengis.net/kml/2.2"><Document><Folder><Placemark>'
    f"<name>Grube Süd</name><Polygon>{RINGS}</Polygon></Placemark></Folder></Document></kml>"
)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize("text", [GEOJSON, KML], ids=["geojson", "kml"])
def test_a_polygon_keeps_its_name_and_its_hole(text, encoding):
    (area,) = read_areas(text.replace("\n", "\r\n").encode(encoding), "site")
    assert area.name == "Grube Süd" and area.shape.equals(SHAPE) and area.crs.is_geographic


@pytest.mark.parametrize(
    "text, cause",
    [
        ("", "is no GeoJSON or KML"),
        (KML[:-20], "is no GeoJSON or KML"),
        ("[1, 2]", "is no GeoJSON or KML"),
        (json.dumps(POINT), "has no polygon"),
        (shapely.to_geojson(shapely.Polygon([(0, 0), (1, 1), (1, 0), (0, 1)])), "not valid: Self-intersection"),
        (shapely.to_geojson(shapely.box(5e5, 5e6, 6e5, 6e6)), "must have longitudes and latitudes"),
    ],
)
def test_a_bad_file_is_refused_with_its_cause(text, cause):
    with pytest.raises(InputError, match=cause):
        read_areas(text.encode(), "site")
