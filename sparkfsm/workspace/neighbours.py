"""Which images belong together: by their matches, and by the order in which they were taken."""

import re

import numpy as np
import pyarrow.compute as pc

from sparkfsm.doubts.tears import Neighbours
from sparkfsm.numerics.arrays import Ints
from sparkfsm.numerics.graphs import adjacency
from sparkfsm.numerics.linear import Sparse
from sparkfsm.spark.arrow import Rows, column, columns
from sparkfsm.workspace.rigs import rig_cameras
from sparkfsm.workspace.scenes import used_images
from sparkfsm.workspace.schemas import MATCHES, PAIRS
from sparkfsm.workspace.workspace import Workspace


def capture_ranks(images: Rows) -> Ints:
    """By a rig's camera, by time if all have one, and then by name, in which 2 comes before 10."""
    names = [re.sub(r"\d+", lambda digits: digits[0].zfill(20), name) for name in images["name"].to_pylist()]
    by_name, times = np.array(pc.sort_indices(names), np.int64), column(images, "taken_s")
    keys = times if np.isfinite(times).all() else np.zeros(len(times)), rig_cameras(images)
    return np.argsort(by_name[np.lexsort([key[by_name] for key in keys])])


def candidate_pairs(workspace: Workspace) -> Ints:
    """(n, 3) two image ids and a tier."""
    rows = workspace.collect(PAIRS)
    return np.c_[columns(rows, "image_id1", "image_id2"), np.array(rows["tier"].fill_null(0))]


def match_counts(workspace: Workspace) -> Sparse:
    """(N, N) of the used images."""
    names, ids = ("image_id1", "image_id2", "inlier_count"), column(used_images(workspace), "image_id")
    rows = workspace.collect(MATCHES, *names).filter(pc.field("inlier_count") >= workspace.options.matches.min_inliers)
    first, second, counts = columns(rows, *names).T
    return adjacency(len(ids), np.searchsorted(ids, first), np.searchsorted(ids, second), counts)


def read_neighbours(workspace: Workspace, matches: Sparse | None = None) -> Neighbours:
    images, matches = used_images(workspace), match_counts(workspace) if matches is None else matches
    return Neighbours.of(matches, capture_ranks(images), column(images, "image_id"))


def listed_pairs(rows: Rows, name: str) -> Ints:
    """(E, 2) each row's image id, with each id in its list."""
    first = column(rows, "image_id")[np.array(pc.list_parent_indices(rows[name]))]
    return np.c_[first, np.array(pc.list_flatten(rows[name]))]
