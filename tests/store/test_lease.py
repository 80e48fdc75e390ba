"""The lock of a workspace on HDFS or S3, here on a local folder and with short times."""

import os
import socket
import subprocess
import time

import pytest

import sparkfsm
from sparkfsm.store import lock
from sparkfsm.system.files import LocalFiles

EXPIRY_S = 1.0
ID = "a" * 32


@pytest.fixture
def lease(tmp_path, monkeypatch):
    monkeypatch.setattr(lock, "_HEARTBEAT_S", 0.05)
    monkeypatch.setattr(lock, "_EXPIRY_S", EXPIRY_S)
    (tmp_path / ".writers").mkdir()
    yield lambda say=str, files=None: lock.lease(files or LocalFiles(), str(tmp_path), say)
    assert not any((tmp_path / ".writers").iterdir())


def test_a_living_writer_keeps_others_out_for_longer_than_a_claim_lasts(lease):
    with lease() as check:
        time.sleep(1.5 * EXPIRY_S)
        with pytest.raises(sparkfsm.InputError, match="Another sparkfsm is writing"), lease():
            pass
        check()


@pytest.mark.parametrize("ahead_s", [0, 10**6])
def test_the_claim_of_a_writer_that_was_killed_elsewhere_is_waited_out(lease, tmp_path, ahead_s):
    started, said = time.time(), []
    (claim := tmp_path / ".writers" / f"{ID}_1_another_machine").touch()
    os.utime(claim, (started + ahead_s,) * 2)
    with lease(said.append):
        assert time.time() - started > 0.9 * EXPIRY_S and not claim.exists()
    assert len(said) == 1 and "If it was killed" in said[0]


def test_an_old_claim_and_that_of_a_dead_process_are_void_at_once(lease, tmp_path):
    with subprocess.Popen(["true"]) as dead:
        (tmp_path / f".writers/{ID}_{dead.pid}_{socket.gethostname()}").touch()
    (old := tmp_path / f".writers/{ID}_1_another_machine").touch()
    os.utime(old, (time.time() - 100,) * 2)
    with lease(pytest.fail):
        assert len(list(tmp_path.glob(".writers/[!.]*"))) == 1


class CutOff(LocalFiles):
    cut = False

    def entry(self, path):
        if self.cut:
            raise OSError("no route to host")
        return super().entry(path)


def test_a_writer_that_was_cut_off_goes_on_unless_another_took_over(lease):
    files = CutOff()
    with lease(files=files) as check:
        files.cut = True
        time.sleep(1.5 * EXPIRY_S)
        files.cut = False
        check()
        files.cut = True
        time.sleep(0.2)
        with lease():
            files.cut = False
            with pytest.raises(sparkfsm.SparkfsmError, match="took over"):
                check()
