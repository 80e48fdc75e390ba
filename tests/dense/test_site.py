"""Two visits to a site on slopes, between which a heap has moved, from the photos to what a client gets."""

import json
import shutil
import sqlite3
from contextlib import closing
from dataclasses import replace
from io import BytesIO
from types import SimpleNamespace

import cv2
import laspy
import numpy as np
import pyogrio
import pyproj
import pytest
import rasterio
import shapely
from PIL import ExifTags, Image
from pmtiles.reader import MemorySource, all_tiles

import sparkfsm
from benchmarks.dense import scoring, worlds
from benchmarks.dense.hills import hills
from sparkfsm.cli import main

pytestmark = pytest.mark.slow
OLD, NEW = (9.0, -11.0, 6.0, 3.0), (31.0, -11.0, 6.0, 3.0)
HEAP_M3 = np.pi * 6**2
TO_DEGREES = pyproj.Transformer.from_crs(worlds.CRS, "EPSG:4326", always_xy=True)


def write_polygons(path, **shapes):
    features = []
    for name, shape in shapes.items():
        in_degrees = shapely.transform(shape, lambda xy: np.c_[TO_DEGREES.transform(*(xy + worlds.ORIGIN[:2]).T)])
        features.append({"type": "Feature", "properties": {"name": name}, "geometry": in_degrees.__geo_interface__})
    path.write_text(json.dumps({"type": "FeatureCollection", "features": features}))
    return path


def fly(folder, heap, day, shift_m):
    world = hills(3, 5, 400)
    scene = replace(world.scene, centers=world.scene.centers + shift_m)
    world = replace(world, heaps=np.array([heap]), scene=scene)
    flags = world.write(folder)
    for nth, path in enumerate(sorted((folder / "images").iterdir())):
        exif = Image.Exif()
        exif[ExifTags.Base.Make], exif[ExifTags.Base.Model] = "Acme", "Acme <One>"
        exif.get_ifd(ExifTags.IFD.Exif)[ExifTags.Base.DateTimeOriginal] = f"2024:{day} 10:00:{2 * nth:02}"
        Image.open(path).copy().save(path, quality=95, exif=exif)
    return world, ["run", str((folder / "images").rename(folder / folder.name)), str(folder.parent / "work"), *flags]


@pytest.fixture(scope="module")
def site(spark, tmp_path_factory):
    folder = tmp_path_factory.mktemp("site")
    may, first = fly(folder / "may", OLD, "05:01", [0, 0, 0])
    october, second = fly(folder / "october", NEW, "10:01", [2, 3, 1])
    assert main(first) == 0 and main([*second, "--extend", "--dense"]) == 0
    heaps = {name: shapely.Point(heap[:2]).buffer(7) for name, heap in (("old", OLD), ("=new", NEW))}
    result = sparkfsm.open_workspace(folder / "work", spark=spark)
    areas = write_polygons(folder / "heaps.geojson", **heaps)
    return SimpleNamespace(may=may, october=october, result=result, work=folder / "work", areas=areas)


def test_the_newest_visit_gives_the_surface_and_each_is_kept(site, tmp_path):
    for visit, world in ("", site.october), ("may", site.may), ("2024-10-01", site.october):
        site.result.export(tmp_path / "dsm.tif", "dsm", visit=visit, overwrite=True)
        site.result.export(tmp_path / "cloud.laz", "dense-laz", visit=visit, overwrite=True)
        x, y, heights = scoring.cells_of(tmp_path / "dsm.tif")
        xyz = laspy.read(tmp_path / "cloud.laz").xyz - worlds.ORIGIN
        for heap_x, heap_y, *_ in OLD, NEW:
            assert np.abs(heights - world.ground(x, y))[np.hypot(x - heap_x, y - heap_y) < 4].mean() < 0.15
            near = xyz[np.linalg.norm(xyz[:, :2] - [heap_x, heap_y], axis=1) < 4]
            assert np.quantile(np.abs(near[:, 2] - world.ground(near[:, 0], near[:, 1])), 0.95) < 0.4
    with pytest.raises(sparkfsm.InputError, match=r"2024-05-01 \(may\); 2024-10-01 \(october\)"):
        site.result.export(tmp_path / "june.tif", "dsm", visit="june")


def test_volumes_against_each_base(site, tmp_path, capsys):
    gone, new = site.result.volume(site.areas, base="may")
    for row, true_m3 in (gone, -HEAP_M3), (new, HEAP_M3):
        assert abs(row["net_m3"] - true_m3) < min(0.05 * HEAP_M3, row["uncertainty_m3"]) and row["uncertainty_m3"] < 30
    gone, new = site.result.volume(site.areas)
    assert abs(gone["net_m3"]) < gone["uncertainty_m3"] and abs(new["net_m3"] - HEAP_M3) < new["uncertainty_m3"]
    low, high = (site.result.volume(site.areas, base=height)[1] for height in (380, 381.5))
    assert low["fill_m3"] == 0 and low["cut_m3"] - high["cut_m3"] == pytest.approx(1.5 * np.pi * 49, rel=0.01)
    assert main(["volume", str(site.work), str(site.areas), "--format", "csv"]) == 0
    assert "'=new,edge," in capsys.readouterr().out
    with pytest.raises(sparkfsm.InputError, match="the polygon far is not wholly within"):
        site.result.volume(write_polygons(tmp_path / "far.json", far=shapely.box(0, 0, 900, 9)))


def test_the_change_is_the_two_heaps_in_the_unit_of_the_export(site, tmp_path):
    for name, crs, unit_m in (
        ("metres", "", 1),
        ("feet", "+proj=utm +zone=32 +datum=WGS84 +units=ft +vunits=ft", 0.3048),
    ):
        site.result.export(tmp_path / f"{name}.tif", "change", crs=crs)
        with rasterio.open(tmp_path / f"{name}.tif") as raster:
            change_m = raster.read(1, masked=True).compressed() * unit_m
            cell_m2 = (raster.res[0] * unit_m) ** 2
        assert np.median(np.abs(change_m)) < 0.1
        for sign in 1, -1:  # The part of a cone that is over a third of its height has 4/9 of its area.
            assert cell_m2 * np.sum(np.abs(sign * change_m - 2) < 1) == pytest.approx(np.pi * 16, rel=0.5)


def test_the_terrain_and_the_classes(site, tmp_path):
    for kind in "dtm", "dsm", "dsm-mask", "dense-laz":
        site.result.export(tmp_path / kind, kind, visit="may")
    assert min(scoring.terrain_shares(site.may, tmp_path / "dtm")) > 0.95
    cloud = laspy.read(tmp_path / "dense-laz")
    assert scoring.class_errors(site.may, cloud.xyz - worlds.ORIGIN, np.asarray(cloud.classification) == 2)[2] < 0.05
    with rasterio.open(tmp_path / "dsm-mask") as mask, rasterio.open(tmp_path / "dsm") as dsm:
        assert (mask.dataset_mask() == dsm.dataset_mask()).all() and 0.8 < mask.read(1, masked=True).mean() < 1


@pytest.mark.parametrize("suffix", ["geojson", "gpkg", "dxf"])
def test_contours_lie_on_the_ground(site, tmp_path, suffix):
    site.result.export(tmp_path / f"lines.{suffix}", "contours", interval=0.5, visit="may")
    meta, _, lines, fields = pyogrio.raw.read(tmp_path / f"lines.{suffix}")
    xyz, owners = shapely.get_coordinates(shapely.from_wkb(lines), include_z=True, return_index=True)
    if suffix != "dxf":
        xyz[:, :2] = np.c_[pyproj.Transformer.from_crs(meta["crs"], worlds.CRS, always_xy=True).transform(*xyz.T[:2])]
        xyz[:, 2] = fields[0][owners]
    x, y, z = (xyz - worlds.ORIGIN).T
    assert set(z % 0.5) == {0} and len(set(z)) > 8 and np.median(np.abs(z - site.may.ground(x, y))) < 0.1


def test_a_copc_holds_the_points_of_the_laz_and_gives_a_part_or_a_sample(site, tmp_path):
    for kind in "dense-laz", "copc":
        site.result.export(tmp_path / kind, kind)
    plain = laspy.read(tmp_path / "dense-laz")
    box = np.array([[10, 10], [30, 25]]) + worlds.ORIGIN[:2] + 0.00005
    with laspy.CopcReader.open(tmp_path / "copc") as copc:
        assert (
            copc.header.parse_crs() == worlds.CRS and (np.sort(copc.query().array) == np.sort(plain.points.array)).all()
        )
        part = copc.query(laspy.Bounds(*box))
        assert len(part) == pytest.approx(
            np.sum(((plain.xyz[:, :2] > box[0]) & (plain.xyz[:, :2] < box[1])).all(1)), abs=9
        )
        assert 5000 < len(copc.query(level=0)) < 60_000


def test_the_small_orthophotos_show_the_same(site, tmp_path):
    names = {"a.tif": "orthophoto", "b.tif": "orthophoto-jpeg", "c.mbtiles": "web-tiles", "d.pmtiles": "web-tiles"}
    for name, kind in names.items():
        site.result.export(tmp_path / name, kind)
    assert (tmp_path / "b.tif").stat().st_size < (tmp_path / "a.tif").stat().st_size / 3
    with rasterio.open(tmp_path / "a.tif") as whole:
        green, is_inside = cv2.blur(whole.read(2), (3, 3))[60:-60, 60:-60], whole.dataset_mask()[60:-60, 60:-60] > 0
        for name in "b.tif", "c.mbtiles":
            grid = {"crs": whole.crs, "transform": whole.transform, "width": whole.width, "height": whole.height}
            with rasterio.open(tmp_path / name) as small, rasterio.vrt.WarpedVRT(small, **grid) as warped:
                found = cv2.blur(warped.read(2), (3, 3))[60:-60, 60:-60]
            assert np.corrcoef(found[is_inside], green[is_inside])[0, 1] > 0.97
    with closing(sqlite3.connect(tmp_path / "c.mbtiles")) as database:
        stored = {(z, x, 2**z - 1 - y): data for z, x, y, data in database.execute("SELECT * FROM tiles")}
    assert dict(all_tiles(MemorySource((tmp_path / "d.pmtiles").read_bytes()))) == stored
    assert len({z for z, *_ in stored}) > 1 and {Image.open(BytesIO(each)).format for each in stored.values()} == {
        "WEBP"
    }


def test_sql_reads_the_heights(site, tmp_path):
    site.result.export(tmp_path / "dsm.tif", "dsm")
    x, y, heights = scoring.cells_of(tmp_path / "dsm.tif")
    means = [each[~heights.mask].mean() for each in np.broadcast_arrays(x, y, heights.data.astype(float))]
    count, *found = site.result.sql(
        "SELECT count(*), avg(map_x), avg(map_y), avg(surface_z) FROM surface_cells"
    ).first()
    assert all(field.metadata["comment"] for field in site.result.table("surface_cells").schema)
    assert count == heights.count() and found == pytest.approx(means + worlds.ORIGIN, abs=0.001)


def test_the_report_names_the_days_and_the_camera(site):
    page = (site.work / "report.html").read_text().split("<script")[0]
    assert "Photographed 2024-05-01 to 2024-10-01. Camera: Acme &lt;One&gt;." in page and "<h2>Terrain" in page


def test_a_boundary_cuts_all_dense_work(site, spark, tmp_path):
    work, shape = shutil.copytree(site.work, tmp_path / "work"), shapely.Point(0, 0).buffer(9)
    options = {"dense.boundary": write_polygons(tmp_path / "site.geojson", site=shape)}
    result = sparkfsm.run(site.work.parent / "october/october", work, options=options, dense=True, spark=spark)
    assert result.summary["dense"]["rasters"][0]["area_m2"] == pytest.approx(shape.area, rel=0.01)
    result.export(tmp_path / "cloud.laz", "dense-laz")
    assert np.linalg.norm((laspy.read(tmp_path / "cloud.laz").xyz - worlds.ORIGIN)[:, :2], axis=1).max() < 9.01


def test_thermal_photos_keep_one_scale_and_their_unit(spark, tmp_path):
    world = replace(worlds.town(2, 4, 320), exposure=0.0, targets=np.empty((0, 3)))
    flags = world.write(tmp_path)
    for nth, path in enumerate(sorted((tmp_path / "images").iterdir())):
        centikelvin = 29_000 + 4 * cv2.imread(str(path))[..., 1].astype(np.uint16)
        centikelvin[:6, :6] += 400 * nth  # Each photo has another hottest spot.
        cv2.imwrite(str(path.with_suffix(".png")), centikelvin)
        path.unlink()
    (tmp_path / "geo.txt").write_text((tmp_path / "geo.txt").read_text().replace(".jpg", ".png"))
    assert main(["run", str(tmp_path / "images"), str(tmp_path / "work"), *flags, "--dense"]) == 0
    sparkfsm.open_workspace(tmp_path / "work", spark=spark).export(tmp_path / "heat.tif", "orthophoto")
    x, y, values = scoring.cells_of(tmp_path / "heat.tif")
    xyz = np.array(np.broadcast_arrays(x, y, world.heights(x, y)))
    true = (
        29_000 + 4 * world.colors(xyz, np.full(values.shape, 2), worlds.make_texture(np.random.default_rng(0)))[..., 1]
    )
    errors = (values + worlds.ORIGIN[2] - true)[xyz[2] == 0].compressed()
    assert abs(np.median(errors)) < 8 and np.median(np.abs(errors)) < 0.5 * true.std()


def test_a_rig_gives_a_surface(spark, tmp_path):
    world = worlds.town(2, 4, 320)
    centers, rotations = world.scene.centers[:4], world.scene.rotations[:4]
    scene = worlds.posed(np.r_[centers, centers + 10 * rotations[:, 0]], np.tile(rotations, (2, 1, 1)), 320)
    world = replace(world, scene=scene)
    flags, positions = world.write(tmp_path), (tmp_path / "geo.txt").read_text()
    for number in range(8):
        name = f"{'left' if number < 4 else 'right'}/{number % 4}.jpg"
        (tmp_path / "images" / name).parent.mkdir(exist_ok=True)
        (tmp_path / f"images/{number:04}.jpg").rename(tmp_path / "images" / name)
        positions = positions.replace(f"{number:04}.jpg", name)
    (tmp_path / "geo.txt").write_text(positions)
    assert main(["run", str(tmp_path / "images"), str(tmp_path / "work"), *flags, "--rig", "--dense"]) == 0
    result = sparkfsm.open_workspace(tmp_path / "work", spark=spark)
    result.export(tmp_path / "dsm.tif", "dsm")
    errors_px, covered = scoring.height_errors_px(world, tmp_path / "dsm.tif")
    assert result.table("frames").count() == 4 and covered == 1 and np.mean(errors_px < 3) > 0.9
