"""What the line of a running stage says."""

import time

import pytest

from sparkfsm.system import progress
from sparkfsm.system.progress import Count, ShownProgress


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
    assert "local       1/4 clusters" in said and "\r" not in said
