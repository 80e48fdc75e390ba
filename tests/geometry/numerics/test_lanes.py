import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from sparkfsm.geometry.numerics.kernels import kernel
from sparkfsm.geometry.numerics.lanes import LANES, add_scaled, aligned_zeros


@kernel
def add_to_middle(rows, others, factors):
    add_scaled(rows[1], others, factors, (0, 1, 2), -1.0)


@given(st.integers(0, 99), st.integers(0, LANES))
def test_scaled_rows_are_added_wherever_they_start_and_touch_nothing_else(seed, offset):
    rng = np.random.default_rng(seed)
    rows, others = rng.normal(size=4 * LANES)[offset:][: 3 * LANES].reshape(3, LANES), rng.normal(size=(4, LANES))
    factors = rng.normal(size=(4, 2))[:, 1]
    expected = rows - np.outer([0, 1, 0], factors[:3] @ others[:3])
    add_to_middle(rows, others, factors)
    np.testing.assert_allclose(rows, expected, atol=1e-14)


@given(st.integers(0, 50))
def test_aligned_zeros_start_on_a_cache_line(count):
    array = aligned_zeros((count, 3), np.int32)
    assert array.shape == (count, 3) and not array.any() and (not count or array.ctypes.data % 64 == 0)
