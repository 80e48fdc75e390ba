"""What the sparse model says of each view, in a bounded size: some of its points, and the views that share them."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from sparkfsm.dense.cameras import View, pixel_rays
from sparkfsm.geometry.image_grid import grid_cells
from sparkfsm.geometry.numerics.arrays import Flags, Floats, Ints, Positions
from sparkfsm.geometry.numerics.ragged import ranges, rank_in_group, starts_of
from sparkfsm.geometry.scene import Scene

_GRID = 12  # A photo keeps one point in each of this many by this many cells, so samples go by area and not by texture.
_PARTNERS = 32  # A block names at most this many candidate sources for each view.
_MAX_TRACK = 200  # Of a longer track, so many observations are looked at.
_MIN_ANGLE_DEG = 0.5  # Rays at a smaller angle say nothing of depth.
_BEST_ANGLES_DEG = 10, 20  # Less gives little parallax, and more changes a window too much.
_FALLOFF_DEG = 25  # This far beyond the best angles, the merit has fallen to 1/e.
_VOTES = 1000  # Merits are multiplied by this and summed as whole numbers, so the order of the blocks does not matter.


@dataclass(frozen=True)
class BlockSamples:
    """The samples that one block of points offers. It is the message from that block's task to the driver."""

    views: Ints  # (S,)
    cells: Ints  # (S,)
    ranks: Ints  # (S,) of the blocks' samples in one cell, the one with the highest rank is kept
    offsets: Positions  # (S, 3) the point less the view's centre
    partners: Ints  # (E, 3) a view, another, and the merit of that pair


@dataclass(frozen=True)
class Samples:
    """The samples of all views, on the driver."""

    offsets: Positions  # (N, cells, 3) float32: points less the view's centre; NaN for an empty cell
    partners: sparse.csr_array  # (N, N) the merit of each other view as a source

    def of(self, view: int) -> Positions:
        """(n, 3) the view's samples, relative to its centre and in the world's axes."""
        offsets = self.offsets[view]
        return np.asarray(offsets[np.isfinite(offsets[:, 0])], float)

    def completed(self, views: Sequence[View], numbers: Ints) -> "Samples":
        """Gives each empty cell of these views a point at the view's usual depth.

        Trees, water and blank walls have no sparse points, and need sources and maps all the same.
        """
        offsets = self.offsets.copy()
        shares = (np.arange(_GRID) + 0.5) / _GRID
        for number in numbers:
            view = views[number]
            rows, columns = ((shares * side).astype(int) for side in (view.camera.height, view.camera.width))
            rays = pixel_rays(view.camera)[:, rows[:, None], columns].reshape(3, -1).T @ view.cam_from_world
            depth = np.median(view.camera.depths(self.of(number) @ view.cam_from_world.T))
            offsets[number] = np.where(np.isfinite(offsets[number]), offsets[number], depth * rays)
        return Samples(offsets, self.partners)

    def within(self, labels: Ints) -> "Samples":
        """Only views with the same label (N,) stay partners."""
        pairs = self.partners.tocoo()
        kept = labels[pairs.row] == labels[pairs.col]
        return Samples(
            self.offsets, sparse.csr_array((pairs.data[kept], (pairs.row[kept], pairs.col[kept])), pairs.shape)
        )

    def without(self, views: Flags) -> "Samples":
        """The flagged views (N,) have no partner and are none, so they get no map and are no map's source."""
        kept = sparse.diags_array(~views, dtype=self.partners.dtype)
        partners = sparse.csr_array(kept @ self.partners @ kept)
        partners.eliminate_zeros()
        partners.sort_indices()
        return Samples(self.offsets, partners)


def angles_deg(first: Positions, second: Positions) -> Floats:
    cosines = (first * second).sum(-1) / np.sqrt((first * first).sum(-1) * (second * second).sum(-1))
    return np.asarray(np.degrees(np.arccos(cosines.clip(-1, 1))))


def stereo_merit(from_reference: Positions, from_source: Positions) -> Floats:
    """From 0 to 1, how well a point's depth can be measured along these two rays from the cameras."""
    angles = angles_deg(from_reference, from_source)
    low, high = _BEST_ANGLES_DEG
    by_angle = np.minimum(angles / low, 1) ** 1.5 * np.exp(-((np.maximum(angles - high, 0) / _FALLOFF_DEG) ** 2))
    ratios = (from_reference**2).sum(-1) / (from_source**2).sum(-1)
    return np.asarray(by_angle * (angles >= _MIN_ANGLE_DEG) * np.minimum(ratios, 1 / ratios))


def sample_block(scene: Scene, ids: Ints, xyz: Positions, lengths: Ints, views: Ints, pixels: Floats) -> BlockSamples:
    """Samples one block. `ids`, `xyz` and `lengths` are of its points, `views` and `pixels` of their observations."""
    points = np.repeat(np.arange(len(xyz)), lengths)
    cells = grid_cells(pixels, scene.cameras.sizes[scene.camera_rows[views]], _GRID)
    # A point that three views see is seldom wrong. Among those, a hash of the id decides.
    hashes = ids.astype(np.int64) * 2_654_435_761 % 2**32
    ranks = ((lengths > 2).astype(np.int64) << 32 | hashes)[points]
    order = np.argsort(-ranks, kind="stable")
    kept = order[rank_in_group((views * _GRID**2 + cells)[order]) == 0]
    offsets = xyz[points[kept]] - scene.centers[views[kept]]

    # Each sample votes for the other views of its track, by how well they would measure its depth.
    counts = np.minimum(lengths[points[kept]], _MAX_TRACK)
    samples = np.repeat(np.arange(len(kept)), counts)
    tracks = points[kept][samples]
    evenly_spread = ranges(np.zeros_like(counts), counts) * lengths[tracks] // counts[samples]
    others = views[starts_of(lengths)[tracks] + evenly_spread]
    votes = (_VOTES * stereo_merit(offsets[samples], xyz[tracks] - scene.centers[others])).astype(np.int64)
    merits = sparse.coo_array((votes, (views[kept][samples], others)), (len(scene),) * 2)
    merits.sum_duplicates()
    pairs = np.c_[merits.row, merits.col, merits.data][np.argsort(-merits.data, kind="stable")]
    pairs = pairs[(rank_in_group(pairs[:, 0]) < _PARTNERS) & (pairs[:, 2] > 0)]
    return BlockSamples(views[kept], cells[kept], ranks[kept], offsets.astype(np.float32), pairs)


def merge_samples(view_count: int, blocks: Iterable[BlockSamples]) -> Samples:
    """Keeps the best sample of each cell, and sums the merits. The blocks may come in any order."""
    offsets = np.full((view_count, _GRID**2, 3), np.nan, np.float32)
    ranks = np.full((view_count, _GRID**2), -1)
    pairs: list[Ints] = [np.empty((0, 3), np.int64)]
    for block in blocks:
        better = block.ranks > ranks[block.views, block.cells]
        places = block.views[better], block.cells[better]
        ranks[places] = block.ranks[better]
        offsets[places] = block.offsets[better]
        pairs.append(block.partners)
    views, others, merits = np.concatenate(pairs).T
    return Samples(offsets, sparse.csr_array((merits, (views, others)), (view_count,) * 2))
