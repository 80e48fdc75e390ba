"""Chooses the pairs to match: all pairs of a small set, or a few for each photo by retrieval, GPS and name order."""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from sparkfsm.formats.limits import RESERVE
from sparkfsm.geometry.georeferencing.frames import on_the_ground
from sparkfsm.geometry.numerics.arrays import Flags, Floats, Ints, ceil_div
from sparkfsm.geometry.numerics.ragged import groups, joined
from sparkfsm.matching import pairing, retrieval
from sparkfsm.matching.economy import ALWAYS, tiers_by_rank
from sparkfsm.records import Ingested
from sparkfsm.spark.arrow import Rows, column, columns, from_columns
from sparkfsm.spark.spread import MESSAGES, Record, Spread, map_batches, map_groups, message, payloads, shared
from sparkfsm.stages.ingest.pair_lists import PairLists
from sparkfsm.stages.ingest.parts import merged_pairs
from sparkfsm.stages.pairs.signatures import most_similar_images, of_images, signatures_in, store_signatures
from sparkfsm.store.captures import POSITIONS
from sparkfsm.store.freshness import has_other_files
from sparkfsm.store.neighbours import candidate_pairs, chapters_last, feature_counts
from sparkfsm.store.reuse import pair_digests
from sparkfsm.store.rigs import frame_numbers, rig_cameras
from sparkfsm.store.scenes import gps_places, used_images
from sparkfsm.store.schemas import MATCHES, PAIRS
from sparkfsm.store.stored_captures import read_captures
from sparkfsm.store.workspace import Summary, Workspace

_SIGNATURES_PER_LIST = 25  # This many are enough to train the centre of an inverted list.
_LISTS_PER_TASK = 16  # Their signatures take some tens of MB.
_IMAGES_PER_TASK = 4096  # The candidates of this many images take some tens of MB.


def run(workspace: Workspace) -> Summary:
    """Lists the candidate pairs, each with the tier in which the next stage considers it."""
    pairs = _matched_in_database(workspace) if workspace.told(Ingested).database else _choose(workspace)
    pairs = pairing.distinct_pairs(pairs)
    values = dict(zip(("image_id1", "image_id2", "tier"), pairs.T, strict=True))
    workspace.write(PAIRS, from_columns(PAIRS.schema, values | {"recipe": _recipes(workspace, pairs[:, :2])}))
    return {"pairs": len(pairs)}


def _matched_in_database(workspace: Workspace) -> Ints:
    matched = workspace.collect_from("ingest", MATCHES, "image_id1", "image_id2", "inlier_count")
    return _in_first_tier(columns(matched, "image_id1", "image_id2"))


def _in_first_tier(pairs: Ints) -> Ints:
    return np.c_[pairs, np.full(len(pairs), ALWAYS)]


def _choose(workspace: Workspace) -> Ints:
    """Rows (n, 3) of two image ids and a tier. A pair may come more than once."""
    images, features, lists = used_images(workspace), feature_counts(workspace), PairLists.of(workspace)
    usable = np.isin(column(images, "image_id"), column(features, "image_id")[column(features, "keypoint_count") > 0])
    ids = column(images, "image_id")[usable]
    listed = _in_first_tier(lists.pairs[np.isin(lists.pairs, ids).all(1)])
    if lists.decides.all():
        return listed
    pairs = _likely_pairs(workspace, images, usable)
    return np.r_[listed, pairs[lists.leaves_open(pairs[:, :2])]]


def _likely_pairs(workspace: Workspace, images: Rows, usable: Flags) -> Ints:
    options, ids = workspace.options.pairs, column(images, "image_id")[usable]
    if len(ids) <= max(options.all_pairs_up_to, 1):
        return _in_first_tier(ids[pairing.all_pairs(len(ids))])
    following = ids[_sequential_pairs(workspace, images, usable)]
    nearby = ids[pairing.nearby_pairs(on_the_ground(gps_places(workspace)[usable]), options.nearby)]
    parts = _parts(workspace, images)[usable]
    similar = _similar_pairs(workspace, ids, parts, RESERVE * options.similar) if options.similar else ()
    pairs = np.r_[
        _in_first_tier(following),
        np.c_[nearby, tiers_by_rank(nearby, options.nearby + 1)],
        *(np.c_[each, tiers_by_rank(each, options.similar)] for each in similar),
    ]
    if workspace.merged:
        across = np.diff(parts[np.searchsorted(ids, pairs[:, :2])])[:, 0] != 0
        return np.r_[_in_first_tier(merged_pairs(workspace)), pairs[across]]
    return _with_earlier_pairs(workspace, pairs, ids)


def _parts(workspace: Workspace, images: Rows) -> Ints:
    """Numbers the images by the workspace that they are merged from; or with 1 those that extend a model."""
    runs = np.array(images["added_in_run"].fill_null(1))
    if workspace.merged:
        return runs
    earlier = workspace.told(Ingested).extends
    return np.asarray(runs > earlier.runs if earlier else np.zeros_like(runs), np.int64)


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
    has_other_lists = has_other_files(workspace, "pairs") and not workspace.told(Ingested).extends
    if not workspace.options_unchanged("pairs") or has_other_lists or workspace.output(PAIRS) is None:
        return pairs
    earlier = _unchanged_pairs(workspace, ids)
    paired = np.unique(earlier[:, :2])
    if np.array_equal(paired, ids):
        has_positions = any(POSITIONS in capture.files for capture in read_captures(workspace))
        return np.r_[earlier, pairs] if has_positions or has_other_files(workspace, "pairs") else earlier
    return np.r_[earlier, pairs[~np.isin(pairs[:, :2], paired).all(1)]]


def _unchanged_pairs(workspace: Workspace, ids: Ints) -> Ints:
    """The stored pairs whose images still have the features that they were chosen by. Older rows have no recipe."""
    pairs = candidate_pairs(workspace)
    present = np.isin(pairs[:, :2], ids).all(1)
    stored = np.array(workspace.collect(PAIRS)["recipe"].fill_null(0))[present]
    return np.asarray(pairs[present][(stored == 0) | (stored == _recipes(workspace, pairs[present, :2]))])


def _similar_pairs(workspace: Workspace, ids: Ints, parts: Ints, count: int) -> Iterator[Ints]:
    """Lists of each image's partners, best first: within its part, and among the parts before it.

    A photo looks most like the others of its own flight, so those of an earlier one must be searched by themselves.
    """
    is_extension = bool(workspace.told(Ingested).extends)
    signatures = store_signatures(workspace, ids, is_extension)
    for part, rows in groups(parts):
        own = of_images(signatures, ids[rows]) if len(rows) < len(ids) else signatures
        if not workspace.merged and (part > 0 or not is_extension):
            yield search_signatures(map_batches(own, _as_messages, MESSAGES), len(rows), count)
        if (parts < part).any():
            queries = signatures_in(own.collect().sort_by("image_id"))
            partners = most_similar_images(queries, of_images(signatures, ids[parts < part]), count)
            yield np.c_[np.repeat(ids[rows], count), partners.ravel()][partners.ravel() >= 0]


def _as_messages(rows: Rows) -> list[Record]:
    signatures = signatures_in(rows).astype(np.float32)
    return [message(image_id, each) for image_id, each in zip(column(rows, "image_id"), signatures, strict=True)]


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
