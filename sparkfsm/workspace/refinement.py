"""Whether and where a model's observations are measured again in the full photos: the option `features.refine`."""

from functools import partial

import numpy as np

from sparkfsm.doubts.shape import count_domes
from sparkfsm.errors import InputError
from sparkfsm.geometry.blocks import Blocks, BlocksInMemory
from sparkfsm.geometry.scene import Scene
from sparkfsm.geometry.tracks import Points
from sparkfsm.mapping.refinement.passes import Remeasured, Remeasuring
from sparkfsm.numerics.arrays import Bytes, Ints, ceil_div
from sparkfsm.photos.decoding import BadPhotoError
from sparkfsm.remeasuring.alignment import Measured
from sparkfsm.remeasuring.cutting import SIDE, cut_from_photo
from sparkfsm.remeasuring.in_memory import Cut, measure_points, sample_points
from sparkfsm.remeasuring.weighting import Gain, gain_histograms, measure_gain, weighted_points
from sparkfsm.remeasuring.windows import Windows
from sparkfsm.workspace.photos import Photos
from sparkfsm.workspace.scenes import cameras_are_assumed
from sparkfsm.workspace.window_shuffles import measure_on_spark
from sparkfsm.workspace.workspace import Summary, Workspace

# of a sample's error: where more is left, the errors are from blur or a shutter, and the cameras gain nothing
_WORTHWHILE_SHARE = 0.6
_SAMPLED_BLOCKS = 4  # The sample is then as quick for any set.
_FEW_PIXELS = 20_000_000  # A lone block's photos of so many pixels are read sooner than Spark's three stages start.


def remeasuring_of(workspace: Workspace) -> Remeasuring | None:
    options = workspace.options
    if options.features.refine == "never" or workspace.summary_of("ingest")["database"]:
        return None
    return Remeasuring(
        partial(_remeasure, workspace), options.local.revise_cameras and cameras_are_assumed(workspace), count_domes
    )


def refinement_warnings(found: Summary | None) -> list[str]:
    """From the summary of `Remeasured`. Sound photos match nine observations in ten."""
    if found is None or 2 * found["matched"] >= found["observations"]:
        return []
    share = found["matched"] / found["observations"]
    return [f"Only {share:.0%} of the observations could be refined. Photos may be gone, changed or blurred."]


def _remeasure(workspace: Workspace, points: Blocks[Points], scene: Scene, loss_scale_px: float) -> Remeasured:
    """The poses are still those of the detected keypoints, so new ones that fit them better are truly better."""
    options, cut = workspace.options.features, partial(_cut, Photos.of(workspace, scene.image_ids), scene.image_ids)
    sizes = scene.cameras.sizes[scene.camera_rows[scene.posed]]
    if options.refine == "auto" and (sizes <= options.max_size_px).all():
        gain = _gain_of_sample(cut, options.max_size_px, points, scene, loss_scale_px)
        if gain.share_left > _WORTHWHILE_SHARE:
            return Remeasured(None, _summary(gain, "sampled"))
    measured: Blocks[Measured]
    if isinstance(points, BlocksInMemory) and sizes.prod(1).sum() <= _FEW_PIXELS:
        measured = points.map(partial(measure_points, cut, options.max_size_px), points.scenes(scene))
    else:
        measured = measure_on_spark(workspace, cut, points, scene).keep()
    gain, weighted = measure_gain(points, measured, scene, loss_scale_px), None
    if gain.share_left < 1:
        weighted = points.map(partial(weighted_points, gain, loss_scale_px), measured, points.scenes(scene)).keep()
        list(weighted.map(bool).collect())  # Executors keep the blocks only once they are used.
    measured.release()
    return Remeasured(weighted, _summary(gain, "rejected" if weighted is None else "refined"))


def _cut(photos: Photos, image_ids: Ints, image_id: int, windows: Windows) -> Bytes:
    """The windows' samples. They are blank if the photo or its mask is gone, or the photo has changed."""
    view = int(np.searchsorted(image_ids, image_id))
    try:
        return cut_from_photo(photos.file(view), photos.mask_file(view), photos.row(view)["face"], windows)
    except (OSError, InputError, BadPhotoError):
        return np.zeros((len(windows.rows), SIDE, SIDE), np.uint8)


def _gain_of_sample(cut: Cut, search_size_px: int, points: Blocks[Points], scene: Scene, loss_scale_px: float) -> Gain:
    chosen = set(list(points.views)[:: ceil_div(len(points.views), _SAMPLED_BLOCKS)])
    count = partial(_sample_histograms, search_size_px, loss_scale_px)
    counted = points.map(count, points.scenes(scene), lambda number: cut if number in chosen else None)
    return Gain.of(np.asarray(sum(each for _, each in counted.collect())))


def _sample_histograms(
    search_size_px: int, loss_scale_px: float, points: Points, scene: Scene, cut: Cut | None
) -> Ints | int:
    if cut is None:
        return 0
    sample = sample_points(points, scene, loss_scale_px)
    return gain_histograms(loss_scale_px, sample, measure_points(cut, search_size_px, sample, scene), scene)


def _summary(gain: Gain, outcome: str) -> Summary:
    errors = {"median_before_px": gain.before_px, "median_after_px": gain.after_px}
    return {"outcome": outcome, "observations": gain.observations, "matched": gain.matched, **errors}
