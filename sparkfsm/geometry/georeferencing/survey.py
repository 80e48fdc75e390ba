"""What is known of the views besides their pixels, and where that has put a model."""

from dataclasses import dataclass

import numpy as np

from sparkfsm.geometry.georeferencing.control import Control
from sparkfsm.geometry.georeferencing.frames import LocalFrame, MapFrame
from sparkfsm.geometry.georeferencing.operations import Operation
from sparkfsm.geometry.georeferencing.scale_bars import ScaleBars
from sparkfsm.geometry.numerics.arrays import Floats, Ints
from sparkfsm.geometry.rigs import Rigs
from sparkfsm.geometry.scene import Scene
from sparkfsm.geometry.similarity import IDENTITY, Similarity, fit_poses


@dataclass(frozen=True)
class Site:
    """Where one model is."""

    frame: LocalFrame | MapFrame
    accuracy_m: float  # how closely the best references follow the model's shape
    heights_from: str | None  # "control", "gps", or None if nothing gives a height
    held: bool  # control points fix all of its frame
    zeros_unknown: bool = False  # control heights of 0 were taken for none
    covariance: Floats | None = None  # as in `Gauge`; None if known poses set the frame


@dataclass(frozen=True)
class KnownFrames:
    """Poses that were given, or that an earlier run found. A model that has some keeps their frame."""

    scene: Scene
    sites: dict[int, Site]  # of the models of `scene` that are on the map
    scales_from: dict[int, str | None]  # as in `Anchored`, for the models of `scene`

    def model_of(self, views: Ints) -> int | None:
        """Returns the number of the known model that these views of one model belong to, or None if there is none."""
        models = self.scene.models[views[self.scene.posed[views]]]
        return int(models.min()) if len(models) else None

    def site_of(self, views: Ints) -> Site | None:
        """Returns where the known model of these views is, or None if there is none or it is not on the map."""
        return None if (model := self.model_of(views)) is None else self.sites.get(model)

    def move_into(self, scene: Scene, views: Ints) -> Similarity | None:
        """Returns the similarity from the model with these views to the known frame, or None if too few are known."""
        if not scene.free[views].all():
            return IDENTITY
        known_views = views[self.scene.posed[views]]
        found_poses = scene.rotations[known_views], scene.centers[known_views]
        known_poses = self.scene.rotations[known_views], self.scene.centers[known_views]
        return fit_poses(found_poses, known_poses)


@dataclass(frozen=True)
class Survey:
    places: Floats  # (N, 3) GPS; NaN where unknown
    orientations: Ints  # (N,) EXIF's, 1 to 8
    ranks: Ints  # (N,) in the order of capture
    control: Control | None = None
    sigmas: Floats | None = None  # (N, 2) horizontal and vertical, as the fixes state them; NaN where they do not
    times_s: Floats | None = None  # (N,) if all views have one
    receivers: Ints | None = None  # (N,) a number that the views of one GPS receiver share
    rigs: Rigs | None = None
    gimbals_deg: Floats | None = None  # (N, 3) yaw, pitch and roll; NaN where unknown
    gravity: Floats | None = None  # (N, 3) as measured, in each camera's frame; NaN where unknown
    unsigned_places: Floats | None = None  # (N, 3) fixes whose hemisphere is unknown; NaN for the other views
    altitudes_m: Floats | None = None  # (N,) by a barometer, above the take-off point; NaN where unknown
    scale_bars: ScaleBars | None = None
    known: KnownFrames | None = None
    to_map: Operation | None = None  # from WGS 84 to the system of the result; None for each site's UTM zone


def rows_or_nan(values: Floats | None, views: Ints, *shape: int) -> Floats:
    """Returns the views' rows of an optional array of the survey, which are NaN if the survey lacks it."""
    return np.full((len(views), *shape), np.nan) if values is None else values[views]
