"""Why there is no model."""

from collections import Counter

import numpy as np
from pyspark.sql import functions as sql

from sparkfsm.errors import NoModelError
from sparkfsm.exports.left_out import unreadable_images
from sparkfsm.matching.verification import turned_in_place
from sparkfsm.spark.arrow import column, columns, unpack
from sparkfsm.workspace.schemas import FEATURES, IMAGES, MATCHES
from sparkfsm.workspace.workspace import Workspace

_SAMPLE_PAIRS = 40


def no_pairs(workspace: Workspace) -> NoModelError:
    reasons = Counter(reason for _, reason in unreadable_images(workspace).values())
    usable = len(workspace.collect(IMAGES)) - reasons.total()
    if usable >= 2:
        return NoModelError(
            f"No model: no two of the {usable} images match. Take photos of one still, textured scene, "
            "each overlapping the next by two thirds or more."
        )
    why = f" {reasons.total()} were left out, most because {reasons.most_common(1)[0][0]}." if reasons else ""
    return NoModelError(
        f"No model: it takes two photos or more, and there is {'one' if usable else 'none'} to use.{why}"
    )


def no_poses(workspace: Workspace) -> NoModelError:
    """Looks at the strongest pairs."""
    strongest = (
        workspace.read(MATCHES).where("inlier_count >= 8").orderBy(sql.desc("inlier_count"), "image_id1", "image_id2")
    )
    pairs = strongest.limit(_SAMPLE_PAIRS).toArrow()
    ends = columns(pairs, "image_id1", "image_id2")
    features = (
        workspace.read(FEATURES).where(sql.col("image_id").isin(np.unique(ends).tolist())).drop("descriptors").toArrow()
    )
    pixels = {
        i: unpack(cell, np.float32, 2) for i, cell in zip(column(features, "image_id"), features["pixels"], strict=True)
    }
    matches = (unpack(cell, np.int32, 2) for cell in pairs["keypoints"])
    limit_px = workspace.options.matches.max_error_px
    turned = sum(
        turned_in_place(pixels[a][m[:, 0]], pixels[b][m[:, 1]], limit_px)
        for (a, b), m in zip(ends, matches, strict=True)
    )
    if 2 * turned > len(pairs):
        return NoModelError(
            f"No model: {turned} of {len(pairs)} pairs show a camera that turned without moving, as in a panorama, "
            "or a far, flat scene. Take photos from different places."
        )
    return NoModelError(
        f"No model: the images match too weakly to be posed; the best pair has {column(pairs, 'inlier_count').max()} "
        "matches. Take photos that overlap more, from places further apart."
    )
