"""Which photos see a cell of the surface model, and how well."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import cv2
import numpy as np

from sparkfsm.dense.cameras import Intrinsics, View, ideal_pixel
from sparkfsm.dense.filling import opened
from sparkfsm.dense.pictures import Picture
from sparkfsm.dense.tiles import Surface
from sparkfsm.geometry.numerics.arrays import Bytes, Flags, Floats, Ints, Positions
from sparkfsm.geometry.numerics.kernels import kernel, subkernel

THUMBNAIL_SHRINK = 4
# The cost of colouring a cell from a photo is the ray's angle from the vertical in radians, plus these penalties.
HIDDEN = 20.0  # The surface hides the cell. All else adds up to less than half of this.
_GRAZING = 0.5  # The ray passes close by an edge, whose place is known only to a cell or two.
_AT_BORDER = 0.3  # The cell lies at the border of the photo or of its mask.
_PER_LOG_PIXEL = 0.3  # This is multiplied by the logarithm of the size of the photo's pixel there, in cells.
_PER_BLUR = 1.5  # This is multiplied by the logarithm of how much less sharp the photo is than most.
_FADE = 0.05  # The penalty at the border fades out within this share of the photo's longer side.
_EDGE_ERROR = np.ones((5, 5), np.uint8)  # An edge may truly lie anywhere within this window of cells.
_HEIGHT_ERROR_CELLS = 3.0  # A ray that is less far below the surface is not hidden.
SPECK_CELLS = 7  # A hidden patch that is narrower lies within the error of the surface.
_SMOOTHING = 31, 31  # cells
_ROUGH_GAP = 3  # A gap that holds no disc of this radius lies beside a wall, and leaves the surface as sharp as it is.
_ROUGH_SHARE = 0.1  # Smoothing begins where wider gaps take this share of the cells, and is full at twice as much.
_NO_HEIGHT = -1e30  # The kernels get this in the place of NaN, so that a missing cell hides nothing.


@dataclass(frozen=True)
class Thumbnail:
    """A small copy of a photo's picture, which is enough to choose among photos and to compare their exposure."""

    number: int  # the photo's view in the scene
    view: View  # whose camera is as small
    rgb: Bytes
    clearance: Floats  # (height, width) from 0 at the border or a mask to 1 well away from them
    visit: int = 0
    blur: float = 0.0  # as for `_PER_BLUR`

    @staticmethod
    def of(number: int, view: View, picture: Picture) -> "Thumbnail":
        """The picture is smaller than the view's camera by `THUMBNAIL_SHRINK`."""
        distances = cv2.distanceTransform(np.pad(picture.visible, 1), cv2.DIST_L2, 3)[1:-1, 1:-1]
        clearance = (distances / np.float32(_FADE * max(distances.shape))).clip(max=1)
        return Thumbnail(number, view.halved().halved(), picture.rgb, clearance)


@dataclass(frozen=True)
class Ground:
    """A tile of the surface model that photos are laid on, with its margin."""

    surface: Surface
    visits: Bytes  # (n, n) that which each cell is of; only its photos show the cell as it is

    @staticmethod
    def of(surface: Surface, is_measured: Flags, visits: Bytes) -> "Ground":
        """Where much is interpolated, as in a wood, the heights are smoothed: a photo on a wrong relief would swirl."""
        is_inside = np.isfinite(surface.heights)

        def blurred(values: Floats | Flags) -> Floats:
            return np.asarray(cv2.blur(cv2.blur(values.astype(np.float32), _SMOOTHING), _SMOOTHING))

        weights = blurred(is_inside).clip(1e-6)
        shares = (blurred(opened(is_inside & ~is_measured, _ROUGH_GAP)) / weights / _ROUGH_SHARE - 1).clip(0, 1)
        smooth = blurred(np.nan_to_num(surface.heights)) / weights
        return Ground(replace(surface, heights=surface.heights + shares * (smooth - surface.heights)), visits)


def may_see(view: View, surface: Surface, low: float, high: float) -> bool:
    """Whether the view shows a part of the tile or its margin, at some height between these."""
    along = np.linspace(-0.5, 0.5, 17) * len(surface.heights) * surface.cell_m
    lattice = np.meshgrid(surface.middle[0] + along, surface.middle[1] + along, np.linspace(low, high, 3))
    return bool(view.camera.contains(view.in_cam(np.stack(lattice, axis=3))).any())


def overlap(points: Positions, views: Sequence[View]) -> Bytes:
    """How many of the photos have each point in their frame, hidden or not."""
    counts = np.zeros(points.shape[:-1], int)
    for view in views:
        counts += view.lens.pixels(view.in_cam(points), (view.lens.width, view.lens.height))[..., 0] > -1
    return np.asarray(counts.clip(max=255), np.uint8)


def sight_costs(
    ground: Ground,
    window: slice,
    photos: Sequence[Thumbnail],
    least: Floats,
    slack: float,
    penalties: Mapping[int, Floats] | None = None,
) -> Iterator[tuple[Thumbnail, Floats]]:
    """Yields each photo with the cost of colouring the window's cells from it, which is infinite outside the photo.

    `least` is lowered in place to the lowest cost so far. Tracing rays takes time, so a cost is also left infinite
    where it would exceed `least` by `slack`. `penalties` are further costs, by view.
    """
    surface = ground.surface
    heights = np.nan_to_num(surface.heights, nan=_NO_HEIGHT)
    widened = np.asarray(cv2.dilate(heights, _EDGE_ERROR), np.float32)
    cells = np.arange(len(heights))[window]
    first_cell = np.array([surface.west + surface.cell_m / 2, surface.north - surface.cell_m / 2, 0])
    world_from_cell = np.array([surface.cell_m, -surface.cell_m, 1])
    for photo in sorted(photos, key=lambda each: float(np.linalg.norm(each.view.center[:2] - surface.middle))):
        view = photo.view
        costs = np.full(least.shape, np.inf, np.float32)
        eye = (view.center - first_cell) / world_from_cell
        cam_from_cell = view.cam_from_world * world_from_cell
        cells_per_pixel_at_1m = view.camera.pixel_angle / THUMBNAIL_SHRINK / surface.cell_m
        penalty = np.float32(_PER_BLUR * photo.blur)
        limits = np.where(ground.visits[window, window] == photo.visit, least + np.float32(slack) - penalty, -np.inf)
        _view_costs(
            heights,
            cells,
            eye,
            cam_from_cell,
            view.camera.intrinsics,
            cells_per_pixel_at_1m,
            photo.clearance,
            limits,
            costs,
        )
        _add_occlusions(heights, widened, float(heights.max()), cells, eye, surface.cell_m, costs)
        costs += penalty
        if penalties is not None and photo.number in penalties:
            costs += penalties[photo.number]
        np.minimum(least, costs, out=least)
        yield photo, costs


def unseen(least: Floats) -> Flags:
    """The cells that lie outside all photos, or in a patch that is hidden from all."""
    hidden = cv2.morphologyEx(
        (least > HIDDEN / 2).view(np.uint8), cv2.MORPH_OPEN, np.ones((SPECK_CELLS,) * 2, np.uint8)
    )
    return np.asarray((hidden > 0) | np.isinf(least))


@kernel
def _view_costs(
    heights: Floats,
    cells: Ints,
    eye: Positions,
    cam_from_cell: Floats,
    camera: Intrinsics,
    cells_per_pixel_at_1m: float,
    clearance: Floats,
    limits: Floats,
    costs: Floats,
) -> None:
    """Fills `costs` with all but the penalties for occlusion, wherever that is below `limits`.

    `eye` is the camera's column, row and height. `cam_from_cell` takes a difference of those to the camera's frame.
    """
    for i, row in enumerate(cells):
        for j, column in enumerate(cells):
            across = column - eye[0]
            down = row - eye[1]
            up = heights[row, column] - eye[2]
            if not _NO_HEIGHT / 2 < up < 0:
                continue
            x = cam_from_cell[0, 0] * across + cam_from_cell[0, 1] * down + cam_from_cell[0, 2] * up
            y = cam_from_cell[1, 0] * across + cam_from_cell[1, 1] * down + cam_from_cell[1, 2] * up
            z = cam_from_cell[2, 0] * across + cam_from_cell[2, 1] * down + cam_from_cell[2, 2] * up
            distance = np.sqrt(x * x + y * y + z * z)
            u, v = ideal_pixel(camera, x, y, z)
            u += 0.5  # So `int` rounds to the nearest pixel.
            v += 0.5
            if z > 0 and 0 <= u < clearance.shape[1] and 0 <= v < clearance.shape[0] and clearance[int(v), int(u)] > 0:
                cost = np.arccos(min(-up / distance, 1.0)) + _AT_BORDER * (1 - clearance[int(v), int(u)])
                cost += _PER_LOG_PIXEL * np.log(distance * cells_per_pixel_at_1m)
                if cost < limits[i, j]:
                    costs[i, j] = cost


@subkernel
def _occlusion(
    heights: Floats, widened: Floats, ceiling: float, row: int, column: int, eye: Positions, cell_m: float
) -> float:
    """The penalty of the ray from a cell to the camera: HIDDEN, _GRAZING or 0.

    The ray is followed until it is above `ceiling`, the greatest height, or has left the surface.
    """
    steps = max(abs(eye[0] - column), abs(eye[1] - row), 1.0)
    across = (eye[0] - column) / steps
    down = (eye[1] - row) / steps
    up = (eye[2] - heights[row, column]) / steps
    start = heights[row, column] + _HEIGHT_ERROR_CELLS * cell_m
    cost = 0.0
    for step in range(1, int(min(steps, (ceiling - start) / up)) + 1):
        x, y = column + step * across + 0.5, row + step * down + 0.5
        if not (0 <= x < heights.shape[1] and 0 <= y < heights.shape[0]):
            break
        if widened[int(y), int(x)] > start + step * up:
            cost = _GRAZING
            if heights[int(y), int(x)] > start + step * up:
                return HIDDEN
    return cost


@kernel
def _add_occlusions(
    heights: Floats, widened: Floats, ceiling: float, cells: Ints, eye: Positions, cell_m: float, costs: Floats
) -> None:
    """Adds the penalty for occlusion to each finite cost."""
    for i, row in enumerate(cells):
        for j, column in enumerate(cells):
            if np.isfinite(costs[i, j]):
                costs[i, j] += _occlusion(heights, widened, ceiling, row, column, eye, cell_m)
