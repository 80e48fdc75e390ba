"""Doubts that the cameras alone raise: of the focal length, of a weak link, of a dome."""

from collections.abc import Iterator

import numpy as np

from sparkfsm.checks.names import BENT, UNCERTAIN_FOCAL, UNCERTAIN_POSITIONS, WEAK_LINK, Doubt
from sparkfsm.checks.neighbours import in_one_model
from sparkfsm.checks.thresholds import FEWEST_VIEWS, FIRM_MATCHES
from sparkfsm.geometry.georeferencing.gauge import BOUND_95
from sparkfsm.geometry.numerics.arrays import Floats, Ints
from sparkfsm.geometry.numerics.graphs import adjacency, components
from sparkfsm.geometry.numerics.linear import Sparse
from sparkfsm.geometry.numerics.ragged import groups
from sparkfsm.geometry.projection import FX
from sparkfsm.geometry.rigs import ties_within_frames
from sparkfsm.geometry.scene import NO_MODEL, Scene

_LOOSE_FOCAL = 0.02  # A focal length is loose if its standard deviation is this share of it.
_LOOSE_POSITIONS = 0.005  # of the extent. Sound models are ten times surer, and real errors exceed the stated ones.
_LEAST_SHARE = 0.2  # This share of the views must have a loose one, since photos of many origins always have a few.
_PARALLEL_DEG = 3.0  # If the optical axes spread by less, a lens's own flaws outweigh what they tell.
_ONE_WAY = 0.9  # The mean of axes that spread by 25° has this length. That of an orbit's axes is shorter.
_DOME_DEG = 2.0  # With this turn from edge to edge, the middle stands out by 0.4% of the width.


def uncertain_focals(scene: Scene, sigmas_px: Floats, surveyed: set[int]) -> Iterator[Doubt]:
    """Doubts the guessed focal lengths that the views cannot tell. `surveyed` are the models that control points hold.

    With parallel axes, any focal length fits a scene stretched to suit it (Sturm 1997). Noise then passes for
    information, so σ does not show it.
    """
    cameras = scene.cameras
    is_guessed = (~cameras.focal_known & ~cameras.fixed)[scene.camera_rows]
    relative_sigmas = (sigmas_px / cameras.lenses[:, FX])[scene.camera_rows]
    for model, views in groups(scene.models):
        guessed = views[is_guessed[views]]
        if model == NO_MODEL or not len(guessed):
            continue
        spread_deg = np.degrees(np.sqrt(scene.rotations[views, 2].var(0).sum()))
        loose = guessed[relative_sigmas[guessed] > _LOOSE_FOCAL]
        if spread_deg < _PARALLEL_DEG and model not in surveyed:
            yield Doubt(UNCERTAIN_FOCAL, guessed, f"the optical axes spread by only {spread_deg:.1f}°")
        elif len(loose) > _LEAST_SHARE * len(views):
            yield Doubt(UNCERTAIN_FOCAL, loose, f"its standard deviation is {np.median(relative_sigmas[loose]):.0%}")


def uncertain_positions(scene: Scene, sigmas: Floats) -> Iterator[Doubt]:
    """Doubts each model whose cameras are not fixed, against the length of their path. The largest is refuted then."""
    for model, views in groups(scene.models):
        # Among fewer views, one that is uncertain tilts the frame in which all are measured.
        if model == NO_MODEL or len(views) < 2 * FEWEST_VIEWS:
            continue
        centers = scene.centers[views]
        outermost = centers[np.linalg.norm(centers - centers.mean(0), axis=1).argmax()]
        extent = np.linalg.norm(centers - outermost, axis=1).max()
        share = BOUND_95 * np.median(sigmas[views]) / extent
        if share > _LOOSE_POSITIONS:
            evidence = f"the cameras are uncertain by {share:.1%} of their extent"
            yield Doubt(UNCERTAIN_POSITIONS, views, evidence, refutes=model == 0)


def weak_links(scene: Scene, matches: Sparse, frames: Ints | None = None) -> Iterator[Doubt]:
    """Doubts each part that firm pairs or a rig's frames hold together, and that few matches tie to its model."""
    if frames is not None:
        first, second = ties_within_frames(frames).T
        matches = matches + adjacency(len(scene), first, second, np.full(len(first), FIRM_MATCHES))
    pairs = matches.tocoo()
    inside = in_one_model(scene, np.c_[pairs.row, pairs.col])
    first, second, counts = pairs.row[inside], pairs.col[inside], pairs.data[inside]
    is_firm = counts >= FIRM_MATCHES
    parts = components(len(scene), first[is_firm], second[is_firm])
    sizes = np.bincount(parts, minlength=len(scene))
    ties = np.bincount(parts[first], counts * (parts[first] != parts[second]), len(scene))  # to other parts

    # A model's largest part is what the others hang on. Its number decides between parts of one size.
    ranks = sizes[parts] * len(scene) + parts
    top_ranks = np.zeros(scene.models.max() + 2, np.int64)
    np.maximum.at(top_ranks, scene.models, ranks)
    is_weak = (ranks < top_ranks[scene.models]) & (sizes[parts] >= FEWEST_VIEWS) & (ties[parts] < 2 * FIRM_MATCHES)
    for part, views in groups(np.where(is_weak & scene.posed, parts, -1)):
        if part >= 0:
            yield Doubt(WEAK_LINK, views, f"{ties[part]:.0f} matches tie these {len(views)} images to the rest")


def look_one_way(axes: Floats) -> bool:
    """Whether these optical axes (n, 3) point in about one direction, as in a mapping flight."""
    return bool(np.linalg.norm(axes.mean(0)) >= _ONE_WAY)


def domes(scene: Scene, depths: Floats) -> Iterator[Doubt]:
    """Doubts cameras that cover a wide area and all look one way, but fan out slowly in both directions.

    A wrong distortion does that to a flight (James and Robson 2014). No one flies so on purpose.
    """
    for model, views in groups(scene.models):
        axes = scene.rotations[views, 2]
        if model == NO_MODEL or len(views) < 20 or not look_one_way(axes):
            continue
        # The centres and the axes are taken in the plane across the mean axis, along the area's two main directions.
        across = np.linalg.svd(axes.mean(0)[None])[2][1:]
        offsets = scene.centers[views] - scene.centers[views].mean(0)
        places, spreads, directions = np.linalg.svd(offsets @ across.T, full_matrices=False)
        tilts = axes @ across.T @ directions.T
        # Each column of `places` has length 1, so this fits a line to the tilts.
        slopes = np.einsum("ni,ni->i", places, tilts)
        noise = (tilts - places * slopes).std(0)
        edge_to_edge = np.sqrt(12 / len(views))  # Places that are evenly spread span this much of such a column.
        turns_deg = np.degrees(slopes * edge_to_edge)
        is_clear = (np.abs(slopes) > 4 * noise).all() and np.abs(turns_deg).max() > _DOME_DEG
        bends_alike = turns_deg.prod() > 0
        is_wide = (spreads * edge_to_edge).min() > np.median(depths[views])
        if is_clear and bends_alike and is_wide:
            yield Doubt(BENT, views, f"the cameras fan out by {np.abs(turns_deg).max():.1f}° from edge to edge")


def count_domes(scene: Scene, depths: Floats) -> int:
    return len(list(domes(scene, depths)))
