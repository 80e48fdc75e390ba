"""Results in the client's coordinate system, against PROJ's direct operation."""

import json
import shutil
from dataclasses import asdict

import laspy
import numpy as np
import pytest
import rasterio
from coordinates import WGS84, reproject
from plyfile import PlyData
from pyproj import CRS
from scipy import ndimage

import sparkfsm
from benchmarks import scenes
from benchmarks.dense import worlds
from benchmarks.georeferencing import write_control_points
from sparkfsm.cli import main
from sparkfsm.geometry.georeferencing.operations import find_operation
from sparkfsm.geometry.georeferencing.systems import datum_of_heights, units_m

NEEDS_EGM96 = pytest.mark.skipif(
    bool(find_operation(CRS("EPSG:4979"), CRS("EPSG:4326+5773"), np.zeros(3)).missing_grids),
    reason="Debian's proj-data has this geoid.",
)
# The model's system, the export's, and a longitude and a latitude in both.
PAIRS = [
    ("EPSG:32632", "EPSG:32633", 11.9, 48.1),
    ("EPSG:32632", "EPSG:2056", 8.5, 47.4),
    ("EPSG:25832", "EPSG:3857", 9.2, 50.0),
    ("EPSG:28356", "EPSG:7856", 151.2, -33.9),
    ("EPSG:26917", "EPSG:2236", -80.9, 28.0),
    ("EPSG:2236+6360", "EPSG:26917+5703", -80.9, 28.0),
    ("EPSG:6346+5703", "EPSG:6438+6360", -80.9, 28.0),
    pytest.param("EPSG:32632+4979", "EPSG:32632+5773", 8.5, 47.4, marks=NEEDS_EGM96),
    pytest.param("EPSG:32760+5773", "EPSG:32759+4979", 174.3, -41.3, marks=NEEDS_EGM96),
    ("EPSG:32633", "EPSG:5514", 14.4, 50.1),
]


@pytest.fixture(scope="module")
def town(spark, tmp_path_factory):
    folder = tmp_path_factory.mktemp("town")
    flags = worlds.town(2, 3, 320).write(folder)
    assert main(["run", str(folder / "images"), str(folder / "work"), *flags, "--dense"]) == 0
    return folder / "work"


def moved_to(town, spark, folder, system, longitude, latitude, sigma_m=5.0):
    """A copy of the workspace whose model lies at this place of this system."""
    work = shutil.copytree(town, folder / "work")
    record = json.loads((work / "stages/adjust.json").read_text())
    crs, place = CRS(system), np.array([longitude, latitude, 0])
    to_map = find_operation(CRS(WGS84), crs.to_2d(), place)
    origin = (to_map.apply(place[None])[0] * units_m(crs)).round().tolist()
    record["summary"]["frames"][0] |= {"crs": system, "origin": origin, "datum": datum_of_heights(crs)}
    record["summary"]["frames"][0] |= {"unit_m": units_m(crs)[0], "height_unit_m": units_m(crs)[2]}
    record["summary"]["frames"][0] |= {"to_map": asdict(to_map), "from_references": None, "reference_sigma_m": sigma_m}
    (work / "stages/adjust.json").write_text(json.dumps(record))
    return sparkfsm.open_workspace(work, spark=spark)


def directly(rows, source, target):
    """Heights without a datum keep their level, in the unit of the map."""
    if datum_of_heights(CRS(target)):
        return reproject(rows, source, target)
    in_metres = rows * [1, 1, units_m(CRS(source))[2]]
    return np.c_[reproject(in_metres, source, target)[:, :2], in_metres[:, 2] / units_m(CRS(target))[2]]


@pytest.mark.parametrize("source, target, longitude, latitude", PAIRS)
def test_a_point_and_a_cell_are_within_2_mm_of_the_direct_operation(
    town, spark, tmp_path, source, target, longitude, latitude
):
    result = moved_to(town, spark, tmp_path, source, longitude, latitude)
    for name, crs in ("own", ""), ("other", target):
        result.export(tmp_path / f"{name}.laz", "laz", crs=crs)
        result.export(tmp_path / f"{name}.tif", "dsm", crs=crs)
    own, other = (laspy.read(tmp_path / f"{name}.laz") for name in ("own", "other"))
    unit_m = units_m(CRS(target))
    assert np.abs((directly(own.xyz, source, target) - other.xyz) * unit_m).max() < 0.002
    assert other.header.parse_crs().to_2d().equals(CRS(target).to_2d(), ignore_axis_order=True)

    with rasterio.open(tmp_path / "own.tif") as first, rasterio.open(tmp_path / "other.tif") as second:
        assert CRS(second.crs.to_wkt()).to_2d().to_epsg() == CRS(target).to_2d().to_epsg()
        assert second.units == ("US survey foot" if unit_m[2] != 1 else "metre",)
        heights, converted = (each.read(1, masked=True).filled(np.nan) for each in (first, second))
        rows, columns = np.nonzero(np.isfinite(converted))
        cells = np.c_[np.column_stack(second.transform * (columns + 0.5, rows + 0.5)), converted[rows, columns]]
        back = (
            directly(cells, target, source) if not datum_of_heights(CRS(source)) else reproject(cells, target, source)
        )
        at = np.array(~first.transform * back[:, :2].T)[::-1] - 0.5
    errors_m = (ndimage.map_coordinates(heights, at, order=1, cval=np.nan) - back[:, 2]) * units_m(CRS(source))[2]
    assert np.isfinite(errors_m).sum() > 0.9 * np.isfinite(heights).sum()
    assert np.nanquantile(np.abs(errors_m), 0.99) < 0.002  # On a wall, a tenth of a millimetre aside is more.


def test_the_orthophoto_and_the_normals_turn_with_the_system(town, spark, tmp_path):
    result = moved_to(town, spark, tmp_path, "EPSG:32632", 11.9, 48.1)
    for name, crs in ("own", ""), ("other", "EPSG:32633"):
        result.export(tmp_path / f"{name}.tif", "orthophoto", crs=crs)
        result.export(tmp_path / f"{name}.ply", "dense-ply", crs=crs)
    own, other = (PlyData.read(tmp_path / f"{name}.ply") for name in ("own", "other"))
    assert "crs EPSG:32633" in other.comments and "units metre" in other.comments
    first, second = (each["vertex"]["nx"] + 1j * each["vertex"]["ny"] for each in (own, other))
    assert np.degrees(np.angle(np.vdot(first, second))) == pytest.approx(-4.47, abs=0.05)
    with rasterio.open(tmp_path / "own.tif") as first, rasterio.open(tmp_path / "other.tif") as second:
        middle = np.add(
            first.xy(first.height // 2, first.width // 2), np.random.default_rng(0).uniform(-8, 8, (300, 2))
        )
        there = reproject(np.c_[middle, np.zeros(300)], "EPSG:32632", "EPSG:32633")[:, :2]
        greens = [np.array(list(raster.sample(xy)))[:, 1] for raster, xy in ((first, middle), (second, there))]
    assert np.corrcoef(greens)[0, 1] > 0.85


@pytest.mark.parametrize(
    "system, place, kind, crs, message",
    [
        ("EPSG:32632", (8.5, 47.4), "laz", "EPSG:32632+5773", "datum of the model's heights is unknown"),
        ("EPSG:32632+4979", (8.5, 47.4), "laz", "EPSG:32632+3855", "pyproj sync --file us_nga_egm08_25.tif"),
        ("EPSG:32630", (-1.0, 52.0), "dsm", "EPSG:27700", "good to only 2 m without the grid uk_os_OSTN15"),
        ("EPSG:32632", (8.5, 47.4), "laz", "EPSG:4326", "must be a projected system"),
        ("EPSG:32632", (8.5, 47.4), "laz", "LOCAL", "no control points in a site's own grid"),
        ("EPSG:32632", (8.5, 47.4), "colmap", "EPSG:2056", "--crs is for ply"),
    ],
)
def test_a_conversion_that_would_be_wrong_is_refused(town, spark, tmp_path, system, place, kind, crs, message):
    with pytest.raises(sparkfsm.InputError, match=message):
        moved_to(town, spark, tmp_path, system, *place, sigma_m=0.02).export(tmp_path / "out", kind, crs=crs)
    assert not (tmp_path / "out").exists()


@pytest.fixture(scope="module")
def surveyed(spark, tmp_path_factory):
    """Runs one small flight with its control points shifted to `middle` of a system. Gives the result, and those."""
    folder = tmp_path_factory.mktemp("surveyed")
    world = scenes.flight(16, 300)
    database = scenes.write_scene(world, folder)
    write_control_points(world, folder / "gcp.txt")
    marks = [line.split(None, 3) for line in (folder / "gcp.txt").read_text().splitlines()[1:]]
    local = np.array([mark[:3] for mark in marks], float) - scenes.MAP_ORIGIN

    def run(system, middle, unit_m=1.0, turn_deg=0.0, **options):
        turned = (local[:, 0] + 1j * local[:, 1]) * np.exp(1j * np.radians(turn_deg))
        written = np.c_[turned.real, turned.imag, local[:, 2]] / unit_m + middle
        lines = ("{} {} {} {}".format(*xyz, mark[3]) for xyz, mark in zip(written, marks, strict=True))
        (folder / "gcp.txt").write_text("\n".join([system, *lines]))
        options = {"geo.control_points": folder / "gcp.txt", "geo.crs": "", "geo.heights": "", "geo.positions": ""} | {
            f"geo.{name}": value for name, value in options.items()
        }
        return sparkfsm.run(database, folder / "work", options=options, spark=spark), np.unique(written, axis=0)

    run.positions = folder / "geo.txt"
    return run


def offset_m(result, path, points, unit_m=1.0, crs=""):
    """The mean offset of these points from the nearest ones in the LAZ. Each control point is a point of the model."""
    result.export(path, "laz", crs=crs, overwrite=True)
    cloud = laspy.read(path).xyz
    nearest = cloud[np.linalg.norm(cloud - points[:, None], axis=2).argmin(1)]
    return np.linalg.norm((nearest - points).mean(0)) * unit_m


def test_control_points_reach_another_datum_directly_and_not_by_way_of_wgs_84(surveyed, tmp_path):
    result, written = surveyed("EPSG:28356", [334_000, 6_252_000, 30], crs="EPSG:7856")
    wanted = reproject(written, "EPSG:28356", "EPSG:7856")
    assert offset_m(result, tmp_path / "a.laz", wanted) < 0.03 and np.linalg.norm((wanted - written)[0]) > 1.4
    assert [(each["name"].split(" + ")[1], each["accuracy_m"]) for each in result.summary["transformations"]] == [
        ("GDA94 to GDA2020 (1)", 0.01)
    ]
    result, _ = surveyed("EPSG:28356", [334_000, 6_252_000, 30])
    assert result.summary["frame"]["crs"] == "EPSG:32756" and result.summary["transformations"][0]["accuracy_m"] == 3
    assert offset_m(result, tmp_path / "a.laz", wanted, crs="EPSG:7856") < 0.03


def test_a_missing_grid_is_named_and_refused_where_the_points_are_better_than_that(surveyed, tmp_path):
    with pytest.raises(sparkfsm.InputError, match="only 2 m without the grid uk_os_OSTN15.* set geo.crs=EPSG:27700"):
        surveyed("EPSG:27700", [450_000, 250_000, 100])
    result, written = surveyed("EPSG:27700", [450_000, 250_000, 100], crs="EPSG:27700")
    assert offset_m(result, tmp_path / "a.laz", written) < 0.03


def test_a_model_in_feet_above_a_geoid(surveyed, tmp_path):
    foot_m = 1200 / 3937
    result, written = surveyed("EPSG:2236+6360", [700_000, 1_300_000, 90], foot_m, crs="EPSG:2236+6360")
    assert offset_m(result, tmp_path / "a.laz", written, foot_m) < 0.03
    assert laspy.read(tmp_path / "a.laz").header.parse_crs().sub_crs_list[1].to_epsg() == 6360
    in_sql = result.sql("SELECT avg(map_x), avg(map_y), avg(map_z) FROM map_points").first()
    assert list(in_sql) == pytest.approx(laspy.read(tmp_path / "a.laz").xyz.mean(0), abs=0.001)
    result.export(tmp_path / "model", "colmap")
    assert "crs EPSG:8726\nunits metre" in (tmp_path / "model/coordinates.txt").read_text()


@NEEDS_EGM96
def test_heights_go_from_the_ellipsoid_to_a_geoid_once_their_datum_is_given(surveyed, tmp_path):
    result, written = surveyed("EPSG:32632", scenes.MAP_ORIGIN, crs="EPSG:32632+5773", heights="ellipsoid")
    wanted = reproject(written, "EPSG:32632+4979", "EPSG:32632+5773")
    assert offset_m(result, tmp_path / "a.laz", wanted) < 0.03 and (written - wanted)[0, 2] > 45
    assert offset_m(result, tmp_path / "a.laz", written, crs="EPSG:32632+4979") < 0.03
    assert (result.summary["frame"]["heights"], result.summary["frame"]["datum"]) == ("geoid", "EPSG:5773")


def test_a_sites_own_grid_is_on_the_earth_only_with_gps(surveyed, tmp_path):
    result, written = surveyed("LOCAL ft", [5000, 9000, 100], 0.3048, turn_deg=70)
    assert offset_m(result, tmp_path / "a.laz", written, 0.3048) < 0.03
    assert result.summary["frame"]["crs"] == "LOCAL ft" and result.table("poses").first().longitude_deg is None
    with pytest.raises(sparkfsm.InputError, match="no GPS ties"):
        result.export(tmp_path / "b.laz", "laz", crs="EPSG:32632")

    result, written = surveyed("LOCAL", [1000, 2000, 400], turn_deg=70, positions=surveyed.positions)
    assert offset_m(result, tmp_path / "a.laz", written) < 0.03 and result.summary["gps"]["horizontal_rms_m"] < 4
    turned = ((written[:, 0] - 1000) + 1j * (written[:, 1] - 2000)) * np.exp(-1j * np.radians(70))
    true = np.c_[turned.real, turned.imag, written[:, 2] - 400] + scenes.MAP_ORIGIN
    result.export(tmp_path / "b.laz", "laz", crs="EPSG:32632")
    in_grid, on_earth = (laspy.read(tmp_path / name).xyz for name in ("a.laz", "b.laz"))
    assert np.abs(on_earth[np.linalg.norm(in_grid - written[:, None], axis=2).argmin(1)] - true).max() < 3
