"""Fills a table in several commits, so that a run which is killed keeps what it has made."""

import re
from collections.abc import Callable, Iterable, Sequence
from itertools import compress
from typing import Any, TypeVar

import numpy as np

from sparkfsm.errors import InputError
from sparkfsm.geometry.numerics.ragged import groups
from sparkfsm.spark.overlap import overlapped
from sparkfsm.spark.spread import Made, Record, map_items, shared
from sparkfsm.store.reuse import drop_stale
from sparkfsm.store.schemas import Table
from sparkfsm.store.workspace import Workspace
from sparkfsm.system.files import FileSizes

Item = TypeVar("Item")


def write_in_batches(
    workspace: Workspace, table: Table, tasks: list[Any], make: Callable[[Any], Made], batch_size: int, append: bool
) -> None:
    """Commits the rows of about `batch_size` items at a time. Each task is a sequence of items, and writes one file.

    A batch's tasks start as soon as those before them leave a core idle, so no core waits for a commit.
    """
    context = workspace.engine.context
    delta = workspace.delta(table)
    # A task is in the batch of its last item. Within a batch, the longest tasks start first.
    last_items = np.cumsum([len(task) for task in tasks], dtype=np.int64) - 1
    batches = [
        sorted((tasks[nth] for nth in own), key=len, reverse=True) for _, own in groups(last_items // batch_size)
    ]

    def store(batch: list[Any]) -> FileSizes:
        return delta.store(map_items(context, batch, make, table.schema))

    workspace.check_lock()
    try:
        with overlapped(context, store, batches) as stored:
            for nth, files in enumerate(stored):
                workspace.add_files(table, files, append or nth > 0)
    except Exception as error:
        # Spark wraps what a task raises, and would bury a cause that the user can mend.
        if cause := re.search(r"^sparkfsm\.errors\.InputError: (.*)", str(error), re.MULTILINE):
            raise InputError(cause[1]) from None
        raise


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
    wanted = list(compress(zip(items, recipes, strict=True), missing))
    make_counted = workspace.counted(shared(workspace.engine.context, make), len(wanted), unit)

    def rows_of(task: list[tuple[Item, int]]) -> Iterable[Record]:
        rows_of_items = make_counted([item for item, _ in task])
        for rows, (_, recipe) in zip(rows_of_items, task, strict=True):
            yield from (row | {"recipe": recipe} for row in rows)

    if not items:
        workspace.write(table, table.schema.empty_table())
    batch_size = workspace.options.dense.batch_size
    step = min(per_task, batch_size)
    tasks = [wanted[first : first + step] for first in range(0, len(wanted), step)]
    write_in_batches(workspace, table, tasks, rows_of, batch_size, append)
    return len(wanted)
