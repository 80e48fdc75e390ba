"""Connected components of a camera graph that is too large to collect. Small graphs are far quicker in SciPy."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from pyspark.sql import DataFrame
from pyspark.sql import functions as sql

from sparkfsm.numerics.ragged import groups
from sparkfsm.spark.arrow import Rows, columns
from sparkfsm.spark.spread import keep


def connected_components(edges: DataFrame) -> DataFrame:
    """`id` and `component`, the least id in it, for each image that `edges` (image_id1, image_id2) names."""
    spark: Any = edges.sparkSession
    links = edges.select(sql.col("image_id1").cast("long").alias("src"), sql.col("image_id2").cast("long").alias("dst"))
    vertices = links.select(sql.explode(sql.array("src", "dst")).alias("id")).distinct()
    # Through the JVM, since the Python package of GraphFrames would be one more thing to install.
    loader = spark._jvm.Thread.currentThread().getContextClassLoader()
    graph_frame = loader.loadClass("org.graphframes.GraphFrame$").getField("MODULE$").get(None)
    search = graph_frame.apply(vertices._jdf, links._jdf).connectedComponents().setUseLocalCheckpoints(True)
    labels = DataFrame(search.run(), spark)
    least = labels.groupBy("component").agg(sql.min("id").alias("least"))
    return labels.join(least, "component").select("id", sql.col("least").alias("component"))


def edges_by_components(edges: DataFrame, about: int) -> Iterator[Rows]:
    """Collects whole components, about this many edges at a time."""
    labels = connected_components(edges).withColumnRenamed("id", "image_id1")
    labelled = keep(edges.join(labels, "image_id1"))
    names, sizes = columns(labelled.groupBy("component").count().toArrow().sort_by("component"), "component", "count").T
    for _, rows in groups((np.cumsum(sizes) - sizes) // about):
        yield labelled.where(sql.col("component").between(int(names[rows[0]]), int(names[rows[-1]]))).toArrow()
    labelled.unpersist()
