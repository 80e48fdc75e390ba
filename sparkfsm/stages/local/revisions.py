"""The cameras that the pictures called for, as rows of `revised_cameras` and as notes."""

import numpy as np
import pyarrow.compute as pc

from sparkfsm.geometry.numerics.ragged import groups
from sparkfsm.geometry.projection import CAMERA_MODEL
from sparkfsm.geometry.scene import Scene
from sparkfsm.spark.arrow import Rows, column, from_records
from sparkfsm.store.schemas import REVISED_CAMERAS


def revised_rows(assumed: Scene, agreed: Scene) -> Rows:
    """Returns a row for each camera that is new, is of another model, or has a free principal point."""
    cameras = agreed.cameras
    old_rows = assumed.camera_rows
    new_rows = agreed.camera_rows
    has_other_model = cameras.lenses[new_rows, CAMERA_MODEL] != assumed.cameras.lenses[old_rows, CAMERA_MODEL]
    changed = np.flatnonzero((new_rows != old_rows) | has_other_model | cameras.principal_free[new_rows])
    records = []
    for row, some in groups(new_rows[changed]):
        views = changed[some]
        taken_over = {"replaces": cameras.ids[old_rows[views[0]]], "image_ids": agreed.image_ids[views]}
        records.append(cameras[row].to_row(cameras.ids[row]) | taken_over)
    return from_records(REVISED_CAMERAS.schema, records)


def revision_notes(revised: Rows) -> list[str]:
    """Returns a sentence for each kind of revision in these rows of `revised_cameras`."""
    images = np.array(pc.list_value_length(revised["image_ids"]))
    is_new = column(revised, "camera_id") != column(revised, "replaces")
    is_fisheye = np.array(pc.match_substring(revised["model"], "FISHEYE"), bool)
    is_off_centre = column(revised, "principal_free")
    notes = (
        (is_new, f"{{}} images that seemed to share a camera do not, and were given {is_new.sum()} cameras."),
        (is_fisheye, "{} images were taken through a fisheye lens, and have the model OPENCV_FISHEYE."),
        (is_off_centre, "In {} images the principal point is off centre, as in a crop, and was estimated."),
    )
    return [text.format(images[applies].sum()) for applies, text in notes if applies.any()]
