"""Connected components of a camera graph that is too large to collect. Small graphs are far quicker in SciPy."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from pyspark.sql import DataFrame
from pyspark.sql import functions as sql

from sparkfsm.geometry.numerics.arrays import ceil_div
from sparkfsm.geometry.numerics.ragged import groups
from sparkfsm.spark import internals
from sparkfsm.spark.arrow import Rows, columns
from sparkfsm.spark.spread import KEPT
from sparkfsm.system.files import for_spark

_EDGES_PER_TASK = 2_000_000  # some tens of megabytes
_EDGES_PER_BATCH = 10_000  # Spark's default, which suits small rows


def connected_components(edges: DataFrame) -> DataFrame:
    """Returns `id` and `component` for each image that `edges` names. A component's number is its least image id."""
    links = edges.select(sql.col("image_id1").cast("long").alias("src"), sql.col("image_id2").cast("long").alias("dst"))
    vertices = links.select(sql.explode(sql.array("src", "dst")).alias("id")).distinct()
    labels = internals.through_java(_label_components, vertices, links)
    least = labels.groupBy("component").agg(sql.min("id").alias("least"))
    return labels.join(least, "component").select("id", sql.col("least").alias("component"))


def _label_components(vertices: internals.Java, links: internals.Java) -> internals.Java:
    """Calls GraphFrames in the JVM, since its Python package would be one more thing to install."""
    loader = internals.jvm().Thread.currentThread().getContextClassLoader()
    graph_frame = loader.loadClass("org.graphframes.GraphFrame$").getField("MODULE$").get(None)
    return graph_frame.apply(vertices, links).connectedComponents().setUseLocalCheckpoints(False).run()


def edges_by_components(edges: DataFrame, count: int, about: int, scratch: str) -> Iterator[Rows]:
    """Yields the `count` edges in tables of roughly `about` rows, each of which holds whole components.

    GraphFrames keeps its checkpoints in the folder `scratch`, so that they outlive an executor.
    """
    with _for_small_rows(edges.sparkSession, count, scratch):
        labels = connected_components(edges).withColumnRenamed("id", "image_id1")
        labelled = edges.join(labels, "image_id1").persist(KEPT)
        counts = labelled.groupBy("component").count().toArrow().sort_by("component")
        names, sizes = columns(counts, "component", "count").T
        for _, rows in groups((np.cumsum(sizes) - sizes) // about):
            yield labelled.where(sql.col("component").between(int(names[rows[0]]), int(names[rows[-1]]))).toArrow()
        labelled.unpersist()


@contextmanager
def _for_small_rows(spark: Any, count: int, scratch: str) -> Iterator[None]:
    """Sets the session up for `count` edges during the block. Its usual settings suit a few large rows."""
    settings = {
        "spark.sql.legacy.setCommandRejectsSparkCoreConfs": "false",  # for the next, which GraphFrames reads
        "spark.checkpoint.dir": for_spark(scratch),
        "spark.sql.inMemoryColumnarStorage.batchSize": str(_EDGES_PER_BATCH),
        "spark.sql.parquet.columnarReaderBatchSize": str(_EDGES_PER_BATCH),
        "spark.sql.shuffle.partitions": str(ceil_div(count, _EDGES_PER_TASK)),
    }
    earlier = {key: spark.conf.get(key, None) for key in settings}
    try:
        for key, value in settings.items():
            spark.conf.set(key, value)
        yield
    finally:
        for key, was in reversed(earlier.items()):
            if was is None:
                spark.conf.unset(key)
            else:
                spark.conf.set(key, was)
