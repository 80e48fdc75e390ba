"""Pair selection by likeness, on synthetic signatures of more photos than there are to be had."""

import time
from collections.abc import Iterator

import numpy as np

from benchmarks.harness import Bench, alone, peak_mb, print_table
from sparkfsm.matching.retrieval import SIGNATURE_SIZE
from sparkfsm.spark.session import Engine
from sparkfsm.spark.spread import MESSAGES, Record, map_items, message
from sparkfsm.stages.pairs.stage import search_signatures

_WIDTH = 250  # photos in a line of the flight


def retrieval(_: Bench) -> None:
    """The search for each photo's 20 most similar, up to 100,000 photos."""
    rows = (alone(_measure, count) for count in (25_000, 50_000, 100_000))
    print_table("Pair selection", "Photos|Seconds|ms a photo|Driver's Python MB|Next photo found %", rows)


def _measure(count: int) -> tuple[object, ...]:
    engine, ids = Engine(), np.arange(count)
    rng = np.random.default_rng(0)
    waves, phases = rng.normal(0, 0.3, (2, SIGNATURE_SIZE)), rng.uniform(0, 2 * np.pi, SIGNATURE_SIZE)

    def signatures(some: np.ndarray) -> Iterator[Record]:
        """Likeness falls off over a few photos' distance, and half of a signature is noise."""
        values = np.cos(np.column_stack(np.divmod(some, _WIDTH)) @ waves + phases)
        values += np.random.default_rng(some[0]).normal(0, 0.7, values.shape)
        values /= np.linalg.norm(values, axis=1, keepdims=True)
        return map(message, some, values.astype(np.float32))

    made = map_items(engine.context, np.split(ids, count // 5000), signatures, MESSAGES).keep()
    made.tables.count()
    started = time.monotonic()
    pairs = search_signatures(made, count, 20)
    seconds = time.monotonic() - started
    engine.stop()
    found = len(np.unique(pairs.min(1)[np.ptp(pairs, axis=1) == 1])) / (count - count // _WIDTH)
    return count, seconds, 1000 * seconds / count, peak_mb(), 100 * found
