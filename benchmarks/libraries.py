"""What sparkfsm writes by hand beside the paper's steps, against a library that does the same. One thread each."""

import time
from collections.abc import Callable
from itertools import combinations
from typing import Any

import cv2
import faiss
import numpy as np

from benchmarks.accuracy import Rows
from benchmarks.harness import Bench, print_table
from sparkfsm.formats.photos.decoding import decode
from sparkfsm.matching.descriptors import Descriptors, match_descriptors
from sparkfsm.matching.sift import detect, extract_features
from sparkfsm.options import FeatureOptions
from sparkfsm.system.isolation import one_quiet_thread

_RATIO = 0.8


def libraries(bench: Bench) -> None:
    """SIFT and the matcher on five photos of fountain-P11."""
    one_quiet_thread()
    photos = sorted(bench.input("fountain-P11").iterdir())[:5]
    images = [extract_features(photo.read_bytes(), None, FeatureOptions()).descriptors for photo in photos]
    greys = [(cv2.cvtColor(decode(photo.read_bytes(), 1536).rgb, cv2.COLOR_RGB2GRAY),) for photo in photos]
    theirs = cv2.SIFT.create(8192, 3, 0.02, enable_precise_upscale=True)
    detectors = {
        "ours": lambda grey: detect(grey, None, FeatureOptions()),
        "OpenCV": lambda grey: theirs.detectAndCompute(grey, None),
    }
    print_table("SIFT", "Detector|ms a photo", ((name, _timed(each, greys)[0]) for name, each in detectors.items()))
    matchers = {
        "ours": (Descriptors.prepare, lambda a, b: match_descriptors(a, b, _RATIO)),
        "faiss, exact": (lambda values: _indexed(values, "Flat"), _match),
        "faiss, k-means and inverted lists": (lambda values: _indexed(values, "IVF{},Flat"), _match),
        "faiss, the same on bytes": (lambda values: _indexed(values, "IVF{},SQ8_direct"), _match),
        "OpenCV's FLANN": (_flann, _match),
    }

    def rows() -> Rows:
        for name, (prepare, match) in matchers.items():
            prepare_ms, ready = _timed(prepare, [(each,) for each in images])
            match_ms, found = _timed(match, list(combinations(ready, 2)))
            yield name, prepare_ms, match_ms, sum(map(len, found))

    print_table("The matcher", "Matcher|ms to index a photo|ms a pair|Matches", rows())


def _timed(function: Callable[..., Any], calls: list[tuple[Any, ...]]) -> tuple[float, list[Any]]:
    function(*calls[0])
    started = time.monotonic()
    results = [function(*arguments) for arguments in calls]
    return 1000 * (time.monotonic() - started) / len(calls), results


def _indexed(descriptors: np.ndarray, kind: str) -> tuple[np.ndarray, Any]:
    """With our sizes: cells of 80 from three steps of k-means on a sample, and six probes."""
    values, index = descriptors.astype(np.float32), faiss.index_factory(128, kind.format(len(descriptors) // 80))
    if "IVF" in kind:
        index.cp.niter, index.cp.min_points_per_centroid, index.nprobe, index.by_residual = 3, 1, 6, False
    index.train(values[::5])
    index.add(values)
    return values, lambda queries: index.search(queries, 2)


def _flann(descriptors: np.ndarray) -> tuple[np.ndarray, Any]:
    values = descriptors.astype(np.float32)
    index = cv2.flann.Index(values, {"algorithm": 1, "trees": 4})
    return values, lambda queries: index.knnSearch(queries, 2, params={"checks": 64})[::-1]


def _match(first: tuple[np.ndarray, Any], second: tuple[np.ndarray, Any]) -> np.ndarray:
    """The ratio test both ways, as ours."""
    squares, nearest = second[1](first[0])
    rows = np.flatnonzero(squares[:, 0] < _RATIO**2 * squares[:, 1])
    squares, back = first[1](second[0][nearest[rows, 0]])
    return rows[(squares[:, 0] < _RATIO**2 * squares[:, 1]) & (back[:, 0] == rows)]
