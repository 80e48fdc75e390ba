"""Which solver, and for ADMM which coarse space.

A lone block has no other to agree with, so Gauss-Newton solves it. The coarse space follows from the fill: the pairs of
views that see one point.
"""

from dataclasses import dataclass

import numpy as np

from sparkfsm.adjustment.admm import adjust_by_admm
from sparkfsm.adjustment.coarse import Grouping, nearby_groups
from sparkfsm.adjustment.gauss_newton import adjust_by_gauss_newton
from sparkfsm.adjustment.rounds import Goal, Outcome
from sparkfsm.adjustment.statistics import measure_depths
from sparkfsm.adjustment.unknowns import Unknowns
from sparkfsm.geometry.blocks import Blocks
from sparkfsm.geometry.numerics.arrays import Flags, Ints
from sparkfsm.geometry.numerics.kernels import kernel
from sparkfsm.geometry.numerics.ragged import starts_of
from sparkfsm.geometry.scene import Scene
from sparkfsm.geometry.tracks import Points
from sparkfsm.options import AdjustOptions

ADMM = "admm"
GAUSS_NEWTON = "gauss-newton"
CURVATURE = "curvature"
DIAGONAL = "diagonal"
_MAX_FILL = 100  # A block may send this many pairs for each of its views, which is 30 kB.
_DRIVER_BYTES_PER_PAIR = 600  # A pair has 6 x 6 numbers, in the sum and in its copies.
_LEAST_GROUP = {CURVATURE: 1, DIAGONAL: 4}  # views: groups of four leave the driver a small system
_MAX_GROUPS = {CURVATURE: 128, DIAGONAL: 48}  # These bound what a block with more than _MAX_FILL sends.


@dataclass(frozen=True)
class Solver:
    name: str
    metric: str  # Gauss-Newton's is the curvature.
    view_groups: Ints  # (N,) of ADMM's coarse space
    shared_cameras: Flags  # (C,) flags the cameras whose intrinsics are in that space

    def adjust(self, blocks: Blocks[Points], scene: Scene, goal: Goal) -> Outcome:
        if self.name == GAUSS_NEWTON:
            return adjust_by_gauss_newton(blocks, scene, goal)
        unknowns = goal.unknowns(scene)
        return adjust_by_admm(blocks, unknowns, goal, self.grouping(unknowns))

    def grouping(self, unknowns: Unknowns) -> Grouping:
        return Grouping.of_views(unknowns, self.view_groups, self.shared_cameras)


def choose_solver(blocks: Blocks[Points], scene: Scene, options: AdjustOptions) -> Solver:
    """Returns the solver that the options name, with what they leave open chosen to suit the blocks' fill."""
    fills = dict(blocks.map(_fill, blocks.scenes(scene)).collect())
    dense_blocks = [number for number, fill in fills.items() if fill > _MAX_FILL * len(blocks.views[number])]
    metric = options.metric
    if metric == "auto":
        fits_driver = sum(fills.values()) * _DRIVER_BYTES_PER_PAIR <= options.driver_gb * 1e9
        metric = CURVATURE if fits_driver and not dense_blocks else DIAGONAL
    if options.solver == GAUSS_NEWTON or (options.solver == "auto" and len(fills) == 1 and metric == CURVATURE):
        return Solver(GAUSS_NEWTON, CURVATURE, np.arange(len(scene)), np.ones(len(scene.cameras), bool))

    groups = _view_groups(blocks, scene, metric, dense_blocks)
    # Intrinsics are in the coarse space if they serve a whole group's worth of views, which bounds their number.
    groups_served = np.bincount(scene.camera_rows, 1 / np.bincount(groups)[groups], len(scene.cameras))
    return Solver(ADMM, metric, groups, groups_served > 0.999)


def _view_groups(blocks: Blocks[Points], scene: Scene, metric: str, dense_blocks: list[int]) -> Ints:
    """(N,) each view's group in ADMM's coarse space. The groups are larger in the blocks that are dense."""
    sizes = np.where(scene.posed, float(_LEAST_GROUP[metric]), 1.0)
    for number in dense_blocks:
        views = blocks.views[number]
        sizes[views] = np.maximum(sizes[views], len(views) / _MAX_GROUPS[metric])
    # Views belong together if they stand together and look at the same place. Groups of one need no depths.
    depths = measure_depths(blocks, scene) if sizes.max() > 1 else np.zeros(len(scene))
    targets = scene.centers + depths[:, None] * scene.rotations[:, 2]
    return nearby_groups(np.c_[scene.centers, targets], scene.models, sizes)


def _fill(points: Points, scene: Scene) -> int:
    """Counts the pairs of views that see one point, which are the entries of the block's Schur complement."""
    views = scene.views_of(points.observations.image_ids)
    view_starts = starts_of(np.bincount(views, minlength=len(scene)))
    by_view = points.point_rows[np.argsort(views, kind="stable")]
    return _count_pairs(points.starts, views, view_starts, by_view, _MAX_FILL * len(scene))


@kernel
def _count_pairs(starts: Ints, views: Ints, view_starts: Ints, by_view: Ints, limit: int) -> int:
    """The loop of `_fill`. The count stops past the limit, so that long tracks cost little."""
    pairs = 0
    last_partner = np.full(len(view_starts), -1)
    for view in range(len(view_starts) - 1):
        for point in by_view[view_starts[view] : view_starts[view + 1]]:
            for other in views[starts[point] : starts[point + 1]]:
                if other >= view and last_partner[other] != view:
                    last_partner[other] = view
                    pairs += 1
        if pairs > limit:
            break
    return pairs
