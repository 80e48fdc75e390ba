"""What a run gains from the full photos, and what it does where they fail it."""

import shutil
from unittest import mock

import numpy as np
import pytest

import sparkfsm
from benchmarks.precision import Exported
from benchmarks.scoring import center_errors
from sparkfsm.pipeline.cli.demo import orbit
from sparkfsm.pipeline.run import run_job
from sparkfsm.pipeline.settings import Request
from sparkfsm.spark.session import Engine
from sparkfsm.stages.adjust import refinement, window_shuffles
from sparkfsm.store import schemas
from sparkfsm.store.workspace import Workspace


@pytest.fixture
def adjusted(spark, demo_run, demo_photos, tmp_path):
    """Adjusts and exports a copy of the demo again, with a copy of its photos in `tmp_path`."""
    shutil.copytree(demo_photos, tmp_path / "photos")
    sparkfsm.run(tmp_path / "photos", shutil.copytree(demo_run[1], tmp_path / "work"), spark=spark, until="ingest")
    workspace = Workspace(str(tmp_path / "work"), Engine(spark))

    def adjusted(refine):
        (tmp_path / "work/stages/adjust.json").unlink()
        for job in "adjust", "export":
            run_job(workspace, job, Request(values={"features.refine": refine}))
        return workspace, Exported.read(tmp_path / "work/sparse/0")

    return adjusted


def camera_error(model):
    return center_errors(model.scene.centers, orbit(16)).mean()


def test_refinement_halves_the_errors_of_the_exported_model_and_leaves_the_features_alone(
    spark, demo_run, adjusted, tmp_path
):
    features = (tmp_path / "work/stages/features.json").read_bytes()
    (workspace, before), after = adjusted("never"), Exported.read(demo_run[1] / "sparse/0")
    assert demo_run[0].summary["stages"]["adjust"]["refinement"]["outcome"] == "refined"
    assert workspace.record("adjust")["summary"]["refinement"] is None
    both = np.intersect1d(before.keys, after.keys)
    assert len(both) > 0.95 * len(before.keys)
    assert np.median(after.errors_px(both)) < 0.5 * np.median(before.errors_px(both))
    assert camera_error(after) < 0.6 * camera_error(before)
    sparkfsm.run(tmp_path / "photos", tmp_path / "work", spark=spark, until="matches")
    assert (tmp_path / "work/stages/features.json").read_bytes() == features


def test_the_stated_sigmas_rank_the_errors_and_are_of_their_size(spark, demo_run):
    rows = Workspace(str(demo_run[1]), Engine(spark)).collect(schemas.POINTS)
    errors, sigmas = (np.concatenate(rows[f"observed_{name}_px"].to_pylist()) for name in ("error", "sigma"))
    low, high = (
        np.median(errors[each]) for each in (sigmas < np.quantile(sigmas, 0.2), sigmas > np.quantile(sigmas, 0.8))
    )
    assert high > 1.5 * low and 0.5 < np.median(errors / sigmas) < 1.5


def test_the_keypoints_of_a_lost_or_changed_photo_stay_with_less_weight(demo_run, adjusted, tmp_path):
    (tmp_path / "photos/square_00.jpg").unlink()
    with open(tmp_path / "photos/square_08.jpg", "ab") as photo:
        photo.write(b"an editor's trailer")
    workspace, model = adjusted("always")
    seen, rows = model.points.observations, workspace.collect(schemas.POINTS)
    detected = workspace.collect(schemas.FEATURES).sort_by("image_id")["pixels"]
    image_ids, sigmas = (np.concatenate(rows[name].to_pylist()) for name in ("observed_image_id", "observed_sigma_px"))
    whole = Exported.read(demo_run[1] / "sparse/0").points.observations
    for image_id in 1, 9:
        own = seen.take(seen.image_ids == image_id)
        assert (own.pixels == np.frombuffer(detected[image_id - 1].as_py(), "f4").reshape(-1, 2)[own.keypoints]).all()
        assert len(own) > 0.95 * (whole.image_ids == image_id).sum()
        assert sigmas[image_ids == image_id].min() > 2 * np.median(sigmas)


@pytest.mark.slow
@pytest.mark.parametrize("refine, outcome", [("auto", "sampled"), ("always", "rejected")])
def test_without_any_photo_the_model_is_that_of_never(adjusted, tmp_path, refine, outcome):
    shutil.rmtree(tmp_path / "photos")
    plain, (workspace, model) = adjusted("never")[1], adjusted(refine)
    assert workspace.record("adjust")["summary"]["refinement"]["outcome"] == outcome
    assert "Only 0% of the observations could be refined" in workspace.record("adjust")["summary"]["warnings"][0]
    assert (model.scene.centers == plain.scene.centers).all()


@pytest.mark.slow
def test_the_shuffles_read_each_photo_once_and_give_the_same_model_however_they_split(adjusted, tmp_path, monkeypatch):
    first, cut, log = adjusted("always")[1], refinement._cut, tmp_path / "read.txt"

    def logged(photos, image_ids, image_id, windows):
        with open(log, "a") as file:
            print(image_id, file=file)
        return cut(photos, image_ids, image_id, windows)

    monkeypatch.setattr(refinement, "_cut", logged)
    monkeypatch.setattr(window_shuffles, "_MOST_PHOTOS_PER_TASK", 1)
    second = adjusted("always")[1]
    assert sorted(map(int, log.read_text().split())) == list(range(1, 17))
    assert (first.scene.centers == second.scene.centers).all()


@pytest.mark.slow
def test_a_lone_block_gives_the_same_model_in_memory_and_through_the_shuffles(
    spark, demo_photos, tmp_path, monkeypatch
):
    sparkfsm.run(demo_photos, tmp_path / "memory", spark=spark)
    shutil.copytree(tmp_path / "memory", tmp_path / "shuffled")
    (tmp_path / "shuffled/stages/adjust.json").unlink()
    monkeypatch.setattr(refinement, "_FEW_PIXELS", 0)
    with mock.patch.object(refinement, "measure_on_spark", wraps=window_shuffles.measure_on_spark) as shuffled:
        sparkfsm.run(demo_photos, tmp_path / "shuffled", spark=spark)
    files = [(tmp_path / name / "sparse/0/images.bin").read_bytes() for name in ("memory", "shuffled")]
    assert shuffled.called and files[0] == files[1]
