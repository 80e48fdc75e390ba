import numpy as np
import pycolmap
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation
from small_worlds import distorted_params

from sparkfsm.geometry.cameras import CAMERA_MODELS
from sparkfsm.geometry.image_grid import grid_cells
from sparkfsm.geometry.numerics.ragged import groups, rank_in_group
from sparkfsm.geometry.projection import distorted, undistorted
from sparkfsm.geometry.scene import make_lens
from sparkfsm.geometry.similarity import Similarity, fit_similarity_robustly
from sparkfsm.geometry.tracks import Observations
from sparkfsm.geometry.triangulation.rays import triangulate


@pytest.mark.parametrize("model", CAMERA_MODELS, ids=lambda model: model.name)
def test_each_camera_model_agrees_with_colmap(model):
    params = distorted_params(model)
    camera = pycolmap.Camera(model=model.name, width=1000, height=800, params=params)
    plane = np.random.default_rng(0).uniform(-0.6, 0.6, (200, 2))
    assert int(camera.model) == model.id
    lens = make_lens(model, params)
    pixels = camera.img_from_cam(np.c_[plane, np.ones(200)])
    np.testing.assert_allclose(distorted(plane, lens), pixels, rtol=0, atol=1e-9)
    np.testing.assert_allclose(undistorted(pixels, lens), plane, atol=1e-6)


@given(st.lists(st.integers(-3, 3), max_size=30))
def test_grouping_agrees_with_plain_python(values):
    keys = np.array(values, int)
    assert rank_in_group(keys).tolist() == [values[:at].count(value) for at, value in enumerate(values)]
    expected = {value: [at for at, other in enumerate(values) if other == value] for value in values}
    assert {key: rows.tolist() for key, rows in groups(keys)} == expected


@given(st.integers(0, 10**6))
def test_a_similarity_is_found_despite_a_third_of_outliers(seed):
    rng = np.random.default_rng(seed)
    true = Similarity(rng.lognormal(), Rotation.random(rng=rng).as_matrix(), rng.normal(size=3))
    source = rng.normal(size=(30, 3))
    target = true.apply(source)
    target[:10] += 5 + rng.random((10, 3)) * 1000
    fit, inliers = fit_similarity_robustly(source, target)
    np.testing.assert_allclose(fit.apply(source), true.apply(source), atol=1e-8)
    assert inliers.tolist() == [False] * 10 + [True] * 20


def test_triangulation_drops_outliers_and_splits_joined_tracks(flight):
    true = flight.points()
    true = true.keeping((true.lengths >= 6)[true.point_rows])
    seen = true.observations
    wrong = np.zeros(len(seen), bool)
    wrong[true.starts[:-1:5]] = True
    # Each track is joined with one from the other end of the list.
    joined = np.minimum(true.point_rows, len(true) - 1 - true.point_rows)
    pixels = seen.pixels + np.float32([70, -90]) * wrong[:, None]
    tracks = Observations.by_track([Observations(joined, seen.image_ids, np.arange(len(seen)), pixels, seen.colors)])

    points = triangulate(tracks, flight.scene, 4.0, 1.5).points()

    original = points.observations.keypoints
    assert wrong[original].sum() < 0.02 * wrong.sum()
    assert len(original) > 0.995 * (~wrong).sum()
    errors_m = np.linalg.norm(points.xyz[points.point_rows] - true.xyz[true.point_rows[original]], axis=1)
    assert np.quantile(errors_m, 0.99) < 0.25


def test_grid_cells_go_row_by_row_in_each_photos_own_size_and_take_in_what_lies_outside():
    pixels = np.array([[0, 0], [99, 0], [0, 49], [99, 49], [100, 50], [-30, 20]], np.float32)
    sizes = np.array([[100, 50]] * 3 + [[400, 100]] + [[100, 50]] * 2)
    assert grid_cells(pixels, sizes, 4).tolist() == [0, 3, 12, 4, 15, 4]
