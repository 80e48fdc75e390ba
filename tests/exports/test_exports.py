"""Each export is read back by a reader that is not ours."""

import json

import laspy
import numpy as np
import plyfile
import pycolmap
import pytest
from odd_inputs import encoded, exif, views, write_files
from PIL import Image
from scipy import ndimage

import sparkfsm
from benchmarks.scoring import center_errors
from sparkfsm.exports.undistorted import flat_names
from sparkfsm.formats.photos import undistortion
from sparkfsm.geometry.cameras import CAMERA_MODEL_BY_NAME
from sparkfsm.geometry.scene import Cameras, Scene, make_lens
from sparkfsm.pipeline.cli import demo


def xyz_of(model):
    return np.sort([point.xyz for point in model.points3D.values()], axis=0)


def error_px(model):
    model.update_point_3d_errors()
    return model.compute_mean_reprojection_error()


@pytest.mark.parametrize("kind", ["colmap", "colmap-text"])
def test_a_colmap_export_is_the_model(demo_run, tmp_path, kind):
    demo_run[0].export(tmp_path / "out", kind)
    found, model = pycolmap.Reconstruction(tmp_path / "out"), demo_run[0].model()
    np.testing.assert_array_equal(xyz_of(found), xyz_of(model))
    assert error_px(found) == pytest.approx(error_px(model))


def test_point_clouds(demo_run, tmp_path):
    result, model = demo_run[0], demo_run[0].model()
    result.export(tmp_path / "cloud.ply", "ply")
    result.export(tmp_path / "cloud.laz", "laz")
    vertices, cloud = plyfile.PlyData.read(tmp_path / "cloud.ply")["vertex"], laspy.read(tmp_path / "cloud.laz")
    np.testing.assert_array_equal(np.sort(np.c_[vertices["x"], vertices["y"], vertices["z"]], axis=0), xyz_of(model))
    np.testing.assert_allclose(np.sort(cloud.xyz, axis=0), xyz_of(model), atol=1e-6)
    blues = sorted(point.color[2] for point in model.points3D.values())
    assert sorted(vertices["blue"]) == sorted(cloud.blue >> 8) == blues
    assert cloud.header.global_encoding.wkt and cloud.header.parse_crs() is None


def test_cluster_models_share_one_frame(demo_run, tmp_path):
    demo_run[0].export(tmp_path / "out", "colmap-clusters")
    whole, parts = demo_run[0].model(), [pycolmap.Reconstruction(folder) for folder in (tmp_path / "out").iterdir()]
    assert len(parts) > 1 and {image_id for part in parts for image_id in part.images} == set(whole.images)
    for part in parts:
        assert part.num_reg_images() <= 10 and error_px(part) < 0.3
        assert all((point.xyz == whole.points3D[point_id].xyz).all() for point_id, point in part.points3D.items())


def color_gap(image, pixels, colors):
    """Small only if the points fall on the pixels that they took their colours from."""
    rgb = np.asarray(Image.open(image)).astype(int)
    inside = ((pixels >= 0) & (pixels < rgb.shape[1::-1])).all(1)
    found = [ndimage.map_coordinates(channel, pixels[inside].T - 0.5, order=1) for channel in rgb.T]
    return np.median(np.abs(np.transpose(found) - colors[inside]))


def test_points_land_on_their_keypoints_in_the_undistorted_photos_and_through_nerfstudio(demo_run, tmp_path):
    demo_run[0].export(tmp_path / "plain", "undistorted")
    demo_run[0].export(tmp_path / "nerf", "nerfstudio")
    model, transforms = (
        pycolmap.Reconstruction(tmp_path / "plain/sparse/0"),
        json.loads((tmp_path / "nerf/transforms.json").read_text()),
    )
    assert transforms["orientation_override"] == "none"
    assert error_px(model) < 0.3 and len(transforms["frames"]) == model.num_reg_images()
    assert plyfile.PlyData.read(tmp_path / "nerf" / transforms["ply_file_path"])["vertex"].count == model.num_points3D()
    for frame in transforms["frames"][::5]:
        image = model.images[frame["colmap_im_id"]]
        size = image.camera.width, image.camera.height
        assert image.camera.model.name == "PINHOLE" and tuple(2 * image.camera.params[2:]) == size
        assert Image.open(tmp_path / "plain/images" / image.name).size == size == (frame["w"], frame["h"])
        seen = image.get_observation_points2D()
        pixels, points = np.array([each.xy for each in seen]), [model.points3D[each.point3D_id] for each in seen]
        colors = np.array([point.color for point in points])
        assert color_gap(tmp_path / "plain/images" / image.name, pixels, colors) < 5
        assert color_gap(tmp_path / "nerf" / frame["file_path"], pixels + 6, colors) > 10
        # OpenGL: y up, looking down -z.
        x, y, z, _ = np.linalg.inv(frame["transform_matrix"]) @ np.array([[*point.xyz, 1] for point in points]).T
        projected = np.c_[frame["cx"] + frame["fl_x"] * x / -z, frame["cy"] - frame["fl_y"] * y / -z]
        assert np.linalg.norm(projected - pixels, axis=1).mean() < 0.4


def test_the_cloud_of_nerfstudio_is_right_for_a_reader_that_takes_floats_for_granted(demo_run, tmp_path):
    demo_run[0].export(tmp_path, "nerfstudio")
    body = (tmp_path / "sparse_pc.ply").read_bytes().partition(b"end_header\n")[2]
    xyz = np.frombuffer(body, [("xyz", "<f4", 3), ("rgb", "u1", 3)])["xyz"]
    np.testing.assert_allclose(np.sort(xyz, axis=0), xyz_of(demo_run[0].model()), atol=1e-5)


def test_the_stereo_folder_is_as_colmaps_own_undistorter_makes_it(demo_run, demo_photos, tmp_path):
    def content(stereo):
        patch_match, fusion = ((stereo / name).read_text().splitlines() for name in ("patch-match.cfg", "fusion.cfg"))
        listing = {each.name: each.is_dir() for each in stereo.iterdir()}
        return listing, dict(zip(patch_match[::2], patch_match[1::2], strict=True)), sorted(fusion)

    demo_run[0].export(tmp_path / "ours", "undistorted")
    pycolmap.undistort_images(tmp_path / "theirs", demo_run[1] / "sparse/0", demo_photos)
    assert content(tmp_path / "ours/stereo") == content(tmp_path / "theirs/stereo")


def test_pictures_are_exported_upright_and_what_was_hidden_stays_hidden(spark, tmp_path):
    shown = [view.resize((480, 360)) for view in views(5)]
    mask = Image.new("L", (480, 360), 255)
    mask.paste(0, (0, 0, 120, 90))
    turn = Image.Transpose
    photos = {
        "0.png": encoded(Image.merge("RGBA", [*shown[0].split(), mask]), "PNG"),
        "1.jpg": encoded(shown[1].transpose(turn.ROTATE_180), exif=exif(Orientation=3)),
        "1_mask.png": encoded(mask, "PNG"),
        "2.jpg": encoded(shown[2].transpose(turn.FLIP_LEFT_RIGHT), exif=exif(Orientation=2)),
        "3.jpg": encoded(shown[3].transpose(turn.ROTATE_90), exif=exif(Orientation=6)),
        "写真.jpg": encoded(shown[4].transpose(turn.TRANSVERSE), exif=exif(Orientation=7)),
    }
    options = {"features.max_count": 1000}
    result = sparkfsm.run(write_files(tmp_path / "photos", photos), tmp_path / "work", options=options, spark=spark)
    assert "2 photo(s) are stored mirrored, such as 2.jpg" in " ".join(result.summary["warnings"])
    result.export(tmp_path / "plain", "undistorted")
    result.export(tmp_path / "nerf", "nerfstudio")

    model = pycolmap.Reconstruction(tmp_path / "plain/sparse/0")
    frames = json.loads((tmp_path / "nerf/transforms.json").read_text())["frames"]
    assert model.num_reg_images() == 5 and error_px(model) < 0.3
    assert "写真.jpg,photo.jpg" in (tmp_path / "plain/names.csv").read_text("utf-8-sig")
    found = np.array([model.images[frame["colmap_im_id"]].projection_center() for frame in frames])
    assert center_errors(found, demo.orbit(24)[:5]).max() < 0.05
    for nth, frame in enumerate(frames):
        image = model.images[frame["colmap_im_id"]]
        picture, visible = (
            np.asarray(Image.open(tmp_path / "nerf" / frame[key])) for key in ("file_path", "mask_path")
        )
        assert (
            visible.shape == picture.shape[:2] == (image.camera.height, image.camera.width) == (frame["h"], frame["w"])
        )
        assert visible[100:].all() and visible[:, 130:].all() and visible[:80, :110].any() == (nth >= 2)
        assert (picture[:80, :110].max() < 5) == (nth < 2)
        assert np.array(frame["transform_matrix"])[2, 1] > 0.7, "the top of the picture is up"
        points = [model.points3D[each.point3D_id] for each in image.get_observation_points2D()]
        pixels, colors = np.array([image.project_point(each.xyz) for each in points]), [each.color for each in points]
        assert color_gap(tmp_path / "plain/images" / image.name, pixels, np.array(colors)) < 6


@pytest.mark.parametrize(
    "model, params",
    [("OPENCV", [300, 310, 190, 160, 0.2, 0, 0.01, 0]), ("SIMPLE_RADIAL_FISHEYE", [200, 200, 150, -0.02])],
)
def test_undistorted_pixels_and_keypoints_agree_for_strong_lenses(model, params):
    lens = make_lens(CAMERA_MODEL_BY_NAME[model], params)
    cameras = Cameras(np.array([1]), np.array([[400, 300]]), lens[None], *np.zeros((4, 1), bool))
    scene = Scene.without_poses(np.array([1]), np.array([0]), cameras)
    pinholes = undistortion.pinholes(scene)
    sources = undistortion.source_pixels(scene, pinholes, 0)
    assert sources.min() > -0.6 and (sources.max((0, 1)) < [399.6, 299.6]).all() and sources.shape[1] > 300
    found = undistortion.pinhole_pixels(sources[[7, 200], [300, 11]] + 0.5, lens, pinholes.lenses[0])
    np.testing.assert_allclose(found, [[300.5, 7.5], [11.5, 200.5]], atol=1e-3)


def test_flat_names_are_ascii_and_distinct():
    assert flat_names(["a/é 1.JPG", "a_e_1.png", "写真.heic", "x.y.jpg"]) == [
        "a_e_1.jpg",
        "a_e_1_1.jpg",
        "photo.jpg",
        "x_y.jpg",
    ]


@pytest.mark.parametrize(
    "kind, folder", [("colmap", ""), ("colmap-text", ""), ("undistorted", "sparse/0"), ("colmap-clusters", "0")]
)
def test_nothing_of_an_overwritten_model_stays_in_force(demo_run, tmp_path, kind, folder):
    old, model = demo_run[0].model(), demo_run[0].model()
    old.transform(pycolmap.Sim3d(2.0, pycolmap.Rotation3d(), [1, 2, 3]))
    for place in tmp_path / folder, tmp_path / "99":
        place.mkdir(parents=True, exist_ok=True)
        old.write(place)
        (place / "points3D.ply").touch()
    assert (tmp_path / folder / "frames.bin").exists()
    demo_run[0].export(tmp_path, kind, overwrite=True)
    for image_id, image in pycolmap.Reconstruction(tmp_path / folder).images.items():
        np.testing.assert_allclose(image.projection_center(), model.images[image_id].projection_center(), atol=1e-9)
    assert not (tmp_path / folder / "points3D.ply").exists()
    assert (tmp_path / "99/images.bin").exists() == (kind != "colmap-clusters")
    (kept,) = (path for path in (tmp_path).rglob("frames.bin") if "99" not in path.relative_to(tmp_path).parts)
    np.testing.assert_array_equal(xyz_of(pycolmap.Reconstruction(kept.parent)), xyz_of(old))


def test_an_export_overwrites_only_when_asked(demo_run, tmp_path):
    result, workspace = demo_run
    (tmp_path / "mine.ply").write_text("mine")
    for out, kind in (tmp_path / "mine.ply", "ply"), (tmp_path, "colmap"):
        with pytest.raises(sparkfsm.InputError, match="--overwrite"):
            result.export(out, kind)
    with pytest.raises(sparkfsm.InputError, match="belongs to the workspace"):
        result.export(workspace / "sparse/0", "colmap-text", overwrite=True)
    with pytest.raises(sparkfsm.InputError, match="not on the map"):
        result.export(tmp_path / "cameras.geojson", "geojson")
    result.export(tmp_path, "colmap", overwrite=True)
    assert (tmp_path / "mine.ply").read_text() == "mine" and (tmp_path / "images.bin").exists()


def test_smaller_pictures_are_written_on_request_and_go_with_the_next_export(demo_run, tmp_path):
    demo_run[0].export(tmp_path / "out", "nerfstudio", downscale=True)
    sizes = [Image.open(tmp_path / f"out/images{end}/square_00.jpg").size for end in ("", "_2", "_4", "_8")]
    assert sizes == [(sizes[0][0] // factor, sizes[0][1] // factor) for factor in (1, 2, 4, 8)]
    demo_run[0].export(tmp_path / "out", "nerfstudio", overwrite=True)
    assert not list(tmp_path.glob("out/images_*/*.jpg"))
    with pytest.raises(sparkfsm.InputError, match="--downscale is for undistorted, nerfstudio, and not for ply"):
        demo_run[0].export(tmp_path / "cloud.ply", "ply", downscale=True)
