"""Doubts that the cameras alone raise: of the focal length, of a weak link, of a dome."""

from collections.abc import Iterator

import numpy as np

from sparkfsm.doubts.names import BENT, UNCERTAIN_FOCAL, WEAK_LINK, Doubt
from sparkfsm.doubts.thresholds import FEWEST_VIEWS, FIRM_MATCHES
from sparkfsm.geometry.projection import FX
from sparkfsm.geometry.rigs import NO_FRAME
from sparkfsm.geometry.scene import NO_MODEL, Scene
from sparkfsm.numerics.arrays import Floats, Ints
from sparkfsm.numerics.graphs import adjacency, components
from sparkfsm.numerics.linear import Sparse
from sparkfsm.numerics.ragged import groups

_LOOSE_FOCAL = 0.02  # A focal length is loose if its standard deviation is this share of it.
_LEAST_SHARE = 0.2  # This share of the views must have a loose one, since photos of many origins always have a few.
_PARALLEL_DEG = 3.0  # If the optical axes spread by less, a lens's own flaws outweigh what they tell.
_DOME_DEG = 2.0  # With this turn from edge to edge, the middle stands out by 0.4% of the width.


def uncertain_focals(scene: Scene, sigmas_px: Floats, surveyed: set[int]) -> Iterator[Doubt]:
    """Only of guessed ones. With parallel axes, any focal length fits a scene stretched to suit it (Sturm 1997).

    Noise then passes for information, so σ does not show it. `surveyed` are the models that control points hold.
    """
    cameras = scene.cameras
    guessed = (~cameras.focal_known & ~cameras.fixed)[scene.camera_rows]
    shares = (sigmas_px / cameras.lenses[:, FX])[scene.camera_rows]
    for model, views in groups(scene.models):
        if model == NO_MODEL or not guessed[views].any():
            continue
        axes, loose = scene.rotations[views, 2], views[guessed[views] & (shares[views] > _LOOSE_FOCAL)]
        spread_deg = np.degrees(np.sqrt(axes.var(0).sum()))
        if spread_deg < _PARALLEL_DEG and model not in surveyed:
            yield Doubt(UNCERTAIN_FOCAL, views[guessed[views]], f"the optical axes spread by only {spread_deg:.1f}°")
        elif len(loose) > _LEAST_SHARE * len(views):
            yield Doubt(UNCERTAIN_FOCAL, loose, f"its standard deviation is {np.median(shares[loose]):.0%}")


def weak_links(scene: Scene, matches: Sparse, frames: Ints | None = None) -> Iterator[Doubt]:
    """Parts that firm pairs or a rig's frames hold together, and whose other pairs in the model add up to little."""
    if frames is not None:
        order = np.argsort(frames)
        same = (np.diff(frames[order]) == 0) & (frames[order[1:]] != NO_FRAME)
        matches = matches + adjacency(len(scene), order[:-1][same], order[1:][same], np.full(same.sum(), FIRM_MATCHES))
    pairs = matches.tocoo()
    inside = scene.posed[pairs.row] & (scene.models[pairs.row] == scene.models[pairs.col])
    first, second, counts = pairs.row[inside], pairs.col[inside], pairs.data[inside]
    parts = components(len(scene), first[counts >= FIRM_MATCHES], second[counts >= FIRM_MATCHES])
    holding = np.bincount(parts[first], counts * (parts[first] != parts[second]), len(scene))
    sizes, largest = np.bincount(parts, minlength=len(scene)), np.zeros(scene.models.max() + 2, np.int64)
    ranks = sizes[parts] * len(scene) + parts
    np.maximum.at(largest, scene.models, ranks)
    weak = (ranks < largest[scene.models]) & (sizes[parts] >= FEWEST_VIEWS) & (holding[parts] < 2 * FIRM_MATCHES)
    for part, views in groups(np.where(weak & scene.posed, parts, -1)):
        if part >= 0:
            yield Doubt(WEAK_LINK, views, f"{holding[part]:.0f} matches tie these {len(views)} images to the rest")


def domes(scene: Scene, depths: Floats) -> Iterator[Doubt]:
    """Cameras that cover a wide area and all look one way, but fan out slowly with their place in both directions.

    A wrong distortion does that to a flight (James and Robson 2014). No one flies so on purpose.
    """
    for model, views in groups(scene.models):
        axes, offsets = scene.rotations[views, 2], scene.centers[views] - scene.centers[views].mean(0)
        if model == NO_MODEL or len(views) < 20 or np.linalg.norm(axes.mean(0)) < 0.9:
            continue
        across = np.linalg.svd(axes.mean(0)[None])[2][1:]
        unit, spreads, directions = np.linalg.svd(offsets @ across.T, full_matrices=False)
        widths, tilts = spreads * np.sqrt(12 / len(views)), axes @ across.T @ directions.T
        along = np.einsum("ni,ni->i", unit, tilts)
        turns_deg, noise = np.degrees(along * np.sqrt(12 / len(views))), (tilts - unit * along).std(0)
        clear = (np.abs(along) > 4 * noise).all() and turns_deg.prod() > 0 and np.abs(turns_deg).max() > _DOME_DEG
        if clear and widths.min() > np.median(depths[views]):
            yield Doubt(BENT, views, f"the cameras fan out by {np.abs(turns_deg).max():.1f}° from edge to edge")


def count_domes(scene: Scene, depths: Floats) -> int:
    return len(list(domes(scene, depths)))
