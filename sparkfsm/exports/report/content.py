"""What the report shows of the largest model, and how much of it at most."""

from dataclasses import dataclass
from typing import Any, NamedTuple

from sparkfsm.geometry.numerics.arrays import Bytes, Floats, Ints, Positions, Rotations

# The report shows samples of at most these sizes, so that a browser draws it in seconds.
MAX_POINTS = 20_000
MAX_VIEWS = 2_000
MAX_FRUSTA = 500
MAX_EDGES = 5_000
MAX_ROWS = 5_000
MAX_BODIES = 5
MAX_MAP_PX = 2_560


@dataclass(frozen=True)
class Views:
    names: list[str]
    centers: Positions  # (N, 3)
    rotations: Rotations  # (N, 3, 3)
    clusters: Ints  # (N,)
    errors_px: Floats  # (N,)
    gps_errors_m: Floats  # (N, 3) NaN without a fix
    edges: Ints  # (E, 3) two views and the count of their verified matches
    sigmas: Floats  # (N,) of the centres; NaN if not measured
    doubts: dict[int, str]  # the names of the doubts on each view that has any


class Cloud(NamedTuple):
    """A sample of the points: of one block as a task sends it, or of the whole model."""

    xyz: Positions  # (P, 3)
    rgb: Bytes  # (P, 3)
    errors_px: Floats  # (P,)
    lengths: Ints  # (P,)
    clusters: Ints  # (P,)


@dataclass(frozen=True)
class SiteMaps:
    """Pictures of the site from above, all on one grid."""

    raster: dict[str, Any]  # its entry in the summary
    corner: Floats  # (2,) the x and y of the north-west corner
    pixel_m: float
    rgba: Bytes  # (height, width, 4)
    heights: Floats  # (height, width) NaN for no data
    terrain: Floats  # likewise
    overlap: Bytes  # (height, width) the number of photos that show each place
    cameras: Floats  # (N, 2)
    control: list[tuple[str, str, Floats]]  # the name, the role, and x and y


@dataclass(frozen=True)
class Model:
    views: Views
    cloud: Cloud
    cameras: list[dict[str, Any]]
    bodies: list[str]  # the makes and models of the cameras
    control_points: list[dict[str, Any]]
    rounds: list[dict[str, Any]]  # of the adjustment, in order
    accuracy: list[dict[str, Any]]  # the RMSE of each kind of reference
    doubts: list[dict[str, Any]]  # of all models
    decisions: list[dict[str, Any]]
    site: SiteMaps | None  # only with an orthophoto
