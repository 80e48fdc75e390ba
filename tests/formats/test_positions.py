import math
import time
import timeit
import tracemalloc

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sparkfsm.errors import InputError
from sparkfsm.formats.positions import NameFinder, read_marks, read_positions, read_system, unit_warnings
from sparkfsm.geometry.georeferencing.systems import datum_of_heights

CLEAN = "EPSG:32632\na.jpg 465000.25 5249000.5 410.5\nb c.jpg 465010 5249020 411\n"
EXPECTED = {"a.jpg": (8.536215, 47.393522, 410.5), "b c.jpg": (8.536343, 47.393698, 411)}


@pytest.mark.parametrize(
    "data",
    [
        CLEAN.encode(),
        CLEAN.encode("utf-8-sig"),
        CLEAN.encode("utf-16"),
        CLEAN.encode("utf-16-be"),
        CLEAN.replace("\n", "\r\n").encode(),
        CLEAN.replace(" ", "\t").encode(),
        CLEAN.replace(" 4", "\t\t4").replace(" 5", "\t5").encode(),
        ("# flight 1\n\n" + CLEAN.replace("\n", " \n\n# more\n")).encode(),
        CLEAN.replace("EPSG:32632", "WGS84 UTM 32N").encode(),
        CLEAN.replace("EPSG:32632", "+proj=utm +zone=32 +datum=WGS84 +units=m +no_defs\t").encode(),
        CLEAN.replace("EPSG:32632", "'+proj=utm +zone=32 +datum=WGS84'").encode(),
        CLEAN.replace("410.5", "410.5 90 -89 0 0.02 0.05").encode(),
        b'EPSG:32632,,,\na.jpg,465000.25,5249000.5,410.5\n"b c.jpg", 465010, 5249020, 411\n,,,\n',
        b"epsg:4326\na.jpg 8.536215 47.393522 410.5\nb c.jpg 8.536343 47.393698 411",
    ],
)
def test_any_ordinary_file_gives_the_same_positions(data):
    found = read_positions(data, "geo.txt")
    assert list(found) == list(EXPECTED)
    np.testing.assert_allclose([fix.place for fix in found.values()], list(EXPECTED.values()), rtol=0, atol=2e-6)


@pytest.mark.parametrize(
    "text, message",
    [
        (CLEAN.replace("465000.25", "465000,25"), "line 2: .* decimals with a point"),
        ("EPSG:4326\na.jpg 8,5 47,3 410,5", "line 2: .* decimals with a point"),
        ("EPSG:4326\na.jpg;8,5;47,3", "line 2: .* decimals with a point"),
        ("EPSG:4326\na.jpg,8,5,47,3", "line 2: .* decimals with a point"),
        ("EPSG:4326\na.jpg 8.5", "line 2: expected a name and 2 or 3 numbers"),
        (CLEAN.replace("EPSG:32632", "EPSG:4326"), "line 2: expected east, then north"),
        (CLEAN.replace("EPSG:32632\n", ""), "line 1: expected a coordinate system"),
        (CLEAN + "a.jpg 465001 5249000", "line 4: expected one position for a.jpg"),
        ("EPSG:4326\n,8.5,47.5,400.5", r'line 2: expected a name .*"\.$'),
        (CLEAN + "#N/A #N/A #N/A", "line 4: expected a name"),
        ("", "expected a coordinate system"),
    ],
)
def test_a_bad_line_is_named(text, message):
    with pytest.raises(InputError, match=message):
        read_positions(text.encode(), "geo.txt")


def test_a_height_may_be_missing_and_feet_become_metres():
    assert math.isnan(read_positions(b"EPSG:4326\na.jpg 8 47", "")["a.jpg"].place[2])
    assert read_positions(b"EPSG:2263\na.jpg 988000 212000 100", "")["a.jpg"].place[2] == pytest.approx(
        30.48, abs=0.001
    )


@pytest.mark.parametrize(
    "system, place, metres",
    [
        ("EPSG:6318+6360", "-80 40", 304.8),
        ("+proj=longlat +datum=WGS84 +vunits=us-ft", "-80 40", 304.8),
        ("EPSG:32617+6360", "585000 4428000", 304.8),
        ("EPSG:2263+5703", "988000 212000", 1000),
        ("EPSG:4979", "-80 40", 1000),
    ],
)
def test_a_height_has_the_unit_of_the_vertical_system(system, place, metres):
    assert read_positions(f"{system}\na.jpg {place} 1000".encode(), "")["a.jpg"].place[2] == pytest.approx(
        metres, abs=0.001
    )


def test_a_points_name_has_as_many_words_as_it_needs():
    def names(first, second):
        text = f"EPSG:4326\n8 47 400 1 2 a.jpg {first}\n8.1 47 400 3 4 a.jpg {second}"
        return [mark.point for mark in read_marks(text.encode(), "")]

    assert names("GCP 1", "GCP 2") == ["GCP 1", "GCP 2"] and names("gate 0.02", "roof 0.02") == ["gate", "roof"]
    with pytest.raises(InputError, match="the same coordinates as before for GCP 1"):
        names("GCP 1", "GCP 1")


@pytest.mark.parametrize("separator", "\t,;")
def test_an_empty_cell_does_not_shift_the_columns(separator):
    text = "EPSG:4326\na.jpg|8.5|47|400|90\nb.jpg|8.5|47||90\nc.jpg|||400|90".replace("|", separator)
    found = [fix.place for fix in read_positions(text.encode(), "").values()]
    np.testing.assert_array_equal(found, [(8.5, 47, 400), (8.5, 47, np.nan), (np.nan, np.nan, 400)])


def test_marks_with_the_same_coordinates_are_one_point():
    marks = read_marks(b"EPSG:4326\n8 47 400 10 20 a.jpg\n8.1 47 400 1 2 a.jpg roof\n8 47 400 30 40 b c.jpg", "")
    assert [(mark.point, mark.photo) for mark in marks] == [
        ("point 1", "a.jpg"),
        ("roof", "a.jpg"),
        ("point 1", "b c.jpg"),
    ]
    assert marks[0].pixel == (10.5, 20.5)


def test_names_are_found_in_any_case_but_never_guessed():
    finder = NameFinder(["one/IMG_1.JPG", "two/IMG_1.JPG", "two/e\u0301.jpg"])
    assert NameFinder(["a  b.jpg"]).find("a b.jpg") == 0
    assert [finder.find(name) for name in ("TWO\\img_1.jpg", "IMG_1.JPG", "\u00c9.JPG", "x.jpg")] == [1, None, 2, None]


@given(st.lists(st.sampled_from([*'1.,;"# \t\n-e', "nan", "1e999", "a.jpg", "\0", "47"]), max_size=40))
def test_any_text_is_read_or_refused_with_the_files_name(pieces):
    for read in read_positions, read_marks:
        try:
            assert len(read(("EPSG:4326\n" + "".join(pieces)).encode(), "file.txt")) > 0
        except InputError as error:
            assert str(error).startswith("file.txt")


def test_the_last_two_columns_are_the_accuracy():
    text = "EPSG:4326\na.jpg 8 47 400 90 -89 0 0.02 0.05\nb.jpg 8 47 400 90 -89 0\nc.jpg 8 47 400 0 0 0 0 n/a"
    found = [(fix.sigma_horizontal_m, fix.sigma_vertical_m) for fix in read_positions(text.encode(), "").values()]
    assert found == [(0.02, 0.05), (None, None), (None, None)]
    with pytest.raises(InputError, match="line 2: .* decimals with a point"):
        read_positions(text.replace("0.02", "0,02").encode(), "")


def test_a_control_point_may_be_horizontal_or_vertical_only():
    lines = "8 47 NaN 1 2 a.jpg", "8 47 nan 3 4 b.jpg", "NaN NaN 5 1 2 a.jpg shore", "NaN NaN 5 9 9 a.jpg pier"
    marks = read_marks("\n".join(["EPSG:4326", *lines]).encode(), "")
    assert [mark.point for mark in marks] == ["point 1", "point 1", "shore", "pier"]
    np.testing.assert_array_equal([marks[1].place, marks[2].place], [(8, 47, np.nan), (np.nan, np.nan, 5)])
    for line in "NaN NaN NaN 1 2 a.jpg p", "8 NaN 5 1 2 a.jpg p", "NaN NaN 5 1 2 a.jpg":
        with pytest.raises(InputError, match="line 2: expected x and y, or else a height"):
            read_marks(f"EPSG:4326\n{line}".encode(), "")


@pytest.mark.parametrize(
    "system, datum, noted",
    [
        ("EPSG:4326", None, False),
        ("EPSG:4979", "ellipsoid", False),
        ("EPSG:6318+6360", "EPSG:6360", False),
        ("+proj=longlat +datum=WGS84 +vunits=us-ft", None, False),
        ("EPSG:2263", None, True),
    ],
)
def test_a_system_tells_the_datum_and_feet_without_a_vertical_part_are_noted(system, datum, noted):
    crs = read_system(f"{system}\na.jpg 1 2 3".encode(), "geo.txt")
    notes = unit_warnings(crs, "geo.txt")
    assert datum_of_heights(crs) == datum and ["US survey foot" in note for note in notes] == [True] * noted


@pytest.mark.parametrize("separator", " \t,;")
@pytest.mark.parametrize("name", ["#1 north.jpg", "site 2 10 15.jpg", "12 13.JPG"])
def test_a_photos_name_is_taken_as_typed(separator, name):
    lines = "EPSG:4326", "#name|x|y", "# old.jpg|1|2", "#see old.jpg for more", f"{name}|8.5|47|400"
    assert {key: fix.place for key, fix in read_positions(typed(lines, separator), "").items()} == {
        name: (8.5, 47, 400)
    }
    (mark,) = read_marks(typed(["EPSG:4326", "#8|47|1|2|3|a.jpg", f"8.5|47|400|10|20|{name}|gate"], separator), "")
    assert (mark.photo, mark.point) == (name, "gate")


def typed(lines, separator):
    return "\n".join(lines).replace("|", separator).encode()


@pytest.mark.parametrize("separator", "\t,;")
def test_a_label_in_a_cell_is_taken_as_typed(separator):
    lines = "EPSG:4326", "8|47|400|1|2|a.jpg|north\xa0gate|0.02", "8.1|47|400|3|4|a.jpg|GCP # 1|# checked"
    assert [mark.point for mark in read_marks(typed(lines, separator), "")] == ["north gate", "GCP # 1"]


def test_tabs_and_spaces_may_both_separate():
    (mark,) = read_marks(b"EPSG:4326\n8 47\t400\t10\t20\ta.jpg gate", "")
    assert (mark.place, mark.photo, mark.point) == ((8, 47, 400), "a.jpg", "gate")
    assert read_positions(b"EPSG:4326\na.jpg\t8\t47\t400 # fine", "")["a.jpg"].place == (8, 47, 400)


def test_long_files_take_linear_time_and_little_memory(monkeypatch):
    def seconds(count):
        data = typed(["EPSG:4326", *(f"{8 + n / 1e5} 47 400 1 2 a.jpg p{n}" for n in range(count))], " ")
        return min(timeit.repeat(lambda: read_marks(data, ""), timer=time.process_time, number=1, repeat=2))

    assert seconds(15_000) < 20 * seconds(1500)
    data = typed(["EPSG:4326", *(f"DJI_{n:06}.JPG 8.53619012 47.39335034 512.456" for n in range(5000))], " ")
    tracemalloc.start()
    read_positions(data, "")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 10 * len(data)
    monkeypatch.setattr("sparkfsm.formats.survey_lines.MAX_RECORDS", 10)
    with pytest.raises(InputError, match="geo.txt has over 10 records"):
        read_positions(data, "geo.txt")
