"""A user's polygons in a model's frame."""

import numpy as np
import shapely

from sparkfsm.errors import InputError
from sparkfsm.formats.areas import Area, read_areas
from sparkfsm.geometry.georeferencing.operations import central_row, find_operation
from sparkfsm.geometry.georeferencing.systems import output_crs, units_m
from sparkfsm.geometry.numerics.arrays import Floats
from sparkfsm.records import Adjusted, Frame
from sparkfsm.store.captures import BOUNDARY, distinct_files
from sparkfsm.store.coordinates import is_on_earth, map_frame
from sparkfsm.store.stored_captures import read_captures
from sparkfsm.store.workspace import Workspace


def in_frame(area: Area, frame: Frame, file: str) -> shapely.Geometry:
    crs = output_crs(str(frame.crs))
    if not (crs.is_engineering if area.crs.is_engineering else is_on_earth(frame)):
        raise InputError(f"{file} is in {area.crs.name}, and the model is in {crs.name}, which is not tied to that.")

    def converted(xy: Floats) -> Floats:
        rows = np.c_[xy, np.zeros(len(xy))]
        if area.crs.is_geographic:
            return map_frame(frame).from_places(rows)[:, :2]
        if area.crs.is_engineering:
            return np.asarray((rows * units_m(area.crs) - frame.origin)[:, :2])
        on_map = find_operation(area.crs.to_2d(), crs.to_2d(), central_row(rows)).apply(rows)
        return np.asarray((on_map * units_m(crs) - frame.origin)[:, :2])

    shape = shapely.transform(area.shape, converted)
    return shape if np.isfinite(shapely.get_coordinates(shape)).all() else shapely.Polygon()


def boundaries(workspace: Workspace) -> dict[int, shapely.Geometry]:
    """The union of the captures' boundaries, in the frame of each model on the map. It is empty without any."""
    files = [file for file, _ in distinct_files(read_captures(workspace), BOUNDARY)]
    frames = [frame for frame in workspace.told(Adjusted).frames if frame.crs]
    if files and not frames:
        raise InputError(f"The boundary {files[0].path} needs a model on the map. Give GPS, or --unset dense.boundary.")
    areas = [(area, file.path) for file in files for area in read_areas(file.content, file.path)]
    return {
        frame.model_id: shapely.union_all([in_frame(area, frame, path) for area, path in areas])
        for frame in frames
        if areas
    }
