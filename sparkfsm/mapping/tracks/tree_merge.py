"""Track generation up the cluster tree: which task gets each match, and where its tracks go next."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from sparkfsm.kernels import Array
from sparkfsm.mapping.clusters.division import NO_NODE, ClusterTree
from sparkfsm.mapping.tracks.merging import Fragments, Matches, keys_of, merge, owners
from sparkfsm.runs import groups, rank_in_group

FINISHED = -1  # the level of tracks that no match will touch again


@dataclass(frozen=True)
class Finished:
    """The keypoints of finished tracks in one independent cluster's images."""

    keys: Array
    track_ids: Array
    owners: Array


Message = tuple[int, Matches | Fragments | Finished, int]  # the task within a level, what it gets, and the level


class TreeMerge:
    """A task is a node of the tree, or a whole small subtree. Its level is its depth, and the deepest run first."""

    def __init__(self, tree: ClusterTree, image_ids: Array, dropped_pairs: Array, images_per_task: int) -> None:
        self._tree, self._image_ids, self._dropped = tree, image_ids, keys_of(*dropped_pairs.T)
        self._task_node = tree.subtrees(images_per_task)
        nodes = np.unique(self._task_node)
        self._number = np.zeros(len(tree.parents), np.int64)
        self._number[nodes] = rank_in_group(tree.depths[nodes])
        self.levels = {depth: nodes[rows] for depth, rows in reversed(list(groups(tree.depths[nodes])))}

    def _leaves(self, image_ids: Array) -> Array:
        return self._tree.leaves[np.searchsorted(self._image_ids, image_ids)]

    def _to(self, node: int, item: Matches | Fragments) -> Message:
        return int(self._number[node]), item, int(self._tree.depths[node])

    def route(self, matches: Matches) -> Iterator[Message]:
        """A pair goes to the lowest task above both images. The tasks at the bottom learn which keypoints it awaits."""
        wanted = np.isin(matches.pairs, self._image_ids).all(1) & ~np.isin(keys_of(*matches.pairs.T), self._dropped)
        matches = matches.take(np.flatnonzero(wanted))
        leaves = self._leaves(matches.pairs)
        bottoms, nodes = self._task_node[leaves], self._task_node[self._tree.common_ancestors(*leaves.T)]
        for node, pairs in groups(nodes):
            yield self._to(node, matches.take(pairs))
        crossing = np.flatnonzero(bottoms[:, 0] != bottoms[:, 1])
        above = matches.take(crossing)
        keys, depths = above.keys().ravel(), np.repeat(self._tree.depths[nodes[crossing]], 2 * above.counts)
        for node, rows in groups(np.repeat(bottoms[crossing], above.counts, axis=0).ravel()):
            yield self._to(node, Fragments.awaiting(keys[rows], depths[rows]))

    def reduce(self, level: int, number: int, received: list[Matches | Fragments]) -> Iterator[Message]:
        below = Fragments.join([item for item in received if isinstance(item, Fragments)])
        finished, rising = merge(below, Matches.join([item for item in received if isinstance(item, Matches)]), level)
        parent = self._tree.parents[self.levels[level][number]]
        if parent != NO_NODE:
            yield self._to(parent, rising)
        leaves = self._leaves(finished.keys >> 32)
        owner = owners(finished.labels, leaves).astype(np.int32)
        for leaf, rows in groups(leaves):
            yield leaf, Finished(finished.keys[rows], finished.labels[rows], owner[rows]), FINISHED
