"""What the report shows of the largest model, and how much of it at most."""

from dataclasses import dataclass
from typing import Any

from sparkfsm.kernels import Array

MAX_POINTS, MAX_VIEWS, MAX_FRUSTA, MAX_EDGES, MAX_ROWS = 20_000, 2_000, 500, 5_000, 5_000


@dataclass(frozen=True)
class Views:
    names: list[str]
    centers: Array  # (N, 3)
    rotations: Array  # (N, 3, 3)
    clusters: Array  # (N,)
    errors_px: Array  # (N,)
    gps_errors_m: Array  # (N, 3) NaN without a fix
    edges: Array  # (E, 3) two views and their matches


@dataclass(frozen=True)
class Cloud:
    """A sample."""

    xyz: Array  # (P, 3)
    rgb: Array  # (P, 3)
    errors_px: Array  # (P,)
    lengths: Array  # (P,)
    clusters: Array  # (P,)


@dataclass(frozen=True)
class Model:
    views: Views
    cloud: Cloud
    cameras: list[dict[str, Any]]
    control_points: list[dict[str, Any]]
    rounds: list[dict[str, Any]]  # of the adjustment, in order
