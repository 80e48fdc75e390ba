"""What the posed views say of another view's keypoints. Each keypoint goes by its most trusted partner.

A track that joins two like things has a point at each. The view's trusted partners see the right one.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from sparkfsm.geometry.numerics.arrays import Flags, Floats, Ints, Positions
from sparkfsm.geometry.numerics.kernels import kernel
from sparkfsm.geometry.numerics.ragged import groups, rank_in_group
from sparkfsm.geometry.projection import world_rays
from sparkfsm.geometry.scene import Scene
from sparkfsm.geometry.tracks import NO_POINT, Triangulation
from sparkfsm.geometry.triangulation.resection import Evidence

_MOST_ROWS = 150  # A block gives a view so many points, and so many rays. More fix its pose no better.


class Sightings(NamedTuple):
    """Rows of `Evidence`, for many views."""

    image_ids: Ints  # (n,) of the view to be posed
    models: Ints  # (n,) of its partner
    planar: Floats  # (n, 2)
    places: Positions  # (n, 3)
    directions: Floats  # (n, 3)
    trust: Floats  # (n,) in the pair of the view and its partner
    own_xyz: Positions  # (n, 3) the point that the keypoint sees in the view's own model, or NaN

    def by_view(self, scene: Scene) -> Iterator[tuple[int, int, Ints]]:
        """Yields each view, the model that it trusts most, and its rows in that model."""
        for view, rows in groups(scene.views_of(self.image_ids)):
            model = int(np.bincount(self.models[rows], self.trust[rows] ** 2).argmax())
            yield view, model, rows[self.models[rows] == model]

    def evidence(self, rows: Ints, limit_rad: float) -> Evidence:
        """The trust is squared, so that a few keypoints of the next photo outweigh many of a look-alike."""
        return Evidence(self.planar[rows], self.places[rows], self.directions[rows], self.trust[rows] ** 2, limit_rad)


def sight(block: Triangulation, scene: Scene, wanted: Flags, heights: Ints, trust: Floats) -> Sightings:
    """The sightings of the `wanted` views. A partner must be posed, and have a greater height (N,) than the view."""
    tracks = block.tracks
    views = scene.views_of(tracks.image_ids)
    heights = np.where(scene.posed, heights, -1)
    pairs = _partners(tracks.track_starts(), views, block.point_rows, wanted, heights, trust)
    pairs = pairs[np.random.default_rng(0).permutation(len(pairs))]
    has_point = block.point_rows[pairs[:, 1]] != NO_POINT
    own, partners = pairs[rank_in_group(2 * views[pairs[:, 0]] + has_point) < _MOST_ROWS].T

    lenses = scene.cameras.lenses, scene.camera_rows
    in_cam = world_rays(*lenses, np.tile(np.eye(3), (len(scene), 1, 1)), views[own], tracks.pixels[own])
    rays = world_rays(*lenses, scene.rotations, views[partners], tracks.pixels[partners])
    xyz = np.r_[block.xyz, np.full((1, 3), np.nan)]  # NO_POINT indexes the last row.
    is_point = block.point_rows[partners, None] != NO_POINT
    sightings = Sightings(
        image_ids=tracks.image_ids[own],
        models=scene.models[views[partners]],
        planar=in_cam[:, :2] / in_cam[:, 2:],
        places=np.where(is_point, xyz[block.point_rows[partners]], scene.centers[views[partners]]),
        directions=np.where(is_point, 0.0, rays),
        trust=trust[views[own], views[partners]],
        own_xyz=xyz[block.point_rows[own]],
    )
    is_usable = np.isfinite(in_cam[:, 0] + rays[:, 0]) & (sightings.trust > 0)
    return Sightings._make(each[is_usable] for each in sightings)


@kernel
def _partners(starts: Ints, views: Ints, point_rows: Ints, wanted: Flags, heights: Ints, trust: Floats) -> Ints:
    """(n, 2) each wanted observation with its most trusted partner that has a point, and with a better one without."""
    pairs = np.empty((2 * len(views), 2), np.int64)
    count = 0
    for track in range(len(starts) - 1):
        for own in range(starts[track], starts[track + 1]):
            view = views[own]
            if not wanted[view]:
                continue
            best = -1
            best_with_point = -1
            for other in range(starts[track], starts[track + 1]):
                if heights[views[other]] <= heights[view]:
                    continue
                value = trust[view, views[other]]
                if best < 0 or value > trust[view, views[best]]:
                    best = other
                if point_rows[other] != NO_POINT and (
                    best_with_point < 0 or value > trust[view, views[best_with_point]]
                ):
                    best_with_point = other
            for partner in best_with_point, best if best != best_with_point else -1:
                if partner >= 0:
                    pairs[count] = own, partner
                    count += 1
    return pairs[:count]
