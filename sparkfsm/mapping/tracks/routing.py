"""Which task of the cluster tree gets each match, and where its open tracks go next."""

from collections.abc import Iterator

import numpy as np

from sparkfsm.mapping.clusters.division import NO_NODE, ClusterTree
from sparkfsm.mapping.tracks.matches import Fragments, Matches, keys_of
from sparkfsm.numerics.arrays import Ints
from sparkfsm.numerics.ragged import groups, rank_in_group

Message = tuple[int, Matches | Fragments, int]  # the task within a level, what it gets, and the level


class Router:
    """A task is a node of the tree, or a whole small subtree. Its level is its depth, and the deepest run first."""

    def __init__(self, tree: ClusterTree, image_ids: Ints, dropped_pairs: Ints, images_per_task: int) -> None:
        self._tree, self._image_ids, self._dropped = tree, image_ids, keys_of(*dropped_pairs.T)
        self._task_node = tree.subtrees(images_per_task)
        nodes = np.unique(self._task_node)
        self._number = np.zeros(len(tree.parents), np.int64)
        self._number[nodes] = rank_in_group(tree.depths[nodes])
        self.levels = {depth: nodes[rows] for depth, rows in reversed(list(groups(tree.depths[nodes])))}

    def clusters_of(self, image_ids: Ints) -> Ints:
        return self._tree.leaves[np.searchsorted(self._image_ids, image_ids)]

    def _to(self, node: int, item: Matches | Fragments) -> Message:
        return int(self._number[node]), item, int(self._tree.depths[node])

    def route(self, matches: Matches) -> Iterator[Message]:
        """A pair goes to the lowest task above both images. The tasks at the bottom learn which keypoints it awaits."""
        wanted = np.isin(matches.pairs, self._image_ids).all(1) & ~np.isin(keys_of(*matches.pairs.T), self._dropped)
        matches = matches.take(np.flatnonzero(wanted))
        leaves = self.clusters_of(matches.pairs)
        bottoms, nodes = self._task_node[leaves], self._task_node[self._tree.common_ancestors(*leaves.T)]
        for node, pairs in groups(nodes):
            yield self._to(node, matches.take(pairs))
        crossing = np.flatnonzero(bottoms[:, 0] != bottoms[:, 1])
        above = matches.take(crossing)
        keys, depths = above.keys().ravel(), np.repeat(self._tree.depths[nodes[crossing]], 2 * above.counts)
        for node, rows in groups(np.repeat(bottoms[crossing], above.counts, axis=0).ravel()):
            yield self._to(node, Fragments.awaiting(keys[rows], depths[rows]))

    def to_parent(self, level: int, number: int, rising: Fragments) -> list[Message]:
        parent = self._tree.parents[self.levels[level][number]]
        return [] if parent == NO_NODE else [self._to(parent, rising)]
