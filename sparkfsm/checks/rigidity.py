"""Joints that carry no scale. Two views tie the directions of a model; only a point in three or more ties its lengths.

A model can fit every match and still be six times too small behind such a joint.
"""

from collections import Counter

import numpy as np
from scipy import sparse

from sparkfsm.checks.thresholds import FEWEST_VIEWS
from sparkfsm.geometry.blocks import Blocks
from sparkfsm.geometry.numerics.arrays import Ints
from sparkfsm.geometry.numerics.graphs import components, parents_in_forest
from sparkfsm.geometry.scene import Scene
from sparkfsm.geometry.tracks import Triangulation
from sparkfsm.geometry.triangulation.regrowing import RIGID_POINTS
from sparkfsm.geometry.triangulation.resection import LEAST_POINTS


def rigid_parts(blocks: Blocks[Triangulation], scene: Scene, backbone: Ints) -> Ints:
    """(N,) a number for each part that points tie together in scale. `backbone` (E, 2) is a forest of views."""
    parents = parents_in_forest(len(scene), *backbone.T)
    views = np.flatnonzero(parents[parents] != parents)
    triples = np.c_[views, parents[views], parents[parents[views]]]
    is_tied = blocks.sum_by_pair(_count_triples, scene, triples)[0] >= RIGID_POINTS
    parts = components(len(scene), *triples[is_tied, :2].T)
    # Two views have no scale to lose.
    is_pair = scene.posed & (np.bincount(scene.models + 1)[scene.models + 1] < FEWEST_VIEWS)
    parts = np.where(is_pair, components(len(scene), *backbone.T), parts)
    while len(np.unique(parts[scene.posed])) > len(np.unique(scene.models[scene.posed])):
        merged = _merge_tied_parts(blocks, scene, parts)
        if (merged == parts).all():
            break
        parts = merged
    return parts


def _count_triples(block: Triangulation, scene: Scene, triples: Ints) -> Ints:
    """(1, T) the points that all three views of each triple see."""
    points = block.points()
    entries = scene.views_of(points.observations.image_ids), points.point_rows
    sees = sparse.csr_matrix((np.ones(len(points.point_rows), bool), entries), (len(scene), len(points)))
    first, second, third = (sees[views] for views in triples.T)
    return np.asarray(first.multiply(second).multiply(third).getnnz(axis=1)[None])


def _merge_tied_parts(blocks: Blocks[Triangulation], scene: Scene, parts: Ints) -> Ints:
    """Joins two parts if each sees enough points that the other has by itself. A lone view has none, and needs none."""
    views_of = blocks.views
    seen = Counter[tuple[int, int]]()
    for _, own in blocks.map(_seen_points, blocks.scenes(scene), lambda number: parts[views_of[number]]).collect():
        seen.update(own)
    sizes = np.bincount(parts)

    def is_tied(owner: int, other: int) -> bool:
        """A few views carry no others, so the points that a resection needs are enough for them."""
        needed = LEAST_POINTS if min(sizes[owner], sizes[other]) <= FEWEST_VIEWS else RIGID_POINTS
        return seen[owner, other] >= needed and (sizes[other] == 1 or seen[other, owner] >= needed)

    tied = [(owner, other) for owner, other in seen if is_tied(owner, other)]
    # A lone view follows only the part whose points it sees most: it would be a hinge between two.
    best_owner = {other: owner for owner, other in sorted(tied, key=seen.__getitem__) if sizes[other] == 1}
    links = [(owner, other) for owner, other in tied if best_owner.get(other, owner) == owner]
    return components(len(scene), *np.array(links, np.int64).reshape(-1, 2).T)[parts]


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
