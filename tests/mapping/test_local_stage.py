"""What the stage `local` reports, and when it runs again."""

import json

import pyarrow as pa
import pytest

import sparkfsm
from benchmarks import scenes
from sparkfsm.geometry.decisions import Decision
from sparkfsm.stages.local import stage as local
from sparkfsm.stages.local.local_models import FOUND, reconstruct_clusters


@pytest.fixture(scope="module")
def database(tmp_path_factory):
    return scenes.write_scene(scenes.flight(24, 300), tmp_path_factory.mktemp("flight"))


def test_a_cluster_that_is_solved_again_reports_the_attempt_that_was_kept(spark, database, tmp_path, monkeypatch):
    attempts = []

    def with_one_wrong_lens(workspace, clusters):
        """Each cluster reports the number of its attempt. At first, one has a focal length that is a fifth off."""
        attempts.append(sorted(clusters))
        rows = reconstruct_clusters(workspace, clusters).to_pylist()
        for row in rows:
            is_wrong = len(attempts) == 1 and row["cluster_id"] == min(clusters)
            if is_wrong and row["lens"]:
                row["lens"][0] *= 1.2
            if row["decisions"]:
                names = ["unfolded", "lens_refuted"] if is_wrong else ["unfolded"]
                made = [Decision(name, row["cluster_id"], 1, f"attempt {len(attempts)}") for name in names]
                row["decisions"] = json.dumps([vars(each) for each in made])
        return pa.Table.from_pylist(rows, FOUND)

    monkeypatch.setattr(local, "reconstruct_clusters", with_one_wrong_lens)
    sparkfsm.run(database, tmp_path, options={"clusters.max_size": 12}, spark=spark, until="local")

    (wrong, *sound), solved_again = attempts
    assert solved_again == [wrong] and sound
    decisions = json.loads((tmp_path / "stages/local.json").read_text())["summary"]["decisions"]
    assert sorted((each["image_id"], each["decision"], each["evidence"]) for each in decisions) == [
        (wrong, "lens_refuted", "attempt 1"),  # The second attempt holds the lens, and so cannot test it.
        (wrong, "unfolded", "attempt 2"),
        *((cluster, "unfolded", "attempt 1") for cluster in sound),
    ]


def test_it_runs_again_only_for_the_options_of_triangulate_that_it_reads(spark, database, tmp_path):
    def record_after(**options):
        sparkfsm.run(database, tmp_path, options=options, spark=spark, until="local")
        return (tmp_path / "stages/local.json").read_text()

    first = record_after()
    assert record_after(**{"triangulate.unfold": False}) == first
    second = record_after(**{"triangulate.min_angle_deg": 2.0})
    assert first != second != record_after(**{"triangulate.min_support": 20})
