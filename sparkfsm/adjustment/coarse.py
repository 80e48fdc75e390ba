"""The coarse space P: the few motions of each group of frames that smooth drift is made of, and shared sensors.

A group moves by a similarity, and by a stretch along its line of sight (the bas-relief ambiguity). A wrong focal
length hides behind that stretch, and without it would take a hundred rounds to find.
"""

from dataclasses import dataclass

import numpy as np

from sparkfsm.adjustment.unknowns import WIDTH, Unknowns
from sparkfsm.geometry.numerics.arrays import Flags, Floats, Ints
from sparkfsm.geometry.numerics.block_matrix import multiply
from sparkfsm.geometry.numerics.ragged import rank_in_group
from sparkfsm.geometry.numerics.sums import group_means, group_sums

MOST_MOTIONS = 8  # A group has the seven of a similarity, and the stretch.
_SPLIT_ABOVE = 1.5  # times the wanted size, so that the halves of a group are not far below that size


@dataclass(frozen=True)
class Grouping:
    """All that defines a coarse space besides the poses."""

    groups: Ints  # (F,) of the frames, numbered from 0 with no gap
    shared: Flags  # (C,) flags the cameras whose intrinsics are in the space
    is_single: bool  # Every group of the whole scene is one frame.

    @staticmethod
    def singly(unknowns: Unknowns) -> "Grouping":
        return Grouping(np.arange(len(unknowns.frames)), np.ones(len(unknowns.scene.cameras), bool), True)

    @staticmethod
    def of_views(unknowns: Unknowns, view_groups: Ints, shared: Flags) -> "Grouping":
        """Each frame joins the group of its first view. Held frames go apart, since they cannot move with a group."""
        groups = np.unique(2 * unknowns.of_frames(view_groups) + unknowns.frames.held, return_inverse=True)[1]
        return Grouping(groups, shared, groups.max() + 1 == len(groups))

    def take(self, unknowns: Unknowns, views: Ints) -> "Grouping":
        """The grouping of `unknowns.take(views)`."""
        groups = np.unique(self.groups[np.unique(unknowns.frame_rows[views])], return_inverse=True)[1]
        return Grouping(groups, self.shared[np.unique(unknowns.scene.camera_rows[views])], self.is_single)


@dataclass(frozen=True)
class CoarseSpace:
    """A group's variables are a rotation about its middle, a shift, the scale and the stretch.

    If each group is one frame there are only the first six, and P is invertible on the frames that are not held.
    """

    groups: Ints  # (slots,) Each slot of a sensor is a group of its own.
    basis: Floats  # (slots, 6, 6 or 8)

    @staticmethod
    def of(unknowns: Unknowns, grouping: Grouping) -> "CoarseSpace":
        frames, layout = unknowns.frames, unknowns.layout
        similarity = similarity_motions(frames.centers, grouping.groups)[:, :WIDTH]
        arms = similarity[:, 3:, 6]  # from the middle of its group to each frame
        axes = frames.rotations[:, 2]
        sight = group_means(grouping.groups, axes)[grouping.groups]
        stretch = np.c_[np.cross(axes, sight), np.einsum("ni,ni->n", arms, sight)[:, None] * sight]
        motions = np.concatenate([similarity, stretch[:, :, None]], axis=2)
        motions[:, :3] = -frames.rotations @ motions[:, :3]  # This takes a turn from the world's axes to the rig's.
        motions[frames.held] = 0

        free_mounts = np.ones(np.count_nonzero(~unknowns.mounts.held), bool)
        lenses = np.repeat(grouping.shared, np.diff(layout.first_lens_slots))
        vibrations = np.full(layout.first_bias_slot - layout.first_lens_slots[-1], grouping.is_single)
        shared = np.concatenate([free_mounts, lenses, vibrations, np.ones(len(unknowns.biases), bool)])
        groups = np.concatenate([grouping.groups, grouping.groups.max() + 1 + np.arange(len(shared))])
        basis = np.concatenate([motions, shared[:, None, None] * np.eye(WIDTH, MOST_MOTIONS)])
        return CoarseSpace(groups, basis[:, :, :WIDTH].copy() if grouping.is_single else basis)

    @property
    def size(self) -> int:
        return int(self.groups.max()) + 1

    def prolong(self, coarse: Floats) -> Floats:
        """The product P a."""
        return multiply(self.basis, coarse[self.groups])

    def restrict(self, vector: Floats) -> Floats:
        """The product Pᵀ v."""
        return group_sums(self.groups, multiply(self.basis.transpose(0, 2, 1), vector))

    def project(self, diagonal: Floats) -> Floats:
        """The blocks of Pᵀ D P, for a block diagonal D."""
        return group_sums(self.groups, self.basis.transpose(0, 2, 1) @ diagonal @ self.basis)


def similarity_motions(places: Floats, groups: Ints) -> Floats:
    """(n, 7, 7) takes a small similarity about a group's middle to the same one about each of its places."""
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
        # The sum of `sizes` over a group is its count times its mean wanted size.
        too_large = (counts**2 > _SPLIT_ABOVE * np.bincount(groups, sizes))[groups]
        if not too_large.any():
            return groups
        spreads = group_means(groups, (places - group_means(groups, places)[groups]) ** 2)
        order = np.argsort(places[np.arange(len(places)), spreads.argmax(1)[groups]], kind="stable")
        upper = np.zeros(len(places), bool)
        upper[order] = 2 * rank_in_group(groups[order]) >= counts[groups[order]]
        groups = np.unique(2 * groups + (upper & too_large), return_inverse=True)[1]
