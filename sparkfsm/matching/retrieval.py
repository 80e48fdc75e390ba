"""Which photos look alike: VLAD signatures (Arandjelović and Zisserman 2013), searched through an inverted file.

The vocabulary and the lists are trained on a sample of the input. Each photo is filed in one list and searches a few.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from sparkfsm.numerics.arrays import Bytes, Flags, Floats, Ints, ceil_div

_WORDS, _WORD_SIZE, SIGNATURE_SIZE = 128, 32, 1024
_LIST_SIZE, _PROBES = 2000, 4


def nearest_centers(points: Floats, centers: Floats, count: int = 1) -> Ints:
    """(n, count)"""
    scores = points @ centers.T - 0.5 * (centers**2).sum(1)
    return np.asarray(scores.argmax(1)[:, None] if count == 1 else np.argsort(-scores, kind="stable")[:, :count])


def _sums(points: Floats, labels: Ints, count: int) -> tuple[Floats, Floats]:
    members = sparse.csr_matrix(
        (np.ones(len(labels), np.float32), (labels, np.arange(len(labels)))), (count, len(labels))
    )
    return members @ points, np.bincount(labels, minlength=count)[:, None].astype(np.float32)


def k_means(points: Floats, count: int) -> Floats:
    centers = points[np.random.default_rng(0).choice(len(points), count, replace=len(points) < count)]
    for _ in range(10):
        sums, sizes = _sums(points, nearest_centers(points, centers)[:, 0], count)
        centers = np.where(sizes > 0, sums / sizes.clip(1), centers)
    return centers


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
        sums, sizes = _sums(points, nearest_centers(points, self.words)[:, 0], _WORDS)
        residuals = _unit(sums - sizes * self.words).ravel()
        # Folding with random signs keeps dot products, on average.
        signs = np.random.default_rng(0).choice(np.array([-1, 1], np.float32), len(residuals))
        return _unit((signs * residuals).reshape(-1, SIGNATURE_SIZE).sum(0))


def _unit(vectors: Floats) -> Floats:
    return np.asarray(vectors / np.linalg.norm(vectors, axis=-1, keepdims=True).clip(1e-12))


def list_count(images: int) -> int:
    """One list, and so an exact search, until probing would save work."""
    return 1 if images <= _LIST_SIZE * _PROBES else ceil_div(images, _LIST_SIZE)


def probed_lists(signatures: Floats, centers: Floats) -> Ints:
    """(n, probes); a photo is filed in the first."""
    return nearest_centers(signatures, centers, min(_PROBES, len(centers)))


def most_similar(ids: Ints, signatures: Floats, filed: Flags, count: int) -> tuple[Ints, Ints, Floats]:
    """Within one list: each photo, its best partners among those filed here, and their similarities."""
    members, found = np.flatnonzero(filed), [(ids[:0], ids[:0], np.empty(0, np.float32))]
    count, library = min(count, len(members) - 1), signatures[members].T
    for start in range(0, len(ids) if count > 0 else 0, 512):
        asking = ids[start : start + 512]
        scores = np.where(asking[:, None] == ids[members], -np.inf, signatures[start : start + 512] @ library)
        best = np.argpartition(-scores, count - 1)[:, :count]
        found.append(
            (np.repeat(asking, count), ids[members[best]].ravel(), np.take_along_axis(scores, best, 1).ravel())
        )
    asked, partners, similarities = (np.concatenate(column) for column in zip(*found, strict=True))
    return asked, partners, similarities
