"""Joints that carry no scale. Two views tie the directions of a path; only a point in three or more ties its lengths.

A model can fit every match and still be ten times too large behind such a joint.
"""

from collections import Counter

import numpy as np
from scipy import sparse

from sparkfsm.doubts.thresholds import FEWEST_VIEWS
from sparkfsm.geometry.blocks import Blocks
from sparkfsm.geometry.scene import Scene
from sparkfsm.geometry.tracks import Triangulation
from sparkfsm.numerics.arrays import Ints
from sparkfsm.numerics.graphs import components

LEAST_POINTS = 8  # So many points tie a scale. A handful may all be wrong matches.


def rigid_parts(blocks: Blocks[Triangulation], scene: Scene, ranks: Ints) -> Ints:
    """(N,) a number for each part that points tie together in scale. It starts from stretches in the order `ranks`."""
    order = np.lexsort((ranks, scene.models))
    places, views_of = np.argsort(order), blocks.views
    middles = np.zeros(len(scene))
    for number, own in blocks.map(_middles, blocks.scenes(scene), lambda n: places[views_of[n]]).collect():
        middles[views_of[number]] += own
    starts = (middles[order] < LEAST_POINTS) | (np.diff(scene.models[order], prepend=-2) != 0)
    starts[-1] &= len(scene) < 2 or scene.models[order[-1]] != scene.models[order[-2]]  # the last view has no next
    parts = np.cumsum(starts)[places] - 1
    while len(np.unique(parts[scene.posed])) > scene.models.max() + 1:
        merged = _merged(blocks, scene, parts)
        if (merged == parts).all():
            break
        parts = merged
    # A stray view or two stay with the views before them, or at a model's start with those after.
    for way in order, order[::-1]:
        is_large = np.bincount(parts)[parts[way]] >= FEWEST_VIEWS
        last = way[np.maximum.accumulate(np.where(is_large, np.arange(len(way)), 0))]
        parts[way] = np.where(scene.models[last] == scene.models[way], parts[last], parts[way])
    return np.asarray(parts)


def _middles(block: Triangulation, scene: Scene, places: Ints) -> Ints:
    """For each view, the points that the views just before and after it see too."""
    points = block.points()
    views = scene.views_of(points.observations.image_ids)
    keys = points.point_rows * (int(places.max()) + 2) + places[views]
    order = np.argsort(keys, kind="stable")
    follows = np.diff(keys[order]) == 1
    return np.bincount(views[order[1:-1][follows[:-1] & follows[1:]]], minlength=len(scene))


def _merged(blocks: Blocks[Triangulation], scene: Scene, parts: Ints) -> Ints:
    """Joins two parts if each sees enough points that the other has by itself. A lone view has none, and needs none."""
    views_of, seen = blocks.views, Counter[tuple[int, int]]()
    for _, own in blocks.map(_seen_points, blocks.scenes(scene), lambda n: parts[views_of[n]]).collect():
        seen.update(own)
    sizes = np.bincount(parts)
    tied = [
        (owner, other)
        for (owner, other), count in seen.items()
        if count >= LEAST_POINTS and (sizes[other] == 1 or seen.get((other, owner), 0) >= LEAST_POINTS)
    ]
    # A lone view follows one part only: it would be a hinge between two.
    best = {other: owner for owner, other in sorted(tied, key=seen.__getitem__) if sizes[other] == 1}
    links = [(owner, other) for owner, other in tied if best.get(other, owner) == owner]
    return components(len(sizes), *np.array(links, np.int64).reshape(-1, 2).T)[parts]


def _seen_points(block: Triangulation, scene: Scene, parts: Ints) -> dict[tuple[int, int], int]:
    """By two parts: the points that two views of the first see, and one of the second."""
    points, (names, own) = block.points(), np.unique(parts, return_inverse=True)
    where = points.point_rows, own[scene.views_of(points.observations.image_ids)]
    counts = sparse.csr_matrix((np.ones(len(where[0])), where), (len(points), len(names)))
    shared = ((counts >= 2).astype(np.int64).T @ (counts >= 1).astype(np.int64)).tocoo()
    pairs = zip(names[shared.row].tolist(), names[shared.col].tolist(), shared.data.tolist(), strict=True)
    return {(owner, other): count for owner, other, count in pairs if owner != other}
