"""Runs a function on executors for each tile of the ground, and stores or gathers what it gives."""

from collections.abc import Callable, Iterator, Sequence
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


def write_tiles(
    workspace: Workspace,
    table: Table,
    tiles: Sequence[Tile],
    inputs_digest: str,
    make_row: Callable[[Tile], Record | None],
    unit: str,
) -> int:
    """Writes the row of each tile that the table lacks, one tile to a task. Returns how many tiles that took.

    A stored row is kept if it was made with the same `inputs_digest`, so a run that was killed resumes. `make_row`
    gives all columns but the tile's own and `recipe`, or None for an empty tile. `unit` names the tiles in the
    progress.
    """
    recipes = [row_digest(inputs_digest, tuple(tile)) for tile in tiles]
    return write_missing(workspace, table, tiles, recipes, partial(_rows, make_row), 1, unit)


def gather_tiles(
    workspace: Workspace, tiles: Sequence[Tile], function: Callable[[Tile], Result | None]
) -> Iterator[Result]:
    """Streams each tile's result to the driver, in the order of the tiles. A result of None is left out."""
    context = workspace.engine.context
    tasks = chunks(list(tiles), _MIN_GATHERED_PER_TASK, _MAX_GATHERED_PER_TASK)
    messages = map_items(context, tasks, shared(context, partial(_messages, function)), MESSAGES)
    return (result for _, result in stream(messages))


def _rows(make_row: Callable[[Tile], Record | None], tiles: list[Tile]) -> Iterator[list[Record]]:
    for tile in tiles:
        row = make_row(tile)
        yield [] if row is None else [tile_columns(tile) | row]


def _messages(function: Callable[[Tile], object], tiles: list[Tile]) -> Iterator[Record]:
    for tile in tiles:
        result = function(tile)
        if result is not None:
            yield message(0, result)
