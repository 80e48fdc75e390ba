"""All that sparkfsm uses of pyspark beyond its documented interface.

Each function says why no public call will do, and has a test in `tests/spark/test_internals.py` that fails when Spark
changes what it relies on.
"""

import gc
import sys
import threading
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import suppress
from typing import Any, BinaryIO, TypeVar

from pyspark import RDD, SparkConf, SparkContext, cloudpickle, java_gateway, serializers
from pyspark.errors.exceptions.captured import CapturedException
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql.pandas.types import from_arrow_schema
from pyspark.sql.types import StructType
from pyspark.util import _load_from_socket

Item = TypeVar("Item")
Java = Any  # an object, class or package in the JVM, as py4j shows it

# pyspark turns some of Java's exceptions into this one, in every call over py4j.
ConvertedJavaError = CapturedException


def jvm() -> Java:
    """The driver's JVM, or None if this process has none. Hadoop's files and Delta Kernel have no Python interface."""
    return SparkContext._jvm


def launch_jvm(settings: Mapping[str, str], log: BinaryIO) -> Any:
    """Starts the driver's JVM with its output in the log, which a SparkContext cannot do. Returns py4j's gateway."""
    conf = SparkConf(loadDefaults=False).setAll(list(settings.items()))
    gateway = java_gateway.launch_gateway(conf, {"stdout": log, "stderr": log})
    SparkContext._ensure_initialized(gateway=gateway)
    return gateway


def join_submitted_jvm() -> None:
    """Connects to the JVM of spark-submit without making a context, which would take executors from the cluster."""
    SparkContext._ensure_initialized()


def running_context() -> SparkContext | None:
    """The context of this process, if it has one. `SparkContext.getOrCreate` would start one."""
    return SparkContext._active_spark_context


def hadoop_configuration(settings: Mapping[str, str]) -> Java:
    """That of the running context, or else the one that a context with these settings would have."""
    if context := running_context():
        return context._jsc.hadoopConfiguration()
    conf = SparkConf().setAll(list(settings.items()))
    return jvm().org.apache.spark.deploy.SparkHadoopUtil.get().newConfiguration(conf._jconf)


def add_jar(context: SparkContext, path: str) -> None:
    """Sends a jar to the executors, unless they have it. The public `ADD JAR` would start Spark SQL."""
    if path.rpartition("/")[2] not in context._jsc.sc().listJars().mkString():
        context._jsc.addJar(path)


def silence_accumulator_errors(context: SparkContext) -> None:
    """When the JVM stops or dies, the accumulators' server would print a traceback for the closed connection."""
    server: Any = context._accumulatorServer

    def report_others(*request: Any) -> None:
        if not isinstance(sys.exception(), EOFError | ConnectionError):
            type(server).handle_error(server, *request)

    server.handle_error = report_others


def set_log_levels(levels: Mapping[str, str]) -> None:
    """Sets the levels of Java's loggers by name, the root's by "". `setLogLevel` needs a context, and has no names."""
    # Spark loads its settings for logs when it first logs, which would undo any level that was set before.
    any_logging_object = getattr(getattr(jvm().org.apache.spark.util, "Utils$"), "MODULE$")
    is_interpreter, is_silent = False, True
    any_logging_object.initializeLogIfNecessary(is_interpreter, is_silent)
    for name, level in levels.items():
        jvm().org.apache.logging.log4j.core.config.Configurator.setLevel(name, level)


def set_local_address(address: str) -> None:
    """Does what SPARK_LOCAL_IP would have done, in a JVM that spark-submit has started without it.

    No setting says where the master and the workers of `local-cluster` listen, and Java has no call to set a variable.
    """
    variables = jvm().System.getenv()
    writable = variables.getClass().getDeclaredField("m")  # the map behind the read-only one
    writable.setAccessible(True)
    writable.get(variables).put("SPARK_LOCAL_IP", address)
    jvm().org.apache.spark.util.Utils.setCustomHostname(address)  # spark-submit has already looked for an address


def stop_accumulators_in_background(context: SparkContext) -> None:
    """Their server looks for the end twice a second, and `SparkContext.stop` would wait for that."""

    def shut_down(server: Any) -> None:
        with suppress(FileNotFoundError):  # The process may be ending, and have deleted the socket's folder.
            server.shutdown()

    if server := context._accumulatorServer:
        threading.Thread(target=shut_down, args=(server,), daemon=True).start()
    context._accumulatorServer = None  # type: ignore[assignment]


def sql_parser(spark: SparkSession) -> Java:
    """The session's parser, which tells what a statement is without running it."""
    return spark._jsparkSession.sessionState().sqlParser()


def drop_builtin_function(spark: SparkSession, name: str) -> None:
    """Takes a function from this session alone. `DROP FUNCTION` refuses those that are built in."""
    identifier = jvm().org.apache.spark.sql.catalyst.FunctionIdentifier(name)
    spark._jsparkSession.sessionState().functionRegistry().dropFunction(identifier)


def in_session(frame: DataFrame, spark: SparkSession) -> DataFrame:
    """The same rows as a data frame of another session of the context. A global view would show in all of them."""
    plan = frame._jdf.queryExecution().commandExecuted()  # A command, such as SHOW TABLES, must not run again there.
    return DataFrame(jvm().org.apache.spark.sql.classic.Dataset.ofRows(spark._jsparkSession, plan), spark)


def through_java(function: Callable[..., Java], *frames: DataFrame) -> DataFrame:
    """Applies a function of Java's data frames, for a library whose Python package is not installed."""
    return DataFrame(function(*(frame._jdf for frame in frames)), frames[0].sparkSession)


def struct_type(arrow_schema: Any) -> StructType:
    """Spark's form of an Arrow schema. The public way, `createDataFrame`, would start Spark SQL."""
    return from_arrow_schema(arrow_schema)


def pickled_function(function: Callable[..., Any]) -> bytes:
    """Pickles a closure as Spark does for a task, so that the executors need no cloudpickle of their own."""
    return bytes(cloudpickle.dumps(function))


class Codec(serializers.FramedSerializer):
    """Turns one item into bytes and back. Spark's default pickles items in batches of a size that it guesses."""

    def __init__(self, encode: Callable[[Any], bytes], decode: Callable[[bytes], Any]) -> None:
        self.encode, self.decode = encode, decode

    def dumps(self, item: Any) -> bytes:
        return self.encode(item)

    def loads(self, data: bytes) -> Any:
        return self.decode(data)


def map_encoded(items: "RDD[Any]", function: Callable[[Iterable[Any]], Iterable[Item]], codec: Codec) -> "RDD[Item]":
    """As `mapPartitions`, but the results leave Python in this encoding. The public choice is for a whole context."""
    results = items.mapPartitions(function)
    results._jrdd_deserializer = codec
    return results


def unbatched(items: "RDD[Item]") -> "RDD[Item]":
    """The same items, pickled one by one. Otherwise `zip` starts a Python worker to batch both of its sides alike."""
    return items._reserialize(serializers.BatchedSerializer(serializers.CPickleSerializer(), 1))


def shuffle(
    sources: "Iterable[RDD[Any]]", split: Callable[[Any], Iterable[tuple[int, Item]]], partitions: int, codec: Codec
) -> "RDD[Item]":
    """Sends each piece that `split` makes of an item to the partition whose number comes with it.

    `RDD.partitionBy` does the same, but buffers pieces by their count, so large ones would fill a worker's memory.
    """

    def keys_and_pieces(items: Iterable[Any]) -> Iterator[bytes]:
        for item in items:
            for partition, piece in split(item):
                yield serializers.pack_long(partition)
                yield codec.dumps(piece)

    sent = [map_encoded(source, keys_and_pieces, Codec(bytes, bytes)) for source in sources]
    context = sent[0].context
    together = context.union(sent) if len(sent) > 1 else sent[0]
    pairs = jvm().PairwiseRDD(together._jrdd.rdd()).asJavaPairRDD()
    received = pairs.partitionBy(jvm().PythonPartitioner(partitions, 0))
    return RDD(jvm().PythonRDD.valueOfPair(received), context, codec)


def compute(items: "RDD[Any]") -> None:
    """Fills the cache of a persisted RDD. `RDD.count` would unpickle every item in one more Python worker."""
    items._jrdd.count()


def collect_partitions(items: "RDD[Item]", numbers: list[int]) -> list[Item]:
    """The items of these partitions. `SparkContext.runJob` would pass each through one more Python worker."""
    served = jvm().PythonRDD.runJob(items.context._jsc.sc(), items._jrdd, numbers)
    return list(_load_from_socket(served, items._jrdd_deserializer))


def serve_workers() -> None:
    """Runs Spark's Python daemon, which forks a worker for each task slot.

    A worker collects garbage after each task, and going through all that earlier tasks loaded would take 70 ms. Spark
    has no hook before a task, so its function is wrapped to hide those objects from the collector.
    """
    from pyspark import daemon  # importing it reads the daemon's command line

    run_task = daemon.worker

    def freeze_and_run(*arguments: Any) -> Any:
        gc.freeze()
        try:
            return run_task(*arguments)
        except BrokenPipeError:  # Spark has stopped while this worker was idle, which needs no traceback
            return 1

    daemon.worker = freeze_and_run
    daemon.manager()
