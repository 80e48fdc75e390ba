"""Tests what was assumed of a cluster's cameras against its tracks, and takes other cameras where they fit far better.

The assumptions: photos that look alike in their headers share a camera, its principal point is in the middle, and one
term describes its distortion. A wrong one bends the model until the errors look ordinary, so only the alternative
exposes it. The freedoms are tried from the likeliest on, and each must beat the best before it. The last ones lower
the errors of any fault, as of a stabilised video, and so are tried only while the model fails its trusted pairs.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from sparkfsm.checks.agreement import AGREED
from sparkfsm.checks.cameras.coverage import sees_corners
from sparkfsm.checks.neighbours import Neighbours
from sparkfsm.checks.thresholds import FEWEST_VIEWS, NEARLY_ALL
from sparkfsm.geometry.blocks import BlocksInMemory
from sparkfsm.geometry.cameras import FISHEYE_GUESS
from sparkfsm.geometry.numerics.arrays import Ints
from sparkfsm.geometry.projection import CAMERA_MODEL, DISTORTION, FX, FY, OPENCV, OPENCV_FISHEYE
from sparkfsm.geometry.scene import Cameras, Scene
from sparkfsm.geometry.tracks import Observations
from sparkfsm.geometry.triangulation.rays import triangulate
from sparkfsm.mapping.local.lenses import alike_focals
from sparkfsm.mapping.local.mapping import Attempt, map_cluster
from sparkfsm.mapping.local.polishing import ROUNDS, LocalModel, adjust_cluster, polish
from sparkfsm.mapping.local.thinning import confirmed, thin
from sparkfsm.options import Options

_WELL_AGREED = 0.95  # A lens that fits explains this share of the trusted tracks. The rest are wrong matches.
_PROBE_KEYPOINTS = 300  # The probe uses so many of each image.
_FREEDOMS = 14  # A view in the probe has so many unknowns: a pose and a lens.
_SUSPECT = 0.2  # The probe finds this share of the cost to gain only if the kind of camera is wrong.
# A freedom must lower the errors to these shares. Focus, stabilisers and rolling shutters give any freedom a little.
_FOR_ALL_VIEWS = 0.88
_FOR_PRINCIPAL = 0.8  # A tilt of all cameras mimics a principal point, so it must gain more.
_FOR_EACH_VIEW = 0.7
_MOSTLY = 0.6  # A camera for each view must explain this share of the tracks, since it lowers the errors of any fault.
_ZOOM = 0.1  # Focal lengths that differ by this share are a zoom, and not a change of focus.
_STRETCH = 0.15  # This cubic term is near enough to those with which an action camera fits 4:3 into 16:9.


@dataclass(frozen=True)
class Revision:
    model: LocalModel
    evidence: str | None = None  # if the model has other cameras
    refutation: str | None = None  # if no camera model can hold the lens


@dataclass(frozen=True)
class _Alternative:
    name: str
    needed: float  # the ratio of errors that justifies it
    model: LocalModel
    is_zoom: bool = False

    def beats(self, other: LocalModel) -> bool:
        """Whether it fits so much better than the other model that its freedom is justified."""
        if len(self.model.scene.cameras) > len(other.scene.cameras) and self.model.explained < _MOSTLY:
            return False
        ratio = self.model.error_ratio(other)
        # Travel mimics a zoom with small errors, by breaking tracks in two. So a zoom may win by whole tracks too.
        has_whole_tracks = 1 - self.model.explained < _FOR_EACH_VIEW * (1 - other.explained)
        return ratio < self.needed or (self.is_zoom and ratio < 1 and has_whole_tracks)


@dataclass(frozen=True)
class Workbench:
    """Makes the models of all alternatives from the same tracks, so that their errors can be compared."""

    tracks: Observations
    neighbours: Neighbours
    options: Options
    assumed: Cameras
    divisible: bool  # whether a camera may turn out to be several
    has_border: bool  # A border that shifts makes a principal point for each image likely.

    def polished(self, scene: Scene) -> LocalModel:
        return polish(self.tracks, scene, scene.cameras, self.options.triangulate, ROUNDS)

    def regrown(self, scene: Scene) -> LocalModel:
        """Maps the cluster again from this scene's cameras alone."""
        return self.polished(map_cluster(self.tracks, self.neighbours, self.options, scene.unposed()).scene)

    def fails(self, model: LocalModel, needed: float = _WELL_AGREED) -> bool:
        """Whether the model leaves out many views, or explains less than this share of its trusted tracks."""
        seen = model.scene.views_of(np.unique(self.tracks.image_ids))
        return (
            bool(model.scene.posed[seen].mean() < NEARLY_ALL)
            or Attempt(model, self.neighbours).agreement.usual < needed
        )

    def is_suspect(self, model: LocalModel) -> bool:
        """The probe cannot see the tracks that a wrong camera has broken, so a model that fails needs less gain."""
        needed = _SUSPECT / 4 if self.fails(model) else _SUSPECT
        return self.fails(model, AGREED) or _probe(model, self.options.triangulate.min_angle_deg) >= needed


def revise_cameras(model: LocalModel, bench: Workbench) -> Revision:
    if len(model.scene) <= FEWEST_VIEWS or not (bench.has_border or bench.is_suspect(model)):
        return Revision(model)
    plain = bench.polished(model.scene)  # the best model that has the assumed cameras
    best = None

    def best_model() -> LocalModel:
        return best.model if best else plain

    for alternative in _alternatives(bench, plain, best_model):
        is_large = alternative.model.largest >= max(FEWEST_VIEWS + 1, plain.largest)
        if not is_large or not alternative.beats(best_model()):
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
    model = best.model if best else model
    evidence = f"{best.name} lowers the errors to {model.error_ratio(plain):.0%}" if best else None
    return Revision(model, evidence, _evidence_of_stretching(model, bench))


def _alternatives(bench: Workbench, plain: LocalModel, best: Callable[[], LocalModel]) -> Iterator[_Alternative]:
    """The ordered list of freedoms. Each is made only when it is asked for, and may depend on the best before it."""
    scene = plain.scene
    assumed = bench.assumed
    is_shared = FEWEST_VIEWS * len(assumed) <= len(scene)  # With fewer views, a camera cannot tell more parameters.
    may_divide = bench.divisible and len(assumed) < len(scene)
    if bench.has_border and bench.divisible:
        shifted = bench.polished(_with_own_cameras(scene, principal_free=True))
        yield _Alternative("the border shifts, and a principal point for each image", _FOR_ALL_VIEWS, shifted)
    if is_shared:
        starts = [scene]
        if (
            bench.fails(best())
            or sees_corners(BlocksInMemory.whole(best().block.points(), best().scene), best().scene).any()
        ):
            richer = bench.polished(replace(scene, cameras=_of_model(scene.cameras, OPENCV)))
            yield _Alternative("a lens with more terms, and pixels that need not be square,", _FOR_ALL_VIEWS, richer)
            starts.append(richer.scene)
        for start in starts:
            off_centre = bench.polished(replace(start, cameras=replace(start.cameras, principal_free=~assumed.fixed)))
            yield _Alternative("a principal point off the middle", _FOR_PRINCIPAL, off_centre)
        if not bench.is_suspect(off_centre):
            return
        # To map again costs much. It pays if the model is too broken to show anything, or more terms have gained.
        if bench.fails(best(), AGREED) or (bench.fails(best()) and off_centre.error_ratio(plain) < _FOR_ALL_VIEWS):
            fisheye = bench.regrown(replace(scene, cameras=_as_fisheyes(assumed)))
            yield _Alternative("a fisheye lens", _FOR_ALL_VIEWS, fisheye)
    if may_divide:
        per_image = bench.polished(_with_own_cameras(scene))
        if bench.fails(best()):  # Travel mimics a zoom so well that no adjustment leads from one to the other.
            regrown = bench.regrown(_with_own_cameras(replace(scene, cameras=assumed)))
            per_image = regrown if regrown.error_ratio(per_image) < 1 else per_image
        settings = alike_focals(scene.camera_rows, per_image.scene.focals_px)
        if len(assumed) < settings.max() + 1 < len(scene):
            per_setting = bench.polished(_with_own_cameras(per_image.scene, groups=settings))
            is_zoom = _is_zoom(settings, per_setting.scene)
            needed = _FOR_ALL_VIEWS if is_zoom else _FOR_EACH_VIEW
            yield _Alternative("a focal length for each setting of a zoom", needed, per_setting, is_zoom)
        yield _Alternative("a focal length for each image", _FOR_EACH_VIEW, per_image)
        scene = per_image.scene
    if bench.divisible and bench.fails(best()):
        cropped = bench.polished(_with_own_cameras(scene, principal_free=True))
        yield _Alternative("a principal point for each image", _FOR_EACH_VIEW, cropped)


def _probe(model: LocalModel, min_angle_deg: float) -> float:
    """Returns the share of the cost that every freedom at once would remove, to first order and beyond chance.

    It takes one round on few tracks, which is all that a sound cluster pays for this module.
    """
    scene = _with_own_cameras(model.scene, principal_free=True)
    scene.cameras.lenses[:, CAMERA_MODEL] = OPENCV
    sample = thin(model.block.tracks, scene, _PROBE_KEYPOINTS)
    block = triangulate(sample, scene, scene.limits_px(), min_angle_deg)
    first_round = adjust_cluster(block, scene, scene.cameras, rounds=1).rounds[0]
    predicted_gain = first_round.dual_residual**2
    points = confirmed(block.points(), scene)
    redundancy = max(2 * len(points.observations) - 3 * len(points), 1)
    by_chance = _FREEDOMS * scene.posed.sum() / redundancy
    return float(predicted_gain / first_round.cost - by_chance)


def _evidence_of_stretching(model: LocalModel, bench: Workbench) -> str | None:
    """An action camera's widest mode stretches the picture's sides more than its middle, as no lens of COLMAP does.

    This squeezes the keypoints back, and returns the evidence if the model then fits far better.
    """
    scene = model.scene
    tracks = bench.tracks
    sizes = scene.sizes[scene.views_of(tracks.image_ids)]
    from_middle = 2 * tracks.pixels / sizes - 1  # from -1 to 1
    is_longer = sizes == sizes.max(1, keepdims=True)
    shifts_px = is_longer * _STRETCH * from_middle * (2 / 3 - from_middle**2) * sizes / 2
    squeezed = replace(tracks, pixels=(tracks.pixels + shifts_px).astype(np.float32))
    lenses = scene.cameras.lenses.copy()
    lenses[:, CAMERA_MODEL] = lenses[:, CAMERA_MODEL].clip(OPENCV)  # The squeezed pixels are not square.
    ratio = replace(bench, tracks=squeezed).polished(scene.with_lenses(lenses)).error_ratio(model)
    if ratio >= _FOR_EACH_VIEW:
        return None
    return f"the pictures are stretched more at their sides: undoing that lowers the errors to {ratio:.0%}"


def _is_zoom(settings: Ints, scene: Scene) -> bool:
    """Views that agree on a focal length bear each other out, as those of a shaking camera do not."""
    are_shared = np.median(np.bincount(settings)[settings]) > 1
    return bool(are_shared and np.ptp(np.log(scene.focals_px.clip(1))) > _ZOOM)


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
