"""`sparkfsm volume`: cut and fill within each of a user's polygons."""

import re
from dataclasses import asdict
from functools import partial
from typing import Any

import numpy as np

from sparkfsm.dense.volumes import Base, base_of_visit, base_through_edge, edge_points, volume_of
from sparkfsm.errors import InputError
from sparkfsm.exports.freshness import check_model, finished_summary
from sparkfsm.exports.surfaces import open_surface
from sparkfsm.formats.areas import read_areas
from sparkfsm.geometry.numerics.arrays import Floats
from sparkfsm.records import Adjusted, Frame
from sparkfsm.store.areas import in_frame
from sparkfsm.store.captures import read_user_file
from sparkfsm.store.surfaces import MEASURED, StoredSurface
from sparkfsm.store.workspace import Workspace
from sparkfsm.system.files import absolute

EDGE = "edge"
_FEWEST_CELLS = 16


def measure_volumes(workspace: Workspace, file: str, base: str, visit: str, model: int) -> list[dict[str, Any]]:
    """A row for each polygon. `base` is "edge", a height in the model's system, or the name of a visit."""
    check_model(finished_summary(workspace), model)
    frame = workspace.told(Adjusted).frame_of(model)
    surface = open_surface(workspace, model, bool(frame.crs), visit)
    is_visit = base != EDGE and not re.fullmatch(r"[-+]?\d+\.?\d*", base)
    earlier = open_surface(workspace, model, True, base, "--base") if is_visit else None
    scale_error = (frame.uncertainty or {}).get("scale_percent", 0) / 100
    rows = []
    for area in read_areas(read_user_file(workspace, absolute(file)), file):
        shape = in_frame(area, frame, file)
        edge = edge_points(shape, surface.grid.cell_m)
        outside = InputError(f"{file}: the polygon {area.name} is not wholly within the surface of model {model}.")
        if shape.is_empty or np.isnan(surface.at(edge)).any():
            raise outside
        if shape.area < _FEWEST_CELLS * surface.grid.cell_m**2:
            raise InputError(f"{file}: the polygon {area.name} has {shape.area:.2g} m², which is too few cells.")
        below = _base(base, edge, surface, earlier, frame)
        volume = asdict(
            volume_of(shape, surface.grid, surface.at, partial(surface.at, layer=MEASURED), below, scale_error)
        )
        if np.isnan(list(volume.values())).any():
            raise outside
        rows.append({"name": area.name, "base": base} | {key: round(float(each), 3) for key, each in volume.items()})
    return rows


def _base(name: str, edge: Floats, surface: StoredSurface, earlier: StoredSurface | None, frame: Frame) -> Base:
    if earlier:
        return base_of_visit(edge, surface.at(edge), earlier.at, partial(earlier.at, layer=MEASURED))
    if name == EDGE:
        return base_through_edge(edge, surface.at(edge))
    # Against a fixed height, the error of the whole model's level counts too.
    level_m = float(name) * frame.height_unit_m - frame.origin[2]
    return Base(lambda xy: np.full(len(xy), level_m), (frame.uncertainty or {}).get("vertical_m", 0))
