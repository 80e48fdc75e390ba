"""Whole runs, through the Python interface."""

import json
import shutil
from unittest.mock import Mock

import laspy
import numpy as np
import pyarrow as pa
import pycolmap
import pyproj
import pytest

import sparkfsm
from benchmarks import scenes
from benchmarks.scoring import center_errors, score
from sparkfsm.geometry.numerics.graphs import components
from sparkfsm.matching import retrieval
from sparkfsm.pipeline.cli import demo
from sparkfsm.spark.arrow import columns
from sparkfsm.spark.graph_frames import edges_by_components
from sparkfsm.spark.spread import MESSAGES, map_items, message
from sparkfsm.stages.clusters import stage as clusters
from sparkfsm.stages.pairs.stage import search_signatures


def test_photos_become_a_coloured_model_with_the_true_cameras(demo_run):
    result, _ = demo_run
    model, summary = result.model(), result.summary
    model.update_point_3d_errors()
    assert summary["stages"]["clusters"]["clusters"] > 1
    assert model.num_reg_images() == summary["registered"] == demo.PHOTOS
    assert (model.num_points3D(), model.compute_num_observations()) == (summary["points"], summary["observations"])
    assert model.compute_mean_reprojection_error() == pytest.approx(summary["mean_error_px"], rel=1e-4)
    assert summary["mean_error_px"] < 0.3 and summary["points"] > 3000
    images = sorted(model.images.values(), key=lambda image: image.name)
    centers, true = np.array([image.projection_center() for image in images]), demo.orbit(demo.PHOTOS)
    assert center_errors(centers, true).max() < 0.01
    assert model.cameras[1].focal_length == pytest.approx(demo.FOCAL_PX, rel=0.003)
    # Upright and centred, and the ground is green.
    assert np.corrcoef(centers[:, 2], true[:, 2])[0, 1] > 0.99 and np.abs(centers.mean(0)).max() < 1e-6
    red, green, blue = np.median([point.color for point in model.points3D.values()], axis=0)
    assert green > red > blue


def test_a_flight_with_faults_maps_across_clusters_and_lands_on_the_map(spark, tmp_path):
    world = scenes.flight(120, 600)
    database = scenes.write_scene(world, tmp_path, wrong=0.02, look_alikes=0.03)
    options = {"clusters.max_size": 40, "tracks.images_per_task": 30, "geo.positions": tmp_path / "geo.txt"}
    result = sparkfsm.run(database, tmp_path / "work", options=options, spark=spark)
    summary, scores = result.summary, score(tmp_path / "work/sparse/0", tmp_path / "truth.txt")
    assert summary["stages"]["tracks"]["reduce_stages"] >= 3 and summary["stages"]["adjust"]["blocks"] >= 4
    matched = columns(result.table("matches").toArrow(), "image_id1", "image_id2")
    planted = set(map(tuple, matched.tolist())) - set(scenes.match(world, 0.02))
    dropped = result.sql("SELECT image_id, explode(look_alikes) FROM clusters").collect()
    assert len(planted) > 5 and len(planted & set(map(tuple, dropped))) >= 0.8 * len(planted) > 0.7 * len(dropped)
    assert scores["images"] == 120 and scores["mean_mm"] < 25 and scores["max_mm"] < 10 * scores["median_mm"]

    assert summary["frame"]["crs"] == scenes.MAP_CRS
    rows = result.table("camera_centers").toArrow().sort_by("name")
    on_map = columns(rows, "center_x", "center_y", "center_z") + summary["frame"]["origin"]
    assert np.linalg.norm(on_map - world.scene.centers - scenes.MAP_ORIGIN, axis=1).mean() < 0.8
    to_map = pyproj.Transformer.from_crs("EPSG:4326", scenes.MAP_CRS, always_xy=True)
    longitudes, latitudes, heights = columns(rows, "longitude_deg", "latitude_deg", "height_m").T
    # The model has the map's scale in height too, which is 4 cm short of true at this flight's 110 m.
    np.testing.assert_allclose(np.c_[*to_map.transform(longitudes, latitudes), heights], on_map, rtol=0, atol=0.05)
    result.export(tmp_path / "cameras.geojson", "geojson")
    first = json.loads((tmp_path / "cameras.geojson").read_text())["features"][0]
    assert first["geometry"]["coordinates"] == columns(rows, "longitude_deg", "latitude_deg", "height_m")[0].tolist()

    result.export(tmp_path / "cloud.laz", "laz")
    cloud, points = laspy.read(tmp_path / "cloud.laz"), result.table("points3d").toArrow()
    assert cloud.header.parse_crs().to_epsg() == 32632
    expected = np.sort(columns(points, "x", "y", "z") + summary["frame"]["origin"], axis=0)
    np.testing.assert_allclose(np.sort(cloud.xyz, axis=0), expected, rtol=0, atol=1e-4)


def test_only_what_depends_on_a_changed_option_runs_again(spark, demo_run, demo_photos, tmp_path):
    workspace = shutil.copytree(demo_run[1], tmp_path / "copy")

    def records():
        return {path.stem: path.read_text() for path in (workspace / "stages").glob("*.json")}

    before = records()
    sparkfsm.run(demo_photos, workspace, options={"clusters.max_size": 10}, spark=spark)
    assert records() == before
    changed = {"clusters.max_size": 10, "adjust.metric": "diagonal"}
    status = sparkfsm.run(demo_photos, workspace, options=changed, spark=spark, until="average").status()
    assert {name for name, state in status.items() if state != "done"} == {"adjust", "export"}
    result = sparkfsm.run(demo_photos, workspace, options=changed, spark=spark)
    assert {name for name, text in records().items() if text != before[name]} == {"adjust", "export"}
    assert result.summary["mean_error_px"] == pytest.approx(demo_run[0].summary["mean_error_px"], rel=0.02)
    rounds = result.sql("SELECT * FROM adjustment_rounds ORDER BY pass, round").collect()
    assert result.summary["stages"]["adjust"]["solver"] == "admm" and {row.solver for row in rounds} == {"admm"}
    assert rounds[-1].primal_residual < 0.1 * max(row.primal_residual for row in rounds)
    assert pycolmap.Reconstruction(workspace / "sparse/0").num_reg_images() == demo.PHOTOS


@pytest.mark.slow
def test_graphframes_finds_the_components_that_scipy_finds_and_keeps_its_checkpoints_off_the_executors(spark, tmp_path):
    first, second = np.sort(np.random.default_rng(0).choice(60, (2, 35)), axis=0)
    first, second = first[first != second], second[first != second]
    edges = spark.createDataFrame(pa.table({"image_id1": first, "image_id2": second}))
    settings, parts = spark.conf.getAll, []
    for part in edges_by_components(edges, len(first), 20, str(tmp_path)):
        assert int(spark.conf.get("spark.sql.inMemoryColumnarStorage.batchSize")) > 1000
        parts.append(part)
    assert spark.conf.getAll == settings and any(tmp_path.iterdir())
    found = np.concatenate([columns(part, "image_id1", "component") for part in parts])
    assert len(parts) > 1 and len(found) == len(first)
    np.testing.assert_array_equal(found[:, 1], components(60, first, second)[found[:, 0]])


@pytest.mark.slow
def test_a_graph_too_large_to_collect_gives_the_same_clusters_through_graphframes(spark, tmp_path, monkeypatch):
    def members(name):
        result = sparkfsm.run(
            database, tmp_path / name, options={"clusters.max_size": 12}, spark=spark, until="clusters"
        )
        return sorted(map(tuple, result.table("clusters").select("cluster_id", "image_id", "independent").collect()))

    database = scenes.write_scene(scenes.flight(30, 200), tmp_path)
    expected = members("scipy")
    monkeypatch.setattr(clusters, "_COLLECT_UP_TO_EDGES", 10)
    monkeypatch.setattr(clusters, "edges_by_components", spy := Mock(wraps=edges_by_components))
    assert members("graphframes") == expected and spy.call_count == 1 and expected[-1][0] > 0


def test_an_exact_search_finds_the_same_partners_in_one_list_or_several(spark, monkeypatch):
    signatures = np.random.default_rng(0).normal(size=(90, retrieval.SIGNATURE_SIZE)).astype(np.float16)
    similarities = signatures.astype(float) @ signatures.astype(float).T
    np.fill_diagonal(similarities, -np.inf)
    best = np.c_[np.repeat(np.arange(90), 4), np.argsort(-similarities)[:, :4].ravel()]
    for size in 90, 25:
        monkeypatch.setattr(retrieval, "_EXACT_LIST_SIZE", size)
        rows = map_items(
            spark.sparkContext, np.split(np.arange(90), 3), lambda ids: map(message, ids, signatures[ids]), MESSAGES
        )
        assert np.array_equal(search_signatures(rows, 90, 4), best)


def test_the_inverted_file_finds_most_true_neighbours(spark, monkeypatch):
    monkeypatch.setattr(retrieval, "_LIST_SIZE", 15)
    monkeypatch.setattr(retrieval, "_EXACT_UP_TO", 0)
    walk = np.random.default_rng(0).normal(size=(610, retrieval.SIGNATURE_SIZE)).astype(np.float32).cumsum(0)
    signatures = (walk[10:] - walk[:-10]) / 100
    rows = map_items(
        spark.sparkContext, np.split(np.arange(600), 3), lambda ids: map(message, ids, signatures[ids]), MESSAGES
    )
    found = search_signatures(rows, 600, 4)
    assert len(found) == 4 * 600 and (np.abs(np.diff(found)) <= 3).mean() > 0.95
