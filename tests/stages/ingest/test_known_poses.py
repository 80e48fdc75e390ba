"""`--poses` and `--pairs`: the user's files, as other tools write them."""

import io
import json
from dataclasses import replace

import numpy as np
import pycolmap
import pytest
from coordinates import WGS84, reproject
from hypothesis import given
from hypothesis import strategies as st
from odd_inputs import write_files
from scipy.spatial.transform import Rotation

import sparkfsm
from sparkfsm.checks.conventions import refutation
from sparkfsm.formats.pair_lists import read_pairs
from sparkfsm.formats.poses import read_binary_model, read_text_model, read_transforms
from sparkfsm.formats.positions import NameFinder
from sparkfsm.geometry.georeferencing.frames import LocalFrame, geocentric
from sparkfsm.geometry.similarity import Similarity, fit_poses
from sparkfsm.pipeline.cli import demo
from sparkfsm.stages.ingest.known_cameras import known_camera_rows

CENTERS = demo.orbit(24)[:7]
OPENGL = np.diag([1.0, -1.0, -1.0])


def transforms(centers, axes=OPENGL):
    """For pictures of half the size, and with names as NeRF's own scenes have them."""
    frames = [
        {"file_path": f"./images/{nth}", "transform_matrix": np.c_[demo.look_at(at, np.zeros(3)).T @ axes, at].tolist()}
        for nth, at in enumerate(centers)
    ]
    return json.dumps({"fl_x": demo.FOCAL_PX / 2, "w": 400, "h": 300, "frames": frames}).encode()


@pytest.fixture(scope="module")
def photos(tmp_path_factory):
    files = {f"{nth}.jpg": photo for nth, photo in enumerate(demo.render_photos(CENTERS))}
    return write_files(tmp_path_factory.mktemp("posed"), files)


def centers_of(result):
    return np.array(result.sql("SELECT center_x, center_y, center_z FROM camera_centers ORDER BY name").collect())


def test_given_poses_are_held_and_the_other_photos_placed_in_their_frame(spark, photos, tmp_path):
    pairs = "".join(f"{a}.jpg {b}.jpg\n" for a in range(7) for b in range(a + 1, min(a + 3, 7))).encode()
    write_files(tmp_path, {"poses.json": transforms(CENTERS[:4], np.eye(3)), "pairs.txt": pairs})
    options = {"ingest.poses": tmp_path / "poses.json", "pairs.file": tmp_path / "pairs.txt"}
    with pytest.raises(sparkfsm.InputError, match="refute the poses .* y and z axes reversed"):
        sparkfsm.run(photos, tmp_path / "work", options=options, spark=spark)
    (tmp_path / "poses.json").write_bytes(transforms(CENTERS[:4]))
    result = sparkfsm.run(photos, tmp_path / "work", spark=spark)
    assert (centers_of(result)[:4] == CENTERS[:4]).all() and np.abs(centers_of(result) - CENTERS).max() < 0.02
    (camera,) = result.model().cameras.values()
    assert camera.params.tolist() == [demo.FOCAL_PX, demo.FOCAL_PX, 400, 300] and result.table("matches").count() == 11


@pytest.mark.slow
@pytest.mark.parametrize("system", ["EPSG:2236", "EPSG:4978"])
def test_poses_in_a_named_system_put_the_model_on_the_map(spark, photos, tmp_path, system):
    frame = LocalFrame.amid(np.array([[-81.0, 28.0, 0]]))  # This is on the projection's central meridian.
    places = frame.to_places(CENTERS + [0, 0, 30])
    content = json.loads(transforms(CENTERS))
    in_feet = np.c_[reproject(places, WGS84, "EPSG:2236")[:, :2], places[:, 2] * 3937 / 1200]
    for each, place, feet in zip(content["frames"], geocentric(places), in_feet, strict=True):
        turn = np.array(each["transform_matrix"])[:, :3]
        is_geocentric = system == "EPSG:4978"
        matrix = np.c_[frame.local_from_geocentric.T @ turn, place] if is_geocentric else np.c_[turn, feet]
        each["transform_matrix"] = matrix.tolist()
    content["frames"][3]["transform_matrix"][0][0] = float("inf")  # The tracker has lost its way here.
    (tmp_path / "poses.json").write_text(json.dumps(content))
    options = {"ingest.poses": tmp_path / "poses.json", "ingest.poses_crs": system}
    result = sparkfsm.run(photos, tmp_path / "work", options=options, spark=spark)
    found = np.array(result.sql("SELECT longitude_deg, latitude_deg, height_m FROM poses ORDER BY image_id").collect())
    errors_m = np.linalg.norm(geocentric(found) - geocentric(places), axis=1)
    assert np.delete(errors_m, 3).max() < 1e-4 and errors_m[3] < 0.1
    assert result.summary["frame"]["crs"] == {"EPSG:4978": "EPSG:32617+4979"}.get(system, system)


def test_the_frame_is_that_of_the_poses_that_agree():
    rng = np.random.default_rng(0)
    rotations, centers = Rotation.random(20, rng).as_matrix(), rng.normal(size=(20, 3))
    move = Similarity(3.0, Rotation.random(rng=rng).as_matrix(), rng.normal(size=3))
    given_rotations, given_centers = rotations @ move.rotation.T, move.apply(centers)
    given_rotations[:6], given_centers[:6] = np.eye(3), 0  # A tracker writes the identity until it has started.
    given_centers[16:] += 2
    found = fit_poses((rotations, centers), (given_rotations, given_centers))
    assert found.apply(centers) == pytest.approx(move.apply(centers))


def test_held_poses_that_jump_are_blamed(spark, demo_photos, tmp_path):
    true = demo.orbit(len(list(demo_photos.iterdir())))
    content = json.loads(transforms(true))
    for nth, each in enumerate(content["frames"]):
        each["file_path"] = f"square_{nth:02}.jpg"
        each["transform_matrix"][2][3] += 2.0 * (nth >= 11)
    (tmp_path / "poses.json").write_text(json.dumps(content))
    with pytest.raises(sparkfsm.DoubtError, match="poses_disagree"):
        sparkfsm.run(demo_photos, tmp_path / "work", options={"ingest.poses": tmp_path / "poses.json"}, spark=spark)


def test_poses_as_a_start_are_adjusted_in_their_frame(spark, photos, tmp_path):
    rough = CENTERS + np.random.default_rng(0).normal(0, 0.03, CENTERS.shape)
    write_files(tmp_path, {"poses.json": transforms(rough)})
    options = {"ingest.poses": tmp_path / "poses.json", "ingest.hold_poses": False}
    found = centers_of(sparkfsm.run(photos, tmp_path / "work", options=options, spark=spark))
    assert np.abs(found - CENTERS).max() < 0.1
    assert (
        np.ptp(np.linalg.norm(np.diff(found, axis=0), axis=1) / np.linalg.norm(np.diff(CENTERS, axis=0), axis=1))
        < 0.005
    )


@pytest.mark.slow
def test_a_run_on_its_own_result_keeps_every_pose_and_its_observations(spark, demo_run, demo_photos, tmp_path):
    first, work = demo_run
    again = sparkfsm.run(demo_photos, tmp_path / "work", options={"ingest.poses": work}, spark=spark)
    assert np.abs(centers_of(again) - centers_of(first)).max() < 1e-12
    assert again.summary["observations"] > 0.95 * first.summary["observations"]
    with pytest.raises(sparkfsm.InputError, match="among the workspace's results"):
        sparkfsm.run(demo_photos, tmp_path / "work", options={"ingest.poses": tmp_path / "work/sparse/0"}, spark=spark)


def test_both_forms_of_a_colmap_model_read_as_colmap_reads_them(tmp_path):
    model = pycolmap.synthesize_dataset(pycolmap.SyntheticDatasetOptions())
    model.write_binary(tmp_path)
    model.write_text(tmp_path)
    stored = {path.name: path.read_bytes() for path in tmp_path.iterdir()}
    from_notepad = stored["images.txt"].decode().replace("\n", "\r\n").encode("utf-16")
    without_keypoints = b"\n".join(line for line in stored["images.txt"].split(b"\n") if len(line.split()) == 10)
    found = [read_binary_model(io.BytesIO(stored["cameras.bin"]), io.BytesIO(stored["images.bin"]), "m")]
    found += [read_text_model(stored["cameras.txt"], each, "m") for each in (from_notepad, without_keypoints)]
    for poses, cameras in found:
        assert len(poses) == model.num_images()
        for pose in poses:
            image = model.find_image_with_name(pose.name)
            assert np.allclose(pose.center, image.projection_center())
            assert np.allclose(cameras[pose.camera_id].params, image.camera.params)
    with pytest.raises(sparkfsm.InputError, match="cut short"):
        read_binary_model(io.BytesIO(stored["cameras.bin"]), io.BytesIO(stored["images.bin"][:500]), "m")


@pytest.mark.parametrize(
    "data, message",
    [
        (b"[1", "not as a transforms.json"),
        (b"{}", "has no frames"),
        (transforms(CENTERS).replace(b"fl_x", b"f"), "frame 1 has no fl_x"),
        (transforms(CENTERS, -np.eye(3)), "mirrored or scaled"),
        (transforms(CENTERS).replace(b'"w"', b'"camera_model": "EQUIRECTANGULAR", "w"'), "EQUIRECTANGULAR is no"),
    ],
)
def test_a_bad_transforms_file_is_refused_with_its_fault(data, message):
    with pytest.raises(sparkfsm.InputError, match=message):
        read_transforms(data, "transforms.json")


def test_poses_in_another_convention_are_refuted_with_that_cause(flight):
    points, true = flight.points(), flight.scene
    rows = (points.starts[:-1:20, None] + [0, 1]).ravel()
    matches = points.observations.take(rows)
    inverse = true.rotations.transpose(0, 2, 1).copy(), -np.einsum("nij,nj->ni", true.rotations, true.centers)
    assert refutation(matches, true) is None
    assert "each pose inverted" in refutation(matches, replace(true, rotations=inverse[0], centers=inverse[1]))
    shuffled = np.random.default_rng(0).permutation(true.centers)
    assert "not those of these photos" in refutation(matches, replace(true, centers=shuffled))


@given(st.integers(0, 2**31), st.integers(2, 9), st.floats(0.01, 100))
def test_cameras_along_a_line_give_the_move_between_two_frames(seed, count, scale):
    rng = np.random.default_rng(seed)
    rotations, centers = Rotation.random(count, rng).as_matrix(), np.outer(np.arange(count), rng.normal(size=3))
    move = Similarity(scale, Rotation.random(rng=rng).as_matrix(), rng.normal(size=3))
    found = fit_poses((rotations, centers), (rotations @ move.rotation.T, move.apply(centers)))
    assert np.allclose(found.apply(np.eye(3)), move.apply(np.eye(3)))


def test_a_list_of_pairs_takes_names_with_spaces_and_names_a_wrong_line():
    names = ["day 1/a.jpg", "day 1/b c.jpg", "d.jpg"]
    text = '# pairs\r\nday 1/a.jpg day 1/b c.jpg\r\n\r\n"b c.jpg",D.JPG\r\nd.jpg\ta.jpg\r\n'
    assert read_pairs(text.encode("utf-8-sig"), "pairs.txt", NameFinder(names).find, "a.jpg") == [
        (0, 1),
        (1, 2),
        (2, 0),
    ]
    with pytest.raises(sparkfsm.InputError, match="pairs.txt line 2: .* e.jpg"):
        read_pairs(b"d.jpg a.jpg\nd.jpg e.jpg", "pairs.txt", NameFinder(names).find, "a.jpg")


@given(st.lists(st.tuples(st.integers(1, 3), st.integers(0, 4), st.integers(1, 9)), min_size=1), st.booleans())
def test_each_known_image_keeps_its_lens_and_no_two_cameras_get_one_id(kinds, recalibrate):
    """A kind is an assumed camera, a known one or 0, and a count of images. A known camera is of one assumed camera."""
    kinds = [(assumed, known and 3 * (known - 1) + assumed) for assumed, known, count in kinds for _ in range(count)]
    images = [{"image_id": n, "camera_id": each[0], "added_in_run": 1 + (not each[1])} for n, each in enumerate(kinds)]
    known_of = {nth: known for nth, (_, known) in enumerate(kinds) if known}
    cameras = [{"camera_id": each, "params": [each], "fixed": True} for each in set(known_of.values())]
    rows = known_camera_rows(cameras, known_of, images, recalibrate)
    row_of = {image_id: row for row in rows for image_id in row["image_ids"]}
    assert all((row_of[nth]["params"], row_of[nth]["fixed"]) == ([known], True) for nth, known in known_of.items())
    ids = [row["camera_id"] for row in rows] + list({i["camera_id"] for i in images if i["image_id"] not in row_of})
    assert len(set(ids)) == len(ids) and (recalibrate or all(row["fixed"] for row in rows))


@pytest.mark.parametrize("new, cameras", [(7, [(1, True)]), (8, [(1, True), (2, False)])])
def test_enough_new_photos_get_a_calibration_of_their_own(new, cameras):
    images = [{"image_id": nth, "camera_id": 1, "added_in_run": 1 + (nth > 1)} for nth in range(2 + new)]
    rows = known_camera_rows([{"camera_id": 1, "fixed": True}], {0: 1, 1: 1}, images, True)
    assert [(row["camera_id"], row["fixed"]) for row in rows] == cameras
