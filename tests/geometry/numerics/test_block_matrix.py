import tracemalloc
from unittest import mock

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sparkfsm.geometry.numerics import threads
from sparkfsm.geometry.numerics.block_matrix import BlockMatrix


def random_matrix(rng, size, pairs):
    keys = np.unique(np.sort(rng.integers(0, size, (pairs, 2))) @ [size, 1])
    return BlockMatrix(size, *np.divmod(keys, size), rng.normal(size=(len(keys), 6, 6)))


@given(st.integers(0, 99), st.lists(st.integers(0, 30), min_size=1, max_size=40))
def test_a_sum_is_the_sum_of_the_dense_matrices(seed, pairs):
    rng = np.random.default_rng(seed)
    terms = [random_matrix(rng, 9, each) for each in pairs]
    total = BlockMatrix.sum(iter(terms))
    assert len(set(zip(total.rows, total.columns, strict=True))) == len(total.rows)
    assert np.allclose(total.to_scipy().toarray(), sum(term.to_scipy().toarray() for term in terms))


@given(st.integers(0, 99), st.sampled_from([(), (1,), (16,)]))
def test_a_product_with_one_vector_or_many_is_the_dense_one(seed, many):
    rng = np.random.default_rng(seed)
    matrix, vectors = random_matrix(rng, 9, 30), rng.normal(size=(9, 6, *many))
    expected = matrix.to_scipy().toarray() @ vectors.reshape(54, *many)
    assert np.allclose(matrix.times(vectors), expected.reshape(vectors.shape))


@pytest.mark.parametrize("many", [(), (11,)])
def test_a_large_product_is_shared_among_threads_with_the_same_result_on_any_cores(monkeypatch, many):
    rng = np.random.default_rng(0)
    rows, columns = np.triu_indices(800)
    matrix = BlockMatrix(800, rows, columns, rng.normal(size=(len(rows), 2, 2)))
    vectors = rng.normal(size=(800, 2, *many))
    shared = []
    for cores in 1, 3:
        allowed_cores = mock.Mock(return_value=cores)
        monkeypatch.setattr(threads, "allowed_cores", allowed_cores)
        shared.append(matrix.times(vectors))
        assert allowed_cores.called
    expected = matrix.to_scipy() @ vectors.reshape(1600, *many)
    assert np.allclose(shared[0], expected.reshape(vectors.shape)) and np.array_equal(*shared)


def test_a_sum_of_many_terms_is_held_once():
    rng = np.random.default_rng(0)
    BlockMatrix.sum([random_matrix(rng, 9, 9)])  # loads the kernel
    tracemalloc.start()
    total = BlockMatrix.sum(random_matrix(rng, 10_000, 200) for _ in range(200))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1.5 * total.blocks.nbytes


@given(st.integers(0, 99), st.sampled_from([5, 300]))
def test_a_matrix_with_a_large_diagonal_added_is_solved_as_the_dense_one_is(seed, pairs):
    rng = np.random.default_rng(seed)
    matrix, diagonal, right = random_matrix(rng, 9, pairs), np.tile(99 * np.eye(6), (9, 1, 1)), rng.normal(size=(9, 6))
    matrix.blocks[:] += matrix.blocks.swapaxes(1, 2)
    expected = np.linalg.solve(matrix.to_scipy().toarray() + 99 * np.eye(54), right.ravel())
    assert np.allclose(matrix.plus_diagonal(diagonal).factored()(right).ravel(), expected)
