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
    """Returns the similarity from `source` to `target` (n, 3), by least squares weighted with `sigmas`.

    `target` has NaN for unknown coordinates. `up` is the vertical in the source's frame: a prior on the tilt where the
    targets show the tilt, and a constraint where they do not.
    """
    known = np.isfinite(target)
    weights = np.broadcast_to(1 / np.asarray(sigmas), target.shape)
    has_xy = known[:, 0]
    middle = source[has_xy].mean(0)
    first = _first_fit(source[has_xy] - middle, target[has_xy], up, float(np.median(sigmas)))
    relief = np.std(source[has_xy] @ up) / max(np.sqrt(source[has_xy].var(0).sum()), 1e-300)
    relief_shows_tilt = relief > _STEEP and 4 <= has_xy.sum() <= 200 and not np.ndim(sigmas)
    tilt_is_free = known[:, 2].sum() >= 2 or relief_shows_tilt

    def similarity(update: Floats) -> Similarity:
        """Returns the first fit, changed by a rotation vector, a shift and a logarithm of scale (7,)."""
        scale = first.scale * np.exp(update[6])
        rotation = Rotation.from_rotvec(update[:3]).as_matrix() @ first.rotation
        return Similarity(float(scale), rotation, first.translation + update[3:6] - scale * rotation @ middle)

    def misfits(update: Floats) -> Floats:
        fit = similarity(update)
        errors = ((fit.apply(source) - target) * weights)[known]
        tilt = (fit.rotation @ up)[:2] / (_UP_SIGMA if tilt_is_free else _HELD_SIGMA)
        damping = 1e-6 * update  # It keeps at the first fit whatever nothing else determines.
        return np.r_[errors, tilt, damping]

    return similarity(least_squares(misfits, np.zeros(7), method="lm").x)


def _first_fit(offsets: Floats, target: Floats, up: Floats, sigma: float) -> Similarity:
    """Returns a similarity in closed form from `offsets`, whose mean is 0, to `target`.

    It is Umeyama's, with missing heights predicted along `up`, and with `up` as one more pair of directions.
    """
    has_height = np.isfinite(target[:, 2])
    scale = np.sqrt(target[:, :2].var(0).sum() / max(offsets.var(0).sum() - (offsets @ up).var(), 1e-300))
    heights = scale * offsets @ up
    filled = target.copy()
    level = (target[:, 2] - heights)[has_height].mean() if has_height.any() else 0.0
    filled[~has_height, 2] = heights[~has_height] + level
    covariance = (filled - filled.mean(0)).T @ offsets
    rotation = nearest_rotation(scale * covariance + (sigma / _UP_SIGMA) ** 2 * np.outer([0, 0, 1], up))
    best_scale = float((rotation * covariance).sum() / max((offsets**2).sum(), 1e-300))
    return Similarity(best_scale, rotation, filled.mean(0))
