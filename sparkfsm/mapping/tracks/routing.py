"""Which task of the cluster tree gets each match, and where its open tracks go next."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from sparkfsm.geometry.numerics.arrays import Flags, Ints, ceil_div
from sparkfsm.geometry.numerics.ragged import groups, is_among, rank_in_group
from sparkfsm.mapping.clusters.division import ClusterTree
from sparkfsm.mapping.tracks.matches import Fragments, Matches, keys_of

_MATCHES_PER_TASK = 4_000_000  # They take about 0.5 GB while they are merged.


class Delivery(NamedTuple):
    """What one task sends to another."""

    level: int
    task: int  # within that level
    matches: Matches = Matches.join([])
    fragments: Fragments = Fragments.join([])


class Router:
    """Assigns the nodes of the cluster tree to tasks, and the tasks to levels that run one after another.

    At level 0, the bottom, a task is a whole small subtree. Then come the nodes above, the deepest first. A node with
    too many matches takes them in several steps, and each step is a level.
    """

    def __init__(self, tree: ClusterTree, image_ids: Ints, pairs: Ints, counts: Ints, dropped: Ints, size: int) -> None:
        """`pairs` have `counts` matches, and those in `dropped` are left out. A subtree has up to `size` images."""
        nodes = len(tree.parents)
        self._tree = tree
        self._image_ids = image_ids
        self._dropped = np.sort(keys_of(*dropped.T))
        self._task_node = tree.subtrees(size)  # for each node, the node whose task does its work

        is_bottom = np.isin(np.arange(nodes), self._task_node[tree.leaves])
        wanted = self._is_wanted(pairs)
        match_counts = np.bincount(self._merging_nodes(pairs[wanted]), counts[wanted], nodes).astype(np.int64)
        self._steps = np.where(is_bottom, 1, ceil_div(match_counts, _MATCHES_PER_TASK))
        above = np.flatnonzero(~is_bottom & (match_counts > 0))

        self._task_number = np.zeros(nodes, np.int64)  # of each node, within its level
        self._task_number[is_bottom] = np.arange(is_bottom.sum())
        self._task_number[above] = rank_in_group(tree.depths[above])
        self._first_level = np.zeros(nodes, np.int64)
        self.tasks = [int(is_bottom.sum())]  # the number of tasks of each level
        self._depths = [0]  # the depth in the tree of each level's nodes; the bottom's is never read
        for depth, rows in reversed(list(groups(tree.depths[above]))):
            steps = self._steps[above[rows]].max()
            self._first_level[above[rows]] = len(self.tasks)
            self.tasks += [len(rows)] * steps
            self._depths += [depth] * steps

    @property
    def levels(self) -> int:
        return len(self.tasks)

    def clusters_of(self, image_ids: Ints) -> Ints:
        """The independent cluster of each image."""
        return self._tree.leaves[np.searchsorted(self._image_ids, image_ids)]

    def route(self, matches: Matches) -> Iterator[Delivery]:
        """Sends each pair to the bottom task of its first image.

        If its images have different bottom tasks, both learn which keypoints a higher level will need from them.
        """
        matches = matches.take(np.flatnonzero(self._is_wanted(matches.pairs)))
        bottom_tasks = self._task_number[self._task_node[self.clusters_of(matches.pairs)]]
        for task, pairs in groups(bottom_tasks[:, 0]):
            yield Delivery(0, task, matches=matches.take(pairs))

        crossing_rows = np.flatnonzero(bottom_tasks[:, 0] != bottom_tasks[:, 1])
        crossing = matches.take(crossing_rows)
        _, pair_levels = self._tasks_and_levels(crossing.pairs)
        keys = crossing.keys().ravel()
        key_levels = np.repeat(pair_levels, 2 * crossing.counts)
        key_tasks = np.repeat(bottom_tasks[crossing_rows], crossing.counts, axis=0).ravel()
        for task, rows in groups(key_tasks):
            yield Delivery(0, task, fragments=Fragments.awaiting(keys[rows], key_levels[rows]))

    def hand_on(self, matches: Matches) -> Iterator[Delivery]:
        """Addresses each pair to the task that merges it, which is the lowest one above both of its images."""
        tasks, levels = self._tasks_and_levels(matches.pairs)
        for address, pairs in groups(levels << 32 | tasks):
            level, task = divmod(address, 2**32)
            yield Delivery(level, task, matches=matches.take(pairs))

    def send_up(self, rising: Fragments, next_levels: Ints) -> Iterator[Delivery]:
        """Sends each of one task's open tracks to the next task that has a match for it."""
        for level, rows in groups(next_levels):
            # All come from one subtree, so any of their images leads up to the same node.
            node = self.clusters_of(rising.keys[rows[:1]] >> 32)[0]
            while self._tree.depths[node] > self._depths[level]:
                node = self._tree.parents[node]
            yield Delivery(level, int(self._task_number[node]), fragments=rising.take(rows))

    def _is_wanted(self, pairs: Ints) -> Flags:
        return np.asarray(is_among(pairs, self._image_ids).all(1) & ~is_among(keys_of(*pairs.T), self._dropped))

    def _merging_nodes(self, pairs: Ints) -> Ints:
        return self._task_node[self._tree.common_ancestors(*self.clusters_of(pairs).T)]

    def _tasks_and_levels(self, pairs: Ints) -> tuple[Ints, Ints]:
        """Where each pair is merged. Pairs with one first image share a step, so that they can confirm each other."""
        nodes = self._merging_nodes(pairs)
        step = np.searchsorted(self._image_ids, pairs[:, 0]) % self._steps[nodes].clip(1)
        return self._task_number[nodes], self._first_level[nodes] + step
