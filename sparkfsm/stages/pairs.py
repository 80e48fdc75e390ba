"""Chooses the pairs to match: all of a small set; else by likeness, GPS and name order, linear in the images."""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
import pyarrow.compute as pc

from sparkfsm.geo.frames import on_the_ground
from sparkfsm.matching import pairing, retrieval
from sparkfsm.matching.economy import ALWAYS, tiers_by_rank
from sparkfsm.matching.patches import DESCRIPTOR_SIZE
from sparkfsm.numerics.arrays import Floats, Ints, ceil_div
from sparkfsm.numerics.ragged import groups, joined
from sparkfsm.options.limits import RESERVE
from sparkfsm.spark.arrow import Rows, column, columns, from_columns, unpack
from sparkfsm.spark.spread import MESSAGES, Record, Spread, map_batches, map_groups, message, payloads, shared
from sparkfsm.workspace.neighbours import candidate_pairs
from sparkfsm.workspace.rigs import frame_numbers, rig_cameras
from sparkfsm.workspace.scenes import gps_places, used_images
from sparkfsm.workspace.schemas import FEATURES, MATCHES, PAIRS
from sparkfsm.workspace.workspace import Summary, Workspace

_TRAINING_IMAGES, _TRAINING_KEYPOINTS = 200, 200  # 300 descriptors for each word
_SIGNATURES_PER_LIST = 25  # to train on
_LISTS_PER_TASK, _IMAGES_PER_TASK = 16, 4096  # some tens of MB


def run(workspace: Workspace) -> Summary:
    if workspace.summary_of("ingest")["database"]:
        matched = workspace.collect_latest(MATCHES, "image_id1", "image_id2", "inlier_count")
        pairs = _always(columns(matched, "image_id1", "image_id2"))
    else:
        pairs = _choose(workspace)
    pairs = pairing.distinct_pairs(pairs)
    workspace.write(PAIRS, from_columns(PAIRS.schema, dict(zip(PAIRS.schema.names, pairs.T, strict=True))))
    return {"pairs": len(pairs)}


def _always(pairs: Ints) -> Ints:
    return np.c_[pairs, np.full(len(pairs), ALWAYS)]


def _choose(workspace: Workspace) -> Ints:
    """(n, 3) two image ids and a tier."""
    options, images = workspace.options.pairs, used_images(workspace)
    counts = workspace.collect(FEATURES, "image_id", "keypoint_count", "reason", "recipe")
    usable = np.isin(column(images, "image_id"), column(counts, "image_id")[column(counts, "keypoint_count") > 0])
    ids = column(images, "image_id")[usable]
    if len(ids) <= max(options.all_pairs_up_to, 1):
        return _always(ids[pairing.all_pairs(len(ids))])
    by_name = np.argsort(column(images, "name")[usable])
    by_camera = by_name[np.argsort(rig_cameras(images)[usable][by_name], kind="stable")]
    following = np.r_[
        pairing.following_pairs(by_camera, options.following),
        pairing.frame_pairs(frame_numbers(workspace, images)[usable]),
    ]
    nearby = pairing.nearby_pairs(on_the_ground(gps_places(workspace)[usable]), options.nearby)
    similar = _similar_pairs(workspace, ids, RESERVE * options.similar) if options.similar else np.empty((0, 2), int)
    ranked = (
        np.c_[each, tiers_by_rank(each, count)]
        for each, count in ((ids[nearby], options.nearby + 1), (similar, options.similar))
    )
    return _with_earlier_pairs(workspace, np.r_[_always(ids[following]), *ranked], ids)


def _with_earlier_pairs(workspace: Workspace, pairs: Ints, ids: Ints) -> Ints:
    """When photos come or go, the others keep their pairs. Retrieval, trained anew, would shuffle them for nothing."""
    if not workspace.options_unchanged("pairs") or workspace.output(PAIRS) is None:
        return pairs
    earlier = candidate_pairs(workspace)
    if np.array_equal(np.unique(earlier[:, :2]), ids):
        return np.r_[earlier, pairs] if workspace.options.geo.positions else earlier
    return np.r_[earlier[np.isin(earlier[:, :2], ids).all(1)], pairs[~np.isin(pairs[:, :2], earlier[:, :2]).all(1)]]


def _similar_pairs(workspace: Workspace, ids: Ints, count: int) -> Ints:
    features = workspace.read(FEATURES, "image_id", "keypoint_count", "descriptors").where(
        pc.field("keypoint_count") > 0
    )
    sample = features.where(pc.field("image_id").isin(ids[:: ceil_div(len(ids), _TRAINING_IMAGES)]))
    drawn = map_batches(sample, _draw_descriptors, MESSAGES).collect()
    vocabulary = retrieval.Vocabulary.train(np.concatenate(payloads(drawn.sort_by("key"))))
    signatures = map_batches(features, workspace.counted(partial(_sign, vocabulary), len(ids), "photos"), MESSAGES)
    return search_signatures(signatures, len(ids), count)


def search_signatures(signatures: Spread, images: int, count: int) -> Ints:
    """From messages of one signature, keyed by image id, to pairs of each image and its `count` best partners."""
    lists, takers = retrieval.list_count(images), ceil_div(images, _IMAGES_PER_TASK)
    if retrieval.is_exact(images):
        tasks, probe = lists, partial(retrieval.all_lists, lists)
    else:
        step = max(1, images // (lists * _SIGNATURES_PER_LIST))
        sample = map_batches(signatures.keep(), partial(_scattered, step), MESSAGES).collect()
        centers = retrieval.k_means(np.array(payloads(sample.sort_by("key"))), lists, spherical=True)
        tasks, probe = ceil_div(lists, _LISTS_PER_TASK), partial(retrieval.nearest_lists, centers)
    filed = map_batches(signatures, shared(signatures.tables.context, partial(_file, probe, tasks)), MESSAGES)
    found = map_groups(filed, tasks, partial(_search_lists, count, takers), MESSAGES)
    best = map_groups(found, takers, partial(_take_best, count), MESSAGES).collect()
    signatures.release()
    return np.concatenate(payloads(best))


def _scattered(step: int, rows: Rows) -> Rows:
    """One in `step`, by a hash: a flight's rows could have that period."""
    return rows.filter((column(rows, "key").astype(np.int64) * 2654435761 >> 16) % step == 0)


def _draw_descriptors(rows: Rows) -> list[Record]:
    descriptors = (unpack(cell, np.uint8, DESCRIPTOR_SIZE) for cell in rows["descriptors"])
    drawn = (each[:: ceil_div(len(each), _TRAINING_KEYPOINTS)] for each in descriptors)
    return [message(image_id, some) for image_id, some in zip(column(rows, "image_id"), drawn, strict=True)]


def _sign(vocabulary: retrieval.Vocabulary, rows: Rows) -> list[Record]:
    signatures = (vocabulary.signature(unpack(cell, np.uint8, DESCRIPTOR_SIZE)) for cell in rows["descriptors"])
    return [message(image_id, each) for image_id, each in zip(column(rows, "image_id"), signatures, strict=True)]


def _file(probe: Callable[[Ints, Floats], Ints], tasks: int, rows: Rows) -> Iterator[Record]:
    ids, signatures = column(rows, "key"), np.array(payloads(rows))
    lists = probe(ids, signatures)
    for task, places in groups(lists.ravel() % tasks):
        at, nth = np.divmod(places, lists.shape[1])
        yield message(task, (lists[at, nth], ids[at], signatures[at].astype(np.float16), nth == 0))


def _search_lists(count: int, takers: int, _: int, rows: Rows) -> Iterator[Record]:
    lists, ids, signatures, filed = joined(payloads(rows))
    order, found = np.argsort(ids, kind="stable"), []
    for some in (order[places] for _, places in groups(lists[order])):
        best = retrieval.most_similar(
            ids[some], signatures[some].astype(np.float32), np.flatnonzero(filed[some]), count
        )
        found.append((ids[some], *best))
    ids, partners, similarities = joined(found)
    return (message(taker, (ids[some], partners[some], similarities[some])) for taker, some in groups(ids % takers))


def _take_best(count: int, key: int, rows: Rows) -> list[Record]:
    """Each image has searched as many lists as every other."""
    ids, *found = joined(payloads(rows))
    images, order = np.unique(ids), np.argsort(ids)
    partners, similarities = (each[order].reshape(len(images), -1) for each in found)
    pairs = np.c_[np.repeat(images, count), retrieval.best_partners(partners, similarities, count)[0].ravel()]
    return [message(key, pairs[pairs[:, 1] >= 0].astype(np.int32))]
