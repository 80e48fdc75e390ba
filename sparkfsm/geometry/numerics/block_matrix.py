"""Sparse symmetric matrices of small square blocks. SciPy's would store both halves."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from sparkfsm.geometry.numerics.arrays import Floats, Ints
from sparkfsm.geometry.numerics.kernels import kernel
from sparkfsm.geometry.numerics.lanes import LANES, add_scaled, aligned_zeros
from sparkfsm.geometry.numerics.linear import Operator, Sparse, factorize, factorize_dense, is_dense
from sparkfsm.geometry.numerics.ragged import distinct, is_among, starts_of
from sparkfsm.geometry.numerics.threads import summed


@dataclass(frozen=True)
class BlockMatrix:
    """A symmetric matrix of w x w blocks. Only the blocks on and above the diagonal are stored, each once."""

    size: int  # in blocks
    rows: Ints  # (E,) each block's row, which is at most its column
    columns: Ints  # (E,)
    blocks: Floats  # (E, w, w)

    @staticmethod
    def of_diagonal(blocks: Floats) -> "BlockMatrix":
        return BlockMatrix(len(blocks), np.arange(len(blocks)), np.arange(len(blocks)), blocks)

    @staticmethod
    def sum(terms: Iterable["BlockMatrix"]) -> "BlockMatrix":
        """The sum of matrices of one size. It grows in place as the terms come, so it is in memory only once."""
        keys = np.empty(0, np.int64)  # row * size + column of each block so far, ascending
        entries = np.empty(0, np.int64)  # for each key, its index in `blocks`
        blocks = np.empty(0)
        for batch in _batches(terms):
            size = batch[0].size
            keys_of_terms = [term.rows * term.size + term.columns for term in batch]
            new_keys = distinct(np.concatenate(keys_of_terms))
            new_keys = new_keys[~is_among(new_keys, keys)]
            places = np.searchsorted(keys, new_keys)
            entries = np.insert(entries, places, len(keys) + np.arange(len(new_keys)))
            keys = np.insert(keys, places, new_keys)
            blocks.resize((len(keys), *batch[0].blocks.shape[1:]), refcheck=False)
            for term, term_keys in zip(batch, keys_of_terms, strict=True):
                _add_at(blocks, entries[np.searchsorted(keys, term_keys)], term.blocks)
        rows, columns = np.divmod(keys[np.argsort(entries)], size)
        return BlockMatrix(size, rows, columns, blocks)

    def within(self, size: int, places: Ints) -> "BlockMatrix":
        """This matrix as part of a larger one, in which it has the ascending rows and columns `places`."""
        return BlockMatrix(size, places[self.rows], places[self.columns], self.blocks)

    def diagonal(self) -> Floats:
        """The blocks (size, w, w) on the diagonal, with zeros where none is stored."""
        blocks = np.zeros((self.size, *self.blocks.shape[1:]))
        on_diagonal = self.rows == self.columns
        blocks[self.rows[on_diagonal]] = self.blocks[on_diagonal]
        return blocks

    def times(self, vector: Floats) -> Floats:
        """The product with a vector (size, w), or with k vectors (size, w, k) in one reading of the matrix."""
        if vector.ndim == 2:
            return self._product(_multiply, vector)
        size, width, count = vector.shape
        if count == 1:
            return self.times(np.ascontiguousarray(vector[:, :, 0]))[:, :, None]
        padded = np.pad(vector, [(0, 0), (0, 0), (0, -count % LANES)])
        padded = padded.reshape(size, width, -1, LANES).swapaxes(1, 2)
        vectors = aligned_zeros(padded.shape)
        vectors[:] = padded
        products = self._product(_multiply_many, vectors)
        return np.ascontiguousarray(products.swapaxes(1, 2).reshape(size, width, -1)[:, :, :count])

    def _product(self, multiply_entries: Callable[..., None], vector: Floats) -> Floats:
        """The product by one of the two kernels below. A large matrix is shared among threads."""
        axis = tuple(range(self.blocks.shape[1]))

        def of_entries(some: slice) -> Floats:
            product = aligned_zeros(vector.shape)
            multiply_entries(self.rows[some], self.columns[some], self.blocks[some], vector, product, axis)
            return product

        return summed(of_entries, len(self.rows))

    def projected(self, groups: Ints, basis: Floats) -> "BlockMatrix":
        """Pᵀ A P, where row i of P has the one block `basis[i]`, in column `groups[i]`."""
        size = int(groups.max()) + 1
        first = groups[self.rows]
        second = groups[self.columns]
        keys, entries = np.unique(np.minimum(first, second) * size + np.maximum(first, second), return_inverse=True)
        blocks = np.zeros((len(keys), basis.shape[2], basis.shape[2]))
        _project(self.rows, self.columns, self.blocks, groups, basis, entries, blocks)
        return BlockMatrix(size, *np.divmod(keys, size), blocks)

    def plus(self, other: "BlockMatrix") -> "BlockMatrix":
        return BlockMatrix.sum([self, other])

    def plus_diagonal(self, blocks: Floats) -> "BlockMatrix":
        """The sum with a block diagonal (size, w, w). It is quicker than `plus`, which sorts all entries."""
        on_diagonal = np.flatnonzero(self.rows == self.columns)
        if len(on_diagonal) < self.size:
            return self.plus(BlockMatrix.of_diagonal(blocks))
        sums = self.blocks.copy()
        sums[on_diagonal] += blocks[self.rows[on_diagonal]]
        return replace(self, blocks=sums)

    def scaled(self, factor: float) -> "BlockMatrix":
        return replace(self, blocks=factor * self.blocks)

    def factored(self) -> Operator:
        """A function that multiplies (size, w) or (size, w, k) by the inverse. The matrix must be definite."""
        width = self.blocks.shape[1]
        if is_dense(self.size * width, 2 * self.blocks.size):
            upper = np.zeros((self.size, width, self.size, width))
            upper[self.rows, :, self.columns] = self.blocks
            solve = factorize_dense(upper.reshape(self.size * width, -1))
        else:
            solve = factorize(self.to_scipy())
        return lambda b: solve(b.reshape(-1, *b.shape[2:])).reshape(b.shape)

    def to_scipy(self) -> Sparse:
        """The whole matrix, with both halves, in SciPy's block format."""
        upper = np.flatnonzero(self.rows != self.columns)
        rows = np.r_[self.rows, self.columns[upper]]
        columns = np.r_[self.columns, self.rows[upper]]
        order = np.lexsort((columns, rows))
        blocks = np.concatenate([self.blocks, self.blocks[upper].transpose(0, 2, 1)])[order]
        starts = starts_of(np.bincount(rows, minlength=self.size))
        return sparse.bsr_matrix((blocks, columns[order], starts), shape=(blocks.shape[1] * self.size,) * 2)


def multiply(blocks: Floats, vectors: Floats) -> Floats:
    """The product of each block with its vector (n, w), or with its k vectors (n, w, k)."""
    return np.asarray(np.einsum("nij,nj->ni", blocks, vectors) if vectors.ndim == 2 else blocks @ vectors)


def scaled_diagonals(blocks: Floats, factor: float) -> Floats:
    """Marquardt's damping: each block's diagonal times the factor, and 1 for a variable that nothing depends on."""
    scale = np.einsum("nii->ni", blocks)
    return np.asarray(np.where(scale > 0, factor * scale, 1.0)[:, :, None] * np.eye(blocks.shape[1]))


def _batches(terms: Iterable[BlockMatrix]) -> Iterator[list[BlockMatrix]]:
    """Groups the terms, each batch with a tenth as many blocks as all before it: few batches, and none large."""
    batch = []
    before = 0
    entries = 0
    for term in terms:
        batch.append(term)
        entries += len(term.rows)
        if entries > 1.1 * before:
            yield batch
            batch = []
            before = entries
    if batch:
        yield batch


@kernel
def _add_at(sums: Floats, entries: Ints, blocks: Floats) -> None:
    for entry in range(len(entries)):
        for i in range(blocks.shape[1]):
            for j in range(blocks.shape[2]):
                sums[entries[entry], i, j] += blocks[entry, i, j]


@kernel
def _multiply(
    rows: Ints, columns: Ints, blocks: Floats, vector: Floats, product: Floats, axis: tuple[int, ...]
) -> None:
    """`axis` is a tuple as long as a block is wide, which makes that width known to the compiler."""
    for entry in range(len(rows)):
        row = rows[entry]
        column = columns[entry]
        for i in range(len(axis)):
            total = 0.0
            mirrored = vector[row, i] if row != column else 0.0
            for j in range(len(axis)):
                total += blocks[entry, i, j] * vector[column, j]
                product[column, j] += blocks[entry, i, j] * mirrored
            product[row, i] += total


@kernel
def _multiply_many(
    rows: Ints, columns: Ints, blocks: Floats, vectors: Floats, products: Floats, axis: tuple[int, ...]
) -> None:
    """`_multiply` for vectors and products (size, n, w, 8), so that eight vectors share each instruction."""
    for entry in range(len(rows)):
        row = rows[entry]
        column = columns[entry]
        for nth in range(vectors.shape[1]):
            for i in range(len(axis)):
                add_scaled(products[row, nth, i], vectors[column, nth], blocks[entry, i], axis, 1.0)
            if row != column:  # The block stands for its transpose below the diagonal too.
                for i in range(len(axis)):
                    add_scaled(products[column, nth, i], vectors[row, nth], blocks[entry, :, i], axis, 1.0)


@kernel
def _project(
    rows: Ints, columns: Ints, blocks: Floats, groups: Ints, basis: Floats, entries: Ints, sums: Floats
) -> None:
    """Adds basis[row]ᵀ · block · basis[column] of each block to the coarse block that `entries` names."""
    _, fine, coarse = basis.shape
    right = np.empty((fine, coarse))
    for entry in range(len(rows)):
        row = rows[entry]
        column = columns[entry]
        total = sums[entries[entry]]
        right[:] = 0.0
        for i in range(fine):
            for k in range(fine):
                for j in range(coarse):
                    right[i, j] += blocks[entry, i, k] * basis[column, k, j]
        for i in range(coarse):
            for j in range(coarse):
                value = 0.0
                for k in range(fine):
                    value += basis[row, k, i] * right[k, j]
                if groups[row] <= groups[column]:
                    total[i, j] += value
                if groups[row] >= groups[column] and row != column:  # its transpose, from the lower half
                    total[j, i] += value
