"""Programs that users open the result with."""

import re
import subprocess

import pytest
from browser import in_chromium

pytestmark = pytest.mark.services


def test_colmaps_own_program_opens_the_model(demo_run):
    result, workspace = demo_run
    command = ["colmap", "model_analyzer", "--path", workspace / "sparse/0"]
    answer = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "Registered images: 16" in answer.stdout + answer.stderr
    assert f"Observations: {result.summary['observations']}" in answer.stdout + answer.stderr


def test_the_report_draws_every_figure_offline_with_no_console_error(demo_run, tmp_path):
    report = demo_run[1] / "report.html"
    answer = in_chromium(report, tmp_path, "--dump-dom")
    page = answer.stdout[: answer.stdout.index('<script type="application/json"')]
    assert "data-drawn=" in page and "16 of 16 images registered" in page and "WebGL is not supported" not in page
    assert page.count('js-plotly-plot" id=') == page.count('id="figure') >= 6
    # The page's policy forbids every request, so one would show here.
    assert "default-src 'none'" in page
    hints = "GL Driver Message|willReadFrequently"  # the browser's own, on speed
    assert [line for line in re.findall(r".*CONSOLE.*", answer.stderr) if not re.search(hints, line)] == []
    assert report.stat().st_size < 15e6
