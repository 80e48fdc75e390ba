"""The last step: from each model's local frame to map coordinates, less one round origin."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from pyproj import CRS

from sparkfsm.geometry.georeferencing.anchoring import Anchored, anchor
from sparkfsm.geometry.georeferencing.consistency import distance_m, projection_fault
from sparkfsm.geometry.georeferencing.frames import MapFrame
from sparkfsm.geometry.georeferencing.operations import Operation, find_operation
from sparkfsm.geometry.georeferencing.site_grids import NOWHERE
from sparkfsm.geometry.georeferencing.survey import Site, Survey
from sparkfsm.geometry.georeferencing.systems import WGS84, utm_zone
from sparkfsm.geometry.numerics.arrays import Flags, Floats, Positions
from sparkfsm.geometry.scene import Scene
from sparkfsm.geometry.similarity import IDENTITY, Similarity, fit_similarity, nearest_rotation
from sparkfsm.options import GeoOptions

_SHARED_FRAME_M = 100_000.0  # Models this near share a frame. At this distance a zone of UTM is still true to 0.1%.
_RIGID_WITHIN = 0.25  # A projection's distortion below this share of the references' error cannot be measured.


@dataclass(frozen=True)
class Placed:
    """The models in their final frames, and what put them there."""

    scene: Scene
    point_moves: dict[int, Callable[[Positions], Positions]]  # of each model
    places: Floats  # (N, 3) of the cameras; NaN in a model that is not on the map
    sites: dict[int, Site]  # of the models that are on the map
    frames: dict[int, MapFrame]  # of the same models
    control_used: set[int]
    gps_used: Flags  # (N,)
    scales: Floats  # (N,) of each view's model: new lengths over old
    anchored: Anchored  # what the last fit to the references found

    @property
    def on_earth(self) -> Floats:
        """Factors (3,) that make NaN of a longitude and a latitude that are only those of a site's own grid."""
        is_nowhere = any(frame.to_map.name == NOWHERE for frame in self.frames.values())
        return np.array([np.nan, np.nan, 1] if is_nowhere else [1.0, 1, 1])

    def to_places(self, model: int, xyz: Positions) -> Floats:
        """The places of points that are given in the frame that the model had before it was placed."""
        return self.frames[model].to_places(self.point_moves[model](xyz))


def place(scene: Scene, depths: Floats, survey: Survey, options: GeoOptions, adjusted: bool) -> Placed:
    """Returns the scene with each model that has references in map coordinates, and the others upright.

    `depths` (N,) is the usual distance of each view's points. `adjusted` says that the scene was anchored and adjusted
    with these references before.
    """
    anchored = anchor(scene, survey, options, depths)
    moves = _last_moves(anchored, adjusted)
    places = np.full((len(scene), 3), np.nan)
    scales = np.ones(len(scene))
    gps_used = anchored.gps_used
    for model, move in moves.items():
        scene = scene.moved(model, move)
        scales[scene.models == model] = move.scale
    for model, site in anchored.sites.items():
        in_model = scene.models == model
        places[in_model] = site.frame.to_places(scene.centers[in_model])
        places[in_model, 2] += 0 if site.heights_from else np.nan
    point_moves: dict[int, Callable[[Positions], Positions]] = {model: move.apply for model, move in moves.items()}
    if not anchored.sites:
        return Placed(scene, point_moves, places, {}, {}, set(), gps_used, scales, anchored)

    frames = _map_frames(scene, anchored.sites, survey.to_map)
    for model, site in anchored.sites.items():
        if site.frame is not frames[model]:
            projection = partial(_composed, site.frame.to_places, frames[model].from_places)
            scene, to_map = _project_model(scene, model, scales * depths, site, projection)
            point_moves[model] = partial(_composed, moves[model].apply, to_map)
    used = set(anchored.control.observations.track_ids.tolist()) if anchored.control else set()
    return Placed(scene, point_moves, places, anchored.sites, frames, used, gps_used, scales, anchored)


def _map_frames(scene: Scene, sites: dict[int, Site], to_map: Operation | None) -> dict[int, MapFrame]:
    """Returns each model's map frame. A model that has one keeps it; the others share a near one or get a new one."""
    frames = {model: site.frame for model, site in sites.items() if isinstance(site.frame, MapFrame)}
    without_frame = sites.keys() - frames.keys()
    largest_first = sorted(without_frame, key=lambda model: (-np.count_nonzero(scene.models == model), model))
    for model in largest_first:
        middle = sites[model].frame.to_places(scene.centers[scene.models == model].mean(0, keepdims=True))
        near = (
            each for each in frames.values() if distance_m(middle, each.to_places(np.zeros((1, 3)))) < _SHARED_FRAME_M
        )
        frames[model] = next(near, None) or _frame_at(middle, to_map)
    return frames


def _frame_at(middle: Floats, to_map: Operation | None) -> MapFrame:
    """Returns a frame at `middle`: in the system that was asked for if that would not deform the model, else in UTM."""
    if to_map is None or projection_fault(to_map, middle[0] * [1, 1, 0]):
        to_map = find_operation(CRS(WGS84), CRS(utm_zone(middle[0])), middle[0])
    return MapFrame(to_map, MapFrame(to_map, np.zeros(3)).from_places(middle)[0].round() * [1, 1, 0])


def _last_moves(anchored: Anchored, adjusted: bool) -> dict[int, Similarity]:
    """Returns the similarity that takes out each model's drift during the adjustment.

    A model that control points held during the adjustment stays where it is, which is better than a new fit.
    """
    held = {model for model, site in anchored.sites.items() if site.held and adjusted}
    return {model: IDENTITY if model in held else move for model, move in anchored.moves.items()}


def _project_model(
    scene: Scene, model: int, depths: Floats, site: Site, to_map: Callable[[Floats], Floats]
) -> tuple[Scene, Callable[[Floats], Floats]]:
    """Returns the scene with one model's cameras in the map's projection, and the function that moves its points.

    A projection is not a similarity. But where the two differ by less than the references can tell, the nearest
    similarity is used, so that the model keeps its shape.
    """
    views = np.flatnonzero(scene.models == model)
    centers = scene.centers[views]
    depths = depths[views, None]
    foci = centers + depths * scene.rotations[views, 2]  # Each lies on a view's optical axis, among its points.
    probes = np.r_[centers, foci, foci + depths * scene.rotations[views, 0]]
    rigid = fit_similarity(probes, to_map(probes))
    if np.linalg.norm(rigid.apply(probes) - to_map(probes), axis=1).max() <= _RIGID_WITHIN * site.accuracy_m:
        return scene.moved(model, rigid), rigid.apply
    # Points are projected exactly. Each camera moves by the similarity that the projection is near its own points, so
    # that its reprojection errors stay the same.
    jacobians = np.stack([to_map(foci + axis) - to_map(foci) for axis in np.eye(3)], axis=2)
    turns = nearest_rotation(jacobians)
    scales = np.linalg.norm(jacobians @ scene.rotations[views, :2].transpose(0, 2, 1), axis=1).mean(1, keepdims=True)
    centers = to_map(foci) + scales * np.einsum("nij,nj->ni", turns, centers - foci)
    return scene.with_poses(views, model, scene.rotations[views] @ turns.transpose(0, 2, 1), centers), to_map


def _composed(first: Callable[[Floats], Floats], second: Callable[[Floats], Floats], xyz: Positions) -> Positions:
    return second(first(xyz))
