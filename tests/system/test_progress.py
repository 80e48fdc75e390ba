"""What the line of a running stage says."""

import re
import threading
import time

import pytest

from sparkfsm.system import progress
from sparkfsm.system.progress import Count, Progress, ShownProgress, progress_for

TIME = r"\d{4}-\d\d-\d\d \d\d:\d\d:\d\d"


@pytest.mark.parametrize(
    "own, step, line",
    [
        ((25, 100, "images"), (1, 2, "tasks"), "25/100 images, 1:00:00, 3:00:00 left"),
        ((0, 100, "images"), None, "0/100 images, 1:00:00"),
        (None, (6, 8, "tasks"), "6/8 tasks, 1:00:00, 20:00 left in this step"),
        ((100, 100, "images"), (6, 8, "tasks"), "6/8 tasks, 1:00:00, 20:00 left in this step"),
        ((3, None, "rounds"), (6, 8, "tasks"), "6/8 tasks, 3 rounds, 1:00:00, 20:00 left in this step"),
        (None, None, "1:00:00"),
    ],
)
def test_the_time_left_an_hour_into_a_stage(monkeypatch, own, step, line):
    def counted(given):
        return given and Count(lambda: given[0], *given[1:], started=0)

    monkeypatch.setattr(progress.time, "monotonic", lambda: 3600)
    shown = ShownProgress()
    shown._count = counted(own)
    assert shown._line("local", 0, lambda: counted(step)) == f"local       {line}"


def test_a_log_gets_whole_lines_while_a_stage_runs(monkeypatch, capsys):
    monkeypatch.setattr(progress, "_LOG_EVERY_S", 0.01)
    shown, said = ShownProgress(), ""
    with shown.stage("local"):
        shown.counter(4, "clusters")(1)
        for _ in range(500):
            if "1/4 clusters" in (said := said + capsys.readouterr().err):
                break
            time.sleep(0.01)
    assert re.match(rf"{TIME} local  ", said) and "local       1/4 clusters" in said and "\r" not in said


@pytest.mark.parametrize("on_terminal", [False, True])
def test_a_line_has_the_time_only_in_a_log(capsys, on_terminal):
    shown = ShownProgress()
    shown.on_terminal = on_terminal
    shown.say("local       done in 1.0 s")
    assert bool(re.fullmatch(rf"{TIME} local       done in 1.0 s\n", capsys.readouterr().err)) != on_terminal


def test_a_function_is_called_as_a_stage_begins_runs_and_ends(monkeypatch, capsys):
    monkeypatch.setattr(progress, "_DRAW_EVERY_S", 0.01)
    reports, has_seen_one = [], threading.Event()
    reported = progress_for(lambda report: (reports.append(report), report.done == 1 and has_seen_one.set()))
    with reported.stage("local"):
        advance = reported.counter(4, "clusters")
        advance(1)
        assert has_seen_one.wait(30)
        advance(3)
    with pytest.raises(ZeroDivisionError), reported.stage("adjust"):
        advance(1 / 0)
    seen = [(each.stage, each.done, each.total, each.unit, each.finished) for each in reports]
    assert seen[0] == ("local", 0, None, "", False) and ("local", 1, 4, "clusters", False) in seen
    assert [each for each in seen if each[-1]] == [("local", 4, 4, "clusters", True)]
    assert seen[-1][0] == "adjust" and capsys.readouterr().err == ""
    assert type(progress_for(False)) is Progress and type(progress_for(True)) is ShownProgress


def test_a_function_that_fails_is_reported_once_and_the_run_goes_on(caplog):
    with progress_for(lambda report: report.percent).stage("local"):
        pass
    assert [record.exc_info[0] for record in caplog.records] == [AttributeError]
