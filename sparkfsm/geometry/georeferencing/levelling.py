"""A similarity from a model to references that may lie on a line, lack heights, or have heights alone."""

import numpy as np
from scipy.optimize import least_squares
from scipy.spatial.transform import Rotation

from sparkfsm.geometry.numerics.arrays import Floats
from sparkfsm.geometry.similarity import Similarity, nearest_rotation

_UP_SIGMA = np.radians(2.0)  # The cameras' horizons give the vertical to about this.
_HELD_SIGMA = 1e-5  # Where the references say nothing of the tilt, so small a σ holds the cameras' vertical.
_STEEP = 0.1  # Above this ratio of relief to width, a tilt shows in the horizontal coordinates.


def fit_level(source: Floats, target: Floats, up: Floats, sigmas: Floats | float) -> Similarity:
    """Weighted least squares. `target` (n, 3) has NaN where unknown, and `up` settles what it leaves open."""
    known, weights = np.isfinite(target), np.broadcast_to(1 / np.asarray(sigmas), target.shape)
    flat, middle = known[:, 0], source[known[:, 0]].mean(0)
    first = _first_fit(source[flat] - middle, target[flat], up, float(np.median(sigmas)))
    relief = np.std(source[flat] @ up) / max(np.sqrt(source[flat].var(0).sum()), 1e-300)
    free = known[:, 2].sum() >= 2 or (relief > _STEEP and 4 <= flat.sum() <= 200 and not np.ndim(sigmas))

    def similarity(x: Floats) -> Similarity:
        scale, rotation = first.scale * np.exp(x[6]), Rotation.from_rotvec(x[:3]).as_matrix() @ first.rotation
        return Similarity(float(scale), rotation, first.translation + x[3:6] - scale * rotation @ middle)

    def misfits(x: Floats) -> Floats:
        fit = similarity(x)
        tilt = (fit.rotation @ up)[:2] / (_UP_SIGMA if free else _HELD_SIGMA)
        return np.r_[((fit.apply(source) - target) * weights)[known], tilt, 1e-6 * x]

    return similarity(least_squares(misfits, np.zeros(7), method="lm").x)


def _first_fit(offsets: Floats, target: Floats, up: Floats, sigma: float) -> Similarity:
    """In closed form, with the missing heights made up from `up`. `offsets` have the mean 0."""
    has_height = np.isfinite(target[:, 2])
    scale = np.sqrt(target[:, :2].var(0).sum() / max(offsets.var(0).sum() - (offsets @ up).var(), 1e-300))
    heights, filled = scale * offsets @ up, target.copy()
    level = (target[:, 2] - heights)[has_height].mean() if has_height.any() else 0.0
    filled[~has_height, 2] = heights[~has_height] + level
    covariance = (filled - filled.mean(0)).T @ offsets
    rotation = nearest_rotation(scale * covariance + (sigma / _UP_SIGMA) ** 2 * np.outer([0, 0, 1], up))
    return Similarity(float((rotation * covariance).sum() / max((offsets**2).sum(), 1e-300)), rotation, filled.mean(0))
