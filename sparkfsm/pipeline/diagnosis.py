"""Why there is no model."""

from collections import Counter

import numpy as np

from sparkfsm.errors import NoModelError
from sparkfsm.exports.left_out import unreadable_images
from sparkfsm.matching.stillness import SHAKE
from sparkfsm.matching.verification import turned_in_place
from sparkfsm.plan import STAGE_NAMED, stages_until
from sparkfsm.spark.arrow import column, columns, unpack
from sparkfsm.store.option_values import changed_options
from sparkfsm.store.scenes import bare_scene
from sparkfsm.store.schemas import FEATURES, IMAGES, MATCHES
from sparkfsm.store.workspace import Workspace

_SAMPLE_PAIRS = 40  # enough to tell a majority, and few enough for the driver
_LEAST_MATCHES = 8  # twice the four that any homography fits
_STILL_SHARE = 0.2  # of a photo's keypoints; a watermark has fewer


def no_model(workspace: Workspace, stage: str) -> NoModelError:
    """Returns the error that says why a stage was left with nothing, and which options may have been too strict."""
    cause = _no_pairs(workspace) if stage == "clusters" else _no_poses(workspace)
    used = {name for each in stages_until(STAGE_NAMED[stage])[1:] for name in workspace.options_of(each.name)}
    changed = changed_options(workspace.options)
    if suspects := [f"{name}={changed[name]}" for name in changed if name in used and not name.startswith("geo.")]:
        return NoModelError(f"{cause} An option may also be too strict: {', '.join(suspects)}. --unset NAME drops one.")
    return cause


def _no_pairs(workspace: Workspace) -> NoModelError:
    """Returns the error for a set in which no pair of images was verified."""
    reasons = Counter(reason for _, reason in unreadable_images(workspace).values())
    usable = len(workspace.collect(IMAGES)) - reasons.total()
    if usable >= 2:
        return _no_motion(workspace) or NoModelError(
            f"No model: no two of the {usable} images match. Take photos of one still, textured scene, "
            "each overlapping the next by two thirds or more."
        )
    why = f" {reasons.total()} were left out, most because {reasons.most_common(1)[0][0]}." if reasons else ""
    return NoModelError(
        f"No model: it takes two photos or more, and there is {'one' if usable else 'none'} to use.{why}"
    )


def _no_motion(workspace: Workspace) -> NoModelError | None:
    """Returns the error for a camera that did not move, if in most pairs much of the picture stays in place."""
    names = "inlier_count", "still_count", "flow"
    inliers, stills, flows = np.nan_to_num(columns(workspace.collect(MATCHES, *names), *names)).T
    keypoints = np.median(column(workspace.collect(FEATURES, "keypoint_count"), "keypoint_count"))
    # Matches stay in place if they were set aside as still, or if all of a pair's move no more than a shake does.
    in_place = stills + inliers * (flows <= SHAKE) * (flows > 0)
    unmoved = np.count_nonzero(in_place > _STILL_SHARE * keypoints)
    if 2 * unmoved <= len(inliers):
        return None
    return NoModelError(
        f"No model: the camera did not move. In {unmoved} of {len(inliers)} pairs the picture stays in place. "
        "Take photos from different places."
    )


def _no_poses(workspace: Workspace) -> NoModelError:
    """Returns the error for a set that has verified pairs but no pose, judged by the pairs with the most matches."""
    if cause := _no_motion(workspace):
        return cause
    names = "image_id1", "image_id2", "inlier_count"
    order = [("inlier_count", "descending"), ("image_id1", "ascending"), ("image_id2", "ascending")]
    firsts = column(workspace.collect(MATCHES, *names).sort_by(order)[:_SAMPLE_PAIRS], "image_id1")
    pairs = workspace.lookup(MATCHES, *names, "keypoints").rows(firsts).sort_by(order)[:_SAMPLE_PAIRS]
    pairs = pairs.filter(column(pairs, "inlier_count") >= _LEAST_MATCHES)
    ends = columns(pairs, "image_id1", "image_id2")
    features = workspace.lookup(FEATURES, "image_id", "pixels").rows(np.unique(ends))
    pixels = {
        image_id: unpack(cell, np.float32, 2)
        for image_id, cell in zip(column(features, "image_id"), features["pixels"], strict=True)
    }
    limit_px = float(bare_scene(workspace).limits_px(workspace.options.matches.max_error_px).max())
    turned = 0
    for (first, second), cell in zip(ends, pairs["keypoints"], strict=True):
        matches = unpack(cell, np.int32, 2)
        turned += turned_in_place(pixels[first][matches[:, 0]], pixels[second][matches[:, 1]], limit_px)
    if 2 * turned > len(pairs):
        return NoModelError(
            f"No model: {turned} of {len(pairs)} pairs show a camera that turned without moving, as in a panorama, "
            "or a far, flat scene. Take photos from different places."
        )
    return NoModelError(
        f"No model: the images match too weakly to be posed; the best pair has {column(pairs, 'inlier_count').max()} "
        "matches. Take photos that overlap more, from places further apart."
    )
