"""One module uses what pyspark does not document. Each use has a test here that fails when Spark changes it."""

import ast
import gc
import inspect
import os
import pickle
import re
import subprocess
import sys
import zipfile
from pathlib import Path

import pyarrow as pa
import pyspark
import pytest
from pyspark import TaskContext
from pyspark.errors import AnalysisException

import sparkfsm
from sparkfsm.spark import internals

DOCUMENTED_MODULES = {"pyspark", "pyspark.errors", "pyspark.sql", "pyspark.sql.types"}
UNDOCUMENTED_NAMES = {"cloudpickle", "daemon", "java_gateway", "serializers", "util", "worker"}
NAMED_TUPLES = {"_asdict", "_replace", "_fields", "_make"}


def private_uses(source, sparks_members):
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.ImportFrom) and (node.module or "").split(".")[0] == "pyspark":
            names = [each.name for each in node.names]
            if node.module not in DOCUMENTED_MODULES or any(n[0] == "_" or n in UNDOCUMENTED_NAMES for n in names):
                yield ast.unparse(node)
        elif isinstance(node, ast.Import):
            yield from (each.name for each in node.names if each.name.startswith("pyspark."))
        elif isinstance(node, ast.Attribute) and node.attr in sparks_members and ast.unparse(node.value) != "self":
            yield ast.unparse(node)


def test_no_other_file_uses_a_private_member_of_pyspark():
    spark_home, package = Path(pyspark.__file__).parent, Path(sparkfsm.__file__).parent
    sources = *spark_home.glob("core/*.py"), spark_home / "conf.py", spark_home / "sql/session.py"
    sources += (spark_home / "sql/classic/dataframe.py",)
    members = {name for path in sources for name in re.findall(r"(?:\.|def )(_[a-zA-Z]\w+)", path.read_text())}
    files = *package.rglob("*.py"), *package.parent.glob("jobs/*.py"), *package.parent.glob("airflow_dags/*.py")
    uses = {path: list(private_uses(path.read_text(), members - NAMED_TUPLES)) for path in files}
    assert len(uses.pop(package / "spark/internals.py")) > 20
    assert {path: found for path, found in uses.items() if found} == {}


def test_every_use_has_a_test_in_this_file():
    own = [name for name, each in vars(internals).items() if getattr(each, "__module__", "") == internals.__name__]
    assert [name for name in own if name != "Item" and f"internals.{name}" not in Path(__file__).read_text()] == []


def test_a_jvm_starts_with_our_log_and_settings_and_without_a_context(tmp_path):
    program = """
import os, sys
from pyspark import SparkContext
from sparkfsm.spark import internals
assert internals.jvm() is None
with open(sys.argv[1], "wb") as log:
    gateway = internals.launch_jvm({"spark.driver.extraJavaOptions": "-Dgiven=yes"}, log)
internals.jvm().System.err.println(internals.jvm().System.getProperty("given"))
assert internals.running_context() is None and gateway.proc.poll() is None
assert internals.hadoop_configuration({"spark.hadoop.some.key": "1"}).get("some.key") == "1"

internals.set_log_levels({"hushed": "ERROR"})
internals.hadoop_configuration({})
for name in "hushed", "heard":
    internals.jvm().org.slf4j.LoggerFactory.getLogger(name).warn("a warning")
internals.set_local_address("127.0.0.7")
assert internals.jvm().System.getenv("SPARK_LOCAL_IP") == "127.0.0.7"
assert internals.jvm().org.apache.spark.util.Utils.localHostName() == "127.0.0.7"

# A second process joins that JVM, as the Python of spark-submit does.
import subprocess
address = gateway.gateway_parameters
joined = "from sparkfsm.spark import internals; internals.join_submitted_jvm(); "
joined += "assert internals.jvm().System.getProperty('given') == 'yes' and internals.running_context() is None"
variables = {"PYSPARK_GATEWAY_PORT": str(address.port), "PYSPARK_GATEWAY_SECRET": address.auth_token}
subprocess.run([sys.executable, "-c", joined], env=os.environ | variables, check=True)
"""
    subprocess.run([sys.executable, "-c", program, tmp_path / "log"], check=True)
    words = (tmp_path / "log").read_text().split()
    assert {"yes", "heard:"} <= set(words) and "hushed:" not in words


def test_a_context_stops_without_its_accumulators_and_another_starts_after_it():
    program = """
import time
from pyspark.sql import SparkSession
from sparkfsm.spark import internals
from sparkfsm.spark.session import Engine
server = (engine := Engine()).context._accumulatorServer
SparkSession.builder.getOrCreate()
internals.stop_accumulators_in_background(engine.context)
engine.stop()
while not server.server_shutdown:
    time.sleep(0.1)
assert internals.running_context() is None and engine.context.defaultParallelism
engine.stop()
"""
    subprocess.run([sys.executable, "-c", program], check=True, timeout=300)


def test_the_running_context_and_its_hadoop_settings_are_found(spark):
    assert internals.running_context() is spark.sparkContext
    internals.hadoop_configuration({}).set("sparkfsm.test", "1")
    assert internals.hadoop_configuration({}).get("sparkfsm.test") == "1"


def test_javas_illegal_argument_arrives_converted(spark):
    with pytest.raises(internals.ConvertedJavaError):
        internals.jvm().org.apache.hadoop.fs.Path("")


def test_a_jar_is_added_once(spark, tmp_path):
    with zipfile.ZipFile(jar := tmp_path / "late.jar", "w") as archive:
        archive.writestr("nothing", "")
    for _ in range(2):
        internals.add_jar(spark.sparkContext, str(jar))
    assert [row[0].rpartition("/")[2] for row in spark.sql("LIST JARS").collect()].count("late.jar") == 1
    spark.sparkContext.parallelize([0], 1).collect()  # executors fetch it while it is still there


@pytest.mark.parametrize("error, is_reported", [(EOFError, False), (ConnectionResetError, False), (KeyError, True)])
def test_the_accumulators_server_reports_any_error_but_a_closed_connection(spark, capsys, error, is_reported):
    internals.silence_accumulator_errors(spark.sparkContext)
    try:
        raise error
    except error:
        spark.sparkContext._accumulatorServer.handle_error(None, "nowhere")
    assert ("nowhere" in capsys.readouterr().err) == is_reported


def test_a_data_frame_and_a_commands_result_move_to_another_session(spark):
    (other := spark.newSession()).range(3).createOrReplaceTempView("theirs")
    for query, rows in ("SELECT max(id) FROM theirs", [(2,)]), ("SHOW TABLES", [("", "theirs", True)]):
        moved = internals.in_session(other.sql(query), spark)
        assert moved.sparkSession is spark and list(map(tuple, moved.collect())) == rows


def test_the_parser_names_a_statement_without_running_it(spark):
    assert internals.sql_parser(spark).parsePlan("DROP TABLE nothing").getClass().getSimpleName() == "DropTable"


def test_a_dropped_function_is_gone_from_one_session_alone(spark):
    internals.drop_builtin_function(session := spark.newSession(), "abs")
    with pytest.raises(AnalysisException, match="UNRESOLVED_ROUTINE"):
        session.sql("SELECT abs(-1)")
    assert spark.sql("SELECT abs(-1)").first()[0] == 1


def test_data_frames_pass_through_java(spark):
    assert internals.through_java(lambda one, other: one.union(other), spark.range(2), spark.range(3)).count() == 5


def test_an_arrow_schema_becomes_sparks():
    schema = pa.schema([("id", pa.int32()), ("x", pa.list_(pa.float32())), ("packed", pa.binary())])
    assert internals.struct_type(schema).simpleString() == "struct<id:int,x:array<float>,packed:binary>"


def test_a_pickled_closure_loads_with_plain_pickle():
    step = 2
    assert pickle.loads(internals.pickled_function(lambda value: value + step))(1) == 3


def test_results_leave_python_in_the_given_encoding(spark):
    shouting = internals.Codec(str.encode, lambda data: data.decode().upper())
    items = internals.map_encoded(spark.sparkContext.parallelize(["a", "b"], 1), iter, shouting)
    assert items.collect() == ["A", "B"]


def test_unbatched_items_are_zipped_without_another_python_worker(spark):
    items = internals.unbatched(spark.sparkContext.parallelize(range(3), 1).map(str))
    assert items.zip(items).collect() == [(each, each) for each in "012"]
    assert items.zip(items).toDebugString().count(b"PythonRDD[") == 2 * items.toDebugString().count(b"PythonRDD[")


def test_a_shuffle_puts_each_piece_in_the_partition_of_its_key(spark):
    sources = [spark.sparkContext.parallelize([text], 1) for text in "ab"]
    codec = internals.Codec(str.encode, bytes.decode)
    received = internals.shuffle(sources, lambda text: [(2, text), (0, 2 * text)], 3, codec)
    assert [sorted(part) for part in received.glom().collect()] == [["aa", "bb"], [], ["a", "b"]]


def test_computed_partitions_are_collected_by_number_from_the_cache(spark):
    runs = spark.sparkContext.accumulator(0)
    items = spark.sparkContext.parallelize(range(4), 4).map(lambda _: runs.add(1) or TaskContext.get().partitionId())
    internals.compute(items.cache())
    assert runs.value == 4
    assert internals.collect_partitions(items, [1, 3]) == [1, 3] and runs.value == 4


def test_a_workers_collector_passes_over_what_earlier_tasks_loaded(spark):
    def load(_):
        seen = len(gc.get_objects())
        vars(gc).setdefault("loaded", [[] for _ in range(100_000)])
        return os.getpid(), seen, [frame.function for frame in inspect.stack(0)]

    workers, seen, stacks = zip(*spark.sparkContext.parallelize(range(24), 24).map(load).collect(), strict=True)
    assert internals.serve_workers.__name__ in stacks[0]
    assert len(set(workers)) < 24 and max(seen) < 100_000
