"""The last step: from each model's local frame to map coordinates, less one round origin."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial

import numpy as np

from sparkfsm.errors import InputError
from sparkfsm.geometry.georeferencing.anchoring import Anchored, Site, Survey, anchor
from sparkfsm.geometry.georeferencing.consistency import check_projection, distance_m
from sparkfsm.geometry.georeferencing.frames import WGS84, MapFrame, check_output_crs, reproject, utm_zone
from sparkfsm.geometry.numerics.arrays import Flags, Floats, Positions
from sparkfsm.geometry.scene import Scene
from sparkfsm.geometry.similarity import IDENTITY, Similarity, fit_similarity, nearest_rotation
from sparkfsm.options import GeoOptions

_SHARED_FRAME_M = 100_000.0  # Models this near share a frame. At this distance a zone of UTM is still true to 0.1%.
_RIGID_WITHIN = 0.25  # A projection's distortion below this share of the references' error cannot be measured.


@dataclass(frozen=True)
class Placed:
    scene: Scene
    point_moves: dict[int, Callable[[Positions], Positions]]  # of each model
    places: Floats  # (N, 3) of the cameras; NaN in a model that is not on the map
    sites: dict[int, Site]  # of the models that are on the map
    frames: dict[int, MapFrame]  # of the same models
    control_used: set[int]
    gps_used: Flags  # (N,)
    scales: Floats  # (N,) of each view's model: new lengths over old
    frozen: Flags  # (N,) as in `Anchored`
    open_turns: set[int]  # as in `Anchored`
    scales_from: dict[int, str | None]  # as in `Anchored`

    @property
    def crs(self) -> str | None:
        """That of the first model on the map."""
        return self.frames[min(self.frames)].crs if self.frames else None

    @property
    def origin(self) -> Positions:
        """(3,) that of the first model on the map."""
        return self.frames[min(self.frames)].origin if self.frames else np.zeros(3)

    def to_places(self, model: int, xyz: Positions) -> Floats:
        """The places of points that are given in the frame that the model had before it was placed."""
        return self.frames[model].to_places(self.point_moves[model](xyz))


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
    unused = anchored.frozen, anchored.open_turns, anchored.scales_from
    if not anchored.sites:
        return Placed(scene, point_moves, places, {}, {}, set(), gps_used, scales, *unused)

    frames = _map_frames(scene, anchored.sites, options)
    for model, site in anchored.sites.items():
        if site.frame is not frames[model]:
            projection = partial(_in_turn, site.frame.to_places, frames[model].from_places)
            scene, to_map = _project_model(scene, model, scales * depths, site, projection)
            point_moves[model] = partial(_in_turn, moves[model].apply, to_map)
    used = set(anchored.control.observations.track_ids.tolist()) if anchored.control else set()
    return Placed(scene, point_moves, places, anchored.sites, frames, used, gps_used, scales, *unused)


def _map_frames(scene: Scene, sites: dict[int, Site], options: GeoOptions) -> dict[int, MapFrame]:
    """A model that is on the map already keeps its frame. From the largest on, others share one that is near."""
    frames = {model: site.frame for model, site in sites.items() if isinstance(site.frame, MapFrame)}
    for model in sorted(
        sites.keys() - frames.keys(), key=lambda model: (-np.count_nonzero(scene.models == model), model)
    ):
        middle = sites[model].frame.to_places(scene.centers[scene.models == model].mean(0, keepdims=True))
        near = (
            each for each in frames.values() if distance_m(middle, each.to_places(np.zeros((1, 3)))) < _SHARED_FRAME_M
        )
        frames[model] = next(near, None) or _frame_at(middle, options.crs)
    return frames


def _frame_at(middle: Floats, option: str) -> MapFrame:
    """In the system of `geo.crs`; or in the UTM zone, for a model on a part of the Earth where that would deform it."""
    crs = utm_zone(middle[0])
    if option:
        with suppress(InputError):
            check_projection(option, middle[0] * [1, 1, 0])
            crs = check_output_crs(option)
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
