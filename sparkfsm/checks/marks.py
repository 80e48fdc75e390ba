"""Whether a model bears out the marks of control points, or the same numbers read in another convention."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy.optimize import minimize_scalar

from sparkfsm.adjustment.residuals import reprojection_errors
from sparkfsm.geometry.georeferencing.control import MARK_RADIANS, Control, locate
from sparkfsm.geometry.numerics.arrays import Floats
from sparkfsm.geometry.scene import Scene

_SOUND = 0.25  # Marks with a misfit below this are taken as they are. Another reading must also gain this much.
_SIZES = np.geomspace(1 / 8, 8, 400)  # The marked pictures may have been this many times the photos' size.
# Each takes a mark's x and y, and the picture's width and height.
_READINGS: dict[str, Callable[[Floats, Floats, Floats, Floats], tuple[Floats, Floats]]] = {
    "with x and y exchanged: write the column before the row": lambda x, y, w, h: (y, x),
    "with y counted up from the bottom: count it down from the top": lambda x, y, w, h: (x, h - y),
    "with the sign of y reversed: count it down from the top": lambda x, y, w, h: (x, 1 - y),
    "in pictures turned clockwise: mark the pixels as they are stored": lambda x, y, w, h: (y, h - x),
    "in pictures turned anticlockwise: mark the pixels as they are stored": lambda x, y, w, h: (w - y, x),
    "in pictures turned upside down: mark the pixels as they are stored": lambda x, y, w, h: (w - x, h - y),
    "as shares of the picture's sides: write pixels": lambda x, y, w, h: ((x - 0.5) * w, (y - 0.5) * h),
}


def reading_of_marks(control: Control, scene: Scene) -> str | None:
    """Returns how the marks would fit, and how to write them, if that is clearly not as they are."""
    marks = control.marks.take(scene.posed[scene.views_of(control.marks.image_ids)])
    marks = marks.take(np.bincount(marks.track_ids)[marks.track_ids] >= 2)
    if not len(marks.pixels):
        return None
    sizes = scene.sizes[scene.views_of(marks.image_ids)]

    def misfit(pixels: Floats, enlarged: float = 1.0) -> float:
        """The mean of each mark's error over its limit. One outside its picture, or at odds with the rest, counts 1."""
        is_inside = np.asarray(((pixels >= 0) & (pixels <= sizes)).all(1))
        own = replace(marks, pixels=np.ascontiguousarray(pixels, np.float32)).take(is_inside)
        if not is_inside.any() or not len(points := locate(replace(control, marks=own), scene).points):
            return 1.0
        limits_px = MARK_RADIANS * scene.focals_px[scene.views_of(points.observations.image_ids)]
        # Marks that are shrunk lose a part of their errors, which is no evidence for that size.
        errors = np.minimum(reprojection_errors(points, scene) * max(enlarged, 1) / limits_px, 1)
        return float(1 - (1 - errors).sum() / len(pixels))

    if (as_written := misfit(marks.pixels)) < _SOUND:
        return None
    misfits = {text: misfit(np.column_stack(read(*marks.pixels.T, *sizes.T))) for text, read in _READINGS.items()}
    rough = np.argmin([misfit(marks.pixels / size, size) for size in _SIZES]).clip(1, len(_SIZES) - 2)
    best = minimize_scalar(lambda size: misfit(marks.pixels / size, size), bounds=_SIZES[[rough - 1, rough + 1]])
    width, height = sizes[0]
    in_other_size = f"in pictures of about {best.x * width:.0f} x {best.x * height:.0f}, and not {width} x {height}"
    misfits[f"{in_other_size}: give those photos, or divide the marks by {best.x:.3g}"] = best.fun
    text = min(misfits, key=misfits.__getitem__)
    return text if misfits[text] < as_written - _SOUND else None
