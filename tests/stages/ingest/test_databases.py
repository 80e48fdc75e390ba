"""COLMAP databases of every age, and damaged ones."""

import shutil
import sqlite3
import tempfile
from contextlib import closing
from pathlib import Path

import numpy as np
import pycolmap
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from odd_inputs import PAIR_BASE, run_capped, write_old_database

import sparkfsm
from benchmarks import scenes
from benchmarks.scoring import center_errors
from sparkfsm.errors import InputError
from sparkfsm.formats.colmap_database import open_database
from sparkfsm.geometry.numerics.ragged import groups
from sparkfsm.spark.session import Engine
from sparkfsm.stages.ingest import database_matches
from sparkfsm.stages.ingest.database import _add_priors
from sparkfsm.store.schemas import FEATURES, MATCHES
from sparkfsm.store.workspace import Workspace
from sparkfsm.system.files import LocalFiles

PIXELS = {3: [[1, 2], [3, 4], [5, 6]], 70: [[7, 8], [9, 10]]}
LENSES = [model for model in pycolmap.CameraModelId.__members__.values() if 0 <= model.value <= 16]
PAIRS = {(3, 70): [[2, 0], [0, 1]]}


@pytest.fixture
def old(tmp_path):
    return write_old_database(tmp_path / "old ?#%20é.db", PIXELS, PAIRS)


def change(path, script):
    with closing(sqlite3.connect(path)) as database:
        database.executescript(f"PRAGMA synchronous = OFF; {script}")
    return path


def read(path):
    with open_database(path, "the.db") as database:
        database.check()
        pixels = {image_id: xy.tolist() for batch in database.keypoints() for image_id, xy in batch.items()}
        pairs = {
            (a, b): np.frombuffer(packed, "<i4").reshape(-1, 2).tolist()
            for batch in database.matches({i: len(xy) for i, xy in pixels.items()})
            for (a, b), packed in zip(*batch, strict=True)
        }
        return pixels, pairs, database.cameras(), database.places()


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir() if path.is_file()}


@pytest.mark.parametrize("columns", [2, 4, 6])
def test_keypoints_of_any_width(tmp_path, columns):
    assert read(write_old_database(tmp_path / "a.db", PIXELS, PAIRS, columns=columns))[:2] == (PIXELS, PAIRS)


@pytest.mark.parametrize(
    "script",
    [
        "ALTER TABLE inlier_matches RENAME TO two_view_geometries",
        "CREATE TABLE two_view_geometries (pair_id, rows, cols, data, config)",
        "PRAGMA journal_mode = WAL",
        "INSERT INTO cameras VALUES (9, 17, 8, 4, NULL, 0)",
        "INSERT INTO images VALUES (4, CAST(x'e9' AS TEXT), 5, 0, 0, 0); INSERT INTO keypoints VALUES (4, 0, 6, NULL)",
        f"INSERT INTO inlier_matches VALUES ({3 * PAIR_BASE + 9}, 1, 2, zeroblob(8), 2), (1, 0, 2, NULL, 0)",
    ],
)
def test_what_old_projects_gather_changes_nothing_and_nothing_is_written(old, script):
    before = contents(change(old, script).parent)
    assert read(old)[:2] == (PIXELS, PAIRS) and contents(old.parent) == before


@pytest.mark.parametrize("mode, moved", [("WAL", True), ("DELETE", False)])
def test_the_journal_of_a_killed_colmap_is_honoured(old, tmp_path_factory, mode, moved):
    with closing(sqlite3.connect(old, isolation_level=None)) as writer:
        writer.executescript(f"PRAGMA journal_mode = {mode}; PRAGMA cache_size = 1")
        writer.execute("BEGIN")
        writer.execute("UPDATE keypoints SET data = zeroblob(32) WHERE image_id = 70")
        writer.execute("CREATE TABLE descriptors AS SELECT zeroblob(900000)")  # spills the change into the file
        if moved:
            writer.execute("COMMIT")
        killed = shutil.copytree(old.parent, tmp_path_factory.mktemp("killed") / "project")
    before = contents(killed)
    assert read(killed / old.name)[0][70] == ([[0, 0], [0, 0]] if moved else PIXELS[70])
    assert contents(killed) == before and len(before) > 1


def test_gravity_and_the_positions_covariance_are_read(tmp_path):
    with pycolmap.Database.open(tmp_path / "a.db") as database:
        for image_id, gravity in enumerate([[1, 0, 0], [0, -3, 4], [np.nan] * 3], 1):
            data_id = pycolmap.data_t(pycolmap.sensor_t(pycolmap.SensorType.CAMERA, 1), image_id)
            prior = pycolmap.PosePrior(position=[47, 8, 400], coordinate_system="WGS84", corr_data_id=data_id)
            prior.gravity, prior.position_covariance = gravity, np.diag([0.01, 0.04, 0.25 if image_id < 3 else np.nan])
            database.write_pose_prior(prior)
    rows = [{"image_id": image_id, "orientation": 1} for image_id in (1, 2, 3)]
    with open_database(tmp_path / "a.db", "a.db") as database:
        _add_priors(database, rows)
    assert [row["orientation"] for row in rows] == [6, 3, 1]
    assert [row.get("gravity") for row in rows] == [None, pytest.approx([0, -0.6, 0.8]), None]
    assert [(row["gps_sigma_horizontal_m"], row["gps_sigma_vertical_m"]) for row in rows[1:]] == [
        (0.2, 0.5),
        (None, None),
    ]


def copied(spark, path, named=None):
    """The tables `features` and `matches`. `named` is the file that the executors find at the database's path."""
    workspace = Workspace(tempfile.mkdtemp(dir=path.parent), Engine(spark))
    with open_database(path, "the.db") as database:
        database_matches.copy_features_and_matches(workspace, named or path, database, database.keypoint_counts())
    return [workspace.collect_latest(table) for table in (FEATURES, MATCHES)]


@pytest.fixture
def in_many_shares(tmp_path, monkeypatch):
    """A database with gaps in its ids, its images, its pairs, and the shares that the driver has read."""
    rng, ids = np.random.default_rng(0), [0, *range(5, 100, 5), PAIR_BASE - 1]
    pixels = {image_id: rng.uniform(0, 600, (30, 2)).astype("f4") for image_id in ids}
    pairs = {(a, b): rng.integers(0, 30, (20, 2), "i4") for nth, a in enumerate(ids) for b in ids[nth + 1 :: 4]}
    on_driver, store = [], database_matches._store
    monkeypatch.setattr(database_matches, "_SHARE_BYTES", 4000)
    monkeypatch.setattr(database_matches, "_store", lambda *given: on_driver.append(given[2]) or store(*given))
    return write_old_database(tmp_path / "a.db", pixels, pairs), pixels, pairs, on_driver


@pytest.mark.parametrize("is_shared", [True, False])
def test_executors_read_a_large_database_and_the_driver_only_what_they_cannot(spark, in_many_shares, is_shared):
    path, pixels, pairs, on_driver = in_many_shares
    (unreadable := path.with_name("b.db")).write_bytes(bytes(path.stat().st_size))
    features, matches = copied(spark, path, path if is_shared else unreadable)
    assert [(row["image_id"], row["pixels"]) for row in features.to_pylist()] == [
        (image_id, xy.tobytes()) for image_id, xy in pixels.items()
    ]
    assert [((row["image_id1"], row["image_id2"]), row["keypoints"]) for row in matches.to_pylist()] == [
        (pair, each.tobytes()) for pair, each in pairs.items()
    ]
    assert not on_driver if is_shared else len(on_driver) > database_matches._FEW_SHARES


def test_a_task_leaves_its_share_if_its_host_has_another_file_or_none(in_many_shares):
    path = in_many_shares[0]
    drivers_file = LocalFiles().entry(str(path))
    change(path, "DELETE FROM inlier_matches")
    for each in path, path.parent / "elsewhere/a.db":
        assert database_matches._store_in_task(each, drivers_file, None, (0, range(100))) is None


def test_damage_that_an_executor_meets_is_named(spark, in_many_shares, monkeypatch):
    monkeypatch.setattr("sparkfsm.formats.colmap_database._BATCH_BYTES", 1000)
    path = change(in_many_shares[0], f"UPDATE inlier_matches SET rows = 7 WHERE pair_id = {90 * PAIR_BASE + 95}")
    with pytest.raises(InputError, match="the.db is damaged: the matches of images 90 and 95"):
        copied(spark, path)
    assert 90 in in_many_shares[3][0][1], "the driver reads only the damaged share"


@pytest.mark.parametrize("pairwise", [True, False])
def test_coinciding_keypoints_are_joined_only_where_each_pair_has_its_own(spark, tmp_path, pairwise):
    rng, points = np.random.default_rng(0), np.mgrid[20:780:40, 20:580:40].reshape(2, -1).T
    own = np.arange(len(points))
    pixels = {image_id: np.r_[points, points] + rng.normal(0, 0.1, (2 * len(own), 2)) for image_id in (1, 2, 3)}
    again = own + len(own)
    pairs = {(1, 2): np.c_[own, own], (1, 3): np.c_[again, own], (2, 3): np.c_[again if pairwise else own, again]}
    packed = copied(spark, write_old_database(tmp_path / "a.db", pixels, pairs))[1]["keypoints"].to_pylist()
    expected = [np.c_[own, own]] * 3 if pairwise else list(pairs.values())
    np.testing.assert_array_equal([np.frombuffer(each, "<i4").reshape(-1, 2) for each in packed], expected)


def test_a_current_database_with_a_rig_priors_and_every_lens(tmp_path):
    with pycolmap.Database.open(tmp_path / "a.db") as database:
        rig, written = pycolmap.Rig(), {}
        for model in LENSES:
            camera = pycolmap.Camera.create_from_model_id(model.value + 1, model, 700, 800, 600)
            written[database.write_camera(camera, True)] = camera.model.name, camera.params.tolist()
            rig.add_sensor(camera.sensor_id, None) if model.value else rig.add_ref_sensor(camera.sensor_id)
            image_id = database.write_image(pycolmap.Image(name=f"{model.name}/0.jpg", camera_id=camera.camera_id))
            database.write_keypoints(image_id, np.float32(PIXELS[3]))
        database.write_rig(rig)
        database.write_two_view_geometry(2, 1, pycolmap.TwoViewGeometry(config=9, inlier_matches=np.uint32([[2, 0]])))
        for image_id, system in (2, "WGS84"), (3, "CARTESIAN"):
            data_id = pycolmap.data_t(pycolmap.sensor_t(pycolmap.SensorType.CAMERA, image_id), image_id)
            prior = pycolmap.PosePrior(position=[47, 8, 400], coordinate_system=system, corr_data_id=data_id)
            database.write_pose_prior(prior)
    _, pairs, cameras, places = read(tmp_path / "a.db")
    assert {key: (camera.model.name, camera.params) for key, camera in cameras.items()} == written
    assert len(cameras) == 17 and pairs == {(1, 2): [[0, 2]]} and places == {2: (8, 47, 400)}


def test_priors_of_older_databases(old):
    change(old, "UPDATE images SET prior_tx = 47, prior_ty = 8, prior_tz = 400")
    assert read(old)[3] == {3: (8, 47, 400), 70: (8, 47, 400)}
    change(old, "UPDATE images SET prior_tx = image_id, prior_ty = image_id")  # metres
    assert read(old)[3] == {}
    position = np.array([-33.0, 151, 5]).tobytes().hex()
    change(old, f"CREATE TABLE pose_priors AS SELECT 70 image_id, x'{position}' position, 0 coordinate_system")
    assert read(old)[3] == {70: (151, -33, 5)}


@pytest.mark.parametrize(
    "script, message",
    [
        ("UPDATE cameras SET model = 17", "camera 5 has model EQUIRECTANGULAR"),
        ("UPDATE cameras SET model = 99", "model number 99"),
        ("UPDATE cameras SET params = zeroblob(32)", "no positive size or focal length"),
        ("DELETE FROM cameras", "camera 5, which is missing"),
        ("DELETE FROM inlier_matches", "no verified matches. Run colmap feature_extractor"),
        ("DELETE FROM images WHERE image_id = 3", "no verified matches"),
        ("UPDATE inlier_matches SET config = 7", "no verified matches"),
        ("ALTER TABLE inlier_matches RENAME TO matches", "no verified matches. Run colmap geometric_verifier"),
        ("UPDATE keypoints SET data = zeroblob(2 * length(data))", "keypoints of image 3 have the wrong length"),
        ("UPDATE keypoints SET rows = 1, data = zeroblob(16)", "keypoints that do not exist"),
        ("UPDATE inlier_matches SET rows = rows + 1", "matches of images 3 and 70 have the wrong length"),
        ("UPDATE keypoints SET rows = 1000001", "1,000,001 keypoints, over the limit of 1,000,000"),
        ("UPDATE images SET image_id = 1 << 31 WHERE image_id = 70", "not below 2"),
        ("DROP TABLE keypoints", "not a COLMAP database"),
    ],
)
def test_a_useless_database_is_refused_before_anything_is_made(old, tmp_path, script, message):
    with pytest.raises(InputError, match=message):
        sparkfsm.run(change(old, script), tmp_path / "work")
    assert not (tmp_path / "work").exists()


def test_a_file_that_is_no_database(old):
    for data, message in (old.read_bytes()[:9000], "truncated"), (b"", "neither"), (b"notes\n" * 99, "neither"):
        old.write_bytes(data)
        with pytest.raises(InputError, match=f"{message}.* Run colmap"):
            read(old)


@pytest.mark.parametrize(
    "script, message",
    [
        ("UPDATE keypoints SET rows = 5000000, data = zeroblob(80000000) WHERE image_id = 3", "over the limit"),
        ("UPDATE inlier_matches SET rows = 10000000, data = zeroblob(80000000)", "too big"),
    ],
)
def test_a_huge_cell_is_refused_unread(old, script, message):
    imports = "import pathlib; from sparkfsm.formats.colmap_database import open_database"
    code = f"with open_database(pathlib.Path({str(change(old, script))!r}), '') as database: database.check()"
    last = run_capped(imports, code, headroom_mb=30).stderr.splitlines()[-1]
    assert "InputError" in last and message in last


COLUMNS = {
    "cameras": "model width height params prior_focal_length",
    "images": "name camera_id prior_tx prior_ty prior_tz",
    "keypoints": "rows cols data",
    "inlier_matches": "rows cols data config",
}
CELLS = st.sampled_from([f"{table} SET {column}" for table, names in COLUMNS.items() for column in names.split()])
VALUES = st.sampled_from("NULL 0 -1 1 2 2.5 47.1 9e999 1<<40 '' 'text' x'ff' x'ffffffffffffffff' zeroblob(32)".split())


@settings(max_examples=300)
@given(
    st.lists(st.tuples(CELLS, VALUES), max_size=3),
    st.lists(st.tuples(st.integers(1, 5), st.integers(-600, 120), st.integers(0, 255)), max_size=3),
)
@pytest.mark.filterwarnings("error")
def test_any_damage_is_read_or_refused_by_name(cells, flips):
    with tempfile.TemporaryDirectory() as folder:
        path = write_old_database(Path(folder, "a.db"), PIXELS, PAIRS)
        data = bytearray(change(path, "".join(f"UPDATE {cell} = {value};" for cell, value in cells)).read_bytes())
        for page, offset, value in flips:
            data[(4096 * page + offset) % len(data)] = value
        path.write_bytes(data)
        try:
            pixels, pairs, *_ = read(path)
        except InputError as error:
            assert str(error).startswith("the.db")
        else:
            assert pairs and all(i < len(pixels[a]) and j < len(pixels[b]) for (a, b), m in pairs.items() for i, j in m)


def test_a_read_only_database_with_gaps_in_its_ids_and_every_lens_is_mapped(spark, tmp_path):
    world = scenes.flight(len(LENSES), 400)
    ids, true_lens = [0, *range(7, 7 * len(LENSES) - 7, 7), PAIR_BASE - 1], world.scene.cameras[0].to_colmap()
    pixels, cameras = {1: np.empty((0, 2))}, ""
    for image_id, model, (_, rows) in zip(ids, LENSES, groups(world.seen.image_ids), strict=True):
        lens = pycolmap.Camera.create_from_model_id(1, model, true_lens.params[0], *scenes.SIZE)
        pixels[image_id] = lens.img_from_cam(np.c_[true_lens.cam_from_img(world.seen.pixels[rows]), np.ones(len(rows))])
        values = f"{100 + model.value}, {model.value}, {lens.width}, {lens.height}, x'{lens.params.tobytes().hex()}', 1"
        cameras += f"INSERT INTO cameras VALUES ({values});"
        cameras += f"UPDATE images SET camera_id = {100 + model.value} WHERE image_id = {image_id};"
    pairs = {(ids[a - 1], ids[b - 1]): matches for (a, b), matches in scenes.match(world, 0.01, 0).items()}
    path = change(write_old_database(tmp_path / "a.db", pixels, pairs), cameras)
    path.chmod(0o444)
    before = contents(tmp_path)
    result = sparkfsm.run(path, tmp_path / "work [1] 12:30", spark=spark)
    model = result.model()
    images = [model.images[each] for each in ids]
    assert [(image.name, image.camera.model) for image in images] == [
        (f"{i}.jpg", m) for i, m in zip(ids, LENSES, strict=True)
    ]
    centers = np.array([image.projection_center() for image in images])
    assert center_errors(centers, world.scene.centers).max() < 0.3
    assert [row.reason for row in result.table("left_out").collect()] == ["the database has no keypoints for it"]
    assert contents(tmp_path) == before
