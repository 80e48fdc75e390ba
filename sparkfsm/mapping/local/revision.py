"""Tests what was assumed of a cluster's cameras against its tracks, and takes other cameras where they fit far better.

The assumptions: photos that look alike in their headers share a camera, its principal point is in the middle, and one
term describes its distortion. A wrong one bends the model until the errors look ordinary, so only the alternative
exposes it. The alternatives are tried from the likeliest on, and each must beat the best before it. The costly ones,
which map the cluster again, are tried only if the richest perspective lens leaves it suspect.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from sparkfsm.doubts.tears import Neighbours
from sparkfsm.doubts.thresholds import FEWEST_VIEWS
from sparkfsm.geometry.cameras import FISHEYE_GUESS
from sparkfsm.geometry.projection import CAMERA_MODEL, DISTORTION, FX, FY, OPENCV, OPENCV_FISHEYE
from sparkfsm.geometry.scene import Cameras, Scene
from sparkfsm.mapping.local.lenses import alike_focals
from sparkfsm.mapping.local.mapping import Attempt
from sparkfsm.mapping.local.polishing import LocalModel, adjusted, polish
from sparkfsm.mapping.local.thinning import confirmed, thin
from sparkfsm.numerics.arrays import Ints
from sparkfsm.options.declarations import TriangulationOptions
from sparkfsm.triangulation.rays import triangulate

Solve = Callable[[Scene], LocalModel]  # from cameras without poses
_PROBE_KEYPOINTS = 300  # The probe uses so many of each image.
_FREEDOMS = 14  # A view in the probe has so many unknowns: a pose and a lens.
_SUSPECT = 0.2  # The probe finds this share of the cost to gain only if the kind of camera is wrong.
# A freedom must lower the errors to these shares. Focus, stabilisers and rolling shutters give any freedom a little.
_FOR_ALL_VIEWS = 0.88
_FOR_PRINCIPAL = 0.8  # A tilt of all cameras mimics a principal point, so it must gain more.
FOR_EACH_VIEW = 0.7
_MOST_SHARED_CAMERAS = 6  # Where there are more cameras, each has too few views for more parameters.
_MOSTLY = 0.6  # A camera for each view must explain this share of the tracks.
_ZOOM = 0.1  # Focal lengths that differ by this share are a zoom, and not a change of focus.
ROUNDS = 25  # A bent model needs so many rounds to straighten.


@dataclass(frozen=True)
class _Alternative:
    name: str
    needed: float  # the ratio of errors that justifies it
    model: LocalModel
    is_zoom: bool = False

    def beats(self, other: LocalModel) -> bool:
        """Travel mimics a zoom with small errors, by breaking tracks in two. So a zoom may win by whole tracks too."""
        ratio, unexplained = self.model.error_ratio(other), (1 - self.model.explained, 1 - other.explained)
        return ratio < self.needed or (self.is_zoom and ratio < 1 and unexplained[0] < FOR_EACH_VIEW * unexplained[1])


def has_suspect_cameras(model: LocalModel, neighbours: Neighbours, options: TriangulationOptions) -> bool:
    """Whether other cameras are worth a try: the model disagrees with its trusted pairs, or has much to gain."""
    if len(model.scene) <= FEWEST_VIEWS:
        return False
    return not Attempt(model, neighbours).is_explained or _probe(model, options) >= _SUSPECT


def revise_cameras(
    model: LocalModel,
    assumed: Cameras,
    solve: Solve,
    is_suspect: Callable[[LocalModel], bool],
    options: TriangulationOptions,
    divisible: bool,
) -> tuple[LocalModel, str | None]:
    """The best model, and the evidence if it has other cameras."""

    def polished(scene: Scene) -> LocalModel:
        return polish(model.block.tracks, scene, scene.cameras, options, ROUNDS)

    plain, best = polished(model.scene), None
    for each in _alternatives(plain, assumed, solve, polished, is_suspect, divisible):
        if each.model.largest >= max(FEWEST_VIEWS + 1, plain.largest) and each.beats(best.model if best else plain):
            # A mapper's better luck must not pass for a better lens, so the assumed one is tried on the new poses.
            again = polished(
                replace(each.model.scene, cameras=plain.scene.cameras, camera_rows=plain.scene.camera_rows)
            )
            if again.error_ratio(plain) < 1:
                model = plain = again
            best = next((one for one in (each, best) if one and one.beats(plain)), None)
    if best is None:
        return model, None
    return best.model, f"{best.name} lowers the errors to {best.model.error_ratio(plain):.0%}"


def with_shifted_sheets(model: LocalModel, options: TriangulationOptions) -> tuple[LocalModel, str | None]:
    """For pictures whose border shifts. A principal point for each is then the likely cause, and needs less proof."""
    start = _regrouped(model.scene, principal_free=True)
    each = polish(model.block.tracks, start, start.cameras, options, ROUNDS)
    if each.largest < model.largest or (ratio := each.error_ratio(model)) >= _FOR_ALL_VIEWS:
        return model, None
    return each, f"the border shifts, and a principal point for each image lowers the errors to {ratio:.0%}"


def _probe(model: LocalModel, options: TriangulationOptions) -> float:
    """The share of the cost that every freedom at once would remove, to first order and beyond what chance would.

    It is one round on few tracks, and all that a sound cluster pays.
    """
    scene = _regrouped(model.scene, True)
    scene.cameras.lenses[:, CAMERA_MODEL] = OPENCV
    block = triangulate(
        thin(model.block.tracks, scene, _PROBE_KEYPOINTS), scene, scene.limits_px(), options.min_angle_deg
    )
    first, points = adjusted(block, scene, scene.cameras, 1).rounds[0], confirmed(block.points(), scene)
    by_chance = _FREEDOMS * scene.posed.sum() / max(2 * len(points.observations) - 3 * len(points), 1)
    return float(first.dual_residual**2 / first.cost - by_chance)


def _alternatives(
    model: LocalModel,
    assumed: Cameras,
    solve: Solve,
    polished: Callable[[Scene], LocalModel],
    is_suspect: Callable[[LocalModel], bool],
    divisible: bool,
) -> Iterator[_Alternative]:
    scene, unposed = model.scene, model.scene.without(model.scene.posed)
    if len(assumed) <= _MOST_SHARED_CAMERAS:
        richer = polished(replace(scene, cameras=_of_model(scene.cameras, OPENCV)))
        yield _Alternative("a lens with more terms, and pixels that need not be square,", _FOR_ALL_VIEWS, richer)
        for start in scene, richer.scene:
            off_centre = replace(start, cameras=replace(start.cameras, principal_free=~assumed.fixed))
            yield _Alternative("a principal point off the middle", _FOR_PRINCIPAL, richest := polished(off_centre))
        if not is_suspect(richest):
            return
        fisheye = solve(replace(unposed, cameras=_as_fisheyes(assumed)))
        yield _Alternative("a fisheye lens", _FOR_ALL_VIEWS, polished(fisheye.scene))
    if not divisible:
        return
    if len(assumed) < len(scene):
        starts = _regrouped(scene), solve(_regrouped(replace(unposed, cameras=assumed))).scene
        each = min(map(polished, starts), key=lambda other: other.error_ratio(model))
        alike = alike_focals(scene.camera_rows, each.scene.focals_px)
        if len(assumed) < alike.max() + 1 < len(scene):
            settings = polished(_regrouped(each.scene, groups=alike))
            # Views that agree on a focal length bear each other out, as those of a shaking camera do not.
            is_zoom = (
                np.median(np.bincount(alike)[alike]) > 1 and np.ptp(np.log(settings.scene.focals_px.clip(1))) > _ZOOM
            )
            yield from _if_it_explains("a focal length for each setting of a zoom", settings, bool(is_zoom))
        yield from _if_it_explains("a focal length for each image", each)
        scene = each.scene
    yield from _if_it_explains("a principal point for each image", polished(_regrouped(scene, True)))


def _if_it_explains(name: str, model: LocalModel, is_zoom: bool = False) -> Iterator[_Alternative]:
    """So much freedom soaks up a part of any fault. It is the cause only if little is left."""
    if model.explained >= _MOSTLY:
        yield _Alternative(name, _FOR_ALL_VIEWS if is_zoom else FOR_EACH_VIEW, model, is_zoom)


def _regrouped(scene: Scene, principal_free: bool = False, groups: Ints | None = None) -> Scene:
    """With a camera for each group of views, or for each view. It starts as that of the group's first view."""
    groups = np.arange(len(scene)) if groups is None else groups
    cameras = scene.cameras.take(scene.camera_rows[np.unique(groups, return_index=True)[1]])
    cameras.principal_free[:] = principal_free
    return replace(scene, camera_rows=groups, cameras=cameras)


def _of_model(cameras: Cameras, camera_model: int) -> Cameras:
    lenses = cameras.lenses.copy()
    lenses[:, CAMERA_MODEL] = camera_model
    return replace(cameras, lenses=lenses)


def _as_fisheyes(cameras: Cameras) -> Cameras:
    fisheyes, guessed = _of_model(cameras, OPENCV_FISHEYE), ~cameras.focal_known
    fisheyes.lenses[guessed, FX] = fisheyes.lenses[guessed, FY] = FISHEYE_GUESS * cameras.sizes[guessed].max(1)
    fisheyes.lenses[:, DISTORTION:CAMERA_MODEL] = 0
    return fisheyes
