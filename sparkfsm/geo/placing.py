"""The last step: from each model's local frame to map coordinates, less one round origin."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from sparkfsm.geo.anchoring import Anchored, Site, Survey, anchor
from sparkfsm.geo.frames import WGS84, MapFrame, check_output_crs, reproject, utm_zone
from sparkfsm.geometry.scene import Scene
from sparkfsm.geometry.similarity import IDENTITY, Similarity, fit_similarity, nearest_rotation
from sparkfsm.numerics.arrays import Flags, Floats, Positions
from sparkfsm.options.declarations import GeoOptions

_RIGID_WITHIN = 0.25  # A projection's distortion below this share of the references' error cannot be measured.


@dataclass(frozen=True)
class Placed:
    scene: Scene
    point_moves: dict[int, Callable[[Positions], Positions]]  # of each model
    places: Floats  # (N, 3) of the cameras; NaN in a model that is not on the map
    sites: dict[int, Site]  # of the models that are on the map
    crs: str | None
    origin: Positions  # (3,)
    control_used: set[int]
    gps_used: Flags  # (N,)
    scales: Floats  # (N,) of each view's model: new lengths over old
    frozen: Flags  # (N,) as in `Anchored`
    open_turns: set[int]  # as in `Anchored`

    def to_places(self, model: int, xyz: Positions) -> Floats:
        """The places of points that are given in the frame that the model had before it was placed."""
        return reproject(self.point_moves[model](xyz) + self.origin, str(self.crs), WGS84)


def place(scene: Scene, depths: Floats, survey: Survey, options: GeoOptions, adjusted: bool) -> Placed:
    """`depths` (N,) is the usual distance of each view's points."""
    anchored = anchor(scene, survey, options)
    moves = _last_moves(anchored, adjusted)
    places = np.full((len(scene), 3), np.nan)
    scales, gps_used = np.ones(len(scene)), np.isfinite(anchored.positions[:, 0])
    for model, move in moves.items():
        scene, scales[scene.models == model] = scene.moved(model, move), move.scale
    for model, site in anchored.sites.items():
        places[scene.models == model] = site.frame.to_places(scene.centers[scene.models == model])
        places[scene.models == model, 2] += 0 if site.heights_from else np.nan
    point_moves: dict[int, Callable[[Positions], Positions]] = {model: move.apply for model, move in moves.items()}
    unused = anchored.frozen, anchored.open_turns
    if not anchored.sites:
        return Placed(scene, point_moves, places, {}, None, np.zeros(3), set(), gps_used, scales, *unused)

    frame = _map_frame(scene, anchored.sites, options)
    for model, site in anchored.sites.items():
        if site.frame is not frame:
            projection = partial(_in_turn, site.frame.to_places, frame.from_places)
            scene, to_map = _project_model(scene, model, scales * depths, site, projection)
            point_moves[model] = partial(_in_turn, moves[model].apply, to_map)
    used = set(anchored.control.observations.track_ids.tolist()) if anchored.control else set()
    return Placed(scene, point_moves, places, anchored.sites, frame.crs, frame.origin, used, gps_used, scales, *unused)


def _map_frame(scene: Scene, sites: dict[int, Site], options: GeoOptions) -> MapFrame:
    """That of a model which is on the map already; or else one with its origin amid the largest model."""
    for site in sites.values():
        if isinstance(site.frame, MapFrame):
            return site.frame
    largest = max(sites, key=lambda model: np.count_nonzero(scene.models == model))
    middle = sites[largest].frame.to_places(scene.centers[scene.models == largest].mean(0, keepdims=True))
    crs = check_output_crs(options.crs) if options.crs else utm_zone(middle[0])
    return MapFrame(crs, reproject(middle, WGS84, crs)[0].round() * [1, 1, 0])


def _last_moves(anchored: Anchored, adjusted: bool) -> dict[int, Similarity]:
    """Adjustment lets a model drift where nothing holds it. Control points do hold it, better than a new fit."""
    held = {model for model, site in anchored.sites.items() if site.held and adjusted}
    return {model: IDENTITY if model in held else move for model, move in anchored.moves.items()}


def _project_model(
    scene: Scene, model: int, depths: Floats, site: Site, to_map: Callable[[Floats], Floats]
) -> tuple[Scene, Callable[[Floats], Floats]]:
    """A projection is no similarity. While the references could not tell the difference, the model stays rigid."""
    views = np.flatnonzero(scene.models == model)
    centers, depths = scene.centers[views], depths[views, None]
    foci = centers + depths * scene.rotations[views, 2]
    probes = np.r_[centers, foci, foci + depths * scene.rotations[views, 0]]
    rigid = fit_similarity(probes, to_map(probes))
    if np.linalg.norm(rigid.apply(probes) - to_map(probes), axis=1).max() <= _RIGID_WITHIN * site.accuracy_m:
        return scene.moved(model, rigid), rigid.apply
    # Points go exactly. A camera follows the similarity that holds at its points, so that it still sees them right.
    jacobians = np.stack([to_map(foci + axis) - to_map(foci) for axis in np.eye(3)], axis=2)
    turns = nearest_rotation(jacobians)
    scales = np.linalg.norm(jacobians @ scene.rotations[views, :2].transpose(0, 2, 1), axis=1).mean(1, keepdims=True)
    centers = to_map(foci) + scales * np.einsum("nij,nj->ni", turns, centers - foci)
    return scene.with_poses(views, model, scene.rotations[views] @ turns.transpose(0, 2, 1), centers), to_map


def _in_turn(first: Callable[[Floats], Floats], second: Callable[[Floats], Floats], xyz: Positions) -> Positions:
    return second(first(xyz))
