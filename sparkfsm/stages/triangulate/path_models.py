"""A second try at a folded model: the paper's steps once more, on the safe pairs alone.

Clusters follow all matches, so look-alikes put far stretches of a path in one, where nothing contradicts them. The fold
shows only in the whole. Clusters of the safe pairs follow the path instead.
"""

from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from scipy import sparse

from sparkfsm.checks.tears import Neighbours
from sparkfsm.checks.thresholds import NEAR_IN_ORDER
from sparkfsm.geometry.decisions import Decision
from sparkfsm.geometry.numerics.graphs import adjacency, components, strongest_forest
from sparkfsm.geometry.numerics.ragged import groups, rank_in_group
from sparkfsm.geometry.scene import Scene
from sparkfsm.mapping.averaging.poses import average_along_path, average_motions
from sparkfsm.mapping.clusters.camera_graph import CameraGraph
from sparkfsm.mapping.clusters.division import divide
from sparkfsm.mapping.clusters.expansion import expand
from sparkfsm.mapping.local.reconstruction import Cluster
from sparkfsm.spark.arrow import column
from sparkfsm.stages.local.local_models import decisions_in, local_poses_from, reconstruct_clusters, stored_rows
from sparkfsm.store.scenes import cluster_tasks, mapped_clusters
from sparkfsm.store.schemas import LOCAL_POSES
from sparkfsm.store.workspace import Workspace

_SAFE_PARTNERS = 4  # With no order, each view trusts so many of its best pairs.


@dataclass(frozen=True)
class PathModel:
    """All that the second try made."""

    scene: Scene  # with the averaged poses
    local_rows: pa.Table  # its clusters and their local models, as rows of `unfolded_local_poses`
    decisions: list[Decision]  # those of its clusters


def map_along_path(workspace: Workspace, folded: Scene, neighbours: Neighbours) -> PathModel:
    """Clusters, maps and averages again. Held views keep their poses, and all keep the lenses, which no fold spoils."""
    found = reconstruct_clusters(workspace, _clusters_along_path(workspace, folded, neighbours))
    rows = stored_rows(found)
    has_motions = len(pc.list_flatten(rows["shared_points"])) > 0
    scene = _averaged(workspace, rows, folded.without(folded.free), neighbours) if has_motions else folded
    return PathModel(scene, rows, decisions_in(found))


def _clusters_along_path(workspace: Workspace, folded: Scene, neighbours: Neighbours) -> dict[int, Cluster]:
    """Returns the overlapping clusters of the safe pairs. They are numbered after those of the table `clusters`."""
    graph = _safe_pairs(neighbours)
    # An extension has tracks only around its new views.
    has_tracks = np.isin(folded.image_ids, column(mapped_clusters(workspace), "image_id"))
    graph = graph.keeping(has_tracks[graph.first] & has_tracks[graph.second])
    options = workspace.options.clusters
    tree = divide(graph, components(graph.views, graph.first, graph.second), options)
    members = expand(graph, tree, options)

    safe = replace(neighbours, matches=adjacency(graph.views, graph.first, graph.second, graph.matches))
    unposed = folded.unposed().with_fixed_cameras()
    first_id = cluster_tasks(workspace)
    clusters = {}
    for number, rows in groups(members.clusters):
        views = np.sort(members.views[rows])
        if folded.free[views].any():
            clusters[first_id + number] = Cluster(unposed.take(views), safe.take(views), only_matched=True)
    return clusters


def _averaged(workspace: Workspace, rows: pa.Table, known: Scene, neighbours: Neighbours) -> Scene:
    """With an order of capture, the first local models add those of their loop closures that agree with the path."""
    options = workspace.options.average
    if neighbours.ranks is None:
        return average_motions(local_poses_from(rows, known), known, options).scene
    with_closures = pa.concat_tables([workspace.collect(LOCAL_POSES).cast(rows.schema), rows])
    return average_along_path(local_poses_from(with_closures, known), known, options, neighbours.ranks).scene


def _safe_pairs(neighbours: Neighbours) -> CameraGraph:
    """Returns the pairs near in the order of capture; or without one, each view's strongest, and a spanning tree."""
    pairs = sparse.triu(neighbours.matches).tocoo()
    graph = CameraGraph(pairs.shape[0], pairs.row.astype(np.int64), pairs.col.astype(np.int64), pairs.data)
    if neighbours.ranks is not None:
        return graph.keeping(np.abs(neighbours.ranks[graph.first] - neighbours.ranks[graph.second]) <= NEAR_IN_ORDER)
    strongest_first = np.argsort(-graph.matches, kind="stable")
    ends = np.c_[graph.first, graph.second][strongest_first]
    places = rank_in_group(ends.ravel()).reshape(-1, 2)  # of each pair among the pairs of either view
    is_safe = np.zeros(len(graph.matches), bool)
    is_safe[strongest_first[places.min(1) < _SAFE_PARTNERS]] = True
    is_safe[strongest_forest(graph.views, graph.first, graph.second, graph.matches)] = True
    return graph.keeping(is_safe)
