"""`locate` gives a photo its own focal length where the errors ask for it, and nowhere else."""

from dataclasses import replace

import numpy as np
import pytest

from sparkfsm.geometry.cameras import CAMERA_MODEL_BY_NAME, FROM_MATCHES, Camera
from sparkfsm.geometry.triangulation.locating import locate

CALIBRATED = Camera(CAMERA_MODEL_BY_NAME["SIMPLE_RADIAL"], 1200, 900, [1000, 600, 450, -0.05])
GUESSED = replace(CALIBRATED, params=[1200, 600, 450, 0], focal_source=FROM_MATCHES)


def located(zoom, relief, count=1000, seed=0):
    """From the origin, of ground that is 10 away. One match in ten is wrong."""
    rng, lens = np.random.default_rng(seed), replace(CALIBRATED, params=[1000 * zoom, 600, 450, -0.05]).to_colmap()
    pixels = rng.uniform(0, [1200, 900], (count, 2))
    xyz = np.c_[lens.cam_from_img(pixels), np.ones(count)] * (10 + relief * rng.uniform(-1, 1, (count, 1)))
    pixels += rng.normal(0, 0.3, pixels.shape)
    pixels[::10] = rng.uniform(0, [1200, 900], pixels[::10].shape)
    return locate(pixels, np.arange(count), xyz, GUESSED, CALIBRATED, 4.0)


@pytest.mark.parametrize("zoom", [0.9, 1.05, 1.1, 1.2])
@pytest.mark.parametrize("relief", [0.5, 3])
def test_a_zoomed_photo_of_the_models_size_gets_its_own_focal_length(zoom, relief):
    found = located(zoom, relief)
    assert found.focal_px == pytest.approx(1000 * zoom, rel=0.005) and np.linalg.norm(found.center) < 0.05
    assert found.inliers >= 900


@pytest.mark.parametrize("relief, count", [(0, 1000), (0, 60), (0.5, 60), (3, 1000)])
def test_any_other_keeps_the_models_even_where_flat_ground_would_allow_any(relief, count):
    assert {located(1, relief, count, seed).focal_px for seed in range(5)} == {1000}
