from collections import defaultdict

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from benchmarks import scenes
from sparkfsm.mapping.clusters.camera_graph import CameraGraph
from sparkfsm.mapping.clusters.division import divide
from sparkfsm.mapping.tracks.matches import Fragments, Matches, keys_of
from sparkfsm.mapping.tracks.ownership import by_cluster
from sparkfsm.mapping.tracks.routing import Router
from sparkfsm.mapping.tracks.union_find import merge
from sparkfsm.numerics.graphs import components
from sparkfsm.options.declarations import ClusterOptions


def as_matches(pairs):
    return Matches(
        np.array(list(pairs)), np.array([len(each) for each in pairs.values()]), np.concatenate(list(pairs.values()))
    )


def merge_up_the_tree(matches, views, images_per_task):
    graph = CameraGraph(views, *(matches.pairs - 1).T, matches.counts)
    tree = divide(graph, components(views, graph.first, graph.second), ClusterOptions(8))
    router, inbox = Router(tree, np.arange(1, views + 1), np.empty((0, 2), int), images_per_task), defaultdict(list)

    def deliver(messages):
        for number, item, level in messages:
            inbox[level, number].append(item)

    for some in np.array_split(np.arange(len(matches.pairs)), 3):
        deliver(router.route(matches.take(some)))
    finished = []
    for level, nodes in router.levels.items():
        for number in range(len(nodes)):
            below, own = (
                kind.join([m for m in inbox[level, number] if type(m) is kind]) for kind in (Fragments, Matches)
            )
            done, rising = merge(below, own, level)
            deliver(router.to_parent(level, number, rising))
            finished += [piece for _, piece in by_cluster(done, router.clusters_of(done.keys >> 32))]
    keys, tracks = np.concatenate([f.keys for f in finished]), np.concatenate([f.track_ids for f in finished])
    return keys[np.argsort(keys)], tracks[np.argsort(keys)], len(router.levels)


@settings(max_examples=8)
@given(st.integers(0, 1000), st.sampled_from([1, 12, 25]))
def test_tree_merged_tracks_equal_one_plain_union_find(seed, images_per_task):
    matches = as_matches(scenes.match(scenes.flight(40, 300, seed)))
    keys, tracks, levels = merge_up_the_tree(matches, 40, images_per_task)
    expected_keys, ends = np.unique(matches.keys(), return_inverse=True)
    assert levels >= 2
    np.testing.assert_array_equal(keys, expected_keys)
    np.testing.assert_array_equal(tracks, keys[components(len(keys), *ends.reshape(-1, 2).T)])


def test_wrong_matches_never_put_an_image_in_a_track_twice(flight):
    keys, tracks, _ = merge_up_the_tree(as_matches(scenes.match(flight, wrong=0.05)), 60, 12)
    assert len(np.unique(np.c_[tracks, keys >> 32], axis=0)) == len(keys) > 0.8 * len(flight.points().observations)


def test_a_wrong_match_in_the_strongest_pair_costs_no_track():
    pairs = {(a, b): np.array([[0, 0], [1, 1]]) for a in range(1, 6) for b in range(a + 1, 6)}
    pairs[1, 2] = np.array([[0, 1], [7, 7], [8, 8]])
    finished, _ = merge(Fragments.join([]), as_matches(pairs), 0)
    for keypoint in 0, 1:
        track = finished.keys[finished.labels == keys_of(1, np.array(keypoint))]
        np.testing.assert_array_equal(track, keys_of(np.arange(1, 6), np.array(keypoint)))
