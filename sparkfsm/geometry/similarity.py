"""Similarity transforms, and fitting them to point pairs."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from sparkfsm.geometry.numerics.arrays import Flags, Floats, Ints, Positions, Rotations

_TRIALS = 100  # With half of the points wrong, this many triples all but surely include a right one.
_MOST_SCORED = 2000  # This many points give the median well enough, and bound the time.
_INLIER_MEDIANS = 5  # Gaussian errors stay within this many times their median.


@dataclass(frozen=True)
class Similarity:
    """The transform x ↦ scale · rotation · x + translation."""

    scale: float
    rotation: Rotations
    translation: Floats

    def apply(self, points: Positions) -> Positions:
        return np.asarray(self.scale * points @ self.rotation.T + self.translation)

    def after(self, first: "Similarity") -> "Similarity":
        """The transform that applies `first`, and then this one."""
        return Similarity(self.scale * first.scale, self.rotation @ first.rotation, self.apply(first.translation))


IDENTITY = Similarity(1.0, np.eye(3), np.zeros(3))


def nearest_rotation(matrices: Floats) -> Rotations:
    """The rotation that is nearest to each matrix (..., 3, 3) in the Frobenius norm."""
    left, _, right = np.linalg.svd(matrices)
    left[..., 2] *= np.sign(np.linalg.det(left @ right))[..., None]
    return np.asarray(left @ right)


def fit_similarity(source: Positions, target: Positions) -> Similarity:
    """target_from_source by least squares (Umeyama 1991)."""
    source_mean = source.mean(0)
    target_mean = target.mean(0)
    covariance = (target - target_mean).T @ (source - source_mean)
    rotation = nearest_rotation(covariance)
    scale = float((rotation * covariance).sum() / max(((source - source_mean) ** 2).sum(), 1e-300))
    return Similarity(scale, rotation, target_mean - scale * rotation @ source_mean)


def fit_poses(source: tuple[Rotations, Positions], target: tuple[Rotations, Positions]) -> Similarity | None:
    """target_from_source, from two sets of poses of the same cameras, of which half must be right.

    The rotations give the turn, so cameras along a line are enough. Returns None if they stand in one place.
    """
    turns = target[0].transpose(0, 2, 1) @ source[0]

    def fit(rows: Ints) -> Similarity:
        rotation = nearest_rotation(turns[rows].sum(0))
        spreads = [np.sqrt(centers[rows].var(0).sum()) for _, centers in (source, target)]
        scale = float(spreads[1] / max(spreads[0], 1e-100))
        return Similarity(scale, rotation, (target[1][rows] - scale * source[1][rows] @ rotation.T).mean(0))

    # A tracker that has lost its way repeats one pose, and any number of those would fit a scale of 0.
    _, alike, counts = np.unique(target[1], return_inverse=True, return_counts=True, axis=0)
    rows = np.flatnonzero(counts[alike] == 1) if (counts == 1).sum() >= 2 else np.arange(len(turns))
    if len(counts) < 2 or not np.ptp(source[1][rows], axis=0).any():
        return None
    return _least_median(lambda some: fit(rows[some]), 2, source[1][rows], target[1][rows])[0]


def fit_similarity_robustly(source: Positions, target: Positions) -> tuple[Similarity, Flags]:
    """target_from_source and its inliers. At least half of the pairs must be right."""
    return _least_median(lambda rows: fit_similarity(source[rows], target[rows]), 3, source, target)


def _least_median(
    fit: Callable[[Ints], Similarity], sample_size: int, source: Positions, target: Positions
) -> tuple[Similarity, Flags]:
    """Least median of squares over samples of the rows, and then a fit to the inliers, which it also returns."""
    if len(source) <= sample_size + 1:
        return fit(np.arange(len(source))), np.ones(len(source), bool)
    rng = np.random.default_rng(0)
    scored = rng.permutation(len(source))[:_MOST_SCORED]
    # A sample fits itself, so in a small set the median must reach past it.
    rank = max(sample_size, len(scored) // 2)

    def errors(move: Similarity, rows: Ints | slice) -> Floats:
        return np.asarray(np.linalg.norm(move.apply(source[rows]) - target[rows], axis=1))

    fits = [fit(rng.choice(len(source), sample_size, replace=False)) for _ in range(_TRIALS)]
    best = min(fits, key=lambda move: np.sort(errors(move, scored))[rank])
    for _ in range(3):
        median = np.sort(errors(best, scored))[rank]
        inliers = errors(best, slice(None)) <= _INLIER_MEDIANS * median + 1e-9
        best = fit(np.flatnonzero(inliers))
    return best, inliers
