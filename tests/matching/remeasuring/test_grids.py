import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

from sparkfsm.geometry.numerics.kernels import kernel
from sparkfsm.matching.remeasuring.grids import Grid, resample


@kernel
def fill(pixels, width, warp, grid):
    resample(pixels, width, warp, grid)


def sampled(picture, warp):
    fill(picture.ravel(), picture.shape[1], tuple(map(tuple, np.asarray(warp, float))), grid := Grid.of(8))
    return grid


@given(st.integers(0, 99), st.sampled_from([(30, 40), (12, 30_000)]))
def test_samples_are_bilinear_anywhere_in_a_long_picture_and_its_edge_repeats(seed, shape):
    rng = np.random.default_rng(seed)
    picture = rng.integers(0, 256, shape, np.uint8)
    warp = np.c_[rng.normal(0, 2, (2, 2)), shape[::-1] - rng.uniform(-3, 14, 2)]
    grid = sampled(picture, warp)
    places = (warp @ [grid.us, grid.vs, np.ones(len(grid.us))])[::-1]
    plain = ndimage.map_coordinates(picture.astype(float), places, order=1, mode="nearest")
    assert grid.values == pytest.approx(plain, abs=0.6)


@pytest.mark.parametrize("stretch", [np.nan, np.inf, -1e30])
def test_a_warp_that_has_run_away_reads_nothing_beyond_the_picture(stretch):
    memory = np.zeros((60, 20), np.uint8)
    memory[20:40] = 7
    assert (sampled(memory[20:40], [[stretch, 0, 10], [1, stretch, 10]]).values == 7).all()
