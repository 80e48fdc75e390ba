"""A mapper's poses, adjusted on more tracks than it saw. That also exposes stray views and places missing ones."""

from dataclasses import dataclass

import numpy as np

from sparkfsm.adjustment.gauss_newton import adjust_by_gauss_newton
from sparkfsm.adjustment.priors import Priors
from sparkfsm.adjustment.residuals import reprojection_errors, settled_points
from sparkfsm.adjustment.rounds import Goal, Outcome
from sparkfsm.adjustment.statistics import measure_noise
from sparkfsm.checks.thresholds import NEARLY_ALL
from sparkfsm.geometry.blocks import BlocksInMemory
from sparkfsm.geometry.scene import Cameras, Scene
from sparkfsm.geometry.tracks import Observations, Points, Triangulation
from sparkfsm.geometry.triangulation.registration import loose_error_px, triangulate_and_register
from sparkfsm.mapping.local.thinning import confirmed
from sparkfsm.options import TriangulationOptions

ROUNDS = 25  # Most models need three. A bent one needs so many, and so does one seen through a long lens.
_LEAST_ERROR = 0.02  # To fit more closely than this share of the limit is no further evidence.


@dataclass(frozen=True)
class LocalModel:
    """All models of one cluster."""

    scene: Scene
    block: Triangulation

    @property
    def explained(self) -> float:
        """The share of the tracks' pairs of keypoints that see one point."""
        of_tracks = np.diff(self.block.tracks.track_starts())
        of_points = self.block.points().lengths
        return int(of_points @ (of_points - 1)) / max(int(of_tracks @ (of_tracks - 1)), 1)

    @property
    def largest(self) -> int:
        """The number of views in the largest model."""
        return int(np.count_nonzero(self.scene.models == 0))

    @property
    def sound_in_pieces(self) -> bool:
        """Whether nearly all is posed and explained. If there are several models, too few tracks join them."""
        return bool(min(self.scene.posed.mean(), self.explained) > NEARLY_ALL)

    def error_ratio(self, other: "LocalModel") -> float:
        """Returns this model's geometric mean error over that of another on the same tracks. Below 1, it is better.

        An observation that only one of them explains counts in the other as an error at the limit.
        """
        gain, redundancy = _gain_and_redundancy(self.block.points(), self.scene)
        other_gain, other_redundancy = _gain_and_redundancy(other.block.points(), other.scene)
        return float(np.exp((other_gain - gain) / max(redundancy, other_redundancy, 1)))


def polish(
    tracks: Observations, scene: Scene, expected: Cameras, options: TriangulationOptions, rounds: int = 10
) -> LocalModel:
    """Triangulates, registers and adjusts twice: within a loose limit, and then within the usual one."""
    bare = BlocksInMemory.whole(Triangulation.without_points(tracks), scene)
    for max_error_px in loose_error_px(scene) / 2, scene.limits_px():
        if not scene.posed.any():
            return LocalModel(scene, bare.items[0])
        blocks, scene, _ = triangulate_and_register(bare, scene, max_error_px, options)
        block = dict(blocks.collect())[0]
        scene = adjust_cluster(block, scene, expected, rounds).scene
    return LocalModel(scene.largest_first(), block)


def adjust_cluster(block: Triangulation, scene: Scene, expected: Cameras, rounds: int, slack: float = 10) -> Outcome:
    """Adjusts on the confirmed points, until a step is under `slack` times one that the noise would hide."""
    points = BlocksInMemory.whole(confirmed(block.points(), scene), scene)
    noise = measure_noise(points, scene)
    goal = Goal(Priors(expected), noise.loss_scale_px, rounds, small_step=slack * noise.small_step(scene))
    return adjust_by_gauss_newton(points, scene, goal)


def _gain_and_redundancy(points: Points, scene: Scene) -> tuple[float, float]:
    """Returns Σ r log(limit / error) and Σ r, where r is the share of an observation that its point cannot absorb."""
    limits_px = scene.limits_px()
    errors_px = reprojection_errors(settled_points(points, scene, float(np.median(limits_px))), scene)
    # A point's three unknowns absorb so much of the 2 n coordinates of its n observations.
    redundancies = np.repeat(1 - 1.5 / points.lengths, points.lengths)
    errors = errors_px / np.sqrt(redundancies) / limits_px[scene.views_of(points.observations.image_ids)]
    return float(-redundancies @ np.log(np.hypot(errors, _LEAST_ERROR).clip(0, 1))), float(redundancies.sum())
