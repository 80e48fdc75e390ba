"""Scale bars give a unit, and a drone's instruments give priors."""

import shutil
from dataclasses import replace

import numpy as np
import pytest
from gps_paths import ANY_FRAME, COUNT, NORTHWARDS, fixes_of, path
from refining import in_one_block, job_for, last_pass

import sparkfsm
from benchmarks import scenes
from benchmarks.scoring import center_errors
from sparkfsm.errors import InputError
from sparkfsm.formats.scale_bars import read_scale_bars
from sparkfsm.geometry.georeferencing.instruments import gimbal_rotations
from sparkfsm.geometry.georeferencing.survey import Survey
from sparkfsm.pipeline.cli.demo import FOCAL_PX, PHOTOS, SIZE, look_at, orbit


@pytest.mark.parametrize("separator, encoding", [(" ", "utf-8"), ("\t", "utf-16"), (";", "utf-8-sig"), (", ", "utf-8")])
def test_a_file_of_bars_reads_alike_however_it_was_saved(separator, encoding):
    lines = [
        ["# first second metres"],
        ["1", "2", "0.5"],
        [],
        ["1", "10", "20.5", "my 1.jpg"],
        ["my 1.jpg", "b.JPG", "3"],
    ]
    bars, (mark,) = read_scale_bars("\r\n".join(map(separator.join, lines)).encode(encoding), "bars.txt")
    assert [(bar.ends, bar.length_m) for bar in bars] == [(("1", "2"), 0.5), (("my 1.jpg", "b.JPG"), 3)]
    assert (mark.point, mark.photo, mark.pixel, mark.line) == ("1", "my 1.jpg", (10.5, 21.0), 4)


@pytest.mark.parametrize(
    "line", ["a b 0,5", "a;b;0,5", "a,b,0,5", "a b -1", "a b 0", "a a 1", "a b", "a 1 2 3", "a b nan"]
)
def test_a_bad_bar_is_refused_with_its_line(line):
    with pytest.raises(InputError, match="bars.txt line 2: expected"):
        read_scale_bars(f"c d 1\n{line}".encode(), "bars.txt")


def across_the_orbit(result):
    found = {image.name: image.projection_center() for image in result.model().images.values()}
    return np.linalg.norm(found["square_00.jpg"] - found["square_08.jpg"])


def test_bars_give_the_unit_and_a_wrong_one_refutes_the_model(spark, demo_photos, demo_run, tmp_path):
    centers, bars = orbit(PHOTOS), tmp_path / "bars.txt"
    lines = ["low high 2.0"]
    for name, point in ("low", [0, 0, 0]), ("high", [0, 0, 2.0]):
        for view in 0, 3, 7:
            in_cam = look_at(centers[view], np.zeros(3)) @ (point - centers[view])
            x, y = FOCAL_PX * in_cam[:2] / in_cam[2] + np.array(SIZE) / 2 - 0.5
            lines.append(f"{name} {x} {y} square_{view:02}.jpg")
    bars.write_text("\n".join(lines))
    workspace = shutil.copytree(demo_run[1], tmp_path / "workspace")
    result = sparkfsm.run(demo_photos, workspace, options={"geo.scale_bars": str(bars)}, spark=spark)
    across_m = np.linalg.norm(centers[0] - centers[8])
    assert across_the_orbit(demo_run[0]) != pytest.approx(across_m, rel=0.1)
    assert across_the_orbit(result) == pytest.approx(across_m, rel=0.005)
    assert "in metres by its scale bars" in (workspace / "report.html").read_text()

    bars.write_text("\n".join([*lines, f"square_00.jpg square_08.jpg {across_m / 0.3048}"]))
    with pytest.raises(sparkfsm.DoubtError, match="references_disagree"):
        sparkfsm.run(demo_photos, workspace, spark=spark)
    bars.write_text("low elsewhere.jpg 1")
    with pytest.raises(InputError, match="line 1: low is not one image of the set, nor a point"):
        sparkfsm.run(demo_photos, workspace, spark=spark)


def test_instruments_count_as_much_as_they_agree_with_the_model():
    scene, angles = path(NORTHWARDS, 70, -45), np.tile([70.0, -45, 0], (COUNT, 1))
    rotations, sigmas_rad = gimbal_rotations(scene, {0}, angles)
    assert rotations == pytest.approx(scene.rotations) and np.degrees(sigmas_rad[0]) == pytest.approx([1, 1, 8])
    assert np.degrees(gimbal_rotations(scene, {0}, angles + [90, 0, 0])[1][0, 2]) == pytest.approx(90)
    assert np.isnan(gimbal_rotations(scene.moved(0, ANY_FRAME), set(), angles)[0]).all()


def test_the_adjustment_takes_the_instruments_as_priors():
    world = scenes.flight(24, 200)
    scene = world.scene
    survey = Survey(fixes_of(scene), np.ones(24, int), np.arange(24), altitudes_m=scene.centers[:, 2] - 5)
    survey = replace(survey, gimbals_deg=np.tile([0.0, -90, 0], (24, 1)))
    shaken = replace(scene, centers=scene.centers + np.random.default_rng(0).normal(0, 0.4, (24, 3)))
    start = shaken.moved(0, ANY_FRAME)
    assert center_errors(start.centers, scene.centers).mean() > 0.4
    done = last_pass(job_for(in_one_block(world.seen, start), start, survey), start)
    assert {"RotationPrior", "FixPrior"} <= {type(term).__name__ for term in done.adjustment.goal.priors.terms}
    # Every second line flies the other way, so half of these headings are wrong, and must do no harm.
    assert center_errors(done.state.scene.centers, scene.centers).mean() < 0.1
    # That error is after a similarity, so the unit needs a check of its own.
    assert np.sqrt(done.state.scene.centers.var(0).sum() / scene.centers.var(0).sum()) == pytest.approx(1, abs=0.02)
