"""The report's figures, as Plotly's JSON."""

import base64
import html
from typing import Any

import numpy as np

from sparkfsm.exports.report.content import MAX_EDGES, MAX_FRUSTA, MAX_VIEWS, Cloud, Views
from sparkfsm.geometry.numerics.arrays import Floats, Ints, ceil_div
from sparkfsm.geometry.numerics.ragged import rank_in_group

Figure = dict[str, Any]
_PALETTE = "#1f77b4 #ff7f0e #2ca02c #d62728 #9467bd #8c564b #e377c2 #bcbd22 #17becf #393b79 #7f7f7f".split()
_BLUE = "#2b6cb0"
_RED = "#e53e3e"
_AMBER = "#f6ad00"
_BARS = {"marker": {"color": _BLUE}}
# A camera's centre and its four corners, then a row of NaN, at which Plotly lifts the pen.
_FRUSTUM = np.array([[0, 0, 0], [-4, -3, 7], [4, -3, 7], [4, 3, 7], [-4, 3, 7], [np.nan] * 3]) / 7
_FRUSTUM_PATH = [0, 1, 2, 0, 3, 4, 0, 5, 2, 3, 5, 4, 1, 5]  # the order in which those rows are drawn
_TO_EYE = np.array([0.48, -0.64, 0.6])  # the direction from which the 3D view first shows the model
_HALF_VIEW = 0.95 * np.tan(np.pi / 8)  # Plotly's camera sees 45° from top to bottom, of which a little stays free.
_MIN_ASPECT = 1.2  # The 3D view is taken to be at least this much wider than high.


def _floats(values: Floats | Ints) -> dict[str, str]:
    """An array in Plotly's binary form, which is far shorter than a JSON list."""
    return {"dtype": "f4", "bdata": base64.b64encode(np.ascontiguousarray(values, "<f4").tobytes()).decode()}


def _coordinates(rows: Floats) -> Figure:
    """A trace's x, y and perhaps z, from rows (n, 2) or (n, 3)."""
    return {axis: _floats(values) for axis, values in zip("xyz", rows.T, strict=False)}


def _even_sample(count: int, at_most: int) -> Ints:
    """At most `at_most` indices, spread evenly over `count` items."""
    return np.arange(0, count, ceil_div(count, at_most) or 1)


def _labels(views: Views, rows: Ints) -> list[str]:
    # Plotly would read HTML tags in a name.
    return [html.escape(views.names[row][-60:], quote=False) + _remarks(views, row) for row in rows]


def _remarks(views: Views, row: int) -> str:
    sigma = f" ± {views.sigmas[row]:.2g}" if np.isfinite(views.sigmas[row]) else ""
    return sigma + (f"<br>{views.doubts[row]}" if row in views.doubts else "")


def _doubt_rings(views: Views, axes: int, size: float) -> Figure:
    """A ring round each camera that a doubt concerns."""
    rows = np.array(sorted(views.doubts), int)[_even_sample(len(views.doubts), MAX_VIEWS)]
    marker = {"symbol": "circle-open", "size": size, "color": _AMBER, "line": {"width": 2}}
    labels = {"text": _labels(views, rows), "hoverinfo": "text"}
    return {**_coordinates(views.centers[rows, :axes]), "mode": "markers", "marker": marker, **labels}


def _cluster_colors(clusters: Ints) -> Figure:
    scale = [[nth / (len(_PALETTE) - 1), color] for nth, color in enumerate(_PALETTE)]
    return {"color": _floats(clusters % len(_PALETTE)), "colorscale": scale, "cmin": 0, "cmax": len(_PALETTE) - 1}


def _figure(
    traces: list[Figure], x_title: str, y_title: str, x: Figure | None = None, y: Figure | None = None
) -> Figure:
    axes = {"xaxis": {"title": {"text": x_title}, **(x or {})}, "yaxis": {"title": {"text": y_title}, **(y or {})}}
    return {"data": traces, "layout": {"margin": {"l": 70, "r": 10, "t": 10, "b": 50}, "showlegend": False, **axes}}


def scene_view(views: Views, cloud: Cloud) -> Figure:
    """The points and the cameras in 3D. Far points are left out, so that they do not shrink the rest."""
    low, high = np.quantile(cloud.xyz, [0.03, 0.97], axis=0)
    low = np.minimum(low, views.centers.min(0))
    high = np.maximum(high, views.centers.max(0))
    near = (np.abs(cloud.xyz - (low + high) / 2) <= 0.65 * (high - low)).all(1)
    # Many views are shown as dots, and fewer are also drawn as frusta.
    shown = _even_sample(len(views.names), MAX_VIEWS)
    drawn = _even_sample(len(views.names), MAX_FRUSTA)
    size = np.linalg.norm(high - low) * min(0.025, 0.2 / np.sqrt(len(drawn)))
    frusta = views.centers[drawn, None] + size * _FRUSTUM[_FRUSTUM_PATH] @ views.rotations[drawn]

    worst = float(np.quantile(cloud.errors_px, 0.98))
    heat = {"colorscale": "Viridis", "cmin": 0, "cmax": worst}
    # A database has no colours, and height shows its shape best.
    natural: Figure
    if np.ptp(cloud.rgb):
        natural_name = "Photo colours"
        natural = {"color": [f"#{r:02x}{g:02x}{b:02x}" for r, g, b in cloud.rgb[near].tolist()]}
    else:
        natural_name = "By height"
        natural = {"color": _floats(cloud.xyz[near, 2]), "colorscale": "Earth"}
    # Each button has a colouring for the points, and one for the cameras.
    colorings = {
        natural_name: (natural, {"color": _RED}),
        "By cluster": (_cluster_colors(cloud.clusters[near]), _cluster_colors(views.clusters[shown])),
        "By error": (
            {"color": _floats(cloud.errors_px[near]), "showscale": True, "colorbar": {"title": {"text": "px"}}, **heat},
            {"color": _floats(views.errors_px[shown]), **heat},
        ),
    }
    # Plotly makes a mesh of each marker, and a square's is the smallest by far.
    markers = {
        name: [{"symbol": "square", "size": 1.3, **points}, {"symbol": "square", "size": 2.2, **cameras}]
        for name, (points, cameras) in colorings.items()
    }
    dots = {"type": "scatter3d", "mode": "markers"}
    labels = {"text": _labels(views, shown), "hoverinfo": "text"}
    outline = {"color": _RED, "width": 1.5}
    traces = [
        {**dots, **_coordinates(cloud.xyz[near]), "hoverinfo": "skip", "marker": markers[natural_name][0]},
        {**dots, **_coordinates(views.centers[shown]), **labels, "marker": markers[natural_name][1]},
        {**dots, **_coordinates(frusta.reshape(-1, 3)), "mode": "lines", "hoverinfo": "skip", "line": outline},
    ]
    if views.doubts:
        traces.append(_doubt_rings(views, axes=3, size=7) | dots)
    buttons = [
        {"label": name, "method": "restyle", "args": [{"marker": both}, [0, 1]]} for name, both in markers.items()
    ]
    space = _framing(np.r_[cloud.xyz[near], frusta.reshape(-1, 3), views.centers[shown]])
    menu = {"type": "buttons", "direction": "right", "x": 0, "xanchor": "left", "y": 1, "buttons": buttons}
    return {
        "data": traces,
        "layout": {"scene": space, "updatemenus": [menu], "showlegend": False, "margin": dict.fromkeys("lrtb", 0)},
    }


def _framing(xyz: Floats) -> Figure:
    """Hidden axes of equal scale, and a camera that is just far enough to have all points in its picture."""
    low = np.nanmin(xyz, axis=0)
    high = np.nanmax(xyz, axis=0)
    middle = (low + high) / 2
    longest = (high - low).max()
    spans = np.maximum(high - low, longest / 100) * 1.02
    right = np.cross([0, 0, 1], _TO_EYE) / np.linalg.norm(_TO_EYE[:2])
    across, up, nearer = np.array([right, np.cross(_TO_EYE, right), _TO_EYE]) @ ((xyz - middle) / longest).T
    distance = np.nanmax(nearer + np.maximum(np.abs(up), np.abs(across) / _MIN_ASPECT) / _HALF_VIEW)
    space: Figure = {
        f"{axis}axis": {"visible": False, "range": [float(center - span / 2), float(center + span / 2)]}
        for axis, center, span in zip("xyz", middle, spans, strict=True)
    }
    ratios = dict(zip("xyz", (spans / longest).tolist(), strict=True))
    eye = dict(zip("xyz", (distance * _TO_EYE).tolist(), strict=True))
    return space | {"aspectmode": "manual", "aspectratio": ratios, "camera": {"eye": eye}}


def plan_view(views: Views, unit: str) -> Figure:
    """The camera graph from above. Of a large graph, only each view's strongest edges are drawn."""
    edges = views.edges[np.argsort(-views.edges[:, 2], kind="stable")]
    edges = edges[np.argsort(rank_in_group(edges[:, 0]), kind="stable")[:MAX_EDGES], :2]
    lines = np.concatenate([views.centers[edges, :2], np.full((len(edges), 1, 2), np.nan)], axis=1).reshape(-1, 2)
    shown = _even_sample(len(views.names), MAX_VIEWS)
    marker = {"size": 7 if len(shown) < 500 else 4, **_cluster_colors(views.clusters[shown])}
    graph = {**_coordinates(lines), "mode": "lines", "hoverinfo": "skip", "line": {"color": "#cbd5e0", "width": 0.5}}
    dots = {
        **_coordinates(views.centers[shown, :2]),
        "mode": "markers",
        "text": _labels(views, shown),
        "hoverinfo": "text",
    }
    traces = [graph, dots | {"marker": marker}]
    if views.doubts:
        traces.append(_doubt_rings(views, axes=2, size=14))
    return _figure(traces, f"x{unit}", f"y{unit}", y={"scaleanchor": "x"})


def histogram(values: Floats | Ints, edges: Floats, title: str) -> Figure:
    shares = 100 * np.histogram(values.clip(edges[0], edges[-1]), edges)[0] / len(values)
    bars = {"type": "bar", "x": _floats((edges[1:] + edges[:-1]) / 2), "y": _floats(shares), "marker": {"color": _BLUE}}
    return _figure([bars], title, "% of points")


def convergence(rounds: list[dict[str, Any]]) -> Figure:
    """The residuals on a logarithmic axis at the left, the cost at the right, and a gap between passes."""
    passes = np.array([each["pass"] for each in rounds])
    gaps = np.flatnonzero(np.diff(passes)) + 1

    def line(name: str, color: str, axis: str) -> Figure:
        values = np.array([each[name] or np.nan for each in rounds])
        x, y = (_floats(np.insert(each, gaps, np.nan)) for each in (np.arange(1.0, len(rounds) + 1), values))
        style = {"mode": "lines+markers", "marker": {"size": 5}, "line": {"color": color}, "yaxis": axis}
        return {"x": x, "y": y, "name": name.replace("_", " "), **style}

    traces = [line("cost", "#718096", "y2"), line("dual_residual", _BLUE, "y")]
    if any(each["primal_residual"] for each in rounds):
        traces.append(line("primal_residual", _RED, "y"))
    figure = _figure(traces, "round, through all passes", "residual (px)", y={"type": "log"})
    cost = {"title": {"text": "cost (px²)"}, "overlaying": "y", "side": "right", "showgrid": False, "automargin": True}
    figure["layout"] |= {"yaxis2": cost, "showlegend": True, "legend": {"orientation": "h", "y": 1.15}}
    return figure


def gps_residuals(views: Views) -> Figure:
    known = np.flatnonzero(np.isfinite(views.gps_errors_m[:, 0]))
    shown = known[_even_sample(len(known), MAX_VIEWS)]
    errors = views.gps_errors_m[shown]
    scale = {"colorscale": "RdBu", "cmid": 0, "colorbar": {"title": {"text": "up (m)"}}}
    marker = {"color": _floats(np.nan_to_num(errors[:, 2])), **scale}
    trace = {**_coordinates(errors[:, :2]), "mode": "markers", "text": _labels(views, shown), "marker": marker}
    return _figure([trace], "east (m)", "north (m)", y={"scaleanchor": "x"})


def position_sigmas(views: Views, unit: str) -> Figure:
    shown = _even_sample(len(views.names), MAX_VIEWS)
    marker = {"color": _floats(views.sigmas[shown]), "colorscale": "Viridis", "cmin": 0, "showscale": True}
    trace = {
        **_coordinates(views.centers[shown, :2]),
        "mode": "markers",
        "text": _labels(views, shown),
        "hoverinfo": "text",
    }
    return _figure([trace | {"marker": marker}], f"x{unit}", f"y{unit}", y={"scaleanchor": "x"})


def stage_times(seconds: dict[str, float]) -> Figure:
    bars = {"type": "bar", "orientation": "h", "x": list(seconds.values()), "y": list(seconds)}
    return _figure([bars | _BARS], "seconds", "", y={"autorange": "reversed", "automargin": True})
