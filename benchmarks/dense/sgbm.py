"""The baseline: OpenCV's `StereoSGBM` on a rectified pair for each of the same depth maps."""

import cv2
import numpy as np

from benchmarks.dense.in_memory import Capture
from sparkfsm.dense.cameras import View, pixel_rays
from sparkfsm.dense.fusion import DepthMap
from sparkfsm.dense.planning import MapPlan
from sparkfsm.dense.samples import angles_deg
from sparkfsm.formats.photos.resampling import remapped
from sparkfsm.geometry.numerics.arrays import Floats

MODES = cv2.STEREO_SGBM_MODE_SGBM, cv2.STEREO_SGBM_MODE_SGBM_3WAY  # These are its default and its quickest.
_BLOCK = 5
_ANGLE_DEG = 8
_NEARBY = 40
_MAX_AREA = 3  # A pair is not used if rectification would enlarge the picture more, as in forward motion.
_MAX_DISPARITIES = 256


def depth_maps(capture: Capture, mode: int) -> dict[int, DepthMap]:
    """Each from the best partner that can be rectified, and over the plan's range of depths."""
    maps = {}
    for plan in capture.plans:
        tries = (_inverse_depths(capture, plan, source, mode) for source in _partners(capture, plan))
        if (inverse := next((each for each in tries if each is not None), None)) is not None:
            maps[plan.view] = DepthMap.of(capture.views[plan.view], inverse, plan.search.step)
    return maps


def _partners(capture: Capture, plan: MapPlan) -> list[int]:
    """First those that show most of the picture, from the side, and at an angle that suits two-view matching."""
    view, offsets = capture.views[plan.view], capture.samples.of(plan.view)

    def merit(number: int) -> float:
        other = capture.views[number]
        baseline, angles = other.center - view.center, angles_deg(offsets, offsets + view.center - other.center)
        sideways = np.linalg.norm(view.cam_from_world[:2] @ baseline) / (np.linalg.norm(baseline) + 1e-12)
        inside = other.camera.contains(other.in_cam(offsets + view.center))
        return float(sideways**2 * (inside * np.minimum(angles / _ANGLE_DEG, _ANGLE_DEG / (angles + 1e-9))).sum())

    distances = [np.linalg.norm(other.center - view.center) for other in capture.views]
    return sorted(np.argsort(distances)[1 : _NEARBY + 1].tolist(), key=merit, reverse=True)[:4]


def _calibration(view: View) -> Floats:
    focal, x, y, _ = view.camera.intrinsics
    return np.array([[focal, 0, x], [0, focal, y], [0, 0, 1]], float)


def _inverse_depths(capture: Capture, plan: MapPlan, source: int, mode: int) -> Floats | None:
    left, right = capture.views[plan.view], capture.views[source]
    baseline, focal = right.center - left.center, left.camera.focal_px
    across = baseline / np.linalg.norm(baseline)
    down = np.cross(left.cam_from_world[2], across)
    down /= np.linalg.norm(down)
    rectified_from_world = np.array([across, down, np.cross(across, down)])
    x, y, z = np.tensordot(
        (rectified_from_world @ left.cam_from_world.T).astype(np.float32), pixel_rays(left.camera), 1
    )
    if z.min() <= 0:
        return None
    x, y = focal * x / z, focal * y / z
    if np.ptp(x) * np.ptp(y) > _MAX_AREA * x.size:
        return None
    parallax = focal * float(np.linalg.norm(baseline))
    least = int(parallax * plan.search.low / z.max())
    count = min(16 * int((parallax * plan.search.high / z.min() - least) / 16 + 1), _MAX_DISPARITIES)
    # The matcher gives nothing for the first `count` columns, so the pictures start further left.
    size, corner = (int(np.ptp(x)) + count + 1, int(np.ptp(y)) + 1), (x.min() - count, y.min())
    pair = []
    for number, view, shift in (plan.view, left, 0), (source, right, least):
        calibration = np.array([[focal, 0, shift - corner[0]], [0, focal, -corner[1]], [0, 0, 1]])
        warp = calibration @ rectified_from_world @ view.cam_from_world.T @ np.linalg.inv(_calibration(view))
        pair.append(cv2.warpPerspective(cv2.cvtColor(capture.picture(number).rgb, cv2.COLOR_RGB2GRAY), warp, size))
    filters = {"disp12MaxDiff": 1, "uniquenessRatio": 10, "speckleWindowSize": 100, "speckleRange": 2}
    matcher = cv2.StereoSGBM.create(0, count, _BLOCK, 8 * _BLOCK**2, 32 * _BLOCK**2, mode=mode, **filters)
    sixteenths = remapped(matcher.compute(*pair), cv2.merge([x - corner[0], y - corner[1]]), cv2.INTER_NEAREST)
    found = (sixteenths > 0) & (capture.picture(plan.view).visible > 0)
    return np.asarray((sixteenths / np.float32(16) + least) * z / parallax * found, np.float32)
