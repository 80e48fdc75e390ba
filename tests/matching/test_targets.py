"""Coded targets: their file, their sheets, finding them, and a run that they put on the map."""

import cv2
import numpy as np
import pypdfium2 as pdfium
import pytest

import sparkfsm
from benchmarks.coded_targets import target_town
from benchmarks.streets import make_texture
from sparkfsm.cli import main
from sparkfsm.exports import target_sheets
from sparkfsm.formats.targets import FAMILIES, family_in, read_targets
from sparkfsm.matching.targets import find_targets


@pytest.mark.parametrize("family", ["APRILTAG_36H11", "4X4_50"])
def test_blurred_and_noisy_targets_of_30_px_are_found_to_a_tenth_of_a_pixel(family):
    world = target_town(2, 2, 640, family=family, blur_px=1.3, noise=8)
    for view, photo in enumerate(world.photos()):
        found = {each.number: (each.x_px, each.y_px) for each in find_targets(photo[..., 1].copy(), family)}
        true = world.true_pixels(view)
        whole = {number for number, pixel in true.items() if (pixel > 30).all() and (pixel < [610, 450]).all()}
        assert whole and whole <= found.keys() <= true.keys()
        assert max(np.linalg.norm(true[number] - pixel) for number, pixel in found.items()) < 0.1


def test_no_target_is_found_in_texture_or_tiles():
    tiles = np.kron(np.random.default_rng(0).random((40, 40)) > 0.5, np.ones((20, 20))) * 200
    for picture in (
        make_texture(np.random.default_rng(0))[:1000, :1000],
        np.kron(np.indices((30, 30)).sum(0) % 2, np.ones((25, 25))) * 255,
        tiles,
    ):
        assert find_targets(cv2.GaussianBlur(picture.astype(np.uint8), (0, 0), 1), "APRILTAG_36H11") == []


def test_each_family_has_the_size_that_opencv_gives_it():
    for family, count in FAMILIES.items():
        assert len(cv2.aruco.getPredefinedDictionary(getattr(cv2.aruco, f"DICT_{family}")).bytesList) == count
    names = "DICT_4X4_50", "ArUco 4x4_50", "tag36h11", "AprilTag 36h11;;", "ArUco original", "4x4"
    assert list(map(family_in, names)) == ["4X4_50"] * 2 + ["APRILTAG_36H11"] * 2 + ["ARUCO_ORIGINAL", None]


@pytest.mark.parametrize("separator", [" ", "\t", ",", ";"])
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_file_has_coordinates_and_distances(separator, encoding):
    lines = ["36h11", "# the yard", "EPSG:4326", "3|8.5|47.4|410", "007|8.6|47.4|NaN|CHK1", "", "3.0|12.0|0.5"]
    targets = read_targets("\r\n".join(lines).replace("|", separator).encode(encoding), "targets.txt")
    assert {number: each.point for number, each in targets.points.items()} == {3: "3", 7: "CHK1"}
    assert targets.points[3].place == (8.5, 47.4, 410) and [(bar.ends, bar.length_m) for bar in targets.bars] == [
        (("3", "12"), 0.5)
    ]


@pytest.mark.parametrize(
    "text, message",
    [
        ("EPSG:4326\n1 8 47 400", "line 1: expected a family"),
        ("4x4_50\n1 8 47 400", "line 2: expected a distance, since line 2 names no coordinate system"),
        ("4x4_50\nEPSG:4326\n50 8 47 400", "from 0 to 49"),
        ("4x4_50\nEPSG:4326\n1 8.5 47.4", "line 3: expected a target's number and its x, y and z"),
        ("4x4_50\nEPSG:4326\n1 8 47 400\n1 8 47 401", "one position for target 1"),
        ("4x4_50\n1 1 0.5", "two different targets"),
        ("4x4_50\n1 2 0,5", "Write decimals with a point"),
        ("4x4_50\nLOCAL", "lists no target"),
    ],
)
def test_a_bad_file_is_refused_with_its_line(text, message):
    with pytest.raises(sparkfsm.InputError, match=message):
        read_targets(text.encode(), "targets.txt")


def test_the_sheets_are_a4_and_show_each_target_at_its_size(tmp_path, capsys):
    command = ["targets", str(tmp_path / "sheets.pdf"), "--family", "4x4_50", "--numbers", "3-4,9", "--size-mm", "100"]
    assert main(command) == 0
    document = pdfium.PdfDocument(tmp_path / "sheets.pdf")
    for number, page in zip([3, 4, 9], document, strict=True):
        assert np.array(page.get_size()) * 25.4 / 72 == pytest.approx([210, 297], abs=0.3)
        grey = page.render(scale=5 * 25.4 / 72, grayscale=True).to_numpy().squeeze()  # 5 px for each millimetre
        (found,) = find_targets(np.ascontiguousarray(grey), "4X4_50")
        assert (found.number, found.x_px) == (number, pytest.approx(5 * 105, abs=2))
        assert np.sort((grey < 128).sum(1))[-20] == pytest.approx(5 * 100, abs=2)
    assert main(command) == 2 and "File exists" in capsys.readouterr().err
    with pytest.raises(sparkfsm.InputError, match="below 50"):
        target_sheets.target_sheets("4x4_50", "40-50", 100)


@pytest.mark.slow
def test_targets_act_as_control_points_check_points_and_scale_bars(spark, tmp_path):
    world = target_town(3, 5, 640)
    world.write(tmp_path)
    targets = world.write_targets(tmp_path / "targets.txt")
    lens = f"PINHOLE:{','.join(map(str, world.scene.cameras[0].params))}"
    options = {"geo.targets": targets, "ingest.camera": lens, "ingest.fix_intrinsics": True}
    summary = sparkfsm.run(tmp_path / "images", tmp_path / "work", options=options, spark=spark).summary
    assert (summary["control_points"]["count"], summary["check_points"]["count"]) == (4, 4)
    assert (
        max(summary["check_points"]["horizontal_rms_m"], summary["check_points"]["vertical_rms_m"])
        < world.ground_pixel_m / 2
    )

    # What was found is kept, so another list needs no new search.
    searched = sorted((tmp_path / "work/tables/target_marks").glob("*.parquet"))
    distance_m = np.linalg.norm(world.targets[0] - world.targets[7])
    targets.write_text(f"36h11\n0 7 {distance_m}")
    result = sparkfsm.run(tmp_path / "images", tmp_path / "work", spark=spark)
    assert sorted((tmp_path / "work/tables/target_marks").glob("*.parquet")) == searched
    centers = np.array(result.sql("SELECT center_x, center_y, center_z FROM poses").collect())
    assert result.summary["models"][0]["scale_from"] == "scale bars"
    assert np.sqrt(centers.var(0).sum() / world.scene.centers.var(0).sum()) == pytest.approx(1, abs=0.001)
