"""What travels to a cluster, and what must not."""

import os
import shutil
import subprocess
import sys

import pytest

from sparkfsm.cli import main
from sparkfsm.system.files import absolute

DOUBLE = """
import sys
sys.prefix = sys.argv[1]
from sparkfsm.geometry.numerics.kernels import kernel

@kernel
def double(x):
    return {} * x

print(double(4), sum(double.stats.cache_hits.values()))
"""


def test_kernels_are_found_wherever_their_code_is_unpacked_and_come_with_a_packed_environment(tmp_path):
    def result_and_hits(place, cache, factor=2):
        (script := tmp_path / place / "double.py").parent.mkdir()
        script.write_text(DOUBLE.format(factor))
        environment = os.environ | {"SPARKFSM_CACHE": str(tmp_path / cache)}
        return subprocess.check_output([sys.executable, script, tmp_path], env=environment, text=True).split()

    assert result_and_hits("first", "host") == ["8", "0"]
    assert result_and_hits("second", "host") == ["8", "1"]
    assert result_and_hits("changed", "host", factor=3) == ["12", "0"]
    shutil.copytree(tmp_path / "host", tmp_path / "share/sparkfsm")
    assert result_and_hits("third", "new host") == ["8", "1"]


@pytest.mark.parametrize("path", ["hdfs://host:8020/photos@2x", "s3a://bucket/12:30@gate", "abfs://box@account/photos"])
def test_other_paths_may_have_an_at_sign(path):
    assert absolute(path) == path


@pytest.mark.parametrize(
    "arguments, cause",
    [
        (["s3a://name:hu/sh@bucket/photos", "work"], "holds a user and a password"),
        (["photos", "s3a://name:hush@bucket/work"], "holds a user and a password"),
        (["photos", "work", "--conf", "fs.s3a.secret.key=hush"], 'found "fs.s3a.secret.key=..."'),
    ],
)
def test_misplaced_credentials_are_refused_and_not_repeated(arguments, cause, capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert main(["run", *arguments]) == 2
    said = capsys.readouterr().err
    assert cause in said and "sh@" not in said and "hush" not in said and not any(tmp_path.iterdir())
