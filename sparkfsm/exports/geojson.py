"""The cameras as GeoJSON. The standard assumes heights above the ellipsoid, so each camera names its real datum."""

import json

import pyarrow.compute as pc

from sparkfsm.errors import InputError
from sparkfsm.exports.colmap import image_names
from sparkfsm.exports.target import Target
from sparkfsm.store.coordinates import is_on_earth
from sparkfsm.store.scenes import final_model
from sparkfsm.store.schemas import POSES
from sparkfsm.store.workspace import Workspace

_PROPERTIES = "image_id", "camera_id", "qw", "qx", "qy", "qz", "observation_count", "mean_error_px", "position_sigma"


def write(workspace: Workspace, target: Target) -> None:
    if target.system is None or not is_on_earth(target.system.frame):
        raise InputError(f"Model {target.model} is not on the map. GeoJSON needs GPS in the photos, --geo or --gcp.")
    poses = workspace.collect(POSES).filter(pc.field("model_id") == target.model).sort_by("image_id").to_pylist()
    heights = target.system.heights
    members = {"type": "FeatureCollection", "heights": heights}
    if target.warning:
        members["refuted"] = target.warning
    with target.files.writing(target.path) as file:
        # The collection is left open, so that the features can follow one at a time.
        file.write(f'{json.dumps(members).removesuffix("}")}, "features": ['.encode())
        for nth, name in enumerate(image_names(workspace, final_model(workspace, target.model))):
            place = (poses[nth][key] for key in ("longitude_deg", "latitude_deg", "height_m"))
            point = {"type": "Point", "coordinates": [value for value in place if value is not None]}
            properties = {"name": name, "heights": heights, **{key: poses[nth][key] for key in _PROPERTIES}}
            feature = json.dumps({"type": "Feature", "geometry": point, "properties": properties})
            separator = ",\n" if nth else "\n"
            file.write(f"{separator}{feature}".encode())
        file.write(b"\n]}\n")
