"""Chooses the pairs to match: all pairs of a small set, or a few for each photo by retrieval, GPS and name order."""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
import pyarrow.compute as pc

from sparkfsm.geo.frames import on_the_ground
from sparkfsm.matching import pairing, retrieval
from sparkfsm.matching.economy import ALWAYS, tiers_by_rank
from sparkfsm.matching.patches import DESCRIPTOR_SIZE
from sparkfsm.numerics.arrays import Flags, Floats, Ints, ceil_div
from sparkfsm.numerics.ragged import groups, joined
from sparkfsm.options.limits import RESERVE
from sparkfsm.spark.arrow import Rows, column, columns, from_columns, unpack
from sparkfsm.spark.spread import MESSAGES, Record, Spread, map_batches, map_groups, message, payloads, shared
from sparkfsm.workspace.neighbours import candidate_pairs, chapters_last, feature_counts
from sparkfsm.workspace.reuse import pair_digests
from sparkfsm.workspace.rigs import frame_numbers, rig_cameras
from sparkfsm.workspace.scenes import gps_places, used_images
from sparkfsm.workspace.schemas import FEATURES, MATCHES, PAIRS
from sparkfsm.workspace.workspace import Summary, Workspace

_TRAINING_IMAGES = 200  # The vocabulary is trained on this many photos, spread through the set.
_TRAINING_KEYPOINTS = 200  # With this many from each photo, every visual word has about 300 descriptors.
_SIGNATURES_PER_LIST = 25  # This many are enough to train the centre of an inverted list.
_LISTS_PER_TASK = 16  # Their signatures take some tens of MB.
_IMAGES_PER_TASK = 4096  # The candidates of this many images take some tens of MB.


def run(workspace: Workspace) -> Summary:
    """Lists the candidate pairs, each with the tier in which the next stage considers it."""
    pairs = _matched_in_database(workspace) if workspace.summary_of("ingest")["database"] else _choose(workspace)
    pairs = pairing.distinct_pairs(pairs)
    values = dict(zip(("image_id1", "image_id2", "tier"), pairs.T, strict=True))
    workspace.write(PAIRS, from_columns(PAIRS.schema, values | {"recipe": _recipes(workspace, pairs[:, :2])}))
    return {"pairs": len(pairs)}


def _matched_in_database(workspace: Workspace) -> Ints:
    matched = workspace.collect_latest(MATCHES, "image_id1", "image_id2", "inlier_count")
    return _in_first_tier(columns(matched, "image_id1", "image_id2"))


def _in_first_tier(pairs: Ints) -> Ints:
    return np.c_[pairs, np.full(len(pairs), ALWAYS)]


def _choose(workspace: Workspace) -> Ints:
    """Rows (n, 3) of two image ids and a tier. A pair may come more than once."""
    options, images, features = workspace.options.pairs, used_images(workspace), feature_counts(workspace)
    usable = np.isin(column(images, "image_id"), column(features, "image_id")[column(features, "keypoint_count") > 0])
    ids = column(images, "image_id")[usable]
    if len(ids) <= max(options.all_pairs_up_to, 1):
        return _in_first_tier(ids[pairing.all_pairs(len(ids))])
    following = ids[_sequential_pairs(workspace, images, usable)]
    nearby = ids[pairing.nearby_pairs(on_the_ground(gps_places(workspace)[usable]), options.nearby)]
    similar = _similar_pairs(workspace, ids, RESERVE * options.similar) if options.similar else np.empty((0, 2), int)
    pairs = np.r_[
        _in_first_tier(following),
        np.c_[nearby, tiers_by_rank(nearby, options.nearby + 1)],
        np.c_[similar, tiers_by_rank(similar, options.similar)],
    ]
    return _with_earlier_pairs(workspace, pairs, ids)


def _sequential_pairs(workspace: Workspace, images: Rows, usable: Flags) -> Ints:
    """Pairs of usable images that follow each other by name, or belong to neighbouring frames of a rig."""
    by_name = np.argsort(np.array(chapters_last(images["name"].to_pylist()), object)[usable])
    by_camera = by_name[np.argsort(rig_cameras(images)[usable][by_name], kind="stable")]
    return np.r_[
        pairing.following_pairs(by_camera, workspace.options.pairs.following),
        pairing.frame_pairs(frame_numbers(workspace, images)[usable]),
    ]


def _recipes(workspace: Workspace, pairs: Ints) -> Ints:
    features = feature_counts(workspace)
    return pair_digests(column(features, "image_id"), column(features, "recipe"), pairs)


def _with_earlier_pairs(workspace: Workspace, pairs: Ints, ids: Ints) -> Ints:
    """Photos that have not changed keep their pairs when others come or go, so that their matches are reused."""
    if not workspace.options_unchanged("pairs") or workspace.output(PAIRS) is None:
        return pairs
    earlier = _unchanged_pairs(workspace, ids)
    paired = np.unique(earlier[:, :2])
    if np.array_equal(paired, ids):
        return np.r_[earlier, pairs] if workspace.options.geo.positions else earlier
    return np.r_[earlier, pairs[~np.isin(pairs[:, :2], paired).all(1)]]


def _unchanged_pairs(workspace: Workspace, ids: Ints) -> Ints:
    """The stored pairs whose images still have the features that they were chosen by. Older rows have no recipe."""
    pairs = candidate_pairs(workspace)
    present = np.isin(pairs[:, :2], ids).all(1)
    stored = np.array(workspace.collect(PAIRS)["recipe"].fill_null(0))[present]
    return np.asarray(pairs[present][(stored == 0) | (stored == _recipes(workspace, pairs[present, :2]))])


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
    """Pairs each image with its `count` most similar ones. Each message holds one signature, keyed by image id."""
    lists, mergers = retrieval.list_count(images), ceil_div(images, _IMAGES_PER_TASK)
    if retrieval.is_exact(images):
        tasks, probe = lists, partial(retrieval.all_lists, lists)
    else:
        step = max(1, images // (lists * _SIGNATURES_PER_LIST))
        sample = map_batches(signatures.keep(), partial(_sampled, step), MESSAGES).collect()
        centers = retrieval.k_means(np.array(payloads(sample.sort_by("key"))), lists, spherical=True)
        tasks, probe = ceil_div(lists, _LISTS_PER_TASK), partial(retrieval.nearest_lists, centers)
    filed = map_batches(
        signatures, shared(signatures.tables.context, partial(_assign_to_lists, probe, tasks)), MESSAGES
    )
    found = map_groups(filed, tasks, partial(_search_lists, count, mergers), MESSAGES)
    best = map_groups(found, mergers, partial(_take_best, count), MESSAGES).collect()
    signatures.release()
    return np.concatenate(payloads(best))


def _sampled(step: int, rows: Rows) -> Rows:
    """One row in `step`, chosen by a hash, because a flight's lines could repeat with exactly that period."""
    return rows.filter((column(rows, "key").astype(np.int64) * 2654435761 >> 16) % step == 0)


def _draw_descriptors(rows: Rows) -> list[Record]:
    descriptors = (unpack(cell, np.uint8, DESCRIPTOR_SIZE) for cell in rows["descriptors"])
    drawn = (each[:: ceil_div(len(each), _TRAINING_KEYPOINTS)] for each in descriptors)
    return [message(image_id, some) for image_id, some in zip(column(rows, "image_id"), drawn, strict=True)]


def _sign(vocabulary: retrieval.Vocabulary, rows: Rows) -> list[Record]:
    signatures = (vocabulary.signature(unpack(cell, np.uint8, DESCRIPTOR_SIZE)) for cell in rows["descriptors"])
    return [message(image_id, each) for image_id, each in zip(column(rows, "image_id"), signatures, strict=True)]


def _assign_to_lists(probe: Callable[[Ints, Floats], Ints], tasks: int, rows: Rows) -> Iterator[Record]:
    ids, signatures = column(rows, "key"), np.array(payloads(rows))
    lists = probe(ids, signatures)
    for task, places in groups(lists.ravel() % tasks):
        at, nth = np.divmod(places, lists.shape[1])
        yield message(task, (lists[at, nth], ids[at], signatures[at].astype(np.float16), nth == 0))


def _search_lists(count: int, mergers: int, _: int, rows: Rows) -> Iterator[Record]:
    lists, ids, signatures, filed = joined(payloads(rows))
    order, found = np.argsort(ids, kind="stable"), []
    for some in (order[places] for _, places in groups(lists[order])):
        best = retrieval.most_similar(
            ids[some], signatures[some].astype(np.float32), np.flatnonzero(filed[some]), count
        )
        found.append((ids[some], *best))
    ids, partners, similarities = joined(found)
    return (message(merger, (ids[some], partners[some], similarities[some])) for merger, some in groups(ids % mergers))


def _take_best(count: int, key: int, rows: Rows) -> list[Record]:
    """Merges each image's results. Every image has searched the same number of lists."""
    ids, *found = joined(payloads(rows))
    images, order = np.unique(ids), np.argsort(ids)
    partners, similarities = (each[order].reshape(len(images), -1) for each in found)
    pairs = np.c_[np.repeat(images, count), retrieval.best_partners(partners, similarities, count)[0].ravel()]
    return [message(key, pairs[pairs[:, 1] >= 0].astype(np.int32))]
