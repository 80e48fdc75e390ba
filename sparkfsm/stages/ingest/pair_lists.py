"""The pairs of `--pairs`, which take the place of the chosen ones for the photos that they came with."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from sparkfsm.formats.pair_lists import read_pairs
from sparkfsm.geometry.numerics.arrays import Flags, Ints
from sparkfsm.spark.arrow import column
from sparkfsm.spark.spread import Record
from sparkfsm.stages.ingest.naming import NAME_COLUMNS, ImageFinder
from sparkfsm.store.captures import PAIRS, Capture, TextFile, distinct_files
from sparkfsm.store.schemas import IMAGES
from sparkfsm.store.stored_captures import read_captures
from sparkfsm.store.workspace import Workspace


def listed_pairs(file: TextFile, owners: list[Capture], images: Sequence[Record], must_fit: bool) -> Ints:
    """(n, 2) rows of `images`. Unless the file `must_fit`, a line that names no two images is passed over."""
    example = next((image["first_name"] for image in images if image["capture_id"] == owners[-1].id), "a.jpg")
    pairs = read_pairs(file.content, file.path, ImageFinder(images, owners).find, example, must_fit)
    return np.array(pairs, np.int64).reshape(-1, 2)


@dataclass(frozen=True)
class PairLists:
    """A list decides the pairs within its captures, and those to any other capture of which it names a photo."""

    pairs: Ints  # (n, 2) image ids
    image_ids: Ints  # (N,) ascending
    capture_rows: Ints  # (N,) into `decides`
    decides: Flags  # (C, C) whether a list decides the pairs between two captures

    @staticmethod
    def of(workspace: Workspace) -> "PairLists":
        captures = read_captures(workspace)
        images = workspace.collect(IMAGES, "image_id", *NAME_COLUMNS).sort_by("image_id")
        image_ids = column(images, "image_id")
        capture_ids = [capture.id for capture in captures]
        capture_rows = np.searchsorted(capture_ids, column(images, "capture_id"))
        found: list[Ints] = [np.empty((0, 2), np.int64)]
        decides = np.zeros((len(captures),) * 2, bool)
        for file, owners in distinct_files(captures, PAIRS):
            found.append(listed_pairs(file, owners, images.to_pylist(), must_fit=False))
            own = np.searchsorted(capture_ids, [capture.id for capture in owners])
            decides[np.ix_(own, np.union1d(own, capture_rows[found[-1]]))] = True
        return PairLists(image_ids[np.concatenate(found)], image_ids, capture_rows, decides | decides.T)

    def leaves_open(self, pairs: Ints) -> Flags:
        """For each pair of image ids (n, 2), whether no list decides it."""
        first, second = self.capture_rows[np.searchsorted(self.image_ids, pairs)].T
        return np.asarray(~self.decides[first, second])
