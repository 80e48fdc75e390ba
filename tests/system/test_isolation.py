"""Native code that hangs or crashes costs one item, and is never blamed on a photo by mistake."""

import os
import time

import pytest

from sparkfsm.errors import SparkfsmError
from sparkfsm.matching import extraction
from sparkfsm.options import FeatureOptions
from sparkfsm.system.isolation import Crash, isolated


def test_a_call_that_hangs_is_ended_and_the_next_one_works():
    first = isolated(os.getpid)
    assert "hung" in isolated(time.sleep, 60, limit_s=0.2).cause
    assert isolated(os.getpid) not in (first, os.getpid())
    with pytest.raises(ProcessLookupError):
        os.kill(first, 0)


def test_no_photo_is_blamed_when_sift_crashes_on_any_picture(monkeypatch):
    monkeypatch.setattr(extraction, "isolated", lambda *_: Crash("SIGILL"))
    with pytest.raises(SparkfsmError, match=r"SIFT crashes on any picture \(SIGILL\). Delete .*kernels"):
        extraction.extract_features_safely(b"any photo", None, FeatureOptions())
