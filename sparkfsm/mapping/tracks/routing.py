"""Which task of the cluster tree gets each match, and where its open tracks go next."""

from collections.abc import Iterator

import numpy as np

from sparkfsm.mapping.clusters.division import ClusterTree
from sparkfsm.mapping.tracks.matches import Fragments, Matches, keys_of
from sparkfsm.numerics.arrays import Flags, Ints, ceil_div
from sparkfsm.numerics.ragged import groups, is_among, rank_in_group

Message = tuple[int, Matches | Fragments, int]  # the task within a level, what it gets, and the level
_MATCHES_PER_TASK = 4_000_000  # They take about 0.5 GB while they are merged.


class Router:
    """Level 0 is the bottom, where a task is a whole small subtree. Then come the nodes above, the deepest first.

    A node with too many matches takes them in several steps, and each step is a level.
    """

    def __init__(self, tree: ClusterTree, image_ids: Ints, pairs: Ints, counts: Ints, dropped: Ints, size: int) -> None:
        """`pairs` have `counts` matches, and those in `dropped` are left out. A subtree has up to `size` images."""
        self._tree, self._image_ids, self._dropped = tree, image_ids, np.sort(keys_of(*dropped.T))
        self._task_node = tree.subtrees(size)
        self._bottom = np.isin(np.arange(len(tree.parents)), self._task_node[tree.leaves])
        wanted = self._wanted(pairs)
        loads = np.bincount(self._nodes(pairs[wanted]), counts[wanted], len(tree.parents)).astype(np.int64)
        self._steps = np.where(self._bottom, 1, ceil_div(loads, _MATCHES_PER_TASK))
        above = np.flatnonzero(~self._bottom & (loads > 0))

        self._number, self._first_level = np.zeros((2, len(tree.parents)), np.int64)
        self._number[self._bottom] = np.arange(self._bottom.sum())
        self._number[above] = rank_in_group(tree.depths[above])
        self.tasks, self._depths = [int(self._bottom.sum())], [0]  # by level
        for depth, rows in reversed(list(groups(tree.depths[above]))):
            steps, self._first_level[above[rows]] = self._steps[above[rows]].max(), len(self.tasks)
            self.tasks += [len(rows)] * steps
            self._depths += [depth] * steps

    def clusters_of(self, image_ids: Ints) -> Ints:
        return self._tree.leaves[np.searchsorted(self._image_ids, image_ids)]

    def route(self, matches: Matches) -> Iterator[Message]:
        """Each pair goes to the bottom task of its first image. Both images' tasks learn which keypoints it awaits."""
        matches = matches.take(np.flatnonzero(self._wanted(matches.pairs)))
        bottoms = self._number[self._task_node[self.clusters_of(matches.pairs)]]
        for task, pairs in groups(bottoms[:, 0]):
            yield task, matches.take(pairs), 0
        crossing = np.flatnonzero(bottoms[:, 0] != bottoms[:, 1])
        above = matches.take(crossing)
        keys, levels = above.keys().ravel(), np.repeat(self._places(above.pairs)[1], 2 * above.counts)
        for task, rows in groups(np.repeat(bottoms[crossing], above.counts, axis=0).ravel()):
            yield task, Fragments.awaiting(keys[rows], levels[rows]), 0

    def hand_on(self, matches: Matches) -> Iterator[tuple[int, Matches, int]]:
        """Each pair, to the task that merges it: the lowest above both images."""
        tasks, levels = self._places(matches.pairs)
        for place, pairs in groups(levels << 32 | tasks):
            yield place & 0xFFFFFFFF, matches.take(pairs), place >> 32

    def send_up(self, rising: Fragments, next_levels: Ints) -> Iterator[Message]:
        """The open tracks of one task, each to the next task that has a match for it."""
        for level, rows in groups(next_levels):
            node = self.clusters_of(rising.keys[rows[:1]] >> 32)[0]
            while self._tree.depths[node] > self._depths[level]:
                node = self._tree.parents[node]
            yield int(self._number[node]), rising.take(rows), level

    def _wanted(self, pairs: Ints) -> Flags:
        return np.asarray(is_among(pairs, self._image_ids).all(1) & ~is_among(keys_of(*pairs.T), self._dropped))

    def _nodes(self, pairs: Ints) -> Ints:
        return self._task_node[self._tree.common_ancestors(*self.clusters_of(pairs).T)]

    def _places(self, pairs: Ints) -> tuple[Ints, Ints]:
        """Task and level. An image's pairs share a step, so that they can confirm each other."""
        nodes = self._nodes(pairs)
        step = np.searchsorted(self._image_ids, pairs[:, 0]) % self._steps[nodes].clip(1)
        return self._number[nodes], self._first_level[nodes] + step
