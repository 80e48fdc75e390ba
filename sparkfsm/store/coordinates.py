"""The models' frames on the map, from their records, and the table `coordinate_frames`."""

import numpy as np
from pyproj import CRS

from sparkfsm.geometry.georeferencing.frames import MapFrame
from sparkfsm.geometry.georeferencing.operations import Operation, find_operation, to_places
from sparkfsm.geometry.georeferencing.site_grids import NOWHERE
from sparkfsm.geometry.georeferencing.systems import ELLIPSOID, WGS84, datum_of_heights, output_crs
from sparkfsm.records import Adjusted, Frame
from sparkfsm.spark.arrow import Rows, column, from_records
from sparkfsm.store.schemas import COORDINATE_FRAMES, POSES
from sparkfsm.store.workspace import Workspace


def map_frame(frame: Frame) -> MapFrame:
    """Of a model that is on the map. An earlier release recorded no operation, and took PROJ's best."""
    origin = np.array(frame.origin)
    if frame.to_map:
        return MapFrame(Operation(**frame.to_map), origin)
    crs = output_crs(str(frame.crs)).to_2d()
    return MapFrame(find_operation(CRS(WGS84), crs, to_places(crs, origin[None])[0]), origin)


def datum_of(frame: Frame) -> str | None:
    """The datum of the heights. An earlier release recorded it only as a kind, or as a part of the system."""
    named = datum_of_heights(output_crs(str(frame.crs)))
    return frame.datum or (ELLIPSOID if frame.heights == ELLIPSOID else named if frame.heights == "geoid" else None)


def is_on_earth(frame: Frame) -> bool:
    """Whether the model has a longitude and a latitude. One in a site's own grid has them only from GPS."""
    return frame.crs is not None and (frame.to_map or {}).get("name") != NOWHERE


def coordinate_frames(workspace: Workspace) -> Rows:
    """Returns a row for each model. They are made from the adjustment's record, which every release has written."""
    adjusted = workspace.told(Adjusted)
    records = []
    for model in np.unique(column(workspace.collect(POSES), "model_id")).tolist():
        frame = adjusted.frame_of(model)
        on_map = frame.as_summary() | {f"origin_{axis}": value for axis, value in zip("xyz", frame.origin, strict=True)}
        records.append(on_map if frame.crs else {"model_id": model})
    return from_records(COORDINATE_FRAMES.schema, records)
