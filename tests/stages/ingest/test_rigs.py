"""Rigs and panoramas."""

import json
from dataclasses import replace

import numpy as np
import pycolmap
import pytest
from odd_inputs import encoded, write_files
from PIL import Image
from scipy.spatial.transform import Rotation
from small_worlds import as_rig

import sparkfsm
from benchmarks import scenes, streets
from benchmarks.scoring import center_errors, score
from sparkfsm.formats.colmap_database import open_database
from sparkfsm.formats.rig_config import read_rig_config
from sparkfsm.geometry.similarity import Similarity
from sparkfsm.geometry.triangulation.rig_joining import join_by_rigs
from sparkfsm.options import IngestOptions
from sparkfsm.stages.ingest.cutting import Cutter
from sparkfsm.stages.ingest.headers import _inspect
from sparkfsm.system.files import LocalFiles

ELSEWHERE = Similarity(0.1, Rotation.from_rotvec([2, -1, 0.4]).as_matrix(), np.array([3.0, -8, 1]))


@pytest.fixture(scope="module")
def world():
    return scenes.rig_flight(8, 900)


def test_cameras_that_do_not_overlap_are_joined_and_a_missing_view_is_posed():
    ahead = scenes.circuit(160, 5).scene.take(np.arange(60))
    true, rigs = as_rig(ahead.take(np.repeat(np.arange(60), 2)), 2)
    true.rotations[1::2] = Rotation.from_euler("y", 170, degrees=True).as_matrix() @ ahead.rotations
    true.centers[1::2] -= 0.5 * ahead.rotations[:, 0]
    apart = replace(true, models=np.arange(120) % 2).moved(1, ELSEWHERE).without(np.arange(120) == 7)
    joined = join_by_rigs(apart, rigs)
    assert len(set(joined.models)) == 1 and center_errors(joined.centers, true.centers).max() < 0.02


def test_a_rig_with_a_known_baseline_is_in_metres_and_pycolmap_reads_it(spark, world, tmp_path):
    lacking = world.seen.image_ids != 8
    database = scenes.write_scene(world, tmp_path)
    with pycolmap.Database.open(database) as opened:
        for other in np.unique(world.seen.image_ids[lacking]).tolist():
            if opened.exists_two_view_geometry(8, other):
                opened.delete_two_view_geometry(8, other)
    turn = Rotation.from_matrix(world.scene.rotations[1] @ world.scene.rotations[0].T)
    shift = world.scene.rotations[1] @ (world.scene.centers[0] - world.scene.centers[1])
    cameras = [{"image_prefix": f"camera{nth}/", "ref_sensor": nth == 0} for nth in range(5)]
    cameras[1] |= {
        "cam_from_rig_rotation": turn.as_quat(scalar_first=True).tolist(),
        "cam_from_rig_translation": shift.tolist(),
    }
    (tmp_path / "rig.json").write_text(json.dumps([{"cameras": cameras}]))
    result = sparkfsm.run(
        database, tmp_path / "work", options={"ingest.rig_config": tmp_path / "rig.json"}, spark=spark
    )
    result.export(tmp_path / "out", "colmap")
    model = pycolmap.Reconstruction(tmp_path / "out")
    assert (model.num_rigs(), model.num_frames(), model.num_reg_images(), result.table("frames").count()) == (
        1,
        8,
        39,
        8,
    )
    assert score(tmp_path / "out", tmp_path / "truth.txt")["error_px"] < 0.7 and result.summary["doubts"] == []
    centers = {image.image_id - 1: image.projection_center() for image in model.images.values()}
    assert np.linalg.norm(centers[1] - centers[0]) == pytest.approx(0.2, abs=1e-6)
    assert np.linalg.norm(centers[35] - centers[0]) == pytest.approx(
        np.linalg.norm(world.scene.centers[35] - world.scene.centers[0]), rel=0.1
    )


def test_the_rigs_of_a_database_are_read(tmp_path):
    pose = pycolmap.Rigid3d(pycolmap.Rotation3d([0, 0.3, 0]), [-0.5, 0.1, 0])
    with pycolmap.Database.open(tmp_path / "a.db") as database:
        rig, frame = pycolmap.Rig(), pycolmap.Frame()
        for number in 1, 2, 3:
            camera = pycolmap.Camera.create_from_model_id(number, pycolmap.CameraModelId.PINHOLE, 700, 800, 600)
            database.write_camera(camera, True)
            rig.add_ref_sensor(camera.sensor_id) if number == 1 else rig.add_sensor(
                camera.sensor_id, pose if number == 2 else None
            )
            image = pycolmap.Image(name=f"{number}.jpg", camera_id=number)
            image.image_id = database.write_image(image)
            frame.add_data_id(image.data_id)
        frame.rig_id = database.write_rig(rig)
        database.write_frame(frame)
    with open_database(tmp_path / "a.db", "a.db") as database:
        mounts, frames = database.rigs()
    assert frames == {1: 1, 2: 1, 3: 1} and (mounts[1], mounts[3]) == ((1, [1, 0, 0, 0, 0, 0, 0]), (1, None))
    assert mounts[2][1] == pytest.approx([np.cos(0.15), 0, np.sin(0.15), 0, -0.5, 0.1, 0])


@pytest.mark.parametrize(
    "text, message",
    [
        ("{", "not valid JSON"),
        ('{"cameras": []}', "expected a list of rigs"),
        ('[{"cameras": [{"image_prefix": "a"}]}]', "exactly one camera"),
        ('[{"cameras": [{"ref_sensor": true}]}]', "no .image_prefix"),
        (
            '[{"cameras": [{"image_prefix": "a", "ref_sensor": true}, '
            '{"image_prefix": "b", "cam_from_rig_rotation": [1, 0, 0, 0]}]}]',
            "list of 3",
        ),
        (
            '[{"cameras": [{"image_prefix": "a", "ref_sensor": true, '
            '"camera_model_name": "PINHOLE", "camera_params": [1]}]}]',
            "takes 4 numbers",
        ),
        ('[{"cameras": [{"image_prefix": "a", "ref_sensor": true, "camera_params": [1]}]}]', "need a .camera_model"),
    ],
)
def test_a_bad_configuration_is_refused_with_its_name(text, message):
    with pytest.raises(sparkfsm.InputError, match=f"rig.json.*{message}"):
        read_rig_config(text.encode(), "rig.json")


def test_folders_with_no_moment_in_common_are_no_rig(spark, tmp_path):
    photos = {name: encoded(Image.new("L", (64, 48), nth)) for nth, name in enumerate(["left/1.jpg", "right/2.jpg"])}
    with pytest.raises(sparkfsm.InputError, match="same file name for the same moment"):
        sparkfsm.run(write_files(tmp_path / "in", photos), tmp_path / "work", options={"ingest.rig": True}, spark=spark)


@pytest.mark.parametrize(
    "size, xmp, flag, rows",
    [
        ((200, 100), b"", False, 1),
        ((200, 100), b"", True, 6),
        ((200, 150), b"", True, 1),
        ((200, 100), streets.PANORAMA_XMP, False, 6),
    ],
)
def test_a_panorama_is_known_by_its_metadata_or_the_flag_and_never_by_its_shape_alone(tmp_path, size, xmp, flag, rows):
    write_files(tmp_path, {"a.jpg": encoded(Image.new("RGB", size), xmp=xmp)})
    cutter = Cutter(LocalFiles(), str(tmp_path), LocalFiles(), str(tmp_path / "cut"), IngestOptions(panoramas=flag))
    assert len(_inspect(cutter, "a.jpg")) == rows


@pytest.mark.slow
def test_a_360_walk_is_placed_and_gives_pinhole_views(spark, tmp_path):
    photos = streets.write_panoramas(5, tmp_path, 1000)
    result = sparkfsm.run(photos, tmp_path / "work", options={"features.max_count": 500}, spark=spark)
    frames = result.table("frames").orderBy("frame").collect()
    assert [row.frame for row in frames] == [f"{number:04}.jpg" for number in range(5)] and len(
        result.summary["models"]
    ) == 1
    assert score(tmp_path / "work/sparse/0", tmp_path / "truth.txt")["max_mm"] < 10
    ahead = Rotation.from_quat([frames[0].qx, frames[0].qy, frames[0].qz, frames[0].qw]).as_matrix()[2]
    way = np.subtract(*([row.center_x, row.center_y, row.center_z] for row in (frames[4], frames[0])))
    assert ahead @ way > 0.8 * np.linalg.norm(way) and abs(way[2]) < 0.1 * np.linalg.norm(way)
    result.export(tmp_path / "splat", "undistorted")
    model = pycolmap.Reconstruction(tmp_path / "splat/sparse/0")
    assert model.num_frames() == 5 and model.num_reg_images() == len(list((tmp_path / "splat/images").iterdir())) >= 25
