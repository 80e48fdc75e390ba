"""Windows are placed, cut and matched as their plain twins say, and find a known shift."""

import io

import cv2
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image
from scipy import ndimage
from small_worlds import distorted_params

from benchmarks import scenes
from sparkfsm.formats.photos.decoding import BadPhotoError, decode
from sparkfsm.geometry.cameras import CAMERA_MODEL_BY_NAME
from sparkfsm.matching.descriptors import Descriptors, match_descriptors
from sparkfsm.matching.remeasuring.alignment import align_windows
from sparkfsm.matching.remeasuring.cutting import SIDE, cut_windows
from sparkfsm.matching.remeasuring.template import REACH, STIFFNESS
from sparkfsm.matching.remeasuring.windows import Windows, place_windows
from sparkfsm.matching.sift import extract_features
from sparkfsm.options import FeatureOptions

GRID = np.moveaxis(np.mgrid[:SIDE, :SIDE][::-1] - SIDE // 2, 0, 2)  # (SIDE, SIDE, 2) each sample's u and v


def windows_of(middles, axes=None):
    """Of one point. The first is the most central."""
    rows = np.arange(len(middles), dtype=np.int32)
    axes = np.broadcast_to(np.eye(2) if axes is None else axes, (len(rows), 2, 2))
    return Windows(rows, 0 * rows, rows, np.float32(middles), np.array(axes, np.float32, order="C"), np.float32(rows))


def waves(seed, places, gain=1.0):
    """A texture that is known exactly at any place (..., 2)."""
    rng = np.random.default_rng(seed)
    values = np.sin(places @ rng.uniform(-0.7, 0.7, (2, 30)) + rng.uniform(0, 7, 30)).sum(-1)
    return np.uint8((128.5 + 8 * gain * values).clip(0, 255))


def texture(size, blur, seed=0):
    noise = cv2.GaussianBlur(np.random.default_rng(seed).normal(size=size), (0, 0), blur)
    return noise / noise.std()


@given(st.integers(0, 10**6), st.floats(0, 1), st.floats(0.4, 1))
def test_matching_finds_one_spot_under_any_small_warp_and_gain(seed, strength, gain):
    rng = np.random.default_rng(seed)
    stretch, shift = np.eye(2) + strength * rng.uniform(-0.15, 0.15, (2, 2)), strength * rng.uniform(-1.2, 1.2, 2)
    samples = np.array([waves(seed, GRID), waves(seed, GRID @ stretch.T + shift, gain)])
    found = align_windows(windows_of(np.zeros((2, 2))), samples)
    assert found.rows.tolist() == [0, 1]
    assert np.linalg.norm(stretch @ found.pixels[1] + shift - found.pixels[0]) < 0.04


def plain_match(template, window):
    """The warp (2, 3), and the formal standard deviation of its shift."""
    inner = np.s_[SIDE // 2 - REACH : SIDE // 2 + REACH + 1]
    places, template = np.c_[GRID[inner, inner].reshape(-1, 2), np.ones((2 * REACH + 1) ** 2)], template.astype(float)
    values, by_y, by_x = (each[inner, inner].ravel() for each in (template, *np.gradient(template)))
    by_warp, light = np.c_[by_x[:, None] * places, by_y[:, None] * places] / values.std(), np.c_[values, places[:, 2]]
    by_warp -= light @ np.linalg.lstsq(light, by_warp)[0]
    prior, warp = STIFFNESS * np.array([1, 1, 0, 1, 1, 0]), np.eye(2, 3)
    inverse = np.linalg.inv(by_warp.T @ by_warp / len(values) + np.diag(prior))
    for _ in range(30):
        seen = ndimage.map_coordinates(window.astype(float), (warp @ places.T)[::-1] + SIDE // 2, order=1)
        step = inverse @ (by_warp.T @ seen / seen.std() / len(seen) + prior * (warp - np.eye(2, 3)).ravel())
        warp = warp @ np.linalg.inv(np.eye(3) + np.r_[step.reshape(2, 3), np.zeros((1, 3))])
    misfit = 1 / np.corrcoef(seen, values)[0, 1] ** 2 - 1
    return warp, np.sqrt(misfit / len(seen) * (inverse[2, 2] + inverse[5, 5]) / 2)


@pytest.mark.parametrize("seed", range(3))
def test_the_match_of_a_noisy_window_is_that_of_the_plain_twin(seed):
    clean = waves(seed, GRID @ [[1.1, 0.05], [0, 0.95]] + [0.6, -0.3])
    noisy = np.uint8((clean + np.random.default_rng(seed).normal(0, 8, clean.shape)).clip(0, 255))
    found = align_windows(windows_of(np.zeros((2, 2))), np.array([waves(seed, GRID), noisy]))
    warp, sigma = plain_match(waves(seed, GRID), noisy)
    assert found.pixels[1] == pytest.approx(warp @ [*found.pixels[0], 1], abs=0.005)
    assert found.sigmas_px == pytest.approx(sigma, rel=0.02)


@pytest.mark.parametrize("odd", [np.zeros((SIDE, SIDE), np.uint8), waves(9, GRID)], ids=["blank", "another thing"])
def test_a_window_that_shows_something_else_is_left_out_even_as_the_first_template(odd):
    samples = np.array([odd, waves(1, GRID + [0.5, 0]), waves(1, GRID - [0.5, 0])])
    found = align_windows(windows_of(np.zeros((3, 2))), samples)
    assert found.rows.tolist() == [1, 2]
    assert found.pixels == pytest.approx(np.array([[-0.5, 0], [0.5, 0]]), abs=0.02), "they stay around their middles"
    assert not len(align_windows(windows_of(np.zeros((2, 2))), samples[:2]).rows)


@pytest.mark.parametrize("step", [1.3, 3.0, 5.0])
def test_samples_are_those_of_the_plain_twin_also_from_a_halved_picture(step):
    picture = np.uint8(128 + 25 * texture((240, 300), 4 * step))
    windows = windows_of([[150.3, 120.8]], step * np.array([[0.8, -0.6], [0.6, 0.8]]))
    x, y = np.moveaxis(windows.middles[0] + GRID @ windows.axes[0].T - 0.5, 2, 0)
    plain = ndimage.map_coordinates(picture.astype(float), [y, x], order=1)
    cut = cut_windows(picture, None, windows)[0]
    assert np.abs(cut - plain).mean() < (0.3 if step < 2 else 0.6)


@pytest.mark.parametrize("step", [1.3, 3.0, 5.0])
def test_halving_does_not_shift_the_picture(step):
    middle = np.array([150.3, 120.8])
    blob = np.exp(-((np.moveaxis(np.mgrid[:240, :300][::-1], 0, 2) + 0.5 - middle) ** 2).sum(2) / (18 * step**2))
    cut = cut_windows(np.uint8(255 * blob), None, windows_of([middle], step * np.eye(2)))[0]
    assert step * np.array(ndimage.center_of_mass(cut)) == pytest.approx(step * (SIDE // 2), abs=0.05)


def test_a_window_that_crosses_the_edge_or_the_mask_is_blank():
    picture, visible = np.uint8(128 + 25 * texture((100, 200), 2)), np.ones((100, 200), np.uint8)
    visible[50, 110] = 0
    windows = windows_of([[50, 50], [100, 50], [195, 50], [50, 5], [np.nan, 50]])
    assert cut_windows(picture, visible, windows).any((1, 2)).tolist() == [True, False, False, False, False]


@pytest.mark.parametrize("name", ["OPENCV", "OPENCV_FISHEYE"])
def test_all_windows_of_a_point_show_one_square_through_any_lens(name):
    params = distorted_params(CAMERA_MODEL_BY_NAME[name])
    params[:4] *= 3.6
    world = scenes.flight(4, 30, lens=(name, params))
    points, scene, camera = world.points(), world.scene, world.scene.cameras[0].to_colmap()
    windows, rows = place_windows(points, scene, 1000), np.arange(*points.starts[points.lengths.argmax() :][:2])
    views, xyz = scene.views_of(windows.image_ids[rows]), points.xyz[points.lengths.argmax()]
    normal = sum((xyz - center) / np.linalg.norm(xyz - center) for center in scene.centers[views])
    corners = []
    for view, middle, axes in zip(views, windows.middles[rows], windows.axes[rows], strict=True):
        rays = np.c_[camera.cam_from_img(np.float64(middle + GRID[::22, ::22].reshape(-1, 2) @ axes.T)), np.ones(4)]
        rays = rays @ scene.rotations[view]
        corners.append(scene.centers[view] + rays * ((xyz - scene.centers[view]) @ normal / (rays @ normal))[:, None])
    assert len(corners) >= 3 and np.ptp(corners, axis=0).max() < 0.02 * np.ptp(corners[0], axis=0).max()
    assert np.exp(np.log(windows.steps_px[rows]).mean()) == pytest.approx(2.0), "between 4 px of the search and 1"


@pytest.mark.parametrize("suffix, dtype", [(".jpg", np.uint8), (".png", np.uint8), (".png", np.uint16)])
def test_a_photo_decoded_as_grey_shows_what_its_colours_do(suffix, dtype):
    colors = np.dstack([0.5 + 0.1 * texture((60, 80), 3, seed) for seed in range(3)]) * np.iinfo(dtype).max
    data = cv2.imencode(suffix, colors.astype(dtype))[1].tobytes()
    grey, plain = decode(data, grey=True).rgb, cv2.cvtColor(decode(data).rgb, cv2.COLOR_RGB2GRAY)
    assert grey.shape == (60, 80) and np.corrcoef(grey.ravel(), plain.ravel())[0, 1] > 0.995


def test_a_wall_whose_grain_vanishes_in_the_small_search_is_searched_larger():
    grain = texture((700, 1000), 0.8)
    grain -= cv2.GaussianBlur(grain, (0, 0), 1.0)
    wall, options = np.uint8(128 + 30 * grain), FeatureOptions(max_size_px=200, max_count=2000)

    def features(picture, mask=None):
        Image.fromarray(picture).save(file := io.BytesIO(), "PNG")
        return extract_features(file.getvalue(), mask, options)

    def right_matches():
        first, second = features(wall[:600, :800]), features(wall[37:637, 101:901])
        matches = match_descriptors(*(Descriptors.prepare(each.descriptors) for each in (first, second)), 0.8)
        errors = np.linalg.norm(first.pixels[matches[:, 0]] - second.pixels[matches[:, 1]] - [101, 37], axis=1)
        assert len(first.pixels) <= 2000
        return (errors < 2).sum()

    assert right_matches() > 500
    mask = cv2.imencode(".png", np.uint8(255 * (np.mgrid[:600, :800][1] >= 400)))[1].tobytes()
    assert 400 <= features(wall[:600, :800], mask).pixels[:, 0].min() < 410
    # A copy at the size of the small search has nothing larger to search.
    small = np.asarray(Image.fromarray(wall[:600, :800]).resize((200, 150), Image.Resampling.BICUBIC))
    with pytest.raises(BadPhotoError, match="no keypoints"):
        features(small)
