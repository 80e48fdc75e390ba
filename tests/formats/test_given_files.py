"""The files of `--poses`, `--pairs` and `--scale-bars` mean what the tools that write them mean."""

import json

import numpy as np
import pytest
from odd_inputs import write_files

from sparkfsm import InputError
from sparkfsm.formats.pair_lists import read_pairs
from sparkfsm.formats.poses import read_transforms
from sparkfsm.formats.scale_bars import read_scale_bars
from sparkfsm.stages.ingest.given_poses import pose_files
from sparkfsm.system.files import LocalFiles

PINHOLE = {"w": 1600, "h": 1200, "fl_x": 1200.0, "fl_y": 1210.0, "cx": 790.0, "cy": 605.0}
TERMS = "k1", "k2", "k3", "k4", "p1", "p2"
PLANE = np.stack(np.meshgrid(np.linspace(-0.64, 0.64, 20), np.linspace(-0.48, 0.48, 20)), -1).reshape(-1, 2)


def camera_of(shared, own=()):
    frame = {"file_path": "a.jpg", "transform_matrix": np.eye(4).tolist(), **dict(own)}
    (camera,) = read_transforms(json.dumps(shared | {"frames": [frame]}).encode(), "transforms.json")[1].values()
    return camera


def projected(camera):
    return camera.to_colmap().img_from_cam(np.c_[PLANE, np.ones(len(PLANE))])


def as_nerfstudio(terms, is_fisheye):
    """The pixels of `PLANE`, by the equations that nerfstudio inverts to make its rays."""
    (k1, k2, k3, k4, p1, p2), radii = terms, np.linalg.norm(PLANE, axis=1, keepdims=True)
    x, y = (PLANE * np.arctan(radii) / radii if is_fisheye else PLANE).T
    r2 = x * x + y * y
    d = 1 + k1 * r2 + k2 * r2**2 + k3 * r2**3 + k4 * r2**4
    distorted = np.c_[d * x + 2 * p1 * x * y + p2 * (r2 + 2 * x * x), d * y + 2 * p2 * x * y + p1 * (r2 + 2 * y * y)]
    return distorted * [1200, 1210] + [790, 605]


@pytest.mark.parametrize("model", ["OPENCV", "OPENCV_FISHEYE"])
@pytest.mark.parametrize(
    "terms",
    [
        (-0.1, 0.05, 0, 0, 0.001, -0.002),
        (-0.1, 0.05, 0.02, 0, 0, 0),
        (-0.1, 0.05, -0.03, 0.08, 0.001, -0.002),
        (0.1, -0.3, 0.4, -0.2, 0, 0),
        (0, 0, 0, 0.05, 0, 0),
    ],
)
def test_a_lens_projects_as_in_nerfstudio_however_its_terms_are_given(model, terms):
    for given in dict(zip(TERMS, terms, strict=True)), {"distortion_params": terms}:
        shared = PINHOLE | {"camera_model": model}
        for camera in camera_of(shared | given), camera_of(shared, given):
            assert np.abs(projected(camera) - as_nerfstudio(terms, "FISHEYE" in model)).max() < 0.25


def test_the_lens_of_aria_glasses_keeps_its_twelve_terms():
    terms = [0.01, -0.02, 0.03, -0.01, 0, 0, 0.002, -0.001, 0, 0, 0, 0]
    camera = camera_of(PINHOLE | {"camera_model": "FISHEYE624", "distortion_params": terms})
    # Its tangential terms come in the other order, and act after the radial ones, which differs by a little.
    assert np.abs(projected(camera) - as_nerfstudio([*terms[:4], -0.001, 0.002], True)).max() < 0.1


def test_a_field_of_view_in_place_of_a_focal_length_keeps_the_rest_of_the_lens():
    camera = camera_of({"w": 1600, "h": 1200, "camera_angle_x": np.pi / 2, "cx": 790, "k1": -0.1})
    assert camera.params == pytest.approx([800, 800, 790, 600, -0.1, 0, 0, 0])
    assert camera_of({"camera_angle_x": np.pi / 2}).params == pytest.approx([0.5, 0, 0])


def test_null_is_as_good_as_nothing():
    nulls = dict.fromkeys(["camera_model", "k1", "distortion_params"])
    assert camera_of(PINHOLE | nulls, {"fl_x": None}) == camera_of(PINHOLE)


@pytest.mark.parametrize(
    "given, message",
    [
        ({"camera_model": 4}, "camera model 4 is no"),
        ({"camera_model": "FOV", "omega": 0.9}, "camera model FOV is no"),
        ({"distortion_params": [0.1, 0, 0, 0]}, "has 4 numbers, but this camera model takes 6"),
        ({"w": float("inf")}, "frame 1 is not as a transforms.json must be"),
        ({"k4": float("nan")}, "frame 1: the camera needs finite numbers"),
    ],
)
def test_a_lens_that_cannot_be_read_is_refused_with_the_cause(given, message):
    with pytest.raises(InputError, match=message):
        camera_of(PINHOLE | given)


def test_the_form_of_a_colmap_model_that_was_named_is_the_one_that_is_read(tmp_path):
    def found(name):
        return [path.rpartition("/")[2] for path in pose_files(LocalFiles(), str(tmp_path / name))]

    names = "cameras.bin", "images.bin", "cameras.txt", "images.txt", "points3D.txt", "images_old.txt"
    write_files(tmp_path / "sparse/0", dict.fromkeys(names, b""))
    assert found("sparse/0/images.txt") == found("sparse/0/points3D.txt") == ["cameras.txt", "images.txt"]
    assert found("sparse/0/images.bin") == found("sparse") == found("") == ["cameras.bin", "images.bin"]
    with pytest.raises(InputError, match="must be a COLMAP model"):
        found("sparse/0/images_old.txt")
    (tmp_path / "sparse/0/cameras.txt").unlink()
    with pytest.raises(InputError, match=r"both \.bin or both \.txt"):
        found("sparse/0/images.txt")


@pytest.mark.parametrize("long", [b"x" * 200_000, b"a.jpg " * 40_000], ids=["one word", "many words"])
def test_a_line_of_200_kb_is_refused_by_its_number_unless_it_is_a_comment(long):
    with pytest.raises(InputError, match=r"bars.txt line 2 has 2\d\d,\d+ characters"):
        read_scale_bars(b"a.jpg b.jpg 2.5\n" + long, "bars.txt")
    with pytest.raises(InputError, match=r"pairs.txt line 2 has 2\d\d,\d+ characters"):
        read_pairs(b"a.jpg b.jpg\n" + long, "pairs.txt", {"a.jpg": 0, "b.jpg": 1}.get, "a.jpg")
    assert read_scale_bars(b"# " + long + b"\na.jpg b.jpg 2.5", "bars.txt")[0][0].length_m == 2.5
