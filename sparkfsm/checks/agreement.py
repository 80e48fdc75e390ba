"""Whether a model agrees with a pair of views: it must make one point of most tracks that the two have in common."""

from dataclasses import dataclass

import numpy as np

from sparkfsm.checks.thresholds import MIN_MATCHES
from sparkfsm.geometry.blocks import Blocks
from sparkfsm.geometry.numerics.arrays import Flags, Floats, Ints
from sparkfsm.geometry.numerics.kernels import kernel
from sparkfsm.geometry.numerics.ragged import starts_of
from sparkfsm.geometry.scene import Scene
from sparkfsm.geometry.tracks import NO_POINT, Triangulation
from sparkfsm.geometry.triangulation.registration import loose_error_px, triangulate_blocks

AGREED = 0.7  # A right model makes one point of this share of a pair's tracks. The rest are wrong matches.
_TORN = 0.5  # A torn pair has under this share of the usual agreement. It keeps some: a plane fits a wrong pose too.


@dataclass(frozen=True)
class Agreement:
    common: Floats  # (E,) the tracks of both views in which either sees a point
    agreeing: Floats  # (E,) those in which both see the same

    @staticmethod
    def of(blocks: Blocks[Triangulation], scene: Scene, pairs: Ints) -> "Agreement":
        return Agreement(*blocks.sum_by_pair(_count_in, scene, pairs, 2))

    @property
    def shares(self) -> Floats:
        """(E,) It is 1 for a pair that has too few tracks to judge the model."""
        return np.where(self.common >= MIN_MATCHES, self.agreeing / self.common.clip(1), 1.0)

    @property
    def usual(self) -> float:
        """The share of all pairs' tracks that is one point, or 1 if they have none."""
        return float(self.agreeing.sum() / self.common.sum()) if self.common.any() else 1.0

    def torn(self, usual: float) -> Flags:
        """(E,) flags the pairs that agree far less than `usual`. A bad lens lowers all, and hides a tear."""
        return np.asarray((self.shares < _TORN * usual) & (usual > _TORN))


def torn_pairs(
    blocks: Blocks[Triangulation], scene: Scene, pairs: Ints, min_angle_deg: float, usual: float | None = None
) -> Flags:
    """(E,) flags the torn pairs. A shaking camera misses the usual limit too, so a tear must show at the loose one.

    `usual` is the agreement to judge by, if not that of these pairs.
    """
    agreement = Agreement.of(blocks, scene, pairs)
    torn = agreement.torn(usual or agreement.usual)
    if torn.any():
        loose = Agreement.of(triangulate_blocks(blocks, scene, loose_error_px(scene), min_angle_deg), scene, pairs)
        torn &= loose.torn(usual or loose.usual)
    return torn


def _count_in(block: Triangulation, scene: Scene, pairs: Ints) -> Ints:
    by_first = np.argsort(pairs[:, 0], kind="stable")
    pair_starts = starts_of(np.bincount(pairs[:, 0], minlength=len(scene)))
    views = scene.views_of(block.tracks.image_ids)
    return _count(block.tracks.track_starts(), views, block.point_rows, pair_starts, by_first, pairs[:, 1].copy())


@kernel
def _count(starts: Ints, views: Ints, point_rows: Ints, pair_starts: Ints, by_first: Ints, seconds: Ints) -> Ints:
    """(2, E) the counts of `Agreement`. `by_first` lists the pairs by their first view, from `pair_starts` on."""
    counts = np.zeros((2, len(seconds)), np.int64)
    last_seen = np.full(len(pair_starts), -1)  # each view's latest observation
    for track in range(len(starts) - 1):
        for at in range(starts[track], starts[track + 1]):
            last_seen[views[at]] = at
        for at in range(starts[track], starts[track + 1]):
            for pair in by_first[pair_starts[views[at]] : pair_starts[views[at] + 1]]:
                other = last_seen[seconds[pair]]
                if other >= starts[track] and (point_rows[at] != NO_POINT or point_rows[other] != NO_POINT):
                    counts[0, pair] += 1
                    counts[1, pair] += point_rows[at] == point_rows[other]
    return counts
