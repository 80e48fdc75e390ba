"""What is kept from one run to the next: rows by their digests, and ids by their names."""

import json
import tarfile
from dataclasses import dataclass, replace
from pathlib import Path

from odd_inputs import encoded, views, write_files
from PIL import Image

import sparkfsm
from sparkfsm.options import FeatureOptions, MatchOptions, option
from sparkfsm.store.reuse import method_of, row_digest


@dataclass(frozen=True)
class LaterOptions(FeatureOptions):
    octaves: int = option(4, "")
    threads: int = option(1, "", affects_result=False)


def digest(options, version=1):
    return row_digest(7, "sha", None, method_of(options, version))


def test_released_digests_stay_as_they_are():
    assert (digest(FeatureOptions()), digest(MatchOptions())) == (144739940247380214, 227417471669930940)


def test_a_new_option_counts_only_once_it_is_changed_and_a_new_version_always():
    assert digest(LaterOptions()) == digest(LaterOptions(threads=8, batch_size=5)) == digest(FeatureOptions())
    changed = [digest(replace(LaterOptions(), **change)) for change in ({"octaves": 3}, {"contrast": 0.03})]
    assert len({digest(FeatureOptions()), digest(FeatureOptions(), 2), digest(FeatureOptions(), 3), *changed}) == 5


def test_the_id_of_a_removed_photo_is_not_given_out_again(spark, tmp_path):
    def ids_after(*names):
        for path in tmp_path.glob("photos/*"):
            path.unlink()
        write_files(
            tmp_path / "photos", {f"{name}.png": encoded(Image.new("L", (9, 9), ord(name)), "PNG") for name in names}
        )
        result = sparkfsm.run(tmp_path / "photos", tmp_path / "work", until="ingest", spark=spark)
        return {row.name[0]: row.image_id for row in result.table("images").collect()}

    assert ids_after(*"abc") == {"a": 1, "b": 2, "c": 3}
    assert ids_after(*"ab") == {"a": 1, "b": 2}
    assert ids_after(*"abd") == {"a": 1, "b": 2, "d": 4}


def test_pairs_go_with_the_photos_and_not_with_their_names(spark, tmp_path):
    photos = [encoded(view.resize((320, 240))) for view in views(6) + views(6, seed=1)]
    options = {"pairs.all_pairs_up_to": 0, "pairs.similar": 1, "pairs.following": 0, "features.max_count": 400}

    def pairs(order, workspace):
        write_files(tmp_path / "photos", {f"{name}.jpg": photos[nth] for name, nth in enumerate(order)})
        result = sparkfsm.run(tmp_path / "photos", tmp_path / workspace, options=options, until="pairs", spark=spark)
        names = dict(result.sql("SELECT image_id, name FROM images").collect())
        return sorted(sorted([names[row[0]], names[row[1]]]) for row in result.table("pairs").collect())

    first, shuffled = pairs(range(6), "work"), [3, 0, 4, 1, 5, 2]
    renamed = sorted(sorted(f"{shuffled.index(int(name[0]))}.jpg" for name in pair) for pair in first)
    assert pairs(shuffled, "work") == renamed != first
    others = [6 + nth for nth in shuffled]
    assert pairs(range(6), "second") == first and pairs(others, "second") == pairs(others, "fresh") != first


def test_the_rows_of_the_first_releases_detector_are_replaced_once_with_their_matches(spark, tmp_path):
    with tarfile.open(Path(__file__).parents[2] / "format-2.tar.gz") as archive:
        archive.extractall(tmp_path, filter="data")
    stages = tmp_path / "workspace/stages"
    record = json.loads((stages / "features.json").read_text())
    del record["format"]
    (stages / "features.json").write_text(json.dumps(record))

    def work_done():
        stale = json.loads((stages / "features.json").read_text()) | {"algorithm": 0}
        (stages / "features.json").write_text(json.dumps(stale))
        (stages / "matches.json").unlink()
        sparkfsm.run(tmp_path / "photos", tmp_path / "workspace", until="matches", spark=spark)
        features, matches = (json.loads((stages / f"{name}.json").read_text()) for name in ("features", "matches"))
        return features["summary"]["extracted"], matches["summary"]["matched"]

    assert [work_done(), work_done()] == [(8, 28), (0, 0)]
