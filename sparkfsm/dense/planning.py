"""Which photos get a depth map, from which others, over what range, and which maps check each other."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from sparkfsm.dense.cameras import View, ideal_pixel
from sparkfsm.dense.samples import Samples, angles_deg, stereo_merit
from sparkfsm.dense.stereo import Search
from sparkfsm.geometry.numerics.arrays import Flags, Floats, Ints, Positions
from sparkfsm.geometry.numerics.ragged import groups

_MIN_SAMPLES = 5  # Fewer points give no range of depths.
_SOURCES = 4  # A map is matched with at most this many other photos.
_CANDIDATES = 24  # The sources are chosen among so many partners.
_REPEAT = 0.5  # Each chosen source lowers the others' merit for the samples that it shows, on average to this share.
# The range of the samples' inverse depths is widened by these factors, since trees and poles have few sparse points.
_NEARER = 2.0
_FURTHER = 0.6
_COVER = 7  # A photo needs no map if this many other maps show nearly all that it does.
_NEARLY_ALL = 0.9  # This share of a photo's samples counts as nearly all.
_COVER_ANGLE_DEG = 40  # A map from further aside may show other faces of things, so it replaces none.
_COVER_COARSER = 1.5  # A map whose pixels are more than this many times larger replaces none either.
_NEARBY = 40  # So many of the nearest maps are looked at.
_NEIGHBOURS = 20  # A map is checked against at most this many.
_NEIGHBOUR_ANGLE_DEG = 75  # Only a map that sees a sample within this angle can check it.
_MAX_MAPS_PER_TASK = 10
_TASK_PIXELS = 12_000_000  # The maps of one task have at most about this many pixels, which bounds its memory.
_MIN_TASKS = 6  # Even a small set is split into this many tasks, so that several cores have work.


@dataclass(frozen=True)
class MapPlan:
    """How one depth map is made and checked."""

    view: int
    sources: list[int]  # the views that it is matched with
    search: Search
    neighbours: list[int]  # the views whose maps overlap it, most first
    spacing: float  # what one of its pixels covers, in the model's unit


def plan_maps(views: Sequence[View], models: Ints, samples: Samples, cover: int = _COVER) -> list[MapPlan]:
    """A plan for each view that needs a depth map. Plans that are near in the list are near in space.

    `models` (N,) is the same for the views that may be matched with each other.
    """
    counts = np.isfinite(samples.offsets[..., 0]).sum(1)
    usable = np.flatnonzero((counts >= _MIN_SAMPLES) & (np.diff(samples.partners.indptr) > 0))
    whole = samples.completed(views, usable).within(models)
    plans = []
    for _, rows in groups(models[usable]):
        coverage = _Coverage(views, whole, usable[rows])
        chosen = coverage.needed(cover)
        for row, nearby in coverage.nearest(chosen):
            view = int(usable[rows[row]])
            if sources := _sources(views, whole, view, usable[rows[nearby]]):
                neighbours = usable[rows[coverage.overlapping(row, nearby)]].tolist()
                plans.append(_plan(views, view, samples.of(view), sources, neighbours))
    return plans


def spatial_order(places: Floats) -> Ints:
    """An order in which places that follow each other are mostly near each other: that of a k-d tree's leaves."""
    return np.asarray(KDTree(places, leafsize=2).indices)


def maps_per_task(maps: int, size_px: int) -> int:
    """How many maps a task takes. Neighbouring maps share pictures, so a longer task reads less, but holds more."""
    return max(1, min(_MAX_MAPS_PER_TASK, _TASK_PIXELS // size_px**2, maps // _MIN_TASKS))


class _Coverage:
    """Which views of one model show which others' samples. It goes by the frusta, and knows nothing of occlusion.

    The methods name a view by its row in `members`.
    """

    def __init__(self, views: Sequence[View], samples: Samples, members: Ints) -> None:
        own = [views[view] for view in members]
        self.samples = samples
        self.members = members
        self.centers = np.array([view.center for view in own])
        self.rotations = np.array([view.cam_from_world for view in own])
        self.cameras = np.array([[*view.camera.intrinsics, view.camera.width, view.camera.height] for view in own])
        self.pixel_angles = np.array([view.camera.pixel_angle for view in own])
        distances = np.array([np.median(np.linalg.norm(samples.of(view), axis=1)) for view in members])
        # Views are near each other if both their cameras and what they look at are.
        self.places = np.c_[self.centers, self.centers + distances[:, None] * self.rotations[:, 2]]
        self.distances = distances  # from each view to the median of its samples

    def nearest(self, chosen: Ints) -> list[tuple[int, Ints]]:
        """Each of the chosen, in a spatial order, with the others that are nearest to it."""
        tree = KDTree(self.places[chosen])
        count = min(_NEARBY + 1, len(chosen))  # Each view finds itself too.
        _, found = tree.query(self.places[chosen], list(range(1, count + 1)))
        return [(int(chosen[nth]), chosen[found[nth][found[nth] != nth]]) for nth in spatial_order(tree.data)]

    def needed(self, cover: int) -> Ints:
        """The views that remain when all are dropped whose samples `cover` other remaining views show.

        The most crowded views go first. A round spares the nearest neighbour of each view that it drops, to thin
        evenly.
        """
        kept = np.ones(len(self.members), bool)
        settled = np.zeros(len(self.members), bool)
        while kept.sum() > cover and (kept & ~settled).any():
            spared = settled.copy()
            for row, nearby in sorted(self.nearest(np.flatnonzero(kept)), key=self._gap):
                if spared[row]:
                    continue
                others = nearby[kept[nearby]]
                if self._is_covered(row, others, cover):
                    kept[row] = False
                    spared[others[0]] = True
                else:
                    # A view that has lost half of its neighbours is tried again in the next round, with new ones.
                    settled[row] = 2 * len(others) > len(nearby)
        return np.flatnonzero(kept)

    def overlapping(self, row: int, others: Ints) -> Ints:
        """Those of `others` that show some of this view's samples, the one that shows most first."""
        shown, _ = self._shown(row, others, _NEIGHBOUR_ANGLE_DEG)
        order = np.argsort(-shown.sum(1), kind="stable")[:_NEIGHBOURS]
        return others[order[shown[order].any(1)]]

    def _gap(self, entry: tuple[int, Ints]) -> float:
        """The distance from a view to its nearest neighbour, over its distance from the scene."""
        row, nearby = entry
        return float(np.linalg.norm(self.places[row] - self.places[nearby[0]]) / self.distances[row])

    def _is_covered(self, row: int, others: Ints, cover: int) -> bool:
        shown, coarser = self._shown(row, others, _COVER_ANGLE_DEG)
        maps_per_sample = (shown & (coarser <= _COVER_COARSER)).sum(0)
        return bool(np.mean(maps_per_sample >= cover) >= _NEARLY_ALL)

    def _shown(self, row: int, others: Ints, max_angle_deg: float) -> tuple[Flags, Floats]:
        """Two arrays (others, samples): whether each view shows the sample, and its pixel's relative size there."""
        own = self.samples.of(self.members[row])
        rays = own + (self.centers[row] - self.centers[others])[:, None]
        x, y, z = np.moveaxis(rays @ self.rotations[others].transpose(0, 2, 1), 2, 0)
        focal, center_x, center_y, xi, width, height = self.cameras[others].T[..., None]
        with np.errstate(divide="ignore", invalid="ignore"):  # A sample may have a depth of 0 in another view.
            pixel_x, pixel_y = ideal_pixel((focal, center_x, center_y, xi), x, y, z)
        inside = (z > 0) & (pixel_x > 0) & (pixel_x < width) & (pixel_y > 0) & (pixel_y < height)
        distances = np.sqrt(x * x + y * y + z * z)
        coarser = distances * self.pixel_angles[others, None] / (np.linalg.norm(own, axis=1) * self.pixel_angles[row])
        return inside & (angles_deg(own, rays) <= max_angle_deg), coarser


def _sources(views: Sequence[View], samples: Samples, view: int, nearby: Ints) -> list[int]:
    """The views to match this one with.

    They are chosen greedily, so that all samples are seen, and from several sides: what is hidden from one, another
    sees.
    """
    partners = samples.partners[[view]]
    own = samples.of(view)
    best_first = np.lexsort((partners.indices, -partners.data))
    # Over a wood or a blank wall, a neighbour may share no sparse point.
    candidates = list(dict.fromkeys([*partners.indices[best_first].tolist(), *nearby.tolist()]))[:_CANDIDATES]
    if not candidates:
        return []
    baselines = np.array([views[other].center for other in candidates]) - views[view].center
    inside = [views[other].camera.contains(views[other].in_cam(own + views[view].center)) for other in candidates]
    merits = stereo_merit(own, own - baselines[:, None]) * inside
    chosen = list[int]()
    shown = merits > 0
    while len(chosen) < _SOURCES and merits.any():
        best = int(merits.sum(1).argmax())
        chosen.append(candidates[best])
        # A candidate on the same side keeps a quarter of its merit for these samples, and an opposite one three
        # quarters.
        alike = 1 - angles_deg(baselines, baselines[best]) / 270
        merits *= 1 - (1 - _REPEAT) * 1.5 * alike[:, None] * shown[best]
        merits[best] = 0
    return chosen


def _plan(views: Sequence[View], view: int, offsets: Positions, sources: list[int], neighbours: list[int]) -> MapPlan:
    """The plan of one map. Its range of depths and its step come from the samples, whose `offsets` are (n, 3)."""
    reference = views[view]
    inverse = 1 / reference.camera.depths(offsets @ reference.cam_from_world.T)
    low, high = np.quantile(inverse, [0.01, 0.99])
    # A small change of a point's inverse depth turns a source's ray by that change times this rate.
    rays = offsets - np.array([views[source].center - reference.center for source in sources])[:, None]
    rates = np.linalg.norm(np.cross(offsets, rays), axis=2) / (rays**2).sum(2) / inverse
    step = reference.camera.pixel_angle / np.median(rates, axis=1).mean()
    spacing = np.median(1 / inverse) / reference.camera.focal_px
    search = Search(float(_FURTHER * low), float(_NEARER * high), float(step))
    return MapPlan(view, sources, search, neighbours, float(spacing))
