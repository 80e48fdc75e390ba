"""Tests what was assumed of a cluster's cameras against its tracks, and takes other cameras where they fit far better.

The assumptions: photos that look alike in their headers share a camera, its principal point is in the middle, and one
term describes its distortion. A wrong one bends the model until the errors look ordinary, so only the alternative
exposes it. The alternatives are tried from the likeliest on, and each must beat the best before it. The costly ones,
which map the cluster again, are tried only if the richest perspective lens leaves it suspect.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from sparkfsm.checks.neighbours import Neighbours
from sparkfsm.checks.thresholds import FEWEST_VIEWS, NEARLY_ALL
from sparkfsm.geometry.cameras import FISHEYE_GUESS
from sparkfsm.geometry.numerics.arrays import Ints
from sparkfsm.geometry.projection import CAMERA_MODEL, DISTORTION, FX, FY, OPENCV, OPENCV_FISHEYE
from sparkfsm.geometry.scene import Cameras, Scene
from sparkfsm.geometry.tracks import Observations
from sparkfsm.geometry.triangulation.rays import triangulate
from sparkfsm.mapping.local.lenses import alike_focals
from sparkfsm.mapping.local.mapping import Attempt, map_cluster
from sparkfsm.mapping.local.polishing import LocalModel, adjust_cluster, polish
from sparkfsm.mapping.local.thinning import confirmed, thin
from sparkfsm.options import Options, TriangulationOptions

_WELL_AGREED = 0.93  # A lens that fits explains this share of the trusted tracks. The rest are wrong matches.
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
        """Whether it fits so much better than the other model that its freedom is justified."""
        ratio = self.model.error_ratio(other)
        if ratio < self.needed:
            return True
        # Travel mimics a zoom with small errors, by breaking tracks in two. So a zoom may win by whole tracks too.
        return self.is_zoom and ratio < 1 and 1 - self.model.explained < FOR_EACH_VIEW * (1 - other.explained)


def has_suspect_cameras(model: LocalModel, neighbours: Neighbours, options: TriangulationOptions) -> bool:
    """Whether other cameras are worth a try: the model disagrees with its trusted pairs, or has much to gain."""
    if len(model.scene) <= FEWEST_VIEWS:
        return False
    seen = model.scene.views_of(np.unique(model.block.tracks.image_ids))
    is_explained = (
        model.scene.posed[seen].mean() >= NEARLY_ALL and Attempt(model, neighbours).agreement.usual >= _WELL_AGREED
    )
    return not is_explained or _probe(model, options) >= _SUSPECT


@dataclass(frozen=True)
class _Workbench:
    """Makes the models of all alternatives from the same tracks, so that their errors can be compared."""

    tracks: Observations
    neighbours: Neighbours
    options: Options

    def polished(self, scene: Scene) -> LocalModel:
        return polish(self.tracks, scene, scene.cameras, self.options.triangulate, ROUNDS)

    def mapped(self, scene: Scene) -> Scene:
        """Maps the cluster again from this scene's cameras alone."""
        return map_cluster(self.tracks, self.neighbours, self.options, scene.without(scene.posed)).scene


def revise_cameras(
    model: LocalModel, assumed: Cameras, neighbours: Neighbours, options: Options, divisible: bool
) -> tuple[LocalModel, str | None]:
    """Returns the best model, and the evidence if it has other cameras."""
    bench = _Workbench(model.block.tracks, neighbours, options)
    plain = bench.polished(model.scene)  # the best model that has the assumed cameras
    best = None
    for alternative in _alternatives(bench, plain, assumed, divisible):
        is_large = alternative.model.largest >= max(FEWEST_VIEWS + 1, plain.largest)
        if not is_large or not alternative.beats(best.model if best else plain):
            continue
        # A mapper's better luck must not pass for a better lens, so the assumed one is tried on the new poses.
        on_new_poses = replace(
            alternative.model.scene, cameras=plain.scene.cameras, camera_rows=plain.scene.camera_rows
        )
        plain_again = bench.polished(on_new_poses)
        if plain_again.error_ratio(plain) < 1:
            model = plain = plain_again
        if alternative.beats(plain):
            best = alternative
        elif best and not best.beats(plain):
            best = None
    if best is None:
        return model, None
    return best.model, f"{best.name} lowers the errors to {best.model.error_ratio(plain):.0%}"


def with_shifted_sheets(model: LocalModel, options: TriangulationOptions) -> tuple[LocalModel, str | None]:
    """Tries a principal point for each image. Where a border shifts, that is the likely cause, and needs less proof."""
    start = _with_own_cameras(model.scene, principal_free=True)
    shifted = polish(model.block.tracks, start, start.cameras, options, ROUNDS)
    if shifted.largest < model.largest or (ratio := shifted.error_ratio(model)) >= _FOR_ALL_VIEWS:
        return model, None
    return shifted, f"the border shifts, and a principal point for each image lowers the errors to {ratio:.0%}"


def _probe(model: LocalModel, options: TriangulationOptions) -> float:
    """Returns the share of the cost that every freedom at once would remove, to first order and beyond chance.

    It takes one round on few tracks, which is all that a sound cluster pays for this module.
    """
    scene = _with_own_cameras(model.scene, principal_free=True)
    scene.cameras.lenses[:, CAMERA_MODEL] = OPENCV
    sample = thin(model.block.tracks, scene, _PROBE_KEYPOINTS)
    block = triangulate(sample, scene, scene.limits_px(), options.min_angle_deg)
    first_round = adjust_cluster(block, scene, scene.cameras, rounds=1).rounds[0]
    predicted_gain = first_round.dual_residual**2
    points = confirmed(block.points(), scene)
    redundancy = max(2 * len(points.observations) - 3 * len(points), 1)
    by_chance = _FREEDOMS * scene.posed.sum() / redundancy
    return float(predicted_gain / first_round.cost - by_chance)


def _alternatives(bench: _Workbench, plain: LocalModel, assumed: Cameras, divisible: bool) -> Iterator[_Alternative]:
    """Yields the other cameras, the likeliest first. Each is made only when it is asked for."""
    scene = plain.scene
    if len(assumed) <= _MOST_SHARED_CAMERAS:
        richer = bench.polished(replace(scene, cameras=_of_model(scene.cameras, OPENCV)))
        yield _Alternative("a lens with more terms, and pixels that need not be square,", _FOR_ALL_VIEWS, richer)
        for start in scene, richer.scene:
            off_centre = bench.polished(replace(start, cameras=replace(start.cameras, principal_free=~assumed.fixed)))
            yield _Alternative("a principal point off the middle", _FOR_PRINCIPAL, off_centre)
        if not has_suspect_cameras(off_centre, bench.neighbours, bench.options.triangulate):
            return
        fisheye = bench.mapped(replace(scene, cameras=_as_fisheyes(assumed)))
        yield _Alternative("a fisheye lens", _FOR_ALL_VIEWS, bench.polished(fisheye))
    if divisible:
        yield from _divided_alternatives(bench, plain, assumed)


def _divided_alternatives(bench: _Workbench, plain: LocalModel, assumed: Cameras) -> Iterator[_Alternative]:
    """Yields the alternatives in which a camera becomes several."""
    scene = plain.scene
    if len(assumed) < len(scene):
        starts = _with_own_cameras(scene), bench.mapped(_with_own_cameras(replace(scene, cameras=assumed)))
        per_image = min(map(bench.polished, starts), key=lambda each: each.error_ratio(plain))
        settings = alike_focals(scene.camera_rows, per_image.scene.focals_px)
        if len(assumed) < settings.max() + 1 < len(scene):
            per_setting = bench.polished(_with_own_cameras(per_image.scene, groups=settings))
            is_zoom = _is_zoom(settings, per_setting.scene)
            yield from _if_it_explains("a focal length for each setting of a zoom", per_setting, is_zoom)
        yield from _if_it_explains("a focal length for each image", per_image)
        scene = per_image.scene
    cropped = bench.polished(_with_own_cameras(scene, principal_free=True))
    yield from _if_it_explains("a principal point for each image", cropped)


def _is_zoom(settings: Ints, scene: Scene) -> bool:
    """Views that agree on a focal length bear each other out, as those of a shaking camera do not."""
    are_shared = np.median(np.bincount(settings)[settings]) > 1
    return bool(are_shared and np.ptp(np.log(scene.focals_px.clip(1))) > _ZOOM)


def _if_it_explains(name: str, model: LocalModel, is_zoom: bool = False) -> Iterator[_Alternative]:
    """Yields the alternative only if it explains most tracks: a camera for each view lowers the errors of any fault."""
    if model.explained >= _MOSTLY:
        yield _Alternative(name, _FOR_ALL_VIEWS if is_zoom else FOR_EACH_VIEW, model, is_zoom)


def _with_own_cameras(scene: Scene, principal_free: bool = False, groups: Ints | None = None) -> Scene:
    """Gives each group of views, or else each view, a camera of its own. It starts as that of its first view."""
    groups = np.arange(len(scene)) if groups is None else groups
    first_views = np.unique(groups, return_index=True)[1]
    cameras = scene.cameras.take(scene.camera_rows[first_views])
    cameras.principal_free[:] = principal_free
    return replace(scene, camera_rows=groups, cameras=cameras)


def _of_model(cameras: Cameras, camera_model: int) -> Cameras:
    lenses = cameras.lenses.copy()
    lenses[:, CAMERA_MODEL] = camera_model
    return replace(cameras, lenses=lenses)


def _as_fisheyes(cameras: Cameras) -> Cameras:
    fisheyes = _of_model(cameras, OPENCV_FISHEYE)
    guessed = ~cameras.focal_known
    fisheyes.lenses[guessed, FX] = fisheyes.lenses[guessed, FY] = FISHEYE_GUESS * cameras.sizes[guessed].max(1)
    fisheyes.lenses[:, DISTORTION:CAMERA_MODEL] = 0
    return fisheyes
