"""Which photos look alike: VLAD signatures (Arandjelović and Zisserman 2013), searched through an inverted file.

Each photo is filed in one list and searches a few, or all while there are few. The lists are spread over executors.
BLAS does the searching: faiss brings an OpenMP of its own, which on macOS aborts in a process that has pycolmap's.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from sparkfsm.geometry.numerics.arrays import Bytes, Column, Floats, Ints, ceil_div

_WORDS = 128  # A vocabulary this small is trained in a second, and is enough for VLAD.
_WORD_SIZE = 32  # Descriptors are projected on to this many principal axes.
SIGNATURE_SIZE = 1024  # A signature is folded to this length, so that a million take 2 GB as float16.
_EXACT_UP_TO = 32_000  # Up to this many photos, a search of all of them costs each about 1 ms.
_EXACT_LIST_SIZE = 8000  # One task of that search holds this many signatures.
# A list must be about as small as the set of photos that overlap one, or its centre says nothing of its members.
_LIST_SIZE = 100
_PROBES = 8  # Each photo searches this many lists, since its partners may be filed in a neighbouring one.
_MAX_LISTS = 8192  # The lists' centres go to every task, and this many take 32 MB.
_K_MEANS_STEPS = 10  # The centres hardly move after these.
_POINTS_PER_CENTER = 256  # More would not place the centres better.
_ROWS_AT_A_TIME = 1024  # Their products with a whole list take 32 MB.


def k_means(points: Floats, count: int, spherical: bool = False) -> Floats:
    """`count` centres by Lloyd's algorithm. SciPy's would hold the distances of all points to all centres at once."""
    # Points are repeated if there are fewer than centres.
    points = np.resize(points.astype(np.float32), (max(len(points), count), points.shape[1]))
    points = np.random.default_rng(1).permutation(points)[: _POINTS_PER_CENTER * count]
    centers = points[:count]
    for _ in range(_K_MEANS_STEPS):
        centers = _unit(centers) if spherical else centers
        members = _members(points, centers)
        sizes = members.getnnz(axis=1)[:, None]
        centers = np.where(sizes > 0, members @ points / sizes.clip(1), centers).astype(np.float32)
    return _unit(centers) if spherical else centers


def _members(points: Floats, centers: Floats) -> sparse.csr_matrix:
    """A matrix (centres, points) with a 1 at each point's nearest centre."""
    halves = (centers**2).sum(1) / 2
    nearest = np.concatenate([(some @ centers.T - halves).argmax(1) for some in _in_parts(points)])
    places = nearest, np.arange(len(points))
    return sparse.csr_matrix((np.ones(len(points), np.float32), places), (len(centers), len(points)))


def largest_products(queries: Floats, others: Floats, count: int) -> tuple[Floats, Ints]:
    """Each query's largest dot products with `others`, descending, and their rows. Padded with -inf and -1."""
    values = np.full((len(queries), count), -np.inf, np.float32)
    rows = np.full((len(queries), count), -1)
    found = min(count, len(others))
    others = others.astype(np.float32)
    if not found:
        return values, rows
    for some in _in_parts(np.arange(len(queries))):
        products = queries[some].astype(np.float32) @ others.T
        best = np.argpartition(products, -found, axis=1)[:, -found:]
        descending = np.argsort(-np.take_along_axis(products, best, 1), axis=1)
        best = np.take_along_axis(best, descending, 1)
        values[some, :found] = np.take_along_axis(products, best, 1)
        rows[some, :found] = best
    return values, rows


def _in_parts(rows: Column) -> list[Column]:
    return np.array_split(rows, len(rows) // _ROWS_AT_A_TIME + 1)


@dataclass(frozen=True)
class Vocabulary:
    projection: Floats  # (128, _WORD_SIZE) the principal axes of the descriptors
    words: Floats  # (_WORDS, _WORD_SIZE)

    @staticmethod
    def train(descriptors: Bytes) -> "Vocabulary":
        axes = np.linalg.eigh(np.cov(descriptors.T))[1][:, -_WORD_SIZE:].astype(np.float32)
        return Vocabulary(axes, k_means(descriptors @ axes, _WORDS))

    def signature(self, descriptors: Bytes) -> Floats:
        """A photo's VLAD signature (SIGNATURE_SIZE,) float32, of length 1."""
        points = descriptors @ self.projection
        members = _members(points, self.words)
        counts = members.getnnz(axis=1)[:, None].astype(np.float32)
        residuals = _unit(members @ points - counts * self.words).ravel()
        # Folding with random signs keeps dot products, on average.
        signs = np.random.default_rng(0).choice(np.array([-1, 1], np.float32), len(residuals))
        return _unit((signs * residuals).reshape(-1, SIGNATURE_SIZE).sum(0))


def _unit(vectors: Floats) -> Floats:
    return np.asarray(vectors / np.linalg.norm(vectors, axis=-1, keepdims=True).clip(1e-12))


def is_exact(images: int) -> bool:
    """Whether there are so few images that each is compared with all."""
    return images <= _EXACT_UP_TO


def list_count(images: int) -> int:
    """The number of lists in the inverted file for so many images."""
    return ceil_div(images, _EXACT_LIST_SIZE) if is_exact(images) else min(images // _LIST_SIZE, _MAX_LISTS)


def all_lists(count: int, ids: Ints, _: Floats) -> Ints:
    """As `nearest_lists`, for an exact search: the photos are dealt out in turn."""
    return np.asarray((ids[:, None] + np.arange(count)) % count)


def nearest_lists(centers: Floats, _: Ints, signatures: Floats) -> Ints:
    """The lists (n, probes) that each photo searches. It is filed in the first of them."""
    return largest_products(signatures, centers, min(_PROBES, len(centers)))[1]


def most_similar(ids: Ints, signatures: Floats, filed: Ints, count: int) -> tuple[Ints, Floats]:
    """Within one list: each photo's best partners (n, count) among the rows `filed`, and their similarities."""
    similarities, best = largest_products(signatures, signatures[filed], count + 1)
    partners = np.r_[ids[filed], -1][best]
    return best_partners(partners, np.where(partners == ids[:, None], -np.inf, similarities), count)


def best_partners(partners: Ints, similarities: Floats, count: int) -> tuple[Ints, Floats]:
    """The most similar partners in each row, with -1 where there are too few. Ties go to the lower id."""
    best = np.lexsort((partners, -similarities))[:, :count]
    partners = np.take_along_axis(partners, best, 1)
    similarities = np.take_along_axis(similarities, best, 1)
    return np.where(np.isfinite(similarities), partners, -1), similarities
