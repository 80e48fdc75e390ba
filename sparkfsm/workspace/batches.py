"""Fills a table in several commits, so that a run which is killed keeps what it has made."""

import re
from collections.abc import Callable, Iterable, Sequence
from itertools import compress
from typing import TypeVar

import numpy as np

from sparkfsm.errors import InputError
from sparkfsm.spark.spread import Record, map_items, shared
from sparkfsm.workspace.reuse import drop_stale
from sparkfsm.workspace.schemas import Table
from sparkfsm.workspace.workspace import Workspace

Item = TypeVar("Item")


def write_missing(
    workspace: Workspace,
    table: Table,
    items: Sequence[Item],
    recipes: Sequence[int],
    make: Callable[[list[Item]], Iterable[Iterable[Record]]],
    per_task: int,
    unit: str,
) -> int:
    """Makes the rows of each item whose recipe the table lacks, and returns how many such items there were.

    A task gets `per_task` items that follow each other, and `make` gives the rows of each in turn.
    """
    missing, append = drop_stale(workspace, table, np.array(recipes, np.int64))
    wanted, context = list(compress(zip(items, recipes, strict=True), missing)), workspace.engine.context
    make_counted = workspace.counted(shared(context, make), len(wanted), unit)

    def rows_of(task: list[tuple[Item, int]]) -> Iterable[Record]:
        for rows, (_, recipe) in zip(make_counted([item for item, _ in task]), task, strict=True):
            yield from (row | {"recipe": recipe} for row in rows)

    if not items:
        workspace.write(table, table.schema.empty_table())
    for start in range(0, len(wanted), size := workspace.options.dense.batch_size):
        batch = wanted[start : start + size]
        tasks = [batch[first : first + per_task] for first in range(0, len(batch), per_task)]
        try:
            workspace.write(table, map_items(context, tasks, rows_of, table.schema), append or start > 0)
        except Exception as error:
            # Spark wraps what a task raises, and would bury a cause that the user can mend.
            if cause := re.search(r"^sparkfsm\.errors\.InputError: (.*)", str(error), re.MULTILINE):
                raise InputError(cause[1]) from None
            raise
    return len(wanted)
