"""The record of each model's frame: its coordinate system, the datum of its heights, and its uncertainty."""

from dataclasses import asdict, replace

import numpy as np

from sparkfsm.geometry.georeferencing.gauge import bounds
from sparkfsm.geometry.georeferencing.placing import Placed
from sparkfsm.geometry.georeferencing.survey import Survey
from sparkfsm.geometry.georeferencing.systems import kind_of_datum, name_of, output_crs, units_m
from sparkfsm.records import Frame, Placement
from sparkfsm.stages.adjust.conversion import Conversion
from sparkfsm.store.workspace import Summary


def model_frames(placed: Placed, survey: Survey, conversion: Conversion, known: Placement | None) -> list[Frame]:
    frames = []
    for model, scale_from in sorted(placed.anchored.scales_from.items()):
        views = np.flatnonzero(placed.scene.models == model)
        if model not in placed.sites:
            frames.append(Frame(model, scale_from=scale_from))
        elif known and survey.known and survey.known.site_of(views):
            frames.append(replace(known.frame_of(survey.known.model_of(views) or 0), model_id=model))
        else:
            frames.append(_new_frame(model, placed, conversion))
    return frames


def _new_frame(model: int, placed: Placed, conversion: Conversion) -> Frame:
    site = placed.sites[model]
    to_map = placed.frames[model].to_map
    is_asked_for = conversion.crs is not None and to_map == conversion.to_map
    crs = conversion.crs if conversion.crs is not None and is_asked_for else output_crs(to_map.target)
    datum = conversion.datum if site.heights_from else None
    from_references, sigma_m = conversion.leading or (None, None)
    assert site.covariance is not None
    return Frame(
        model,
        name_of(crs),
        placed.frames[model].origin.tolist(),
        kind_of_datum(datum) if site.heights_from else "none",
        scale_from="map",
        uncertainty=bounds(site.covariance) | ({} if site.heights_from else {"vertical_m": None}),
        datum=datum,
        unit_m=float(units_m(crs)[0]),
        height_unit_m=float(units_m(crs)[2]),
        to_map=asdict(to_map),
        from_references=asdict(from_references) if from_references else None,
        reference_sigma_m=sigma_m,
    )


def first_frame(frames: list[Frame]) -> Summary:
    """The frame of the first model on the map, with the models that share it."""
    on_map = [frame for frame in frames if frame.crs]
    first = on_map[0] if on_map else Frame(0)
    sharing = [frame.model_id for frame in on_map if (frame.crs, frame.origin) == (first.crs, first.origin)]
    told = "crs", "origin", "heights", "datum", "unit_m", "height_unit_m", "uncertainty"
    return {key: getattr(first, key) for key in told} | {"models_on_map": sharing}


def transformations(conversion: Conversion) -> list[Summary]:
    """The operations that changed the datum of some references."""
    keys = "source", "target", "name", "accuracy_m", "missing_grids"
    return [{key: getattr(each, key) for key in keys} for each in conversion.operations]
