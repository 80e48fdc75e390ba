"""Camera clustering: components, division and expansion."""

from collections import Counter
from collections.abc import Iterator

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sparkfsm.errors import NoModelError
from sparkfsm.geometry.georeferencing.frames import on_the_ground
from sparkfsm.geometry.numerics.arrays import Flags, Floats, Ints
from sparkfsm.geometry.numerics.graphs import components
from sparkfsm.geometry.numerics.ragged import groups
from sparkfsm.mapping.clusters.camera_graph import CameraGraph, distant_edges, lone_edges, still_parts
from sparkfsm.mapping.clusters.division import NO_NODE, ClusterTree, divide
from sparkfsm.mapping.clusters.expansion import Memberships, expand
from sparkfsm.mapping.clusters.extension import around_new_views
from sparkfsm.matching.stillness import SHAKE
from sparkfsm.records import Ingested
from sparkfsm.spark.arrow import Rows, column, columns, from_columns
from sparkfsm.spark.graph_frames import edges_by_components
from sparkfsm.stages.clusters.pose_check import check_known_poses
from sparkfsm.store.known import has_settled_model
from sparkfsm.store.neighbours import match_counts
from sparkfsm.store.scenes import gps_places, used_images
from sparkfsm.store.schemas import CLUSTER_TREE, CLUSTERS, KNOWN_POSES, MATCHES
from sparkfsm.store.workspace import Summary, Workspace

_COLLECT_UP_TO_EDGES = 50_000_000  # This many edges take a few GB on the driver.
_STILL_SHARE_TO_WARN = 0.1  # A smaller share of images with a part that stands still is chance.
_STOOD_STILL = "In {} images a part of the picture stood still while the rest moved. That part was left out."


def run(workspace: Workspace) -> Summary:
    """Divides the camera graph into independent clusters, and expands them until they overlap."""
    options = workspace.options.clusters
    ids = column(used_images(workspace), "image_id")
    members: list[pa.Table] = []
    nodes: list[pa.Table] = []
    totals = Counter[str]()
    # A settled model is an earlier one whose poses and points are kept, so that only its new images need mapping.
    is_settled = has_settled_model(workspace)
    if is_settled:
        needed = _needed_for_extension(workspace, ids)
    else:
        check_known_poses(workspace)
        needed = np.ones(len(ids), bool)
    on_placed = workspace.progress.counter(int(needed.sum()), "images")
    for whole, still_counts, flows in _graphs(workspace, ids, needed):
        has_still_part, is_false = _false_edges(workspace, whole, still_counts, flows)
        graph = whole.keeping(~is_false)
        tree = divide(graph, components(graph.views, graph.first, graph.second), options, on_placed)
        clusters = expand(graph, tree, options)
        first_node = sum(map(len, nodes))
        members.append(_member_rows(ids, tree, clusters, whole.keeping(is_false), first_node))
        nodes.append(_node_rows(tree, first_node))
        totals.update(
            edges=len(graph.first),
            look_alikes=int(is_false.sum()),
            edges_in_no_cluster=int((~clusters.holding(graph)).sum()),
            images_with_still_parts=int(has_still_part.sum()),
        )
    if not members:
        raise NoModelError("no pairs")
    all_members = pa.concat_tables(members)
    all_nodes = pa.concat_tables(nodes)
    settled_members, settled_nodes = _settled_rows(workspace, column(all_members, "image_id"), len(all_nodes))
    workspace.write(CLUSTERS, pa.concat_tables([all_members, settled_members]))
    workspace.write(CLUSTER_TREE, pa.concat_tables([all_nodes, settled_nodes]))
    return _summary(totals, all_members, all_nodes, len(ids)) | {"keeps_points": is_settled}


def _needed_for_extension(workspace: Workspace, ids: Ints) -> Flags:
    """Flags the images that an extension maps: the new ones, and the earlier ones around them."""
    is_known = np.isin(ids, column(workspace.collect(KNOWN_POSES), "image_id"))
    extended = workspace.told(Ingested).extends
    assert extended is not None  # Only an extension's known poses come with points.
    is_new = column(used_images(workspace), "added_in_run") > extended.runs
    return around_new_views(match_counts(workspace), is_new, is_known)


def _settled_rows(workspace: Workspace, mapped: Ints, first_node: int) -> tuple[pa.Table, pa.Table]:
    """Clusters for the images with known poses that are in no other, since exports share their work out by cluster."""
    known = workspace.collect(KNOWN_POSES)
    known = known.filter(~np.isin(column(known, "image_id"), mapped))
    # Images that shared a cluster in the earlier model stay together. The others are grouped in their order,
    # under labels from `NO_NODE` downwards, which no cluster has.
    earlier_ids = np.array(known["cluster_id"].fill_null(NO_NODE))
    spare_labels = NO_NODE - np.arange(len(known)) // workspace.options.clusters.max_size
    labels = np.where(earlier_ids == NO_NODE, spare_labels, earlier_ids)
    _, numbers, sizes = np.unique(labels, return_inverse=True, return_counts=True)
    all_true = np.ones(len(known), bool)
    members = {
        "cluster_id": first_node + numbers,
        "image_id": known["image_id"],
        "independent": all_true,
        "settled": all_true,
    }
    nodes = {"node_id": first_node + np.arange(len(sizes)), "depth": np.zeros_like(sizes), "image_count": sizes}
    return from_columns(CLUSTERS.schema, members), from_columns(CLUSTER_TREE.schema, nodes)


def _false_edges(workspace: Workspace, graph: CameraGraph, still_counts: Floats, flows: Floats) -> tuple[Flags, Flags]:
    """Flags the images with a part that stands still, and the edges that probably join different places."""
    has_still_part, only_still = still_parts(graph, still_counts, flows / SHAKE)
    if not workspace.options.clusters.drop_look_alikes:
        return has_still_part, only_still
    look_alikes = lone_edges(graph) | distant_edges(graph, on_the_ground(gps_places(workspace)))
    return has_still_part, only_still | look_alikes


def _summary(totals: Counter[str], members: pa.Table, nodes: pa.Table, image_count: int) -> Summary:
    stood_still = totals["images_with_still_parts"]
    is_common = stood_still > max(1, _STILL_SHARE_TO_WARN * image_count)
    return {
        **totals,
        "warnings": [_STOOD_STILL.format(stood_still)] if is_common else [],
        "clusters": len(np.unique(column(members, "cluster_id"))),
        "tree_levels": int(column(nodes, "depth").max()) + 1,
        "repeated_images": int((~column(members, "independent")).sum()),
    }


def _graphs(workspace: Workspace, ids: Ints, needed: Flags) -> Iterator[tuple[CameraGraph, Floats, Floats]]:
    """The graph of the needed views, all at once; or, if it is too large to collect, some whole components at a time.

    Each comes with its edges' `still_count` and `flow`.
    """
    names = "image_id1", "image_id2", "inlier_count", "still_count", "flow"
    min_inliers = workspace.options.matches.min_inliers
    parts: Iterator[Rows]
    if (count := workspace.row_count(MATCHES)) <= _COLLECT_UP_TO_EDGES:
        parts = iter([workspace.collect(MATCHES, *names)])
    else:
        edges = workspace.data_frame(MATCHES).select(*names).where(f"inlier_count >= {min_inliers}")
        parts = edges_by_components(edges, count, _COLLECT_UP_TO_EDGES, f"{workspace.scratch}/components")
    for rows in parts:
        rows = rows.filter(pc.field("inlier_count") >= min_inliers)
        rows = rows.sort_by([("image_id1", "ascending"), ("image_id2", "ascending")])
        views = ids.searchsorted(columns(rows, "image_id1", "image_id2"))
        rows = rows.filter(needed[views].all(1))
        if len(rows):
            first, second, counts, still_counts, flows = (column(rows, name) for name in names)
            yield CameraGraph(len(ids), ids.searchsorted(first), ids.searchsorted(second), counts), still_counts, flows


def _member_rows(
    ids: Ints, tree: ClusterTree, clusters: Memberships, dropped: CameraGraph, first_node: int
) -> pa.Table:
    """The rows of `clusters`. A `dropped` edge is listed once, with its first image in its independent cluster."""
    is_independent = tree.leaves[clusters.views] == clusters.clusters
    partners = {view: ids[dropped.second[edges]] for view, edges in groups(dropped.first)}
    look_alikes = [partners.get(view) for view in np.where(is_independent, clusters.views, -1).tolist()]
    values = {
        "cluster_id": clusters.clusters + first_node,
        "image_id": ids[clusters.views],
        "independent": is_independent,
        "look_alikes": look_alikes,
        "settled": np.zeros_like(is_independent),
    }
    return from_columns(CLUSTERS.schema, values)


def _node_rows(tree: ClusterTree, first_node: int) -> pa.Table:
    """The rows of `cluster_tree`, with the nodes numbered from `first_node`. A root's parent is null."""
    parents = np.where(tree.parents == NO_NODE, np.nan, tree.parents + first_node)
    values = np.arange(len(parents)) + first_node, parents, tree.depths, tree.sizes
    return from_columns(CLUSTER_TREE.schema, dict(zip(CLUSTER_TREE.schema.names, values, strict=True)))
