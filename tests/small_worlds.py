"""Camera graphs and lenses that several tests build on."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from sparkfsm.checks.neighbours import borne_out_order
from sparkfsm.geometry.numerics.graphs import components
from sparkfsm.geometry.rigs import Rigs
from sparkfsm.geometry.scene import Scene
from sparkfsm.mapping.clusters.camera_graph import CameraGraph
from sparkfsm.mapping.clusters.division import divide
from sparkfsm.mapping.clusters.expansion import expand
from sparkfsm.mapping.local.reconstruction import Cluster, reconstruct_cluster
from sparkfsm.mapping.local.thinning import shared_counts
from sparkfsm.matching.pairing import distinct_pairs, nearby_pairs
from sparkfsm.options import Options


def graph_of(places, neighbours=12):
    first, second = distinct_pairs(nearby_pairs(places, neighbours)).T
    return CameraGraph(
        len(places),
        first,
        second,
        (20 + 500 / (1 + np.linalg.norm(places[first] - places[second], axis=1))).astype(int),
    )


def field(count, seed=0):
    return np.c_[
        np.column_stack(np.divmod(np.arange(count), int(count**0.5))), np.zeros(count)
    ] + np.random.default_rng(seed).normal(0, 0.2, (count, 3))


def cluster(graph, options):
    tree = divide(graph, components(graph.views, graph.first, graph.second), options)
    return tree, expand(graph, tree, options)


def unposed(scene, focal_factor=1.02, known=True, per_image=False):
    rows = np.arange(len(scene)) if per_image else scene.camera_rows
    cameras = scene.cameras.take(np.zeros(rows.max() + 1, int))
    cameras.lenses[:, :2] *= focal_factor
    cameras.lenses[:, 4:16] = 0
    return Scene.without_poses(scene.image_ids, rows, replace(cameras, focal_known=np.full(len(cameras), known)))


def matches_of(tracks, scene):
    return sparse.csr_matrix(shared_counts(scene.views_of(tracks.image_ids), tracks.track_starts(), len(scene)))


def reconstructed(tracks, scene, assumed=False, options=None):
    matches = matches_of(tracks, scene)
    scene = replace(scene, ranks=borne_out_order(matches, np.arange(len(scene))))
    return reconstruct_cluster(tracks, Cluster(scene, matches, assumed), options or Options())


def as_rig(scene, size):
    """The scene with a camera for each place in the rig, and its rigs. The first camera is the reference."""
    cameras = replace(scene.cameras.take(np.zeros(size, int)), ids=np.arange(1, size + 1))
    rigs = Rigs(
        np.arange(len(scene)) // size, np.ones(size, int), np.full((size, 3, 3), np.nan), np.full((size, 3), np.nan)
    )
    rigs.rotations[0], rigs.offsets[0] = np.eye(3), 0
    return replace(scene, camera_rows=np.arange(len(scene)) % size, cameras=cameras), rigs


def distorted_params(model):
    params = np.array(model.default_params(900, 1000, 800))
    params[model.focals - 1] += 7
    params[model.focals + 2 :] += 0.3 if model.name in ("FOV", "EUCM") else np.linspace(-0.03, 0.01, model.distortions)
    return params
