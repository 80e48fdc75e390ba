"""A second try at a folded model: the paper's steps once more, on the safe pairs alone.

Clusters follow all matches, so look-alikes put far stretches of a path in one, where nothing contradicts them. The fold
shows only in the whole. Clusters of the safe pairs follow the path instead.
"""

from dataclasses import replace

import numpy as np
import pyarrow as pa
from scipy import sparse

from sparkfsm.doubts.tears import Neighbours
from sparkfsm.doubts.thresholds import NEAR_IN_ORDER
from sparkfsm.geometry.scene import Scene
from sparkfsm.mapping.averaging.poses import average_along_path, average_motions
from sparkfsm.mapping.clusters.camera_graph import CameraGraph
from sparkfsm.mapping.clusters.division import divide
from sparkfsm.mapping.clusters.expansion import expand
from sparkfsm.mapping.local.reconstruction import Cluster
from sparkfsm.numerics.graphs import adjacency, components, strongest_forest
from sparkfsm.numerics.ragged import groups, rank_in_group
from sparkfsm.spark.arrow import column
from sparkfsm.workspace.local_models import local_poses_from, reconstruct_clusters
from sparkfsm.workspace.scenes import cluster_tasks, mapped_clusters
from sparkfsm.workspace.schemas import LOCAL_POSES
from sparkfsm.workspace.workspace import Workspace

_SAFE_PARTNERS = 4  # With no order, each view trusts so many of its best pairs.


def map_along_path(workspace: Workspace, folded: Scene, neighbours: Neighbours) -> Scene:
    """New poses for all views but the held ones. The lenses of `folded` are held too: a fold does not spoil those."""
    options, known, graph = workspace.options, folded.without(folded.free), _safe_pairs(neighbours)
    # An extension has tracks only around its new views.
    has_tracks = np.isin(folded.image_ids, column(mapped_clusters(workspace), "image_id"))
    graph = graph.keeping(has_tracks[graph.first] & has_tracks[graph.second])
    tree = divide(graph, components(graph.views, graph.first, graph.second), options.clusters)
    members = expand(graph, tree, options.clusters)
    safe = replace(neighbours, matches=adjacency(graph.views, graph.first, graph.second, graph.matches))
    unposed, first_id = folded.unposed().with_held_cameras(), cluster_tasks(workspace)
    views_of = {n: np.sort(members.views[rows]) for n, rows in groups(members.clusters)}
    clusters = {
        first_id + n: Cluster(unposed.take(views), safe.take(views), only_matched=True)
        for n, views in views_of.items()
        if folded.free[views].any()
    }
    rows = reconstruct_clusters(workspace, clusters).select(LOCAL_POSES.schema.names)
    if not rows["shared_points"].combine_chunks().flatten():
        return folded
    if neighbours.ranks is None:
        return average_motions(local_poses_from(rows, known), known, options.average).scene
    with_closures = pa.concat_tables([workspace.collect(LOCAL_POSES).cast(rows.schema), rows])
    return average_along_path(local_poses_from(with_closures, known), known, options.average, neighbours.ranks).scene


def _safe_pairs(neighbours: Neighbours) -> CameraGraph:
    """Those near in the order of capture; or without one, each view's strongest, and a spanning tree."""
    views, pairs = neighbours.matches.shape[0], sparse.triu(neighbours.matches).tocoo()
    graph = CameraGraph(views, pairs.row.astype(np.int64), pairs.col.astype(np.int64), pairs.data)
    if neighbours.ranks is not None:
        return graph.keeping(np.abs(neighbours.ranks[graph.first] - neighbours.ranks[graph.second]) <= NEAR_IN_ORDER)
    order, safe = np.argsort(-graph.matches, kind="stable"), np.zeros(len(graph.matches), bool)
    places = rank_in_group(np.c_[graph.first, graph.second][order].ravel()).reshape(-1, 2)
    safe[order[places.min(1) < _SAFE_PARTNERS]] = True
    safe[strongest_forest(views, graph.first, graph.second, graph.matches)] = True
    return graph.keeping(safe)
