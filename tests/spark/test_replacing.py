"""On a store whose rename deletes the old file first, a kill at any step leaves the old content or the new."""

import os
from contextlib import contextmanager, suppress
from itertools import product

import pytest

from sparkfsm.spark import internals
from sparkfsm.spark.session import Engine
from sparkfsm.spark.storage.hadoop import replaces_in_one_step
from sparkfsm.spark.storage.replacing import ReplacingInSteps
from sparkfsm.store.workspace import Workspace
from sparkfsm.system.files import LocalFiles, write_file


class Killed(BaseException):
    pass


class LikeAbfs(LocalFiles):
    """Writes and renames in the steps that Hadoop takes there, and is killed when it has taken so many."""

    def __init__(self, steps):
        self.steps = steps

    def _step(self):
        self.steps -= 1
        if self.steps < 0:
            raise Killed

    def delete(self, path):
        self._step()
        super().delete(path)

    def rename(self, path, new_path):
        self.delete(new_path)
        self._step()
        super().rename(path, new_path)

    @contextmanager
    def writing(self, path):
        with super().writing(partial := f"{os.path.dirname(path)}/.part") as stream:
            yield stream
        self.rename(partial, path)


def test_two_kills_in_a_row_at_any_steps_lose_no_file(tmp_path):
    reader, was_missing = ReplacingInSteps(LocalFiles()), False
    for steps in product(range(8), repeat=2):
        path = str(tmp_path / str(steps) / "record")
        write_file(reader, path, content := b"old")
        for allowed, new in zip(steps, (b"second", b"the third"), strict=True):
            possible = [content, new]
            with suppress(Killed):
                write_file(ReplacingInSteps(LikeAbfs(allowed)), path, new)
                possible = [new]
            was_missing |= not os.path.exists(path)
            assert (content := reader.read(path)) in possible
            listed = [entry for entry in reader.entries(os.path.dirname(path)) if entry.name != ".part"]
            assert listed == [reader.entry(path)] and (listed[0].name, listed[0].size) == ("record", len(content))
            with reader.reading(path) as stream:
                assert stream.read() == content
        reader.delete(path)
        assert reader.entry(path) is None
    assert was_missing


@pytest.mark.parametrize("scheme", ["hdfs", "s3a", "gs", "abfs", "abfss", "wasb", "unknown"])
def test_only_stores_that_are_known_to_replace_in_one_step_are_trusted_to(scheme):
    assert replaces_in_one_step(f"{scheme}://store/work") == (scheme in ("hdfs", "s3a", "gs"))


def test_a_workspace_on_such_a_store_outlives_a_kill_between_the_two_steps(spark, tmp_path):
    """Hadoop's `viewfs://`, here over a local folder, has the same rename as `abfs://`."""
    internals.hadoop_configuration({}).set("fs.viewfs.mounttable.replacing.link./here", tmp_path.as_uri())

    def opened():
        return Workspace("viewfs://replacing/here/work", Engine(spark))

    def save(source):
        (workspace := opened()).input = source
        workspace.save_settings()

    for source in "first", "second":
        save(source)
    (tmp_path / "work/sparkfsm.json").rename(tmp_path / "work/.sparkfsm-next-sparkfsm.json")
    assert opened().require().input == "second"
    save("third")
    assert opened().input == "third" and [path.name for path in tmp_path.glob("work/*.json")] == ["sparkfsm.json"]
