import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from sparkfsm.geometry.numerics.ragged import distinct, places_in


@given(st.sets(st.integers(3, 12)), st.lists(st.integers(-5, 20), max_size=60))
def test_the_quick_search_and_the_quick_unique_agree_with_numpy(values, keys):
    ascending, keys = np.array(sorted(values), np.int32), np.array(keys, np.int32)
    np.testing.assert_array_equal(places_in(ascending, keys), np.searchsorted(ascending, keys))
    np.testing.assert_array_equal(distinct(keys), np.unique(keys))
