"""Batches overlap, are committed in order, and stop together."""

import time

import pytest

from sparkfsm.errors import InputError
from sparkfsm.spark.session import Engine
from sparkfsm.spark.spread import chunks
from sparkfsm.stages import features
from sparkfsm.stages.batches import write_in_batches
from sparkfsm.store.schemas import PAIRS
from sparkfsm.store.workspace import Workspace


def ids_by_version(workspace):
    table = workspace.delta(PAIRS)
    return [sorted(table.collect(version)["image_id1"].to_pylist()) for version in table.log.commits()]


def test_a_batch_starts_while_the_one_before_it_runs_and_is_committed_after_it(spark, tmp_path):
    def make(ids):
        (tmp_path / f"started-{ids[0]}").touch()
        deadline = time.monotonic() + 60
        while not (tmp_path / "started-4").exists():
            assert time.monotonic() < deadline, "the last batch waited for the first"
            if ids[0]:
                break
            time.sleep(0.01)
        return [{"image_id1": each, "image_id2": 9} for each in ids]

    workspace = Workspace(str(tmp_path / "work"), Engine(spark))
    write_in_batches(workspace, PAIRS, [[0, 1], [2, 3], [4]], make, 2, append=False)
    assert ids_by_version(workspace) == [[0, 1], [0, 1, 2, 3], [0, 1, 2, 3, 4]]


def test_a_failed_batch_keeps_those_before_it_and_cancels_those_after_it(spark, tmp_path):
    def make(ids):
        if ids == [1]:
            raise InputError("photo 1 is locked")
        if ids == [3]:
            time.sleep(3600)
        return [{"image_id1": ids[0], "image_id2": 9}]

    workspace = Workspace(str(tmp_path), Engine(spark))
    with pytest.raises(InputError, match="^photo 1 is locked"):
        write_in_batches(workspace, PAIRS, [[0], [1], [2], [3]], make, 1, append=False)
    assert ids_by_version(workspace) == [[0]]


def test_a_million_photos_make_few_files_and_each_holds_neighbours():
    tasks = chunks(list(range(10**6)), features._MIN_PHOTOS_PER_TASK, features._MAX_PHOTOS_PER_TASK)
    assert len(tasks) <= 20_000 and all(task[-1] - task[0] == len(task) - 1 for task in tasks)
