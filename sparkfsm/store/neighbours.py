"""Which images belong together: by their matches, and by the order in which they were taken."""

import re
from collections import defaultdict

import numpy as np
import pyarrow.compute as pc

from sparkfsm.checks.tears import Neighbours
from sparkfsm.geometry.numerics.arrays import Ints
from sparkfsm.geometry.numerics.graphs import adjacency
from sparkfsm.geometry.numerics.linear import Sparse
from sparkfsm.spark.arrow import Rows, column, columns
from sparkfsm.store.rigs import rig_cameras
from sparkfsm.store.scenes import used_images
from sparkfsm.store.schemas import FEATURES, MATCHES, PAIRS
from sparkfsm.store.workspace import Workspace

_COUNTER = 10_000  # A camera's file names count to 9999, and then start again.
_GOPRO_CLIP = re.compile(r"(?<![^/])G(?:OPR|[HXPS](\d\d))(\d{4})(?=\.mp4/)", re.IGNORECASE)


def capture_ranks(images: Rows) -> Ints:
    """Each image's place in the order of capture.

    The order is by a rig's camera, then by time if all images have one, and then by name, in which 2 comes before 10.
    """
    names = _unwrapped(chapters_last(images["name"].to_pylist()))
    names = [re.sub(r"\d+", lambda digits: digits[0].zfill(20), name) for name in names]
    by_name, times = np.array(pc.sort_indices(names), np.int64), column(images, "taken_s")
    keys = times if np.isfinite(times).all() else np.zeros(len(times)), rig_cameras(images)
    return np.argsort(by_name[np.lexsort([key[by_name] for key in keys])])


def chapters_last(names: list[str]) -> list[str]:
    """Names to sort by. A GoPro writes a clip's chapter before its number: GX010002 comes after GX020001."""
    return [_GOPRO_CLIP.sub(lambda clip: f"G{clip[2]}-{clip[1] or '00'}", name) for name in names]


def _unwrapped(names: list[str]) -> list[str]:
    """A camera's counter starts again after 9999. Where it has, the low numbers get a fifth digit."""
    parts = [re.fullmatch(r"(.*(?<!\d))(\d{4})(\.\w+)", name) for name in names]
    counters = defaultdict(list)
    for part in filter(None, parts):
        counters[part[1]].append(int(part[2]))
    ends = {}
    for prefix, numbers in counters.items():
        ordered = np.unique(numbers)
        if len(ordered) > 1 and np.diff(ordered).max() > _COUNTER / 2:
            ends[prefix] = ordered[np.diff(ordered).argmax()]
    return [
        f"{part[1]}{int(part[2]) + _COUNTER}{part[3]}" if part and int(part[2]) <= ends.get(part[1], -1) else name
        for name, part in zip(names, parts, strict=True)
    ]


def feature_counts(workspace: Workspace) -> Rows:
    """The small columns of `features`, by ascending image id."""
    return workspace.collect(FEATURES, "image_id", "keypoint_count", "reason", "recipe").sort_by("image_id")


def candidate_pairs(workspace: Workspace) -> Ints:
    """The rows of `pairs` (n, 3): two image ids and a tier."""
    rows = workspace.collect(PAIRS)
    return np.c_[columns(rows, "image_id1", "image_id2"), np.array(rows["tier"].fill_null(0))]


def match_counts(workspace: Workspace) -> Sparse:
    """The numbers of verified matches (N, N) between the used images."""
    names, ids = ("image_id1", "image_id2", "inlier_count"), column(used_images(workspace), "image_id")
    rows = workspace.collect(MATCHES, *names).filter(pc.field("inlier_count") >= workspace.options.matches.min_inliers)
    first, second, counts = columns(rows, *names).T
    return adjacency(len(ids), np.searchsorted(ids, first), np.searchsorted(ids, second), counts)


def read_neighbours(workspace: Workspace) -> Neighbours:
    return Neighbours.of(match_counts(workspace), capture_ranks(used_images(workspace)))


def listed_pairs(rows: Rows, name: str) -> Ints:
    """(E, 2) each row's image id, with each id in its list."""
    first = column(rows, "image_id")[np.array(pc.list_parent_indices(rows[name]))]
    return np.c_[first, np.array(pc.list_flatten(rows[name]))]
