"""A photo keeps what it came with, a finished model stays as it is, and a refused command changes nothing."""

import shutil
from unittest import mock

import pytest
from odd_inputs import write_files
from square import (
    FEW,
    SYDNEY,
    ZURICH,
    hidden_in_export,
    map_error_m,
    photos,
    poses_in,
    summary_in,
    write_control_points,
    write_masks,
    write_positions,
)

import sparkfsm
from sparkfsm.cli import main
from sparkfsm.store.workspace import Workspace

MAY, JUNE = range(6), range(6, 11)
SMALL_MAPS = {"dense.max_size_px": 128}


class Killed(BaseException):
    pass


@pytest.fixture
def run(spark, tmp_path):
    def run(folder, work="work", options=None, **flags):
        return sparkfsm.run(
            folder and tmp_path / folder, tmp_path / work, options=FEW | (options or {}), spark=spark, **flags
        )

    return run


@pytest.fixture
def months(tmp_path):
    write_files(tmp_path / "may", photos(MAY))
    write_files(tmp_path / "june", photos(JUNE))
    return tmp_path


def captures_of(result):
    return [
        tuple(row)
        for row in result.sql("SELECT name, images, masked_images FROM captures ORDER BY capture_id").collect()
    ]


def test_an_extended_model_moves_only_for_readjust_and_a_capture_can_be_dropped(run, months, capsys):
    work, geo = months / "work", write_positions(months / "geo.txt", MAY)
    run("may", options={"geo.positions": geo})
    first = poses_in(work)
    geo.unlink()
    result = run("june", extend=True)
    extended = poses_in(work)
    assert len(extended) == 11 and first.items() < extended.items() and poses_in(work, folder="sparse.earlier") == first
    assert captures_of(result) == [("may", 6, 0), ("june", 5, 0)]

    (months / "june").rename(months / "renamed")
    for folder in "renamed", "may":
        run(folder)
        assert poses_in(work) == extended and map_error_m(work) < 0.3
    assert main(["status", str(work)]) == 0
    said = capsys.readouterr().out
    assert (
        f"Capture june: 5 images from {months}/renamed" in said
        and f"geo.positions={geo}" in said
        and "stale" not in said
    )
    assert "<td>may<td>6<td>2026-05-04<td>positions" in (work / "report.html").read_text()
    run("renamed").export(months / "out", "undistorted")
    assert len(list((months / "out/images").iterdir())) == 11

    with pytest.raises(sparkfsm.InputError, match="--drop names july, but the captures are: may, june"):
        run(None, drop="july")
    for _ in range(2):  # The same command resumes.
        assert captures_of(run("renamed", drop=["june"])) == [("may", 6, 0)] and poses_in(work) == first

    run("renamed", extend=True)
    assert main(["run", str(work), "--readjust"]) == 0
    assert poses_in(work).keys() == extended.keys() and poses_in(work)["0.jpg"] != first["0.jpg"]
    assert map_error_m(work) < 0.3


@pytest.mark.parametrize("name", ["{}.jpg", pytest.param("DJI_{nth}.jpg", marks=pytest.mark.slow)])
def test_an_inbox_whose_photos_are_swapped_loses_none(run, tmp_path, name):
    write_files(tmp_path / "inbox", photos(MAY, name=name))
    run("inbox")
    shutil.rmtree(tmp_path / "inbox")
    write_files(tmp_path / "inbox", photos(JUNE, name=name))
    run("inbox", extend=True)
    extended = poses_in(tmp_path / "work")
    result = run("inbox", options=SMALL_MAPS, dense=True)
    assert len(extended) == 11 and poses_in(tmp_path / "work") == extended
    assert captures_of(result) == [("inbox", 6, 0), ("inbox-2", 5, 0)]
    assert result.summary["dense"]["points"] > 1000 and "6 photo(s) have left" in result.summary["dense"]["warnings"][0]
    result.export(tmp_path / "cloud.ply", "dense-ply")


@pytest.mark.slow
@pytest.mark.parametrize("stage", ["ingest", "local"])
def test_a_killed_extension_resumes_without_its_flags(run, months, stage):
    run("may")
    first, commit = poses_in(months / "work"), Workspace.commit

    def killed(workspace, finished, record):
        if finished.name == stage:
            raise Killed
        commit(workspace, finished, record)

    with mock.patch.object(Workspace, "commit", killed), pytest.raises(Killed):
        run("june", options={"ingest.masks": write_masks(months / "masks", photos(JUNE))}, extend=True)
    assert captures_of(run("june")) == [("may", 6, 0), ("june", 5, 5)]
    assert first.items() < poses_in(months / "work").items()


def test_masks_and_pairs_belong_to_their_own_capture(run, tmp_path):
    """Both folders have the same names, so the first one's files would fit the second."""
    may = write_files(tmp_path / "may", photos(MAY, name="{nth}.jpg"))
    write_files(tmp_path / "june", photos(JUNE, name="{nth}.jpg"))
    masks = write_masks(tmp_path / "masks", [path.name for path in may.iterdir()])
    listed = [(first, second) for first in MAY for second in MAY if 0 < second - first < 3]
    (tmp_path / "pairs.txt").write_text("".join(f"{first}.jpg {second}.jpg\n" for first, second in listed))
    run("may", options={"ingest.masks": masks, "pairs.file": tmp_path / "pairs.txt"})
    shutil.rmtree(masks)
    result = run("june", extend=True)
    pairs = [
        (row[0] - 1, row[1] - 1) for row in result.sql("SELECT image_id1, image_id2 FROM pairs ORDER BY 1, 2").collect()
    ]
    assert [pair for pair in pairs if pair[1] in MAY] == listed and len(pairs) == len(listed) + 6 * 5 + 10
    result.export(tmp_path / "out", "undistorted")
    assert result.summary["registered"] == 11 and hidden_in_export(tmp_path / "out") == set(map(str, MAY))
    assert captures_of(run("may", unset="ingest.masks", until="ingest")) == [("may", 6, 0), ("june", 5, 0)]


@pytest.mark.slow
def test_a_merge_keeps_every_parts_masks_and_references(run, spark, tmp_path):
    write_files(tmp_path / "may", photos(MAY, site=ZURICH, gps_error_m=25))
    write_files(tmp_path / "june", photos(JUNE, site=ZURICH, gps_error_m=25))
    masks, survey = write_masks(tmp_path / "may/masks", photos(MAY)), write_control_points(tmp_path / "gcp.txt", MAY)
    run("may", "A", {"ingest.masks": masks, "geo.control_points": survey, "geo.crs": "EPSG:25832"})
    run("june", "B")
    survey.unlink()
    parts, work = [tmp_path / "B", tmp_path / "A"], tmp_path / "work"
    for replace in False, True:
        result = sparkfsm.merge(parts, work, spark=spark, replace=replace)
        assert result.summary["frame"]["crs"] == "EPSG:25832" and map_error_m(work) < 0.1
    merged = poses_in(work)
    (tmp_path / "june").rename(tmp_path / "archive")
    run("archive", "B")
    sparkfsm.merge(parts, work, spark=spark)
    (tmp_path / "may").rename(tmp_path / "moved")
    result = run("moved")
    assert poses_in(work) == merged and captures_of(result) == [("june", 5, 0), ("may", 6, 6)]
    result.export(tmp_path / "out", "undistorted")
    assert hidden_in_export(tmp_path / "out") == set(map(str, MAY))


@pytest.mark.slow
def test_lost_tables_cost_no_capture_its_files(run, months):
    work, masks = months / "work", write_masks(months / "masks", photos(MAY))
    run("may", options={"ingest.masks": masks, "geo.control_points": write_control_points(months / "gcp.txt", MAY)})
    run("june", extend=True)
    extended = poses_in(work)
    for table in "captures", "masks":
        shutil.rmtree(work / "tables" / table)
    result = run("june")
    result.export(months / "out", "undistorted")
    assert poses_in(work) == extended and hidden_in_export(months / "out") == set(map(str, MAY))
    assert (
        result.sql("SELECT control_points FROM captures WHERE name = 'may'").first()[0]
        == (months / "gcp.txt").read_bytes()
    )
    shutil.rmtree(work / "tables/images")
    with pytest.raises(sparkfsm.InputError, match="images of .* has lost rows"):
        run("june")
    assert poses_in(work) == extended


def test_a_renamed_photo_keeps_its_mask_and_its_marks(run, months):
    options = {"ingest.masks": write_masks(months / "masks", ["1.jpg"])}
    marks = "SELECT sum(marks_used) FROM control_points"
    before = run("may", options=options | {"geo.control_points": write_control_points(months / "gcp.txt", MAY)})
    count = before.sql(marks).first()[0]
    (months / "may/1.jpg").rename(months / "may/other.jpg")
    result = run("may")
    result.export(months / "out", "undistorted")
    assert hidden_in_export(months / "out") == {"other"} and result.sql(marks).first()[0] == count > 15


@pytest.mark.slow
def test_a_refused_command_changes_nothing(run, spark, tmp_path):
    work = tmp_path / "work"
    write_files(tmp_path / "may", photos(MAY, site=ZURICH))
    write_files(tmp_path / "june", photos(JUNE, site=ZURICH))
    write_files(tmp_path / "two", photos(range(2), site=ZURICH))
    write_files(tmp_path / "other", photos(range(3), seed=1))
    (tmp_path / "typo.txt").write_text("0.jpg 1.jgp")
    far = write_control_points(tmp_path / "far.txt", JUNE, SYDNEY)
    with pytest.raises(sparkfsm.InputError, match="typo.txt line 1"):
        run("may", options={"pairs.file": tmp_path / "typo.txt"})
    run("may")
    run("other", "unfinished", until="ingest")
    poses, manifest = poses_in(work), (work / "sparkfsm.json").read_text()
    refused = {
        "typo.txt line 1": lambda: run("may", options={"pairs.file": tmp_path / "typo.txt"}),
        "has only 2 of the 6 images": lambda: run("two"),
        "the model is in EPSG:32632": lambda: run("june", options={"geo.crs": "EPSG:25832"}, extend=True),
        "km from the photos' GPS": lambda: run("june", options={"geo.control_points": far}, extend=True),
        "ortho.cell_m is 500": lambda: run("may", options=SMALL_MAPS | {"ortho.cell_m": 500}, dense=True),
    }
    for message, command in refused.items():
        with pytest.raises(sparkfsm.InputError, match=message):
            command()
        result = sparkfsm.open_workspace(work, spark=spark)
        assert (work / "sparkfsm.json").read_text() == manifest and poses_in(work) == poses, message
        assert set(list(result.status().values())[:11]) == {"done"} and captures_of(result) == [("may", 6, 0)], message
        result.export(tmp_path / "cloud.ply", "ply", overwrite=True)
    (tmp_path / "may").rename(tmp_path / "moved")
    with pytest.raises(sparkfsm.InputError, match="may/5.jpg is gone, and the dense stages need it"):
        run("june", extend=True, dense=True)
    assert poses_in(work) == poses
    assert result.locate(tmp_path / "june/6.jpg").first()["inliers"] > 20
    run("june", extend=True)
    assert poses.items() < poses_in(work).items()

    shutil.copytree(work, tmp_path / "copy")
    with pytest.raises(sparkfsm.InputError, match="last argument must be the new workspace"):
        sparkfsm.merge([work, tmp_path / "copy"], tmp_path / "unfinished", spark=spark)


@pytest.mark.slow
def test_a_site_on_another_continent_has_its_own_system(run, spark, tmp_path):
    write_files(tmp_path / "zurich", photos(MAY, site=ZURICH))
    write_files(tmp_path / "sydney", photos(range(8), seed=1, site=SYDNEY))
    run("zurich", "A")
    run("sydney", "B")
    sparkfsm.merge([tmp_path / "A", tmp_path / "B"], tmp_path / "merged", spark=spark)
    held = poses_in(tmp_path / "A")
    extended = run("sydney", "A", extend=True)
    assert poses_in(tmp_path / "A") == held
    for work, sites in ("merged", (SYDNEY, ZURICH)), ("A", (ZURICH, SYDNEY)):
        summary = summary_in(tmp_path / work)
        assert [model["crs"] for model in summary["models"]] == [crs for crs, _ in sites]
        assert summary["frame"]["models_on_map"] == [0]
        assert max(map_error_m(tmp_path / work, model, site) for model, site in enumerate(sites)) < 0.3
    assert [row["crs"] for row in extended.table("coordinate_frames").collect()] == [ZURICH[0], SYDNEY[0]]
    extended.export(tmp_path / "cloud.ply", "ply", model=1)
    assert f"comment crs {SYDNEY[0]}".encode() in (tmp_path / "cloud.ply").read_bytes()


@pytest.mark.slow
def test_scale_bars_give_a_unit_only_to_their_own_model(run, tmp_path):
    write_files(tmp_path / "both", photos(MAY) | photos(range(4), seed=1, name="small_{}.jpg"))
    (tmp_path / "bars.txt").write_text("small_0.jpg small_3.jpg 8.4")
    result = run("both", options={"geo.scale_bars": tmp_path / "bars.txt"})
    assert [model["scale_from"] for model in result.summary["models"]] == [None, "scale bars"]
    header, rest = (tmp_path / "work/report.html").read_text().split("</header>")
    assert "with no scale" in header and "scale bars" not in header and "in metres by its scale bars" in rest
