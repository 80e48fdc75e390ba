"""Any file of a finished workspace may be cut short or deleted. A run then mends it, or names it in one line."""

import errno
import os
import random
import re
import shutil
from unittest import mock

import numpy as np
import pytest

import sparkfsm
from benchmarks.videos import write_video
from sparkfsm.store.lock import writer_lock
from sparkfsm.store.workspace import Workspace
from sparkfsm.system.files import LocalFiles


def centers(result):
    return np.array([image.projection_center() for _, image in sorted(result.model().images.items())])


def sample_of_files(workspace, seed):
    """One of each kind: tables and stages are many, and alike."""
    names = [str(path.relative_to(workspace)) for path in sorted(workspace.rglob("*")) if path.is_file()]
    random.Random(seed).shuffle(names)
    return {re.sub(r"^(tables|stages)/\w+|[0-9a-f-]{20,}", r"\1", name): name for name in names}.values()


@pytest.mark.slow
@pytest.mark.parametrize("cut", [True, False], ids=["cut", "deleted"])
def test_a_damaged_file_is_made_again_or_named(spark, demo_photos, demo_run, tmp_path, cut):
    expected, failures = centers(demo_run[0]), {}
    for nth, name in enumerate(sample_of_files(demo_run[1], int(cut))):
        path = shutil.copytree(demo_run[1], tmp_path / str(nth)) / name
        os.truncate(path, path.stat().st_size // 2) if cut else path.unlink()
        try:
            result = sparkfsm.run(demo_photos, tmp_path / str(nth), options={"clusters.max_size": 10}, spark=spark)
            np.testing.assert_allclose(centers(result), expected, atol=1e-6)
            assert result.summary["registered"] == result.table("poses").count() == len(expected)
            assert (tmp_path / f"{nth}/report.html").read_text().rstrip().endswith("</script>")
        except sparkfsm.SparkfsmError as error:
            if path.name not in str(error) or "\n" in str(error):
                failures[name] = str(error)
        except Exception as error:
            failures[name] = repr(error)[:300]
    assert not failures


def test_frames_that_a_killed_run_has_replaced_are_cut_again(spark, tmp_path, monkeypatch):
    wall = np.random.default_rng(0).integers(0, 256, (240, 600, 3), np.uint8)
    video = write_video(tmp_path / "a.mp4", ((nth / 30, wall[:, 4 * nth : 4 * nth + 320].copy()) for nth in range(60)))

    def frames_after(fps):
        sparkfsm.run(video, tmp_path / "work", options={"ingest.video_fps": fps}, spark=spark, until="ingest")
        return {path: path.read_bytes() for path in tmp_path.glob("work/cut_frames/*/*.jpg")}

    first = frames_after(5.0)
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Workspace, "write", mock.Mock(side_effect=KeyboardInterrupt))
        frames_after(2.0)
    assert len(first) == 10 and not all(path.exists() for path in first)
    assert frames_after(5.0) == first
    os.truncate(min(first), 100)
    assert sparkfsm.open_workspace(tmp_path / "work", spark=spark).status()["ingest"] == "missing"
    assert frames_after(5.0) == first


def test_folders_that_are_nested_without_end_are_named(tmp_path):
    (tmp_path / "photos" / ("d/" * 150)).mkdir(parents=True)
    with pytest.raises(sparkfsm.InputError, match="photos/d are nested over 100 deep"):
        sparkfsm.run(tmp_path / "photos", tmp_path / "work")


def test_a_read_only_workspace_is_named(tmp_path, monkeypatch):
    monkeypatch.setattr(os, "open", mock.Mock(side_effect=OSError(errno.EROFS, "Read-only file system")))
    with pytest.raises(sparkfsm.InputError, match="is read-only"), writer_lock(LocalFiles(), str(tmp_path)):
        pass


def test_a_session_of_spark_connect_is_named(demo_photos, tmp_path):
    with pytest.raises(sparkfsm.InputError, match="Spark Connect"):
        sparkfsm.run(demo_photos, tmp_path / "work", spark=mock.Mock())
