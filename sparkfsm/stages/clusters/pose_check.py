"""Refuses known poses that a sample of the matches contradicts, before any mapping is done with them."""

import numpy as np

from sparkfsm.checks.conventions import refutation
from sparkfsm.checks.neighbours import strong_pairs
from sparkfsm.errors import InputError
from sparkfsm.geometry.numerics.arrays import Ints, ceil_div
from sparkfsm.geometry.tracks import Observations
from sparkfsm.mapping.tracks.matches import keys_of
from sparkfsm.records import Ingested
from sparkfsm.spark.arrow import column, columns, unpack
from sparkfsm.store.neighbours import match_counts
from sparkfsm.store.scenes import given_scene, with_known_poses
from sparkfsm.store.schemas import FEATURES, KNOWN_POSES, MATCHES
from sparkfsm.store.workspace import Workspace

_SAMPLED_PAIRS = 100  # These are enough to tell a majority, and few enough for the driver.
_MATCHES_PER_PAIR = 100


def check_known_poses(workspace: Workspace) -> None:
    """Raises an `InputError`, with the likely cause, if the matches between posed images contradict their poses."""
    if not len(workspace.collect(KNOWN_POSES)):
        return
    scene = with_known_poses(workspace, given_scene(workspace))
    # False matches between places that look alike contradict right poses too, so only strong pairs are used.
    pairs = strong_pairs(match_counts(workspace))
    in_one_model = scene.models[pairs[:, 0]] == scene.models[pairs[:, 1]]
    pairs = pairs[scene.posed[pairs[:, 0]] & in_one_model]
    if not len(pairs):
        return
    sample = _matches_of(workspace, scene.image_ids[pairs[:: ceil_div(len(pairs), _SAMPLED_PAIRS)]])
    if cause := refutation(sample, scene):
        source = "the earlier model" if workspace.told(Ingested).extends else workspace.options.ingest.poses
        raise InputError(f"The photos refute the poses of {source}: {cause}.")


def _matches_of(workspace: Workspace, pairs: Ints) -> Observations:
    """Some matches of each of these pairs of ids, each as a track of its own."""
    rows = workspace.lookup(MATCHES, "image_id1", "image_id2", "keypoints").rows(np.unique(pairs[:, 0]))
    rows = rows.filter(np.isin(keys_of(*columns(rows, "image_id1", "image_id2").T), keys_of(*pairs.T)))
    features = workspace.lookup(FEATURES, "image_id", "pixels").rows(np.unique(pairs))
    pixels = dict(zip(column(features, "image_id").tolist(), features["pixels"], strict=True))
    image_ids = []
    seen = []
    for pair, cell in zip(columns(rows, "image_id1", "image_id2").tolist(), rows["keypoints"], strict=True):
        matches = unpack(cell, np.int32, 2)
        matches = matches[:: ceil_div(len(matches), _MATCHES_PER_PAIR)]
        seen.append(np.stack([unpack(pixels[pair[end]], np.float32, 2)[matches[:, end]] for end in (0, 1)], axis=1))
        image_ids.append(np.tile(np.array(pair, np.int32), len(matches)))
    ids = np.concatenate(image_ids)
    xy = np.concatenate(seen).reshape(-1, 2)
    track_ids = np.arange(len(ids)) // 2
    # The check reads neither the keypoints' indices nor their colours, so both are zeros.
    return Observations(track_ids, ids, np.zeros_like(ids), xy, np.zeros((len(ids), 3), np.uint8))
