"""Whether matches bear out given poses, or the same numbers read in another convention."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from sparkfsm.geometry.numerics.arrays import Floats, Positions, Rotations
from sparkfsm.geometry.scene import Scene
from sparkfsm.geometry.tracks import NO_POINT, Observations
from sparkfsm.geometry.triangulation.rays import triangulate
from sparkfsm.geometry.triangulation.registration import loose_error_px

Reading = Callable[[Rotations, Positions], tuple[Rotations, Positions]]
_FLIP = np.diag([1.0, -1.0, -1.0])
_MOSTLY = 0.5  # Poses are refuted if they explain less than this share of the matches.
_CLEARLY_MORE = 0.15  # They are also refuted if another reading explains this share more.
_ROUGH = 2  # A headset's or a robot's poses miss by up to this many times what averaged poses do.


def _inverted(rotations: Rotations, centers: Positions) -> tuple[Rotations, Positions]:
    return rotations.transpose(0, 2, 1), -np.einsum("nij,nj->ni", rotations, centers)


def _flipped(rotations: Rotations, centers: Positions) -> tuple[Rotations, Positions]:
    return _FLIP @ rotations, centers


def _mirrored(rotations: Rotations, centers: Positions) -> tuple[Rotations, Positions]:
    return rotations, -centers


_AXES = "the cameras' y and z axes reversed, as between OpenGL's convention and OpenCV's"
_INVERSE = "each pose inverted, as between camera to world and world to camera"
_READINGS: dict[str, tuple[Reading, ...]] = {
    _AXES: (_flipped,),
    _INVERSE: (_inverted,),
    f"{_INVERSE}, and {_AXES}": (_inverted, _flipped),
    f"{_AXES}, and {_INVERSE}": (_flipped, _inverted),
    f"{_INVERSE}, in OpenGL's axes": (_flipped, _inverted, _flipped),
    "the sign of each position reversed": (_mirrored,),
}


def refutation(matches: Observations, scene: Scene) -> str | None:
    """Returns what speaks against the scene's poses, if anything. Each track of `matches` is one match."""
    share = _explained(matches, scene)
    others = {cause: _explained(matches, _reinterpreted(scene, steps)) for cause, steps in _READINGS.items()}
    cause = max(others, key=others.__getitem__)
    if others[cause] > max(share + _CLEARLY_MORE, _MOSTLY):
        return f"they explain {share:.0%} of the matches, but would explain {others[cause]:.0%} with {cause}"
    if share < _MOSTLY:
        return f"they explain only {share:.0%} of the matches, so they or their cameras are not those of these photos"
    return None


def _reinterpreted(scene: Scene, steps: tuple[Reading, ...]) -> Scene:
    rotations, centers = scene.rotations, scene.centers
    for step in steps:
        rotations, centers = step(rotations, centers)
    return replace(scene, rotations=np.ascontiguousarray(rotations), centers=centers)


def _explained(matches: Observations, scene: Scene) -> float:
    """Returns the share of the matches whose rays meet in front of both cameras."""
    limits_px: Floats = _ROUGH * loose_error_px(scene)
    return float(np.mean(triangulate(matches, scene, limits_px, 0.0).point_rows != NO_POINT))
