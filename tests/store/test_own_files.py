"""We change only what we wrote: the one class that keeps that, and that nothing goes round it."""

import ast
import os
import signal
from pathlib import Path

import pytest
from odd_inputs import write_files

import sparkfsm
from sparkfsm.system.files import LocalFiles, write_file
from sparkfsm.system.own_files import LEDGER, OwnFiles

CHANGING = set(
    """unlink rmdir rmtree remove removedirs move copy copy2 copyfile copytree write_text write_bytes touch truncate
    rename renames replace symlink_to hardlink_to imwrite savez save""".split()
)
# Each of these changes only a folder that it has just made for itself, or is the file system under `OwnFiles`.
EXCEPTED = {
    "system/files.py": "the local store",
    "spark/storage/hadoop.py": "the remote store",
    "spark/storage/replacing.py": "a remote store whose rename is not atomic",
    "exports/target.py": "a probe of the room in its own temporary folder",
    "exports/rasters.py": "web tiles that are then published, in a temporary folder",
    "formats/copc.py": "a cloud that is then published, in a temporary folder",
    "system/own_files.py": "the guarantee itself",
    "system/cache.py": "private folders, and a cache folder that does not exist yet",
    "spark/jars.py": "Ivy's settings, in a temporary folder",
    "formats/colmap_database.py": "a copy of the database, in a temporary folder",
    "formats/geotiff.py": "a raster that is then published, in a temporary folder",
}


def changes_files(call):
    name = getattr(call.func, "attr", getattr(call.func, "id", ""))
    owner = ast.unparse(getattr(call.func, "value", call.func))
    if name == "open":
        return owner != "laspy" and any(getattr(each, "value", "") in ("w", "wb", "w+b", "r+b") for each in call.args)
    if name in ("replace", "copy", "remove", "move"):  # strings, arrays and lists have these too
        return owner in ("os", "shutil") or (name == "replace" and len(call.args) == 1 and not call.keywords)
    if owner == "checkpoint":  # Its `save` writes through the workspace's files.
        return False
    in_memory = name in ("save", "savez") and (
        not call.args or ast.unparse(call.args[0]) in ("file", "stream", "state")
    )
    return (name in CHANGING and not in_memory) or owner.endswith(".store")


def test_no_module_changes_a_file_by_itself():
    source = Path(sparkfsm.__file__).parent
    calls = (
        (str(path.relative_to(source)), node)
        for path in source.rglob("*.py")
        for node in ast.walk(ast.parse(path.read_text()))
        if isinstance(node, ast.Call) and changes_files(node)
    )
    assert {name for name, _ in calls} == EXCEPTED.keys()


def publish(folder, content, **more):
    files = OwnFiles(LocalFiles(), str(folder))
    with files.drafting("test") as draft:
        for name, data in content.items():
            write_file(files, f"{draft}/{name}", data)
        return files.publish(draft, lambda path: path.endswith("input"), **more)


def content_of(folder):
    found = (path for path in folder.rglob("*") if path.is_file() and path.name != LEDGER)
    return {str(path.relative_to(folder)): path.read_bytes() for path in found}


def test_a_file_of_another_name_is_neither_overwritten_nor_deleted(tmp_path):
    files = OwnFiles(LocalFiles(), str(write_files(tmp_path, {"mine": b"1", "ours": b"2"})), "ours")
    with pytest.raises(sparkfsm.InputError, match="did not write it"):
        write_file(files, f"{tmp_path}/mine", b"")
    for path in f"{tmp_path}/mine", f"{files.draft('a')}/../mine":
        with pytest.raises(AssertionError):
            files.delete(path)
    files.sweep(str(tmp_path))
    assert content_of(tmp_path) == {"mine": b"1"}


def test_results_are_replaced_unless_they_were_edited(tmp_path):
    assert publish(tmp_path, dict.fromkeys(["a/same", "a/edited", "a/old", "a/old and edited", "other"], b"1")) is None
    write_files(tmp_path, {"a/edited": b"e", "a/old and edited": b"e", "a/stray": b"s"})
    note = publish(tmp_path, {"a/same": b"2", "a/edited": b"2"}, supersedes=("a/",))
    assert "a/edited" in note and "moved-aside-1" in note
    assert content_of(tmp_path) == {
        **{"a/same": b"2", "a/edited": b"2", "other": b"1"},
        **{"a/old and edited": b"e", "a/stray": b"s", "moved-aside-1/a/edited": b"e"},
    }


def test_nothing_is_changed_through_a_link_or_by_a_ledger_that_points_outside(tmp_path):
    elsewhere, out = write_files(tmp_path / "elsewhere", {"file": b"1"}), tmp_path / "out"
    publish(out, {"a/file": b"1", "b": b"1"})
    fingerprint = LocalFiles().fingerprint(str(out / "b"))
    (out / LEDGER).write_text(f'{{"a/file": ["{fingerprint}"], "../elsewhere/file": ["{fingerprint}"]}}')
    (out / "a").rename(tmp_path / "a")
    (out / "a").symlink_to(elsewhere)
    publish(out, {"a/file": b"2"}, supersedes=("",))
    assert content_of(elsewhere) == {"file": b"1"} and (out / "moved-aside-1/a").readlink() == elsewhere
    assert (out / "a/file").read_bytes() == b"2"


def test_an_input_in_the_way_refuses_the_whole_result(tmp_path):
    publish(tmp_path, {"a": b"1"})
    write_files(tmp_path, {"input": b"i"})
    with pytest.raises(sparkfsm.InputError, match="part of the input"):
        publish(tmp_path, {"a": b"2", "input": b"2"})
    assert content_of(tmp_path) == {"a": b"1", "input": b"i"}


@pytest.mark.parametrize("renames", range(3))
def test_a_kill_in_the_exchange_leaves_no_mixture_and_the_next_one_knows_its_files(tmp_path, monkeypatch, renames):
    publish(tmp_path, dict.fromkeys("abc", b"1"))
    rename, allowed = LocalFiles.rename, iter(range(renames))
    with monkeypatch.context() as patch, pytest.raises(IndexError):
        patch.setattr(LocalFiles, "rename", lambda *given: ([*range(3)][next(allowed, 3)], rename(*given)))
        publish(tmp_path, dict.fromkeys("abc", b"2"))
    assert list(content_of(tmp_path).values()) == [b"2"] * renames
    assert publish(tmp_path, dict.fromkeys("abc", b"3")) is None


def test_ctrl_c_waits_for_the_exchange(tmp_path, monkeypatch):
    rename = LocalFiles.rename
    monkeypatch.setattr(LocalFiles, "rename", lambda *given: (os.kill(os.getpid(), signal.SIGINT), rename(*given)))
    with pytest.raises(KeyboardInterrupt):
        publish(tmp_path, dict.fromkeys("abc", b"1"))
    assert content_of(tmp_path) == dict.fromkeys("abc", b"1")
