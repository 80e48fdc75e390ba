"""Similarity transforms, and fitting them to point pairs."""

from dataclasses import dataclass

import numpy as np

from sparkfsm.geometry.numerics.arrays import Flags, Floats, Ints, Positions, Rotations

_TRIALS = 200  # With half of the points wrong, this many triples all but surely include a right one.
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
    """target_from_source, from two sets of poses of the same cameras. None if those stand in one place.

    The rotations give the turn, so cameras along a line are enough. Medians give the scale and the shift.
    """
    rotation = nearest_rotation((target[0].transpose(0, 2, 1) @ source[0]).sum(0))
    spreads = [np.median(np.linalg.norm(centers - centers.mean(0), axis=1)) for _, centers in (source, target)]
    if not min(spreads) > 0:
        return None
    scale = float(spreads[1] / spreads[0])
    return Similarity(scale, rotation, np.median(target[1] - scale * source[1] @ rotation.T, axis=0))


def fit_similarity_robustly(source: Positions, target: Positions) -> tuple[Similarity, Flags]:
    """target_from_source and its inliers, by least median of squares and then least squares on those inliers.

    At least half of the pairs must be right.
    """
    if len(source) <= 4:
        return fit_similarity(source, target), np.ones(len(source), bool)
    rng = np.random.default_rng(0)
    scored = rng.permutation(len(source))[:_MOST_SCORED]
    # Three points fit almost any three others, so in a small set the median must reach past them.
    rank = max(3, len(scored) // 2)

    def errors(fit: Similarity, rows: Ints | slice) -> Floats:
        return np.asarray(np.linalg.norm(fit.apply(source[rows]) - target[rows], axis=1))

    samples = (rng.choice(len(source), 3, replace=False) for _ in range(_TRIALS))
    fits = [fit_similarity(source[sample], target[sample]) for sample in samples]
    best = min(fits, key=lambda fit: np.sort(errors(fit, scored))[rank])
    for _ in range(3):
        median = np.sort(errors(best, scored))[rank]
        inliers = errors(best, slice(None)) <= _INLIER_MEDIANS * median + 1e-9
        best = fit_similarity(source[inliers], target[inliers])
    return best, inliers
