"""A set past a limit is refused by name, before any stage runs."""

import pytest
from odd_inputs import write_old_database

from sparkfsm.cli import main
from sparkfsm.formats import limits


@pytest.fixture(params=["photos", "database"])
def three_images(request, tmp_path):
    if request.param == "database":
        pixels, pairs = {n: [[1, 2]] for n in (1, 2, 3)}, {pair: [[0, 0]] for pair in [(1, 2), (1, 3), (2, 3)]}
        return write_old_database(tmp_path / "three.db", pixels, pairs)
    (folder := tmp_path / "three").mkdir()
    for name in "abc":
        (folder / f"{name}.jpg").write_bytes(name.encode())
    return folder


@pytest.mark.parametrize("limit, said", [("MAX_IMAGES", "3 images"), ("MAX_PAIRS", "3 pairs")])
def test_past_a_limit(spark, three_images, tmp_path, monkeypatch, capsys, limit, said):
    monkeypatch.setattr(limits, limit, 2)
    assert main(["run", str(three_images), str(tmp_path / "work")]) == 2
    assert f"{said}, over the limit of 2" in capsys.readouterr().err
    assert not (tmp_path / "work/tables").exists()
