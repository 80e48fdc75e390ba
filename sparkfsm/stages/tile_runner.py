"""Runs a function on executors for each tile of the ground, and stores or gathers what it gives."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from typing import TypeVar

from sparkfsm.dense.tiles import Tile
from sparkfsm.spark.spread import MESSAGES, Record, chunks, map_items, message, shared, stream
from sparkfsm.stages.batches import write_missing
from sparkfsm.store.dense import tile_columns
from sparkfsm.store.reuse import row_digest
from sparkfsm.store.schemas import Table
from sparkfsm.store.workspace import Workspace

Result = TypeVar("Result")
# A gathered result takes about a tenth of a second, so a task makes several.
_MIN_GATHERED_PER_TASK = 4
_MAX_GATHERED_PER_TASK = 16
_FEWEST_TASKS = 12  # Tiles differ in their work, so even a few cores need this many tasks to end together.
_MAX_WRITTEN_PER_TASK = 4


def write_tiles(
    workspace: Workspace,
    table: Table,
    tiles: Sequence[Tile],
    inputs_digest: str,
    make_rows: Callable[[Tile], Iterable[Record]],
    unit: str,
) -> int:
    """Writes the rows of each tile that the table lacks, a few to a task. Returns how many tiles that took.

    A stored row is kept if it was made with the same `inputs_digest`, so a run that was killed resumes. `make_rows`
    gives all columns but the tile's own and `recipe`. `unit` names the tiles in the progress.
    """
    recipes = [row_digest(inputs_digest, tuple(tile)) for tile in tiles]
    per_task = min(len(tiles) // _FEWEST_TASKS + 1, _MAX_WRITTEN_PER_TASK)
    return write_missing(workspace, table, tiles, recipes, partial(_rows, make_rows), per_task, unit)


def gather_tiles(
    workspace: Workspace, tiles: Sequence[Tile], function: Callable[[Tile], Result | None]
) -> Iterator[Result]:
    """Streams each tile's result to the driver, in the order of the tiles. A result of None is left out."""
    context = workspace.engine.context
    tasks = chunks(list(tiles), _MIN_GATHERED_PER_TASK, _MAX_GATHERED_PER_TASK)
    messages = map_items(context, tasks, shared(context, partial(_messages, function)), MESSAGES)
    return (result for _, result in stream(messages))


def _rows(make_rows: Callable[[Tile], Iterable[Record]], tiles: list[Tile]) -> Iterator[list[Record]]:
    for tile in tiles:
        yield [tile_columns(tile) | row for row in make_rows(tile)]


def _messages(function: Callable[[Tile], object], tiles: list[Tile]) -> Iterator[Record]:
    for tile in tiles:
        result = function(tile)
        if result is not None:
            yield message(0, result)
