"""Tells a query that only reads from any other statement, by Spark's own parser."""

import re
from contextlib import suppress
from typing import Any

from pyspark.errors import ParseException
from pyspark.sql import SparkSession

from sparkfsm.errors import InputError
from sparkfsm.spark import internals
from sparkfsm.system.files import for_spark

_CALL_JAVA = "reflect", "java_method", "try_reflect"  # functions that call any static method
_STARTS_A_PROGRAM = '"class":"org.apache.spark.sql.catalyst.plans.logical.ScriptTransformation"'


def delta_table_name(path: str) -> str:
    """The name by which SQL knows the Delta table at this path."""
    return f"delta.`{for_spark(path).replace('`', '``')}`"


def check_only_reads(spark: SparkSession, statement: str) -> str:
    """Refuses a statement that could write or run code, and returns the name of its plan's class.

    `spark` must be a session of our own, since the functions that call Java are removed from it.
    """
    for name in _CALL_JAVA:
        internals.drop_builtin_function(spark, name)
    parser = internals.sql_parser(spark)
    plan = parser.parsePlan(statement)
    kind: str = plan.getClass().getSimpleName()
    if kind == "ExplainCommand":  # it analyses its statement, and to analyse EXECUTE IMMEDIATE is to run it
        statement = re.sub(r"(?is)^.*?\bexplain\s+((extended|codegen|cost|formatted)\b)?", "", statement, count=1)
        plan = plan.logicalPlan()
    if not kind.startswith(("Show", "Describe")) and not _is_query(parser, statement, plan):
        raise InputError("Only queries can be run: the stages alone write to a workspace.")
    return kind


def _is_query(parser: Any, statement: str, plan: Any) -> bool:
    """Whether the statement parses as a query, and starts no program.

    The grammar's rule for a query allows no closing semicolon or comment after one, so it is also tried without.
    """
    for text in statement, re.sub(r"(?s);(?>[\s;]|--[^\n]*|/\*.*?\*/)*$", "", statement):
        with suppress(ParseException):
            is_query = parser.parseQuery(text).getClass().equals(plan.getClass())
            return is_query and _STARTS_A_PROGRAM not in plan.toJSON()
    return False
