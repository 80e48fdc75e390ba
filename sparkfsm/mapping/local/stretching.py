"""An action camera's widest mode stretches the sides of the picture more than its middle.

No lens that a COLMAP model can hold does that, and the model bends until its errors look ordinary. It cannot be made
right, so it is refuted.
"""

from dataclasses import replace

import numpy as np

from sparkfsm.geometry.projection import CAMERA_MODEL, OPENCV
from sparkfsm.mapping.local.polishing import LocalModel, polish
from sparkfsm.mapping.local.revision import FOR_EACH_VIEW, ROUNDS
from sparkfsm.options import TriangulationOptions

_STRETCH = 0.15  # This cubic term is near enough to those that fit 4:3 into 16:9.


def evidence_of_stretching(model: LocalModel, options: TriangulationOptions) -> str | None:
    """Squeezes the keypoints back along the longer side. Returns the evidence if the model then fits far better."""
    scene, tracks = model.scene, model.block.tracks
    sizes = scene.cameras.sizes[scene.camera_rows[scene.views_of(tracks.image_ids)]]
    from_middle = 2 * tracks.pixels / sizes - 1  # from -1 to 1
    is_longer = sizes == sizes.max(1, keepdims=True)
    shifts_px = is_longer * _STRETCH * from_middle * (2 / 3 - from_middle**2) * sizes / 2
    squeezed = replace(tracks, pixels=(tracks.pixels + shifts_px).astype(np.float32))
    lenses = scene.cameras.lenses.copy()
    lenses[:, CAMERA_MODEL] = lenses[:, CAMERA_MODEL].clip(OPENCV)  # The squeezed pixels are not square.
    start = scene.with_lenses(lenses)
    ratio = polish(squeezed, start, start.cameras, options, ROUNDS).error_ratio(model)
    if ratio >= FOR_EACH_VIEW:
        return None
    return f"the pictures are stretched more at their sides: undoing that lowers the errors to {ratio:.0%}"
