"""The steps that run on the driver alone, on a synthetic camera graph of any size."""

import time
from collections.abc import Iterable

import numpy as np
from scipy.spatial import KDTree
from scipy.spatial.transform import Rotation

from benchmarks.harness import Bench, alone, peak_mb, print_table
from benchmarks.scoring import center_errors
from sparkfsm.geometry.numerics import linear
from sparkfsm.geometry.numerics.arrays import Positions
from sparkfsm.geometry.numerics.graphs import components
from sparkfsm.geometry.numerics.ragged import groups
from sparkfsm.geometry.projection import LENS_SIZE
from sparkfsm.geometry.scene import Cameras, Scene
from sparkfsm.mapping.averaging.motions import LocalPoses
from sparkfsm.mapping.averaging.poses import average_motions
from sparkfsm.mapping.clusters.camera_graph import CameraGraph, lone_edges
from sparkfsm.mapping.clusters.division import divide
from sparkfsm.mapping.clusters.expansion import Memberships, expand
from sparkfsm.matching.pairing import distinct_pairs, nearby_pairs
from sparkfsm.options import Options


def driver(_: Bench) -> None:
    """Clustering and averaging for up to 100,000 cameras, with CHOLMOD and without."""
    _report((count, uses_cholmod) for count in (1000, 10_000, 100_000) for uses_cholmod in (True, False))


def city(_: Bench) -> None:
    """The same for 1.21 million, the paper's largest set."""
    _report([(1_210_000, True)])


def _report(runs: Iterable[tuple[int, bool]]) -> None:
    heads = "Cameras|Edges|Motions|Solver|Clustering s|Averaging s|Peak MB|Cameras in one model|Mean error m"
    print_table("The driver alone", heads, (alone(_measure, *run) for run in runs))


def _measure(count: int, uses_cholmod: bool) -> tuple[object, ...]:
    linear.cholmod = linear.cholmod if uses_cholmod else None
    rng, options = np.random.default_rng(0), Options()
    centers = np.c_[30.0 * np.column_stack(np.divmod(np.arange(count), int(count**0.5))), np.zeros(count)]
    centers += rng.normal(0, 3, centers.shape)
    pairs = distinct_pairs(nearby_pairs(centers, 24))
    matches = 20 + (20_000 / np.linalg.norm(centers[pairs[:, 0]] - centers[pairs[:, 1]], axis=1)).astype(int)
    graph = CameraGraph(count, pairs[:, 0], pairs[:, 1], matches)

    started = time.monotonic()
    graph = graph.keeping(~lone_edges(graph))
    tree = divide(graph, components(count, graph.first, graph.second), options.clusters)
    members = expand(graph, tree, options.clusters)
    clustering_s = time.monotonic() - started

    local = noisy_local_poses(members, Rotation.random(count, rng), centers, rng)
    cameras = Cameras(np.array([1]), np.ones((1, 2), int), np.ones((1, LENS_SIZE)), *np.zeros((4, 1), bool))
    started = time.monotonic()
    averaged = average_motions(local, Scene.without_poses(np.arange(count), np.zeros(count), cameras), options.average)
    averaging_s, peak = time.monotonic() - started, peak_mb()
    inside = averaged.scene.models == 0
    error_m = center_errors(averaged.scene.centers[inside], centers[inside]).mean()
    solver = "CHOLMOD" if linear.cholmod else "SciPy"
    return count, len(pairs), averaged.motions, solver, clustering_s, averaging_s, peak, int(inside.sum()), error_m


def noisy_local_poses(
    members: Memberships, rotations: Rotation, centers: Positions, rng: np.random.Generator
) -> LocalPoses:
    """Each cluster in a random frame and scale, with 2 cm and 0.02° of noise. One pose in 500 is wild."""
    count, models = len(members.views), np.unique(members.clusters, return_inverse=True)[1]
    sizes = np.where(rng.random((count, 1)) < 0.002, 500.0, 1.0)
    local_from_world, scales = Rotation.random(models.max() + 1, rng)[models], rng.lognormal(0, 1, models.max() + 1)
    local_centers = scales[models, None] * local_from_world.apply(
        centers[members.views] + sizes * rng.normal(0, 0.02, (count, 3))
    )
    noise = Rotation.from_rotvec(sizes * rng.normal(0, 0.02, (count, 3)), degrees=True)
    local_rotations = (noise * rotations[members.views] * local_from_world.inv()).as_matrix()
    pairs = []
    for _, rows in groups(models):
        places = centers[members.views[rows]]
        nearest = KDTree(places).query(places, min(9, len(rows)))[1]
        pairs.append(rows[distinct_pairs(np.c_[np.repeat(np.arange(len(rows)), nearest.shape[1]), nearest.ravel()])])
    edges = np.concatenate(pairs)
    lenses = np.broadcast_to(np.ones(LENS_SIZE), (count, LENS_SIZE))
    return LocalPoses(
        models, members.views, local_rotations, local_centers, lenses, edges, rng.integers(50, 300, len(edges))
    )
