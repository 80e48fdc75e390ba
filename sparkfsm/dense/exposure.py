"""Even exposure: one least-squares fit over all photos, then what it leaves is smoothed out locally.

In each channel, the logarithm of a photo's value is the ground's, plus the photo's own gain and slope, plus two things
that a camera's photos share: vignetting, and a slope along the compass, since ground is brighter with the sun behind
the camera. Without the last, the gains would add up to a trend across the site.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import cv2
import numpy as np
from scipy import sparse

from sparkfsm.dense.cameras import View
from sparkfsm.dense.pictures import MID_GREY
from sparkfsm.dense.sight import HIDDEN, Ground, Thumbnail, sight_costs
from sparkfsm.formats.photos.resampling import remapped
from sparkfsm.geometry.numerics.arrays import Floats, Ints, Positions
from sparkfsm.geometry.numerics.linear import conjugate_gradients

STRIDE = 8  # Every eighth cell is sampled, which is about every second pixel of a thumbnail.
# A view has a gain and a slope in x and y. A camera has its vignetting and a slope to the east and to the north. All
# views' unknowns come before the cameras'.
_UNKNOWNS_EACH = 3
# These priors pull the three unknowns to 0. Each is a share of the weight of the view's, or the camera's, samples.
_VIEW_PRIORS = 0.01, 0.02, 0.02
_CAMERA_PRIORS = 0.0003, 0.0001, 0.0001
_MAX_TANGENT = 1.5  # The slope along the compass goes by the tangent of the angle from the vertical, up to this.
_USABLE = 8, 250  # Outside these values a channel is noise, or clipped.
_ODD = 4  # A photo is odd where it differs from the median by this many times what the others do, and by `_MAX_LOCAL`.
_MAX_LOCAL = 0.25  # A larger difference between logarithms is another thing, such as a car or a glint.


@dataclass(frozen=True)
class Readings:
    """What one photo shows of a lattice of cells (n, n)."""

    unknowns: Ints  # (6,) the indices of the view's unknowns, and of its camera's
    terms: Floats  # (n, n, 6) what each unknown is multiplied by
    logs: Floats  # (n, n, 3) the logarithms of red, green and blue
    weights: Floats  # (n, n) 0 where the cell is not seen, and less near the border


@dataclass(frozen=True)
class Equations:
    """Normal equations, with the ground's colours eliminated."""

    unknowns: Ints  # (k,)
    matrix: Floats  # (k, k)
    right: Floats  # (k, 3)


def read_photos(ground: Ground, margin: int, photos: Sequence[Thumbnail], camera_rows: Ints) -> dict[int, Readings]:
    """What each photo shows of every `STRIDE`th cell of the tile and of `margin` cells around it, by view."""
    surface = ground.surface
    window = surface.window(margin, STRIDE)
    points = surface.points(window, window)
    least = np.full(points.shape[:2], np.inf, np.float32)
    readings = {}
    for photo, costs in sight_costs(ground, window, photos, least, slack=np.inf):
        pixels = np.nan_to_num(photo.view.camera.pixels(photo.view.in_cam(points))).astype(np.float32)
        rgb = remapped(photo.rgb, pixels).astype(np.float32)
        usable = (costs < HIDDEN / 2) & (rgb.min(2) >= _USABLE[0]) & (rgb.max(2) <= _USABLE[1])
        weights = usable * remapped(photo.clearance, pixels) ** 2
        firsts = _UNKNOWNS_EACH * np.array([photo.number, len(camera_rows) + camera_rows[photo.number]])
        unknowns = (firsts[:, None] + np.arange(_UNKNOWNS_EACH)).ravel()
        readings[photo.number] = Readings(unknowns, _terms(photo.view, points, pixels), np.log(rgb.clip(1)), weights)
    return readings


def _terms(view: View, points: Positions, pixels: Floats) -> Floats:
    """(n, n, 6) the factors of the gain, the two slopes in the picture, the vignetting and the two compass slopes."""
    size = np.array([view.camera.width, view.camera.height])
    rays = points - view.center
    offsets = ((2 * pixels - size) / np.linalg.norm(size)).clip(-1, 1)
    compass = np.nan_to_num(rays[..., :2] / np.abs(rays[..., 2:]).clip(1e-9)).clip(-_MAX_TANGENT, _MAX_TANGENT)
    # The mean of the squared radius is a third, so the correction keeps a photo's mean brightness.
    return np.dstack([np.ones(points.shape[:2]), offsets, (offsets**2).sum(2) - 1 / 3, compass])


def equations_of(readings: Sequence[Readings]) -> Equations:
    """The normal equations of one tile, from all photos that show it."""
    weights = np.array([each.weights.ravel() for each in readings], float)
    terms = np.array([each.terms.reshape(-1, 2 * _UNKNOWNS_EACH) for each in readings])
    logs = np.array([each.logs.reshape(-1, 3) for each in readings])
    # An error counts in grey levels. Otherwise trees and shadows, which change most with the direction, would lead.
    mean_logs = (weights * logs.mean(2)).sum(0) / weights.sum(0).clip(1e-9)
    weights *= (np.exp(mean_logs) / MID_GREY) ** 2
    cell_weights = weights.sum(0).clip(1e-9)
    weighted_terms = (weights[..., None] * terms).transpose(0, 2, 1)
    residuals = logs - (weights[..., None] * logs).sum(0) / cell_weights[:, None]
    # Each cell's own colour is an unknown too. This Schur complement eliminates it.
    coupling = weighted_terms.reshape(-1, len(cell_weights))
    matrix = sparse.block_diag(list(weighted_terms @ terms)).toarray() - coupling / cell_weights @ coupling.T
    right = (weighted_terms @ residuals).reshape(-1, 3)
    return Equations(np.concatenate([each.unknowns for each in readings]), matrix, right)


def solve_exposure(camera_rows: Ints, tiles: Iterable[Equations]) -> Floats:
    """Sums the tiles' equations, and returns the unknowns (k, 3) of all views and cameras, for each channel."""
    first_camera = _UNKNOWNS_EACH * len(camera_rows)
    entries: list[tuple[Floats, Ints, Ints]] = [(np.zeros(1), np.zeros(1, int), np.zeros(1, int))]
    right = np.zeros((first_camera + _UNKNOWNS_EACH * (camera_rows.max() + 1), 3))
    for tile in tiles:
        np.add.at(right, tile.unknowns, tile.right)
        rows, columns = np.nonzero(tile.matrix)
        entries.append((tile.matrix[rows, columns], tile.unknowns[rows], tile.unknowns[columns]))
    values, rows, columns = map(np.concatenate, zip(*entries, strict=True))
    matrix = sparse.csr_array((values, (rows, columns)), (len(right),) * 2)
    view_weights = matrix.diagonal()[:first_camera:_UNKNOWNS_EACH] + 1
    camera_weights = np.bincount(camera_rows, view_weights) + 1
    priors = np.r_[np.outer(view_weights, _VIEW_PRIORS), np.outer(camera_weights, _CAMERA_PRIORS)]
    matrix += sparse.diags_array(priors.ravel())
    diagonal = matrix.diagonal()[:, None]
    if not right.any():
        return right
    return conjugate_gradients(lambda x: matrix @ x, right, lambda residual: residual / diagonal, 1e-6, 2000)


def gains_of(readings: dict[int, Readings], solution: Floats, reach: int) -> dict[int, Floats]:
    """The factors (n, n, 3) that correct each photo at each sample, by view.

    They undo the fitted exposure, and then bring the photo to the mean of all photos over about `reach` samples.
    """
    fitted = {view: each.terms @ solution[each.unknowns] for view, each in readings.items()}
    total = sum(each.weights for each in readings.values()) + 1e-9
    mean = sum(each.weights[..., None] * (each.logs - fitted[view]) for view, each in readings.items())
    mean = mean / np.asarray(total)[..., None]

    def blurred(values: Any) -> Any:
        return cv2.GaussianBlur(values.astype(np.float32), (2 * reach + 1,) * 2, reach / 2.5)

    gains = {}
    for view, each in readings.items():
        unexplained = (mean - each.logs + fitted[view]).clip(-_MAX_LOCAL, _MAX_LOCAL)
        local = blurred(each.weights[..., None] * unexplained) / (blurred(each.weights)[..., None] + 0.01)
        gains[view] = np.exp(local - fitted[view]).astype(np.float32)
    return gains


def oddities(readings: dict[int, Readings], gains: dict[int, Floats]) -> dict[int, Floats]:
    """From 0 to 1 (n, n) by view: whether the photo shows a thing there that most others do not, as a passing car."""
    weights = np.array([each.weights > 0 for each in readings.values()])
    logs = np.array([each.logs + np.log(gains[view]) for view, each in readings.items()])
    counts = weights.sum(0)
    ordered = np.sort(np.where(weights[..., None], logs, np.inf), axis=0)
    median = np.take_along_axis(ordered, ((counts - 1).clip(0) // 2)[None, ..., None], axis=0)
    differences = np.where(weights & (counts >= 3), np.abs(logs - median).max(3), 0)
    # On trees and at edges all photos differ, and none is the odd one.
    usual = np.take_along_axis(
        np.sort(np.where(weights, differences, np.inf), axis=0), (counts // 2)[None].clip(max=len(logs) - 1), axis=0
    )
    is_odd = differences > _MAX_LOCAL + _ODD * usual
    spread: Any = (cv2.blur(cv2.dilate(each.astype(np.float32), np.ones((5, 5), np.uint8)), (3, 3)) for each in is_odd)
    return dict(zip(readings, spread, strict=True))
