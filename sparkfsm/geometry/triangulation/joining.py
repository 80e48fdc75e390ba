"""Models that share no views, but enough points, are brought into one frame."""

from functools import partial

import numpy as np

from sparkfsm.geometry.blocks import Blocks
from sparkfsm.geometry.numerics.arrays import Floats, Ints, Positions
from sparkfsm.geometry.numerics.ragged import groups, joined, rank_in_group
from sparkfsm.geometry.scene import NO_MODEL, Scene
from sparkfsm.geometry.similarity import Similarity, fit_similarity_robustly
from sparkfsm.geometry.tracks import NO_POINT, Triangulation

_MIN_POINTS = 40  # A false joint costs more than a missed one, so this is twice what a pose needs.
_MAX_POINTS = 300  # A block sends at most so many for each pair of models.
_MAX_MISFIT = 0.03  # Two points agree if they are within this share of their distance from the cameras.


def join_models(blocks: Blocks[Triangulation], scene: Scene) -> Scene | None:
    """The scene with smaller models moved into larger ones, or None if no two can be joined.

    A model is moved at most once in a call, and only into one that stays.
    """
    sizes = scene.model_weights()
    if np.count_nonzero(sizes) < 2:
        return None
    parts = [part for _, part in blocks.map(partial(_twin_points, sizes), blocks.scenes(scene)).collect()]
    pairs, xyz, depths = joined(parts)
    moved: set[int] = set()
    staying = set(scene.held_models.tolist())
    for pair, rows in sorted(groups(pairs), key=lambda group: -len(group[1])):
        large, small = divmod(pair, len(sizes))
        if large in moved or small in moved | staying:
            continue
        large_from_small = _agreed_similarity(xyz[rows, 1], xyz[rows, 0], depths[rows])
        if large_from_small is not None:
            views = np.flatnonzero(scene.models == small)
            scene = scene.moved(small, large_from_small)
            scene = scene.with_poses(views, large, scene.rotations[views], scene.centers[views])
            moved.add(small)
            staying.add(large)
    return scene if moved else None


def _agreed_similarity(source: Floats, target: Floats, depths: Floats) -> Similarity | None:
    """target_from_source, if enough pairs agree with it. `depths` are the targets' distances from a camera."""
    if len(source) < _MIN_POINTS:
        return None
    fit = fit_similarity_robustly(source, target)[0]
    misfits = np.linalg.norm(fit.apply(source) - target, axis=1)
    # Points along one line, or in one spot, would fit any turn about it.
    width = np.linalg.svd(target - target.mean(0), compute_uv=False)[1] / np.sqrt(len(target))
    agreeing = np.count_nonzero(misfits < np.minimum(_MAX_MISFIT * depths, 0.25 * width))
    return fit if agreeing >= max(_MIN_POINTS, len(source) / 2) else None


def _twin_points(sizes: Ints, block: Triangulation, scene: Scene) -> tuple[Ints, Positions, Floats]:
    """Finds the tracks that have a point in each of two models, whose weights are `sizes`.

    Returns for each such track: the two models, as larger * len(sizes) + smaller; its two points (2, 3), the larger
    model's first; and that point's distance from a camera that sees it.
    """
    rows = np.flatnonzero(block.point_rows != NO_POINT)
    # Any one observation of a point tells its track and its model.
    observation = np.zeros(len(block.xyz), np.int64)
    observation[block.point_rows[rows]] = rows
    views = scene.views_of(block.tracks.image_ids[observation])
    tracks = block.tracks.track_ids[observation]
    models = scene.models[views]
    # A track's points are neighbours in the block.
    differ = (tracks[1:] == tracks[:-1]) & (models[1:] != models[:-1])
    firsts = np.flatnonzero(differ & (models[1:] != NO_MODEL) & (models[:-1] != NO_MODEL))
    twins = np.c_[firsts, firsts + 1]
    rank_by_size = np.argsort(np.argsort(-sizes, kind="stable"))
    twins = np.take_along_axis(twins, np.argsort(rank_by_size[models[twins]], axis=1), axis=1)
    twins = np.random.default_rng(0).permutation(twins)
    pairs = models[twins[:, 0]] * len(sizes) + models[twins[:, 1]]
    kept = rank_in_group(pairs) < _MAX_POINTS
    xyz = block.xyz[twins[kept]]
    return pairs[kept], xyz, np.linalg.norm(xyz[:, 0] - scene.centers[views[twins[kept, 0]]], axis=1)
