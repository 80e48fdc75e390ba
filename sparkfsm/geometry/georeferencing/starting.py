"""A first similarity from a model to references, some of which are wild or lack a height."""

import numpy as np

from sparkfsm.geometry.numerics.arrays import Flags, Floats, Positions
from sparkfsm.geometry.similarity import Similarity, fit_similarity_robustly, nearest_rotation


def first_move(in_model: Positions, measured: Floats, up: Floats) -> tuple[Similarity, Flags]:
    """Returns the move, and the references that agree with it. All have east and north; a height may be NaN.

    It is fitted in the plane across the guessed vertical `up`, where wrong heights do no harm, and in space, where a
    wrong guess does none. The better of the two is taken.
    """
    has_height = np.isfinite(measured[:, 2])
    in_plane = in_model - np.outer(in_model @ up, up)
    flat = np.c_[measured[:, :2], np.zeros(len(measured))]
    move, is_inlier = fit_similarity_robustly(in_plane, flat)
    # References on one line leave the turn about it to chance, so the guess has a small say.
    covariance = (flat - flat[is_inlier].mean(0))[is_inlier].T @ in_plane[is_inlier]
    rotation = nearest_rotation(covariance + 1e-3 * np.linalg.norm(covariance) * np.outer([0, 0, 1], up))
    offsets = measured - move.scale * in_model @ rotation.T
    level = np.median(offsets[has_height, 2]) if has_height.any() else -move.scale * in_model.mean(0) @ rotation[2]
    fits = [(Similarity(move.scale, rotation, np.r_[np.median(offsets[is_inlier, :2], axis=0), level]), is_inlier)]
    if has_height.sum() >= 3:
        move, agree = fit_similarity_robustly(in_model[has_height], measured[has_height])
        in_space = is_inlier.copy()
        in_space[has_height] = agree
        fits.append((move, in_space))
    return min(fits, key=lambda fit: np.median(np.nansum((fit[0].apply(in_model) - measured) ** 2, axis=1)))
