"""The cameras that the pictures called for, as rows of `revised_cameras` and as notes."""

import numpy as np
import pyarrow.compute as pc

from sparkfsm.geometry.projection import CAMERA_MODEL
from sparkfsm.geometry.scene import Scene
from sparkfsm.numerics.ragged import groups
from sparkfsm.spark.arrow import Rows, column, from_records
from sparkfsm.workspace.schemas import REVISED_CAMERAS


def revised_rows(assumed: Scene, agreed: Scene) -> Rows:
    cameras, before, now = agreed.cameras, assumed.camera_rows, agreed.camera_rows
    other_model = cameras.lenses[now, CAMERA_MODEL] != assumed.cameras.lenses[before, CAMERA_MODEL]
    changed = np.flatnonzero((now != before) | other_model | cameras.principal_free[now])
    records = (
        cameras[row].to_row(cameras.ids[row])
        | {"replaces": cameras.ids[before[changed[some[0]]]], "image_ids": agreed.image_ids[changed[some]]}
        for row, some in groups(now[changed])
    )
    return from_records(REVISED_CAMERAS.schema, records)


def revision_notes(revised: Rows) -> list[str]:
    images, new = np.array(pc.list_value_length(revised["image_ids"])), column(revised, "camera_id")
    divided = new != column(revised, "replaces")
    notes = {
        f"{{}} images that seemed to share a camera do not, and were given {divided.sum()} cameras.": divided,
        "{} images were taken through a fisheye lens, and have the model OPENCV_FISHEYE.": np.array(
            pc.match_substring(revised["model"], "FISHEYE"), bool
        ),
        "In {} images the principal point is off centre, as in a crop, and was estimated.": column(
            revised, "principal_free"
        ),
    }
    return [text.format(images[holds].sum()) for text, holds in notes.items() if holds.any()]
