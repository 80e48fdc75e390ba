"""Whether and where a model's observations are measured again in the full photos: the option `features.refine`."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from sparkfsm.errors import InputError
from sparkfsm.formats.photos.decoding import BadPhotoError
from sparkfsm.geometry.blocks import Blocks, BlocksInMemory
from sparkfsm.geometry.numerics.arrays import Bytes, Ints, ceil_div
from sparkfsm.geometry.scene import Scene
from sparkfsm.geometry.tracks import Points
from sparkfsm.matching.remeasuring.alignment import Measured
from sparkfsm.matching.remeasuring.cutting import SIDE, cut_from_photo
from sparkfsm.matching.remeasuring.in_memory import Cut, measure_points, sample_points
from sparkfsm.matching.remeasuring.weighting import Gain, gain_histograms, measure_gain, weighted_points
from sparkfsm.matching.remeasuring.windows import Windows
from sparkfsm.records import Ingested
from sparkfsm.stages.adjust.window_shuffles import measure_on_spark
from sparkfsm.store.photos import Photos
from sparkfsm.store.workspace import Summary, Workspace

# Measuring again is worthwhile if it leaves at most this share of a sample's error. Where more is left, the errors
# come from blur or a rolling shutter, and the cameras gain nothing.
_WORTHWHILE_SHARE = 0.6
_SAMPLED_BLOCKS = 4  # With a fixed number of blocks, the sample takes the same time in a set of any size.
_FEW_PIXELS = 20_000_000  # The driver reads photos of this many pixels in all sooner than three shuffles can start.


@dataclass(frozen=True)
class Remeasured:
    """What came of measuring a model's observations again."""

    outcome: str  # "refined"; "rejected" if they fit no better; "sampled" if a sample showed too little to gain
    gain: Gain
    points: Blocks[Points] | None = None  # with their new observations; only if they were refined

    def summary(self) -> Summary:
        return {
            "outcome": self.outcome,
            "observations": self.gain.observations,
            "matched": self.gain.matched,
            "median_before_px": self.gain.before_px,
            "median_after_px": self.gain.after_px,
        }

    def warnings(self) -> list[str]:
        """Warns if under half of the observations were found again. In sound photos, nine in ten are."""
        if 2 * self.gain.matched >= self.gain.observations:
            return []
        share = self.gain.matched / self.gain.observations
        return [f"Only {share:.0%} of the observations could be refined. Photos may be gone, changed or blurred."]


def may_remeasure(workspace: Workspace) -> bool:
    """Whether the user allows it, and there are photos to measure in."""
    return workspace.options.features.refine != "never" and not workspace.told(Ingested).database


def remeasure(workspace: Workspace, points: Blocks[Points], scene: Scene, loss_scale_px: float) -> Remeasured:
    """Measures the points' observations in the full photos, and takes the new ones if they fit the poses better.

    The poses are still those of the detected keypoints, so that comparison cannot favour the new ones.
    """
    options = workspace.options.features
    cut = partial(_cut, Photos.of(workspace, scene.image_ids), scene.image_ids)
    sizes = scene.cameras.sizes[scene.camera_rows[scene.posed]]
    # Photos that were shrunk for SIFT always gain. For the others, a sample decides.
    if options.refine == "auto" and (sizes <= options.max_size_px).all():
        gain = _gain_of_sample(cut, options.max_size_px, points, scene, loss_scale_px)
        if gain.error_ratio > _WORTHWHILE_SHARE:
            return Remeasured("sampled", gain)

    measured: Blocks[Measured]
    if isinstance(points, BlocksInMemory) and sizes.prod(1).sum() <= _FEW_PIXELS:
        measured = points.map(partial(measure_points, cut, options.max_size_px), points.scenes(scene))
    else:
        measured = measure_on_spark(workspace, cut, points, scene).keep()
    gain = measure_gain(points, measured, scene, loss_scale_px)
    weighted = None
    if gain.error_ratio < 1:
        weighted = points.map(partial(weighted_points, gain, loss_scale_px), measured, points.scenes(scene)).keep()
        # Executors keep blocks only once they are used, which must happen before their source is released.
        list(weighted.map(bool).collect())
    measured.release()
    return Remeasured("rejected" if weighted is None else "refined", gain, weighted)


def _cut(photos: Photos, image_ids: Ints, image_id: int, windows: Windows) -> Bytes:
    """Returns the windows' samples. They are blank if the photo or its mask is gone, or the photo has changed."""
    view = int(np.searchsorted(image_ids, image_id))
    try:
        return cut_from_photo(photos.file(view), photos.mask_file(view), photos.row(view)["face"], windows)
    except (OSError, InputError, BadPhotoError):
        return np.zeros((len(windows.rows), SIDE, SIDE), np.uint8)


def _gain_of_sample(cut: Cut, search_size_px: int, points: Blocks[Points], scene: Scene, loss_scale_px: float) -> Gain:
    """Measures some points of a few blocks. The other blocks get no photos, and count nothing."""
    chosen = set(list(points.views)[:: ceil_div(len(points.views), _SAMPLED_BLOCKS)])
    count = partial(_sample_histograms, search_size_px, loss_scale_px)
    histograms = points.map(count, points.scenes(scene), lambda number: cut if number in chosen else None)
    return Gain.of(np.asarray(sum(each for _, each in histograms.collect())))


def _sample_histograms(
    search_size_px: int, loss_scale_px: float, points: Points, scene: Scene, cut: Cut | None
) -> Ints | int:
    """One block's histograms of errors. A block outside the sample has no `cut`, and adds 0 to their sum."""
    if cut is None:
        return 0
    sample = sample_points(points, scene, loss_scale_px)
    return gain_histograms(loss_scale_px, sample, measure_points(cut, search_size_px, sample, scene), scene)
