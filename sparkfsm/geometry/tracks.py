"""Tracks and points: everything that grows with keypoints, and so lives on executors."""

from collections.abc import Sequence
from dataclasses import dataclass, fields

import numpy as np

from sparkfsm.geometry.numerics.arrays import Bytes, Column, Flags, Floats, Ints, Positions
from sparkfsm.geometry.numerics.ragged import segment_starts, starts_of

NO_POINT = -1


@dataclass(frozen=True)
class Observations:
    """Keypoints that belong to tracks."""

    track_ids: Ints  # (O,) int64
    image_ids: Ints  # (O,) int32
    keypoints: Ints  # (O,) int32, the index in its image
    pixels: Floats  # (O, 2) float32
    colors: Bytes  # (O, 3) uint8

    def __len__(self) -> int:
        return len(self.track_ids)

    def take(self, rows: Column) -> "Observations":
        """The observations that `rows` selects, which holds indices or flags."""
        rows = np.flatnonzero(rows) if rows.dtype == bool else rows
        return Observations(*(getattr(self, field.name).take(rows, axis=0) for field in fields(self)))

    @staticmethod
    def by_track(pieces: Sequence["Observations"]) -> "Observations":
        """The pieces as one, ordered by track and then by image, whatever their own order."""
        names = [field.name for field in fields(Observations)]
        joined = Observations(*(np.concatenate([getattr(piece, name) for piece in pieces]) for name in names))
        by_image = np.argsort(joined.image_ids, kind="stable")
        return joined.take(by_image[np.argsort(joined.track_ids[by_image], kind="stable")])

    def track_starts(self) -> Ints:
        """The offset of each track, and the end. The rows must be in the order of `by_track`."""
        return segment_starts(self.track_ids)


@dataclass(frozen=True)
class Precision:
    """How well each observation is known, once they have been measured again in the full photos."""

    relative_sigmas: Floats  # (O,) float32, its standard deviation over that of a usual keypoint as it was detected
    refined: Flags  # (O,) False where it is still that keypoint

    def take(self, rows: Column) -> "Precision":
        return Precision(self.relative_sigmas[rows], self.refined[rows])


@dataclass(frozen=True)
class Points:
    """3D points with the observations that support them, point after point."""

    xyz: Positions  # (P, 3)
    starts: Ints  # (P + 1,) into the observations
    observations: Observations
    precision: Precision | None = None  # None while all observations are keypoints as they were detected

    def __len__(self) -> int:
        return len(self.xyz)

    @property
    def lengths(self) -> Ints:
        """(P,) the number of observations of each point."""
        return np.diff(self.starts)

    @property
    def point_rows(self) -> Ints:
        """(O,) the point of each observation."""
        return np.repeat(np.arange(len(self)), self.lengths)

    @property
    def weights(self) -> Floats:
        """(O,) float32, what each observation's squared error is multiplied by."""
        if self.precision is None:
            return np.ones(len(self.observations), np.float32)
        return np.asarray(1 / self.precision.relative_sigmas**2, np.float32)

    def keeping(self, observations: Flags) -> "Points":
        """Keeps only the flagged observations, and only the points that two of them still support."""
        lengths = np.bincount(self.point_rows[observations], minlength=len(self))
        alive = lengths >= 2
        kept = observations & alive[self.point_rows]
        precision = self.precision and self.precision.take(kept)
        return Points(self.xyz[alive], starts_of(lengths[alive]), self.observations.take(kept), precision)


@dataclass(frozen=True)
class Triangulation:
    """Whole tracks and the points made from them. A track gives no point, one, or several if it was split."""

    tracks: Observations  # ordered by track
    point_rows: Ints  # (O,) int32 into xyz, or NO_POINT
    xyz: Positions  # (P, 3)

    @staticmethod
    def without_points(tracks: Observations) -> "Triangulation":
        return Triangulation(tracks, np.full(len(tracks), NO_POINT, np.int32), np.empty((0, 3)))

    def points(self) -> Points:
        """The points with their own observations. Those that belong to no point are left out."""
        used = np.flatnonzero(self.point_rows != NO_POINT)
        used = used[np.argsort(self.point_rows[used], kind="stable")]
        return Points(self.xyz, segment_starts(self.point_rows[used]), self.tracks.take(used))
