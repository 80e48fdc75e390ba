"""Which photos look alike: VLAD signatures (Arandjelović and Zisserman 2013), searched through an inverted file.

Each photo is filed in one list and searches a few, or all while there are few. faiss clusters and searches; the lists
are spread over executors.
"""

from dataclasses import dataclass

import faiss
import numpy as np

from sparkfsm.numerics.arrays import Bytes, Floats, Ints, ceil_div

_WORDS = 128  # A vocabulary this small is trained in a second, and is enough for VLAD.
_WORD_SIZE = 32  # Descriptors are projected on to this many principal axes.
SIGNATURE_SIZE = 1024  # A signature is folded to this length, so that a million take 2 GB as float16.
_EXACT_UP_TO = 32_000  # Up to this many photos, a search of all of them costs each about 1 ms.
_EXACT_LIST_SIZE = 8000  # One task of that search holds this many signatures.
# A list must be about as small as the set of photos that overlap one, or its centre says nothing of its members.
_LIST_SIZE = 100
_PROBES = 8  # Each photo searches this many lists, since its partners may be filed in a neighbouring one.
_MAX_LISTS = 8192  # The lists' centres go to every task, and this many take 32 MB.


def k_means(points: Floats, count: int, spherical: bool = False) -> Floats:
    points = np.resize(points.astype(np.float32), (max(len(points), count), points.shape[1]))
    means = faiss.Kmeans(points.shape[1], count, niter=10, seed=1, spherical=spherical, min_points_per_centroid=1)
    means.train(points)
    return np.asarray(means.centroids)


@dataclass(frozen=True)
class Vocabulary:
    projection: Floats  # (128, _WORD_SIZE) the principal axes of the descriptors
    words: Floats  # (_WORDS, _WORD_SIZE)

    @staticmethod
    def train(descriptors: Bytes) -> "Vocabulary":
        axes = np.linalg.eigh(np.cov(descriptors.T))[1][:, -_WORD_SIZE:].astype(np.float32)
        return Vocabulary(axes, k_means(descriptors @ axes, _WORDS))

    def signature(self, descriptors: Bytes) -> Floats:
        """(SIGNATURE_SIZE,) float32, of length 1."""
        points = descriptors @ self.projection
        members = (np.arange(_WORDS)[:, None] == faiss.knn(points, self.words, 1)[1].T).astype(np.float32)
        residuals = _unit(members @ points - members.sum(1, keepdims=True) * self.words).ravel()
        # Folding with random signs keeps dot products, on average.
        signs = np.random.default_rng(0).choice(np.array([-1, 1], np.float32), len(residuals))
        return _unit((signs * residuals).reshape(-1, SIGNATURE_SIZE).sum(0))


def _unit(vectors: Floats) -> Floats:
    return np.asarray(vectors / np.linalg.norm(vectors, axis=-1, keepdims=True).clip(1e-12))


def is_exact(images: int) -> bool:
    return images <= _EXACT_UP_TO


def list_count(images: int) -> int:
    return ceil_div(images, _EXACT_LIST_SIZE) if is_exact(images) else min(images // _LIST_SIZE, _MAX_LISTS)


def all_lists(count: int, ids: Ints, _: Floats) -> Ints:
    """As `nearest_lists`, for an exact search: the photos are dealt out in turn."""
    return np.asarray((ids[:, None] + np.arange(count)) % count)


def nearest_lists(centers: Floats, _: Ints, signatures: Floats) -> Ints:
    """The lists (n, probes) that each photo searches. It is filed in the first of them."""
    return np.asarray(faiss.knn(signatures, centers, min(_PROBES, len(centers)), faiss.METRIC_INNER_PRODUCT)[1])


def most_similar(ids: Ints, signatures: Floats, filed: Ints, count: int) -> tuple[Ints, Floats]:
    """Within one list: each photo's best partners (n, count) among the rows `filed`, and their similarities."""
    similarities, best = faiss.knn(signatures, signatures[filed], count + 1, faiss.METRIC_INNER_PRODUCT)
    partners = np.r_[ids[filed], -1][best]
    return best_partners(partners, np.where(partners == ids[:, None], -np.inf, similarities), count)


def best_partners(partners: Ints, similarities: Floats, count: int) -> tuple[Ints, Floats]:
    """The most similar partners in each row, with -1 where there are too few. Ties go to the lower id."""
    best = np.lexsort((partners, -similarities))[:, :count]
    partners, similarities = np.take_along_axis(partners, best, 1), np.take_along_axis(similarities, best, 1)
    return np.where(np.isfinite(similarities), partners, -1), similarities
