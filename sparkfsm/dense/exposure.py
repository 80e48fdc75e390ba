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
from sparkfsm.dense.pictures import MID_GREY, remapped
from sparkfsm.dense.sight import HIDDEN, Thumbnail, sight_costs
from sparkfsm.dense.tiles import Surface
from sparkfsm.numerics.arrays import Floats, Ints, Positions
from sparkfsm.numerics.linear import conjugate_gradients

STRIDE = 8  # Every eighth cell is sampled, which is about every second pixel of a thumbnail.
_EACH = 3  # Each view has this many unknowns, and after all those, each camera.
# These pull the unknowns to 0, each as a share of the weight of its samples.
_VIEW_PRIORS = 0.01, 0.02, 0.02
_CAMERA_PRIORS = 0.0003, 0.0001, 0.0001
_MAX_TANGENT = 1.5  # The slope along the compass goes by the tangent of the angle from the vertical, up to this.
_USABLE = 8, 250  # Outside these values a channel is noise, or clipped.
_MAX_LOCAL = 0.25  # A larger difference between logarithms is another thing, such as a car or a glint.


@dataclass(frozen=True)
class Readings:
    """What one photo shows of a lattice of cells (n, n)."""

    unknowns: Ints  # (6,)
    terms: Floats  # (n, n, 6) what each unknown is multiplied by
    logs: Floats  # (n, n, 3)
    weights: Floats  # (n, n) 0 where the cell is not seen, and less near the border


@dataclass(frozen=True)
class Equations:
    """Normal equations, with the ground's colours eliminated."""

    unknowns: Ints  # (k,)
    matrix: Floats  # (k, k)
    right: Floats  # (k, 3)


def read_photos(surface: Surface, margin: int, photos: Sequence[Thumbnail], camera_rows: Ints) -> dict[int, Readings]:
    """By view, for the tile with this margin."""
    window, readings = surface.window(margin, STRIDE), {}
    points = surface.points(window, window)
    for photo, costs in sight_costs(surface, window, photos, np.full(points.shape[:2], np.inf, np.float32), np.inf):
        pixels = np.nan_to_num(photo.view.camera.pixels(photo.view.in_cam(points))).astype(np.float32)
        rgb = remapped(photo.rgb, pixels).astype(np.float32)
        usable = (costs < HIDDEN / 2) & (rgb.min(2) >= _USABLE[0]) & (rgb.max(2) <= _USABLE[1])
        firsts = _EACH * np.array([photo.number, len(camera_rows) + camera_rows[photo.number]])
        unknowns, weights = (
            (firsts[:, None] + np.arange(_EACH)).ravel(),
            usable * remapped(photo.clearance, pixels) ** 2,
        )
        readings[photo.number] = Readings(unknowns, _terms(photo.view, points, pixels), np.log(rgb.clip(1)), weights)
    return readings


def _terms(view: View, points: Positions, pixels: Floats) -> Floats:
    size, rays = np.array([view.camera.width, view.camera.height]), points - view.center
    offsets = ((2 * pixels - size) / np.linalg.norm(size)).clip(-1, 1)
    compass = np.nan_to_num(rays[..., :2] / np.abs(rays[..., 2:]).clip(1e-9)).clip(-_MAX_TANGENT, _MAX_TANGENT)
    # The mean of the squared radius is a third, so the correction keeps a photo's mean brightness.
    return np.dstack([np.ones(points.shape[:2]), offsets, (offsets**2).sum(2) - 1 / 3, compass])


def equations_of(readings: Sequence[Readings]) -> Equations:
    weights = np.array([each.weights.ravel() for each in readings], float)
    terms = np.array([each.terms.reshape(-1, 2 * _EACH) for each in readings])
    logs = np.array([each.logs.reshape(-1, 3) for each in readings])
    # An error counts in grey levels. Otherwise trees and shadows, which change most with the direction, would lead.
    weights *= (np.exp((weights * logs.mean(2)).sum(0) / weights.sum(0).clip(1e-9)) / MID_GREY) ** 2
    totals, weighted = weights.sum(0).clip(1e-9), (weights[..., None] * terms).transpose(0, 2, 1)
    residuals = logs - (weights[..., None] * logs).sum(0) / totals[:, None]
    flat = weighted.reshape(-1, len(totals))
    matrix = sparse.block_diag(list(weighted @ terms)).toarray() - flat / totals @ flat.T
    return Equations(
        np.concatenate([each.unknowns for each in readings]), matrix, (weighted @ residuals).reshape(-1, 3)
    )


def solve_exposure(camera_rows: Ints, tiles: Iterable[Equations]) -> Floats:
    """(unknowns, 3) for views with these cameras."""
    first_camera = _EACH * len(camera_rows)
    entries: list[tuple[Floats, Ints, Ints]] = [(np.zeros(1), np.zeros(1, int), np.zeros(1, int))]
    right = np.zeros((first_camera + _EACH * (camera_rows.max() + 1), 3))
    for tile in tiles:
        np.add.at(right, tile.unknowns, tile.right)
        rows, columns = np.nonzero(tile.matrix)
        entries.append((tile.matrix[rows, columns], tile.unknowns[rows], tile.unknowns[columns]))
    values, rows, columns = map(np.concatenate, zip(*entries, strict=True))
    matrix = sparse.csr_array((values, (rows, columns)), (len(right),) * 2)
    of_views = matrix.diagonal()[:first_camera:_EACH] + 1
    of_cameras = np.bincount(camera_rows, of_views) + 1
    matrix += sparse.diags_array(np.r_[np.outer(of_views, _VIEW_PRIORS), np.outer(of_cameras, _CAMERA_PRIORS)].ravel())
    diagonal = matrix.diagonal()[:, None]
    if not right.any():
        return right
    return conjugate_gradients(lambda x: matrix @ x, right, lambda residual: residual / diagonal, 1e-6, 2000)


def gains_of(readings: dict[int, Readings], solution: Floats, reach: int) -> dict[int, Floats]:
    """By view, (n, n, 3) what to multiply the photo by. Over about `reach` samples it then has the mean of all."""
    fitted = {view: each.terms @ solution[each.unknowns] for view, each in readings.items()}
    total = sum(each.weights for each in readings.values()) + 1e-9
    mean = sum(each.weights[..., None] * (each.logs - fitted[view]) for view, each in readings.items())
    mean = mean / np.asarray(total)[..., None]

    def blurred(values: Any) -> Any:
        return cv2.GaussianBlur(values.astype(np.float32), (2 * reach + 1,) * 2, reach / 2.5)

    gains = {}
    for view, each in readings.items():
        left = (mean - each.logs + fitted[view]).clip(-_MAX_LOCAL, _MAX_LOCAL)
        local = blurred(each.weights[..., None] * left) / (blurred(each.weights)[..., None] + 0.01)
        gains[view] = np.exp(local - fitted[view]).astype(np.float32)
    return gains
