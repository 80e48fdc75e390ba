"""A workspace that is changed, interrupted, shared or cleaned loses nothing and repeats nothing."""

import ctypes
import json
import os
import shutil
import subprocess
import sys
import tempfile
from functools import partial
from unittest import mock

import pytest

import sparkfsm
from benchmarks.faults import NAMES, OPTIONS, shift, write_photos
from sparkfsm.matching.verification import Keypoints
from sparkfsm.pipeline.cli.demo import orbit, render_photos
from sparkfsm.pipeline.run import clean, run_job
from sparkfsm.pipeline.settings import Request
from sparkfsm.spark.session import Engine
from sparkfsm.stages import features, matches
from sparkfsm.stages.adjust import checkpoint
from sparkfsm.stages.local import local_models
from sparkfsm.store.workspace import Workspace
from sparkfsm.system import isolation
from sparkfsm.system.cache import cache_folder


class Killed(BaseException):
    pass


@pytest.fixture(scope="module")
def finished(spark, tmp_path_factory):
    folder = tmp_path_factory.mktemp("resume")
    sparkfsm.run(write_photos(folder / "photos"), folder / "work", options=OPTIONS, spark=spark)
    return folder


@pytest.fixture
def run(spark, finished, tmp_path):
    """Runs on a copy of the photos and of the finished workspace, which are in `tmp_path`."""
    shutil.copytree(finished, tmp_path, dirs_exist_ok=True)

    def run(until="export", options=OPTIONS):
        return sparkfsm.run(tmp_path / "photos", tmp_path / "work", options=options, spark=spark, until=until)

    return run


def counts(folder, stage):
    return json.loads((folder / f"work/stages/{stage}.json").read_text())["summary"]


def rows(result, table):
    return result.table(table).toArrow().sort_by("recipe").to_pylist()


def test_only_new_and_changed_photos_are_extracted_and_matched(run, tmp_path):
    changed, added = render_photos(orbit(16)[[2, 8]] + 0.1)
    (tmp_path / "photos" / NAMES[0]).unlink()
    (tmp_path / "photos" / NAMES[1]).touch()
    (tmp_path / "photos" / NAMES[2]).write_bytes(changed)
    (tmp_path / "photos/added.jpg").write_bytes(added)
    result = run("matches")
    assert counts(tmp_path, "features")["extracted"] == 2
    assert counts(tmp_path, "matches")["matched"] == 28 - 15  # pairs of all 8, less those of the 6 that stayed
    assert [row["image_id"] for row in result.table("features").sort("image_id").collect()] == list(range(2, 10))
    matches = rows(result, "matches")
    assert len(matches) == 28 and min(row["image_id1"] for row in matches) == 2


def test_committed_batches_outlive_a_failure(run, spark, finished, tmp_path, monkeypatch):
    add_files = Workspace.add_files

    def die_at_the_second_batch(workspace, table, files, append):
        if append and table.name not in failed:
            failed.append(table.name)
            raise Killed
        return add_files(workspace, table, files, append)

    failed = []
    monkeypatch.setattr(Workspace, "add_files", die_at_the_second_batch)
    for stage in "features", "matches":
        shutil.rmtree(tmp_path / "work/tables" / stage)
    for stage in "features", "matches":
        with pytest.raises(Killed):
            run("matches")
        broken = sparkfsm.open_workspace(tmp_path / "work", spark=spark)
        assert broken.status()[stage] == "missing"
        with pytest.raises(sparkfsm.InputError, match=f"{stage} is missing"):
            broken.table(stage)
    kept = spark.read.format("delta").load(str(tmp_path / "work/tables/matches")).count()
    result, undisturbed = run("matches"), sparkfsm.open_workspace(finished / "work", spark=spark)
    assert counts(tmp_path, "features")["extracted"] == 4
    assert 0 < kept < 28 and counts(tmp_path, "matches")["matched"] == 28 - kept
    assert all(rows(result, table) == rows(undisturbed, table) for table in ("features", "matches"))


def test_a_run_that_stops_between_tiers_ends_with_the_same_matches(spark, demo_photos, tmp_path, monkeypatch):
    options = {"pairs.all_pairs_up_to": 0, "pairs.following": 1, "pairs.similar": 6, "features.max_count": 1000}
    run = partial(sparkfsm.run, demo_photos, options=options, spark=spark, until="matches")
    whole, match = run(tmp_path / "whole"), matches._match_in_batches
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr(matches, "_match_in_batches", lambda *given, **named: (match(*given, **named), 1 / 0))
        run(tmp_path / "work")
    assert rows(run(tmp_path / "work"), "matches") == rows(whole, "matches")
    resumed = counts(tmp_path, "matches")
    never_tried = whole.table("pairs").join(whole.table("matches"), ["image_id1", "image_id2"], "left_anti").count()
    assert resumed["matched"] > 0 and resumed["passed_over"] >= never_tried > 0


@pytest.mark.parametrize("solver", [{}, {"adjust.solver": "admm", "adjust.metric": "diagonal"}])
@pytest.mark.slow
def test_adjustment_resumes_from_its_checkpoint(run, tmp_path, monkeypatch, solver):
    save, saved, run = checkpoint.save, [], partial(run, options=OPTIONS | solver)
    run()
    finished = shutil.copytree(tmp_path / "work", tmp_path / "undisturbed/work").parent

    def die_after_the_first_pass(workspace, state):
        save(workspace, state)
        saved.append(len(state.passes))
        if len(state.passes) == 1:
            raise Killed

    monkeypatch.setattr(checkpoint, "save", die_after_the_first_pass)
    (tmp_path / "work/stages/adjust.json").unlink()
    shutil.rmtree(tmp_path / "work/sparse")
    with pytest.raises(Killed):
        run()
    run()
    assert saved.count(1) == 1
    resumed, undisturbed = (counts(each, "adjust")["passes"] for each in (tmp_path, finished))
    assert [each["rounds"][-1]["cost"] for each in resumed] == [each["rounds"][-1]["cost"] for each in undisturbed]
    assert shift(tmp_path / "work", finished / "work") < 1e-9
    assert not any(tmp_path.glob("work/.sparkfsm-draft-*"))


def test_a_second_writer_is_refused_until_the_first_is_killed(run, spark, tmp_path):
    hold = "import sys\nfrom sparkfsm.store import lock\nfrom sparkfsm.system import files\n"
    hold += "with lock.writer_lock(files.LocalFiles(), sys.argv[1]): print(flush=True); input()"
    command = sys.executable, "-c", hold, tmp_path / "work"
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as first:
        assert first.stdout.readline()
        settings = (tmp_path / "work/sparkfsm.json").read_text()
        with pytest.raises(sparkfsm.InputError, match="Another sparkfsm is writing"):
            run(options={"clusters.max_size": 5})
        with pytest.raises(sparkfsm.InputError, match="Another sparkfsm is writing"):
            clean(Workspace(str(tmp_path / "work"), Engine(spark)))
        assert (tmp_path / "work/sparkfsm.json").read_text() == settings
        first.kill()
    assert set(run().status().values()) == {"done"}


def test_without_a_home_the_cache_is_one_private_folder(tmp_path, monkeypatch):
    monkeypatch.setenv("SPARKFSM_CACHE", os.devnull)
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    folder = cache_folder("kernels")
    assert folder.parent == tmp_path and cache_folder("kernels") == folder
    folder.chmod(0o777)
    assert cache_folder("kernels") != folder


def test_a_job_names_the_job_that_makes_its_input(run, spark, tmp_path):
    def job(stage, workspace="work", values=()):
        run_job(Workspace(str(tmp_path / workspace), Engine(spark)), stage, Request(values=dict(values)))

    with pytest.raises(sparkfsm.InputError, match="not a workspace.*jobs/ingest.py"):
        job("features", "elsewhere")
    with pytest.raises(sparkfsm.InputError, match=r"pairs, which is out of date \(pairs.similar .*jobs/pairs.py"):
        job("matches", values={"pairs.similar": 3})
    shutil.rmtree(tmp_path / "work/tables/tracks")
    with pytest.raises(sparkfsm.InputError, match="tracks, which is missing. jobs/tracks.py makes it"):
        job("local")


def test_clean_deletes_old_versions_and_keeps_the_current_ones(run, spark, tmp_path):
    def files(table):
        return set((tmp_path / "work/tables" / table).glob("*.parquet"))

    options, old = OPTIONS | {"pairs.similar": 3}, files("pairs")
    before = run("pairs", options)
    new, batches, status = files("pairs") - old, files("features"), before.status()
    clean(Workspace(str(tmp_path / "work"), Engine(spark)))
    assert old and files("pairs") == new and files("features") == batches
    after = sparkfsm.open_workspace(tmp_path / "work", spark=spark)
    assert after.status() == status
    assert [after.table(name).count() for name in ("features", "pairs")] == [8, 28]
    assert after.sql("SELECT * FROM poses VERSION AS OF 0").count() == 8  # They are stale, but not deleted.


def crashing(module, task, caller, is_victim, *crash):
    """The task, with a call that really crashes put in the place of the victim's native work in the module `caller`."""
    name = module.__name__

    def isolated(function, *arguments, **_):
        return isolation.isolated(*crash) if is_victim(*arguments) else isolation.isolated(function, *arguments)

    def on_executor(*arguments):
        with mock.patch(f"{caller}.isolated", isolated):
            yield from getattr(sys.modules[name], task)(*arguments)

    return mock.patch.object(module, task, on_executor)


def test_a_photo_that_crashes_native_code_is_left_out(run, tmp_path):
    (victim,) = render_photos(orbit(16)[[8]])
    (tmp_path / "photos/victim.jpg").write_bytes(victim)
    with crashing(
        features, "_extract_all", "sparkfsm.matching.extraction", lambda photo, *_: photo == victim, ctypes.string_at, 0
    ):
        result = run()
    assert result.summary["registered"] == len(NAMES)
    (row,) = result.table("left_out").collect()
    assert (row["name"], row["reason"]) == ("victim.jpg", "it crashed the decoder or SIFT (SIGSEGV)")


def test_a_pair_that_crashes_native_code_has_no_matches(run):
    victim = bytes(run().table("features").where("image_id = 1").first()["pixels"])

    def on_executor(*arguments):
        def prepared(pixels, *more):
            return CrashesWhenRead() if pixels.astype("f4").tobytes() == victim else Keypoints(pixels, *more)

        class CrashesWhenRead:
            def __reduce__(self):
                return os.abort, ()

        with mock.patch("sparkfsm.stages.matches.Keypoints", prepared):
            yield from sys.modules["sparkfsm.stages.matches"]._match_task(*arguments)

    with mock.patch.object(matches, "_match_task", on_executor):
        result = run("matches", OPTIONS | {"matches.second_look": False})
    pairs = result.table("matches").where("image_id2 = image_id1 + 1").orderBy("image_id1").collect()
    assert [row["inlier_count"] > 0 for row in pairs] == [False] + [True] * 6


def test_a_cluster_that_crashes_native_code_does_not_end_the_run(run, tmp_path):
    members = run().table("clusters").where("cluster_id = 0").collect()
    victim = {row["image_id"] for row in members}
    (tmp_path / "work/stages/local.json").unlink()
    with crashing(
        local_models,
        "_solve_cluster",
        local_models.__name__,
        lambda _, cluster, __: set(cluster.scene.image_ids) == victim,
        os.abort,
    ):
        result = run()
    reasons = [row["reason"] for row in result.table("local_poses").where("cluster_id = 0").collect()]
    assert reasons == ["its cluster crashed the local mapper (SIGABRT)"] * len(victim)
    others = result.table("local_poses").where("reason IS NULL").select("image_id").distinct().count()
    assert result.summary["registered"] >= others >= 4
