import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse
from small_worlds import cluster, field, graph_of

from sparkfsm.geometry.numerics.graphs import components
from sparkfsm.mapping.clusters.camera_graph import CameraGraph, distant_edges, lone_edges, still_parts
from sparkfsm.mapping.clusters.division import NO_NODE
from sparkfsm.options import ClusterOptions


def shared_views(members):
    holds = sparse.csr_matrix((np.ones(len(members.views)), (members.clusters, members.views)))
    return (holds @ holds.T).toarray()


@given(st.sampled_from([120, 333, 700]), st.sampled_from([16, 25, 40, 64, 100]), st.sampled_from([0.1, 0.3, 0.5, 0.7]))
def test_clusters_obey_both_rules_and_form_one_rigid_whole(count, max_size, ratio):
    graph = graph_of(field(count, count))
    tree, members = cluster(graph, ClusterOptions(max_size, ratio))
    assert np.bincount(members.clusters).max() <= max_size
    # As in the paper, a cluster may fall short only when no further edge can be added, here within the size limit.
    short, full = members.completeness() < ratio, np.bincount(members.clusters) == max_size
    holds = set(zip(members.clusters, members.views, strict=True))
    for view, other in zip(np.r_[graph.first, graph.second], np.r_[graph.second, graph.first], strict=True):
        home, into = tree.leaves[view], tree.leaves[other]
        assert not short[home] or full[into] or (into, view) in holds
    assert members.completeness().min() > 0.8 * ratio
    own = np.bincount(tree.leaves)
    assert own.sum() == count and own.min() >= 0.4 * own.max()
    if ratio >= 0.5:
        assert not components(len(own), *np.nonzero(shared_views(members) >= 2)).any()


@pytest.mark.parametrize("count, max_size", [(11, 7), (19, 7), (30, 7), (24, 6), (400, 100)])
def test_a_ring_stays_closed(count, max_size):
    angles = np.arange(count) * 2 * np.pi / count
    _, members = cluster(
        graph_of(np.c_[np.cos(angles), np.sin(angles), 0 * angles] * count / 6, 6), ClusterOptions(max_size)
    )
    assert np.bincount(members.clusters).max() <= max_size
    assert ((shared_views(members) >= 2).sum(1) >= 3).all()


def test_components_get_a_tree_each_and_a_lone_view_none():
    near = graph_of(np.r_[field(150), field(30) + 1000])
    tree, members = cluster(CameraGraph(181, near.first, near.second, near.matches), ClusterOptions())
    assert sorted(tree.sizes[tree.parents == NO_NODE]) == [30, 150]
    assert tree.leaves[180] == NO_NODE and 180 not in members.views


def test_look_alikes_are_told_by_company_and_by_gps_but_a_wild_fix_costs_no_edge():
    places = field(400) * 30
    true = graph_of(places / 30)
    graph = CameraGraph(400, np.r_[true.first, 0], np.r_[true.second, 399], np.r_[true.matches, 30])
    places[200] += 5000
    for flagged in lone_edges(graph), distant_edges(graph, places):
        assert np.flatnonzero(flagged).tolist() == [len(true.first)]


def test_a_view_has_a_still_part_only_beside_parts_that_move():
    graph = CameraGraph(5, np.array([0, 1, 0, 3]), np.array([1, 2, 2, 4]), np.full(4, 200))
    views, edges = still_parts(graph, np.array([900, 900, 0, 900]), np.array([4, 4, 0.5, 0.5]))
    assert views.tolist() == [True, True, True, False, False] and edges.tolist() == [False, False, True, False]


def test_a_still_part_that_shook_hard_is_no_scene_but_a_slow_scene_beside_it_is():
    still_counts, shakes = np.full(10, 900), np.full(10, 4.0)
    still_counts[[1, 2]], shakes[:3] = 0, [1.5, 1.5, 8]
    views, edges = still_parts(CameraGraph(5, *np.triu_indices(5, 1), np.full(10, 200)), still_counts, shakes)
    assert views.all() and np.flatnonzero(edges).tolist() == [1]
