"""Which images belong together: by their matches, and by the order in which they were taken."""

import re
from collections import defaultdict
from dataclasses import replace

import numpy as np
import pyarrow.compute as pc

from sparkfsm.checks.neighbours import borne_out_order
from sparkfsm.geometry.numerics.arrays import Ints
from sparkfsm.geometry.numerics.graphs import adjacency
from sparkfsm.geometry.numerics.linear import Sparse
from sparkfsm.geometry.scene import Scene
from sparkfsm.spark.arrow import Rows, column, columns
from sparkfsm.store.rigs import rig_cameras
from sparkfsm.store.scenes import used_images
from sparkfsm.store.schemas import FEATURES, MATCHES, PAIRS
from sparkfsm.store.workspace import Workspace

_COUNTER = 10_000  # A camera's file names count to 9999, and then start again.
_COUNTED_NAME = re.compile(r"(?P<prefix>.*(?<!\d))(?P<number>\d{4})(?P<suffix>\.\w+)")
_GOPRO_CLIP = re.compile(r"(?<![^/])G(?:OPR|[HXPS](\d\d))(\d{4})(?=\.mp4/)", re.IGNORECASE)


def capture_ranks(images: Rows) -> Ints:
    """Each image's place in the order of capture.

    The order is by a rig's camera, then by time if all images have one, and then by name, in which 2 comes before 10.
    """
    names = _unwrapped(chapters_last(images["name"].to_pylist()))
    names = [re.sub(r"\d+", lambda digits: digits[0].zfill(20), name) for name in names]
    by_name = np.array(pc.sort_indices(names), np.int64)
    times = column(images, "taken_s")
    if not np.isfinite(times).all():
        times = np.zeros(len(times))
    # `lexsort` is stable, and sorts by its last key first.
    order = by_name[np.lexsort([times[by_name], rig_cameras(images)[by_name]])]
    return np.argsort(order)


def chapters_last(names: list[str]) -> list[str]:
    """Names to sort by. A GoPro writes a clip's chapter before its number: GX010002 comes after GX020001."""
    return [_GOPRO_CLIP.sub(lambda clip: f"G{clip[2]}-{clip[1] or '00'}", name) for name in names]


def _unwrapped(names: list[str]) -> list[str]:
    """Returns the names with 10,000 added to each number that a camera gave after its counter passed 9999.

    A gap of over half the counter's range, among the numbers of one prefix, shows that it started again.
    """
    matches = [_COUNTED_NAME.fullmatch(name) for name in names]
    numbers_by_prefix = defaultdict(list)
    for counted in filter(None, matches):
        numbers_by_prefix[counted["prefix"]].append(int(counted["number"]))
    last_wrapped = {}
    for prefix, numbers in numbers_by_prefix.items():
        ordered = np.unique(numbers)
        gaps = np.diff(ordered)
        if len(gaps) and gaps.max() > _COUNTER / 2:
            last_wrapped[prefix] = ordered[gaps.argmax()]
    unwrapped = list(names)
    for row, match in enumerate(matches):
        if match and int(match["number"]) <= last_wrapped.get(match["prefix"], -1):
            unwrapped[row] = f"{match['prefix']}{int(match['number']) + _COUNTER}{match['suffix']}"
    return unwrapped


def feature_counts(workspace: Workspace) -> Rows:
    """The small columns of `features`, by ascending image id."""
    return workspace.collect(FEATURES, "image_id", "keypoint_count", "reason", "recipe").sort_by("image_id")


def candidate_pairs(workspace: Workspace) -> Ints:
    """The rows of `pairs` (n, 3): two image ids and a tier."""
    rows = workspace.collect(PAIRS)
    return np.c_[columns(rows, "image_id1", "image_id2"), np.array(rows["tier"].fill_null(0))]


def match_counts(workspace: Workspace) -> Sparse:
    """The numbers of verified matches (N, N) between the used images."""
    names = "image_id1", "image_id2", "inlier_count"
    ids = column(used_images(workspace), "image_id")
    rows = workspace.collect(MATCHES, *names).filter(pc.field("inlier_count") >= workspace.options.matches.min_inliers)
    first, second, counts = columns(rows, *names).T
    return adjacency(len(ids), np.searchsorted(ids, first), np.searchsorted(ids, second), counts)


def with_capture_order(workspace: Workspace, scene: Scene) -> Scene:
    """Returns the scene of all used images with their order of capture, if the matches bear it out."""
    return replace(scene, ranks=borne_out_order(match_counts(workspace), capture_ranks(used_images(workspace))))


def listed_pairs(rows: Rows, name: str) -> Ints:
    """Returns the pairs (E, 2) of each row's image id with each id that the row lists in the column `name`."""
    first = column(rows, "image_id")[np.array(pc.list_parent_indices(rows[name]))]
    return np.c_[first, np.array(pc.list_flatten(rows[name]))]
