"""The coarse space P: the few motions of each group of views that smooth drift is made of, and shared intrinsics.

A group moves by a similarity, and by a stretch along its line of sight (the bas-relief ambiguity). A wrong focal
length hides behind that stretch, and without it would take a hundred rounds to find.
"""

from dataclasses import dataclass

import numpy as np

from sparkfsm.adjustment.variables import WIDTH, Layout
from sparkfsm.geometry.scene import Scene
from sparkfsm.numerics.arrays import Flags, Floats, Ints
from sparkfsm.numerics.block_matrix import multiply
from sparkfsm.numerics.kernels import kernel
from sparkfsm.numerics.ragged import rank_in_group

MOST_MOTIONS = 8


@dataclass(frozen=True)
class Grouping:
    """All that defines a coarse space besides the poses."""

    groups: Ints  # (N,) of the views, numbered from 0 with no gap
    shared: Flags  # (C,) flags the cameras whose intrinsics are in the space
    is_single: bool  # every group of the whole scene is one view

    @staticmethod
    def singly(scene: Scene) -> "Grouping":
        return Grouping(np.arange(len(scene)), np.ones(len(scene.cameras), bool), True)

    def take(self, scene: Scene, views: Ints) -> "Grouping":
        """That of `scene.take(views)`."""
        groups = np.unique(self.groups[views], return_inverse=True)[1]
        return Grouping(groups, self.shared[np.unique(scene.camera_rows[views])], self.is_single)


@dataclass(frozen=True)
class CoarseSpace:
    """A group's variables: a rotation about its middle, a shift, the scale, the stretch.

    If each group is one view there are only the first six, and P is invertible.
    """

    groups: Ints  # (slots,); each slot of intrinsics is a group of its own
    basis: Floats  # (slots, 6, 6 or 8)

    @staticmethod
    def of(scene: Scene, grouping: Grouping) -> "CoarseSpace":
        similarity, axes = similarity_motions(scene.centers, grouping.groups)[:, :WIDTH], scene.rotations[:, 2]
        arms, sight = similarity[:, 3:, 6], group_means(grouping.groups, axes)[grouping.groups]
        stretch = np.c_[np.cross(axes, sight), np.einsum("ni,ni->n", arms, sight)[:, None] * sight]
        motions = np.concatenate([similarity, stretch[:, :, None]], axis=2)
        motions[:, :3] = -scene.rotations @ motions[:, :3]  # a turn in the world's axes, as the camera sees it
        shared = np.repeat(grouping.shared, np.diff(Layout.of(scene).first_slots))
        groups = np.r_[grouping.groups, grouping.groups.max() + 1 + np.arange(len(shared))]
        basis = np.concatenate([motions, shared[:, None, None] * np.eye(WIDTH, MOST_MOTIONS)])
        return CoarseSpace(groups, basis[:, :, :WIDTH].copy() if grouping.is_single else basis)

    @property
    def size(self) -> int:
        return int(self.groups.max()) + 1

    def prolong(self, coarse: Floats) -> Floats:
        """P a"""
        return multiply(self.basis, coarse[self.groups])

    def restrict(self, vector: Floats) -> Floats:
        """Pᵀ v"""
        return group_sums(self.groups, multiply(self.basis.transpose(0, 2, 1), vector))

    def project(self, diagonal: Floats) -> Floats:
        """Pᵀ D P for a block diagonal D."""
        return group_sums(self.groups, self.basis.transpose(0, 2, 1) @ diagonal @ self.basis)


def group_sums(groups: Ints, values: Floats) -> Floats:
    """(groups, ...) from (n, ...)"""
    return _sum_rows(groups, values.reshape(len(values), -1)).reshape(-1, *values.shape[1:])


@kernel
def _sum_rows(groups: Ints, rows: Floats) -> Floats:
    sums = np.zeros((groups.max() + 1, rows.shape[1]))
    for index in range(len(groups)):
        for column in range(rows.shape[1]):
            sums[groups[index], column] += rows[index, column]
    return sums


def group_means(groups: Ints, rows: Floats) -> Floats:
    return np.asarray(group_sums(groups, np.ascontiguousarray(rows)) / np.bincount(groups)[:, None])


def similarity_motions(places: Floats, groups: Ints) -> Floats:
    """(n, 7, 7) a group's similarity, as one about each of its places."""
    arms = places - group_means(groups, places)[groups]
    motions = np.tile(np.eye(7), (len(places), 1, 1))
    motions[:, 3:6, :3] = np.cross(arms[:, None, :], np.eye(3))
    motions[:, 3:6, 6] = arms
    return motions


def nearby_groups(places: Floats, kinds: Ints, sizes: Floats) -> Ints:
    """Halves each kind's places (n, d) along their longest side, until the groups are about as small as `sizes`."""
    groups = np.unique(kinds, return_inverse=True)[1]
    while True:
        counts = np.bincount(groups)
        too_large = (counts**2 > 1.5 * np.bincount(groups, sizes))[groups]
        if not too_large.any():
            return groups
        spreads = group_means(groups, (places - group_means(groups, places)[groups]) ** 2)
        order = np.argsort(places[np.arange(len(places)), spreads.argmax(1)[groups]], kind="stable")
        upper = np.zeros(len(places), bool)
        upper[order] = 2 * rank_in_group(groups[order]) >= counts[groups[order]]
        groups = np.unique(2 * groups + (upper & too_large), return_inverse=True)[1]
