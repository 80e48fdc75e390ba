"""The report as one HTML file that needs no network."""

import json
from collections import defaultdict
from collections.abc import Iterable, Iterator
from html import escape
from importlib.resources import files
from typing import Any

import numpy as np

from sparkfsm.exports.report import figures
from sparkfsm.exports.report.content import Model
from sparkfsm.exports.report.maps import site_sections

_CELL_LETTERS = 200  # A table's cell is cut off after this many.
_NAMED_IMAGES = 5  # of one doubt
_HEIGHTS = {
    "ellipsoid": "Heights are ellipsoidal.",
    "geoid": "Heights are above a geoid.",
    "unknown": "The datum of the heights is unknown.",
    "none": "No heights were given: z has an arbitrary level.",
}
_BOUNDS = "horizontal_m", "vertical_m", "scale_percent", "tilt_deg", "heading_deg"
_SCALES = {
    None: "Upright and centred, with no scale.",
    "rig": "Upright and centred, in the unit of the rig.",
    "scale bars": "Upright and centred, in metres by its scale bars.",
    "control points": "Upright and centred, in metres by its control points.",
    "GPS": "Upright and centred, in metres by its GPS.",
    "known poses": "In the frame and the unit of its known poses.",
}
_CAME_WITH = {
    "masked_images": "masks",
    "rig": "a rig",
    "rig_config_path": "a rig's configuration",
    "positions_path": "positions",
    "control_points_path": "control points",
    "scale_bars_path": "scale bars",
    "targets_path": "coded targets",
    "boundary_path": "a boundary",
    "pairs_path": "pairs",
}
_HEAD = """<!doctype html><html lang="en"><meta charset="utf-8"><title>sparkfsm report</title>
<meta name="viewport" content="width=device-width, initial-scale=1"><link rel="icon" href="data:,">
<meta http-equiv="Content-Security-Policy"
 content="default-src 'none'; script-src 'unsafe-inline' 'unsafe-eval'; style-src 'unsafe-inline'; img-src data: blob:">
<style>
body { font: 15px/1.45 system-ui, sans-serif; color: #1a202c; max-width: 1150px; margin: 1.5em auto; padding: 0 1em }
h1 { font-size: 1.5em; margin: 0 } h2 { font-size: 1.1em; margin: 1.4em 0 .3em }
header { border-left: 6px solid #38a169; background: #f7fafc; padding: .8em 1.2em; overflow-wrap: anywhere }
header.warned { border-color: #dd6b20 } header.failed { border-color: #e53e3e }
header p, header ul, header h2 { margin: .4em 0 0 }
main { display: grid; grid-template-columns: repeat(auto-fit, minmax(min(440px, 100%), 1fr)); gap: 0 2em }
section { min-width: 0 } .wide { grid-column: 1 / -1 } .plot { height: 320px } .wide .plot { height: 600px }
.rows { max-height: 420px; overflow: auto } table { border-collapse: collapse; width: 100% }
th, td { text-align: left; padding: .25em .8em .25em 0; border-bottom: 1px solid #e2e8f0 }
.map { display: block; width: 100%; max-height: 900px; overflow: hidden } .paper { display: none; width: 100% }
.halo { paint-order: stroke; stroke: white; stroke-width: 3px }
.legend { margin: .2em 0; font-size: .85em } .legend span { margin-right: .8em; display: inline-block }
.legend i { display: inline-block; width: .9em; height: .9em; margin-right: .2em; vertical-align: -.1em }
@page { margin: 15mm }
@media print {
  body { font-size: 9.5pt; margin: 0; padding: 0; print-color-adjust: exact }
  main { grid-template-columns: 1fr 1fr } section:not(:has(.rows)), tr { break-inside: avoid } h2 { break-after: avoid }
  .rows { max-height: none; overflow: visible } td { overflow-wrap: break-word } .map { max-height: 165mm }
  .paper { display: block } .paper + .plot { display: none }
}
</style>"""
# One figure at a time, so that the verdict shows at once. Plotly does not redraw for paper, so each gets a picture.
_DRAW = """async function draw() {
  for (const [id, figure] of Object.entries(JSON.parse(document.getElementById("figures").textContent))) {
    await new Promise(resume => setTimeout(resume));
    const tools = figure.layout.scene ? ["tableRotation", "pan3d", "resetCameraDefault3d"] : ["pan2d", "resetScale2d"];
    const config = {displaylogo: false, responsive: true, modeBarButtons: [["toImage", ...tools]]};
    await Plotly.newPlot(id, figure.data, figure.layout, config);
  }
  for (const plot of document.querySelectorAll(".plot")) {
    const size = plot.parentNode.matches(".wide") ? {width: 900, height: 470} : {width: 450, height: 290};
    const still = {data: plot.data, layout: {...plot.layout, updatemenus: []}};
    const format = plot.layout.scene ? {format: "jpeg", scale: 2} : {format: "svg"};
    const src = await Plotly.toImage(still, {...size, ...format});
    plot.before(Object.assign(new Image(), {className: "paper", src}));
  }
  document.body.dataset.drawn = Math.round(performance.now());
}
draw();"""
Section = tuple[str, str | figures.Figure, bool]  # the title, a table or a figure, and whether it takes the full width


def render(summary: dict[str, Any], left_out: list[dict[str, Any]], model: Model | None) -> str:
    """The whole page. It holds Plotly's library and the figures' data, and draws them when it is opened."""
    parts = []
    plots: dict[str, figures.Figure] = {}
    for title, body, wide in _sections(summary, left_out, model):
        if isinstance(body, dict):
            name = f"figure{len(plots)}"
            plots[name] = body
            body = f'<div class="plot" id="{name}"></div>'
        css_class = "wide" if wide else ""
        parts.append(f'<section class="{css_class}"><h2>{escape(title)}</h2>{body}</section>')
    data = json.dumps(plots, separators=(",", ":")).replace("<", "\\u003c")
    library = (files("plotly") / "package_data" / "plotly.min.js").read_text("utf-8")
    return (
        f"{_HEAD}<body>{_verdict(summary, model.bodies if model else [])}<main>{''.join(parts)}</main>"
        f'<script type="application/json" id="figures">{data}</script>'
        f"<script>{library}</script><script>{_DRAW}</script>"
    )


def _verdict(summary: dict[str, Any], bodies: list[str]) -> str:
    """The page's header: whether there is a model, its main figures, and the warnings."""
    notes = list(summary["warnings"][:50])
    if summary["failure"]:
        kind = "failed"
        title = "No model"
        facts = summary["failure"]
    else:
        title = f"{summary['registered']:,} of {summary['images']:,} images registered"
        facts = f"{summary['points']:,} points, {summary['observations']:,} observations, "
        facts += f"{summary['mean_error_px']:.2f} px mean reprojection error. "
        facts += _describe_frame(summary["models"][0])
        if dense := summary.get("dense"):
            facts += f" The dense cloud has {dense['points']:,} points, from {dense['maps']:,} depth maps."
            notes += dense["warnings"]
        if summary["left_out"]:
            notes.append(f"Images left out: {summary['left_out']:,}. The last table says why.")
        if summary["refuted"]:
            kind = "failed"
            title += ", but the evidence refutes the model"
        else:
            kind = "warned" if notes else ""
    items = "".join(f"<li>{escape(note[:1000])}" for note in notes)
    body = f"<h1>Photogrammetry report: {escape(summary['input'])}</h1><p>{_survey_facts(summary, bodies)}"
    body += f"<h2>{title}</h2><p>{escape(facts)}<ul>{items}</ul>"
    return f'<header class="{kind}">{body}</header>'


def _survey_facts(summary: dict[str, Any], bodies: list[str]) -> str:
    days = _days(summary["captures"])
    taken = f"Photographed {' to '.join(dict.fromkeys([days[0], days[-1]]))}. " if days else ""
    return taken + (f"Camera: {escape(', '.join(bodies))}." if bodies else "")


def _days(captures: list[dict[str, Any]]) -> list[str]:
    """The dates of their first and last photos, in order."""
    times = (capture[key] for capture in captures for key in ("first_taken_s", "last_taken_s"))
    return sorted({str(np.datetime64(int(time_s), "s"))[:10] for time_s in times if time_s is not None})


def _describe_frame(model: dict[str, Any]) -> str:
    if not model["crs"]:
        return _SCALES[model["scale_from"]]
    origin = ", ".join(f"{value:.0f}" for value in model["origin"])
    geoid = f" It is {model['datum']}." if model["heights"] == "geoid" and model["datum"] else ""
    return f"Metres in {model['crs']}, from ({origin}). {_HEIGHTS[model['heights']]}{geoid}"


def _capture_cells(capture: dict[str, Any]) -> list[Any]:
    days = _days([capture])
    came_with = [text for key, text in _CAME_WITH.items() if capture.get(key)]
    return [capture["name"], capture["images"], " to ".join(days), came_with]


def _sections(summary: dict[str, Any], left_out: list[dict[str, Any]], model: Model | None) -> Iterator[Section]:
    if model:
        yield from _survey_sections(summary, model)
        yield from _model_sections(summary, model)
    captures = map(_capture_cells, summary["captures"])
    yield "Captures", _table(("Capture", "Images", "Taken", "Came with"), captures), False
    yield "Time for each stage", figures.stage_times(summary["seconds"]), False
    if left_out:
        is_cut_off = len(left_out) < summary["left_out"]
        more = f": the first {len(left_out):,}; the table left_out has all" if is_cut_off else ""
        yield f"Images left out{more}", _table(("Image", "Stage", "Reason"), (row.values() for row in left_out)), True


def _survey_sections(summary: dict[str, Any], model: Model) -> Iterator[Section]:
    """The maps and the accuracy. They come first, since they are what a surveyor's client asks for."""
    keys: tuple[str, ...]
    heads: tuple[str, ...]
    if model.site:
        yield from site_sections(model.site, summary["models"][model.site.raster["model_id"]]["origin"])
    if model.accuracy:
        sample_m = summary["ground_sample_m"]
        title = "Accuracy: RMSE" + (f", at a ground sample distance of {100 * sample_m:.2f} cm" if sample_m else "")
        rows = (list(row.values()) for row in model.accuracy)
        yield title, _table(("Of", "Count", "East (m)", "North (m)", "Up (m)"), rows), True
    if bounded := [each for each in summary["models"] if each["uncertainty"]]:
        heads = "Model", "Place (m)", "Height (m)", "Scale (%)", "Tilt (°)", "Heading (°)"
        rows = ([each["model_id"], *map(each["uncertainty"].get, _BOUNDS)] for each in bounded)
        yield "Uncertainty of the whole model: 95% bounds", _table(heads, rows), True
    if summary["transformations"]:
        keys = "name", "accuracy_m", "missing_grids"
        rows = ([each[key] for key in keys] for each in summary["transformations"])
        yield "Transformations of the references", _table(("Operation", "Accuracy (m)", "Missing grids"), rows), True
    if model.control_points:
        keys = "name", "role", "marks", "marks_used", "error_east_m", "error_north_m", "error_up_m", "note"
        heads = "Point", "Role", "Marks", "Used", "East (m)", "North (m)", "Up (m)", "Note"
        yield "Control points", _table(heads, ([row[key] for key in keys] for row in model.control_points)), True


def _model_sections(summary: dict[str, Any], model: Model) -> Iterator[Section]:
    keys: tuple[str, ...]
    heads: tuple[str, ...]
    cloud = model.cloud
    views = model.views
    models = summary["models"]
    sample = f" ({len(cloud.xyz):,} of {models[0]['points']:,} points)" if len(cloud.xyz) < models[0]["points"] else ""
    title = "The first model" if len(models) > 1 else "The model"
    yield f"{title}{sample}", figures.scene_view(views, cloud), True
    unit = " (m)" if models[0]["crs"] else ""
    yield "Camera graph from above, coloured by cluster", figures.plan_view(views, unit), True
    if model.doubts:
        yield (
            "Doubts, ringed in amber above",
            _table(("Doubt", "Model", "Images", "Evidence"), _each_once(model.doubts)),
            True,
        )
    if model.decisions:
        keys = "stage", "decision", "name", "images", "evidence"
        rows = ([row[key] for key in keys] for row in model.decisions)
        yield "Decisions", _table(("Stage", "Decision", "First image", "Images", "Evidence"), rows), True
    if np.isfinite(views.sigmas).any():
        yield f"Standard deviation of each camera's position{unit}", figures.position_sigmas(views, unit), False
    error_bins = np.linspace(0, max(float(np.quantile(cloud.errors_px, 0.995)), 0.01), 41)
    yield "Reprojection errors", figures.histogram(cloud.errors_px, error_bins, "mean error of a point (px)"), False
    length_bins = np.arange(1.5, np.quantile(cloud.lengths, 0.99) + 2)
    yield "Track lengths", figures.histogram(cloud.lengths, length_bins, "images that see a point"), False
    if model.rounds:
        stopped = summary["stages"]["adjust"]["passes"][-1]["stopped"]
        yield f"Adjustment by {model.rounds[-1]['solver']}: {stopped}", figures.convergence(model.rounds), False
    if np.isfinite(views.gps_errors_m).any():
        yield "Cameras less their GPS fixes", figures.gps_residuals(views), False
    # A camera's `device` is left out, since it holds the serial number.
    keys = "camera_id", "model", "width", "height", "focal_source", "start_focal_px", "params", "focal_sigma_px"
    heads = "Camera", "Model", "Width", "Height", "Focal length from", "Start (px)", "Parameters", "σ of f"
    yield "Calibration", _table(heads, ([row[key] for key in keys] for row in model.cameras)), True
    if len(models) > 1:
        keys = "model_id", "images", "points", "observations", "mean_error_px"
        heads = "Model", "Images", "Points", "Observations", "Error (px)", "Frame"
        yield (
            "Models",
            _table(heads, ([*(row[key] for key in keys), _describe_frame(row)] for row in models[:1000])),
            True,
        )


def _each_once(doubts: list[dict[str, Any]]) -> Iterator[list[Any]]:
    """A row for each doubt of each model, with its first image's evidence. The table `doubts` has that of all."""
    kinds = defaultdict(list)
    for row in doubts:
        kinds[row["doubt"], row["model_id"]].append(row)
    for kind, rows in kinds.items():
        names = [row["name"] for row in rows[:_NAMED_IMAGES]]
        yield [*kind, names + ["and more"] * (len(rows) > len(names)), rows[0]["evidence"]]


def _cell(value: Any) -> str:
    if isinstance(value, list):
        return ", ".join(map(_cell, value))
    if isinstance(value, float):
        return f"{round(value, 4):.6g}"
    return "" if value is None else escape(str(value)[:_CELL_LETTERS])


def _table(heads: Iterable[str], rows: Iterable[Iterable[Any]]) -> str:
    body = "".join("<tr>" + "".join(f"<td>{_cell(value)}" for value in row) for row in rows)
    return f'<div class="rows"><table><thead><tr>{"".join(f"<th>{head}" for head in heads)}<tbody>{body}</table></div>'
