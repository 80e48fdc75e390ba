from collections import defaultdict

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from benchmarks import scenes
from sparkfsm.geometry.numerics.graphs import components
from sparkfsm.geometry.numerics.ragged import joined
from sparkfsm.mapping.clusters.camera_graph import CameraGraph
from sparkfsm.mapping.clusters.division import divide
from sparkfsm.mapping.tracks import routing
from sparkfsm.mapping.tracks.matches import Fragments, Matches, keys_of
from sparkfsm.mapping.tracks.merging import merge_deliveries
from sparkfsm.mapping.tracks.union_find import merge
from sparkfsm.options import ClusterOptions


def as_matches(pairs):
    return Matches(
        np.array(list(pairs)), np.array([len(each) for each in pairs.values()]), np.concatenate(list(pairs.values()))
    )


def merge_up_the_tree(matches, views, images_per_task):
    """Keys, their tracks, and the matches that each task of each level merged."""
    graph = CameraGraph(views, *(matches.pairs - 1).T, matches.counts)
    tree = divide(graph, components(views, graph.first, graph.second), ClusterOptions(8))
    none = np.empty((0, 2), int)
    router = routing.Router(tree, np.arange(1, views + 1), matches.pairs, matches.counts, none, images_per_task)
    inbox, finished, loads = defaultdict(list), [], [[] for _ in router.tasks]
    for some in np.array_split(np.arange(len(matches.pairs)), 3):
        for delivery in router.route(matches.take(some)):
            inbox[delivery.level, delivery.task].append(delivery)
    for level, tasks in enumerate(router.tasks):
        for task in range(tasks):
            received = inbox.pop((level, task), [])
            loads[level].append(sum(len(delivery.matches.keypoints) for delivery in received))
            deliveries, by_cluster = merge_deliveries(router, level, received)
            finished += by_cluster.values()
            for delivery in deliveries:
                inbox[delivery.level, delivery.task].append(delivery)
    assert not inbox
    keys, tracks, _ = joined(finished)
    return keys[np.argsort(keys)], tracks[np.argsort(keys)], loads


@settings(max_examples=8)
@given(st.integers(0, 1000), st.sampled_from([1, 12, 25]))
def test_tree_merged_tracks_equal_one_plain_union_find(seed, images_per_task):
    matches = as_matches(scenes.match(scenes.flight(40, 300, seed)))
    keys, tracks, loads = merge_up_the_tree(matches, 40, images_per_task)
    expected_keys, ends = np.unique(matches.keys(), return_inverse=True)
    assert len(loads) >= 2
    np.testing.assert_array_equal(keys, expected_keys)
    np.testing.assert_array_equal(tracks, keys[components(len(keys), *ends.reshape(-1, 2).T)])


def test_a_node_with_many_matches_takes_them_in_bounded_steps_and_gives_the_same_tracks(flight, monkeypatch):
    matches = as_matches(scenes.match(flight))
    *expected, loads = merge_up_the_tree(matches, 60, 12)
    bound = loads[-1][0] // 4
    monkeypatch.setattr(routing, "_MATCHES_PER_TASK", bound)
    *found, loads = merge_up_the_tree(matches, 60, 12)
    assert max(map(max, loads[1:])) < 1.5 * bound
    np.testing.assert_array_equal(found, expected)


def test_wrong_matches_never_put_an_image_in_a_track_twice(flight):
    keys, tracks, _ = merge_up_the_tree(as_matches(scenes.match(flight, wrong=0.05)), 60, 12)
    assert len(np.unique(np.c_[tracks, keys >> 32], axis=0)) == len(keys) > 0.8 * len(flight.points().observations)


def test_a_wrong_match_in_the_strongest_pair_costs_no_track():
    pairs = {(a, b): np.array([[0, 0], [1, 1]]) for a in range(1, 6) for b in range(a + 1, 6)}
    pairs[1, 2] = np.array([[0, 1], [7, 7], [8, 8]])
    finished = merge(Fragments.join([]), as_matches(pairs), 0)[0]
    for keypoint in 0, 1:
        track = finished.keys[finished.labels == keys_of(1, np.array(keypoint))]
        np.testing.assert_array_equal(track, keys_of(np.arange(1, 6), np.array(keypoint)))
