"""Joints that carry no scale. Two views tie the directions of a path; only a point in three or more ties its lengths.

A model can fit every match and still be ten times too large behind such a joint.
"""

from collections import Counter

import numpy as np
from scipy import sparse

from sparkfsm.checks.thresholds import FEWEST_VIEWS
from sparkfsm.geometry.blocks import Blocks
from sparkfsm.geometry.numerics.arrays import Ints
from sparkfsm.geometry.numerics.graphs import components
from sparkfsm.geometry.scene import Scene
from sparkfsm.geometry.tracks import Triangulation

LEAST_POINTS = 8  # So many points tie a scale. A handful may all be wrong matches.


def rigid_parts(blocks: Blocks[Triangulation], scene: Scene, ranks: Ints) -> Ints:
    """(N,) a number for each part that points tie together in scale. `ranks` is the order of capture."""
    order = np.lexsort((ranks, scene.models))
    parts = _rigid_stretches(blocks, scene, order)
    while len(np.unique(parts[scene.posed])) > scene.models.max() + 1:
        merged = _merge_tied_parts(blocks, scene, parts)
        if (merged == parts).all():
            break
        parts = merged
    # A stray view or two stay with the views before them, or at a model's start with those after.
    for way in order, order[::-1]:
        is_large = np.bincount(parts)[parts[way]] >= FEWEST_VIEWS
        last_large = way[np.maximum.accumulate(np.where(is_large, np.arange(len(way)), 0))]
        parts[way] = np.where(scene.models[last_large] == scene.models[way], parts[last_large], parts[way])
    return np.asarray(parts)


def _rigid_stretches(blocks: Blocks[Triangulation], scene: Scene, order: Ints) -> Ints:
    """(N,) numbers the stretches of the path. A new one starts at each view that passes no scale on to the next."""
    places = np.argsort(order)
    views_of = blocks.views
    triples = np.zeros(len(scene))
    counted = blocks.map(_count_triples, blocks.scenes(scene), lambda number: places[views_of[number]])
    for number, own in counted.collect():
        triples[views_of[number]] += own
    starts_model = np.diff(scene.models[order], prepend=-2) != 0
    starts_stretch = (triples[order] < LEAST_POINTS) | starts_model
    starts_stretch[-1] = starts_model[-1]  # The last view has no next one to pass a scale to.
    return np.asarray(np.cumsum(starts_stretch)[places] - 1)


def _count_triples(block: Triangulation, scene: Scene, places: Ints) -> Ints:
    """Counts for each view the points that the views just before and after it on the path see too."""
    points = block.points()
    views = scene.views_of(points.observations.image_ids)
    # Two keys differ by one only if they are of one point, and of neighbours on the path.
    keys = points.point_rows * (int(places.max()) + 2) + places[views]
    order = np.argsort(keys, kind="stable")
    follows = np.diff(keys[order]) == 1
    middles = order[1:-1][follows[:-1] & follows[1:]]
    return np.bincount(views[middles], minlength=len(scene))


def _merge_tied_parts(blocks: Blocks[Triangulation], scene: Scene, parts: Ints) -> Ints:
    """Joins two parts if each sees enough points that the other has by itself. A lone view has none, and needs none."""
    views_of = blocks.views
    seen = Counter[tuple[int, int]]()
    for _, own in blocks.map(_seen_points, blocks.scenes(scene), lambda number: parts[views_of[number]]).collect():
        seen.update(own)
    sizes = np.bincount(parts)
    tied = [
        (owner, other)
        for (owner, other), count in seen.items()
        if count >= LEAST_POINTS and (sizes[other] == 1 or seen.get((other, owner), 0) >= LEAST_POINTS)
    ]
    # A lone view follows only the part whose points it sees most: it would be a hinge between two.
    best_owner = {other: owner for owner, other in sorted(tied, key=seen.__getitem__) if sizes[other] == 1}
    links = [(owner, other) for owner, other in tied if best_owner.get(other, owner) == owner]
    return components(len(sizes), *np.array(links, np.int64).reshape(-1, 2).T)[parts]


def _seen_points(block: Triangulation, scene: Scene, parts: Ints) -> dict[tuple[int, int], int]:
    """Counts for each two parts the points that two views of the first see, and one of the second."""
    points = block.points()
    numbers, columns = np.unique(parts, return_inverse=True)
    entries = points.point_rows, columns[scene.views_of(points.observations.image_ids)]
    views_in_part = sparse.csr_matrix((np.ones(len(points.point_rows)), entries), (len(points), len(numbers)))
    owns = (views_in_part >= 2).astype(np.int64)
    sees = (views_in_part >= 1).astype(np.int64)
    shared = (owns.T @ sees).tocoo()
    pairs = zip(numbers[shared.row].tolist(), numbers[shared.col].tolist(), shared.data.tolist(), strict=True)
    return {(owner, other): count for owner, other, count in pairs if owner != other}
