"""A cache that is damaged or read-only, and another Spark than ours."""

import hashlib
import os
import pickle

import pytest
from odd_inputs import write_files

from sparkfsm.errors import InputError
from sparkfsm.spark import jars, java
from sparkfsm.spark.class_archive import ClassArchive
from sparkfsm.system.cache import cache_folder, seeded_folder


@pytest.fixture(autouse=True)
def own_cache(tmp_path, monkeypatch):
    monkeypatch.setenv("SPARKFSM_CACHE", str(tmp_path))
    monkeypatch.delenv("SPARKFSM_JARS", raising=False)


def test_kernels_that_are_cut_short_are_deleted():
    whole = pickle.dumps(bytes(100))
    write_files(cache_folder("kernels") / "some", {"a.nbi": whole, "b.nbi": b"", "a.1.nbc": whole[:50]})
    assert os.listdir(seeded_folder("kernels", "some")) == ["a.nbi"]


def test_a_class_archive_that_is_cut_short_is_made_again():
    archive = ClassArchive("")
    (path := cache_folder("classes") / f"{archive._key}.4.jsa").write_bytes(b"1234")
    assert archive.flags() == [f"-XX:SharedArchiveFile={path}"]
    os.truncate(path, 2)
    assert "DumpLoadedClassList" in archive.flags()[0]


def test_jars_in_a_read_only_cache_are_not_downloaded_again(monkeypatch):
    folder = write_files(cache_folder("jars"), {"name-1.jar": b"code"})
    monkeypatch.setattr(os, "access", lambda _, mode: mode != os.W_OK)  # root may write whatever the mode says
    monkeypatch.setattr(jars, "download", lambda *_: pytest.fail("downloaded"))
    assert jars.jars({"group:name:1": hashlib.sha256(b"code").hexdigest()}) == [str(folder / "name-1.jar")]


def test_a_spark_home_of_another_release_is_named(tmp_path, monkeypatch):
    java.check_spark_home()
    monkeypatch.setattr(
        java, "spark_home", lambda: write_files(tmp_path, {"jars/spark-core_2.12-3.5.1-amzn-0.jar": b""})
    )
    with pytest.raises(InputError, match="holds Spark 3.5.1-amzn-0.*Unset SPARK_HOME"):
        java.check_spark_home()
