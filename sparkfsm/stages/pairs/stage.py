"""Chooses the pairs to match: all pairs of a small set, or a few for each photo by retrieval, GPS and name order."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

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


class _ListEntries(NamedTuple):
    """Images that search some inverted lists. An image has an entry for each list that it searches."""

    lists: Ints  # (n,)
    image_ids: Ints  # (n,)
    signatures: Floats  # (n, SIGNATURE_SIZE) float16
    is_member: Flags  # (n,) whether the image is filed in this list, so that others can find it there


class _Candidates(NamedTuple):
    """What some images have found, with a row for each list that they searched."""

    image_ids: Ints  # (n,)
    partners: Ints  # (n, count)
    similarities: Floats  # (n, count)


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
    """Adds to pairs (n, 2) a column with the tier that is always matched."""
    return np.c_[pairs, np.full(len(pairs), ALWAYS)]


def _choose(workspace: Workspace) -> Ints:
    """Rows (n, 3) of two image ids and a tier. A pair may come more than once."""
    images = used_images(workspace)
    features = feature_counts(workspace)
    lists = PairLists.of(workspace)
    with_keypoints = column(features, "image_id")[column(features, "keypoint_count") > 0]
    usable = np.isin(column(images, "image_id"), with_keypoints)
    ids = column(images, "image_id")[usable]
    listed = _in_first_tier(lists.pairs[np.isin(lists.pairs, ids).all(1)])
    if lists.decides.all():
        return listed
    pairs = _likely_pairs(workspace, images, usable)
    return np.r_[listed, pairs[lists.leaves_open(pairs[:, :2])]]


def _likely_pairs(workspace: Workspace, images: Rows, usable: Flags) -> Ints:
    """The pairs that the images' order, GPS and looks suggest, as rows (n, 3) of two image ids and a tier."""
    options = workspace.options.pairs
    ids = column(images, "image_id")[usable]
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
        # Merged workspaces bring their own pairs, so only pairs between two of them are new.
        across = np.diff(parts[np.searchsorted(ids, pairs[:, :2])])[:, 0] != 0
        return np.r_[_in_first_tier(merged_pairs(workspace)), pairs[across]]
    return _with_earlier_pairs(workspace, pairs, ids)


def _parts(workspace: Workspace, images: Rows) -> Ints:
    """The part of the set that each image is of.

    In a merge, a part is one of the merged workspaces. In an extension, the new images are part 1 and the earlier ones
    part 0. Any other set is all part 0.
    """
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
    """A digest for each pair of the features of its two images."""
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
    is_present = np.isin(pairs[:, :2], ids).all(1)
    pairs = pairs[is_present]
    stored_recipes = np.array(workspace.collect(PAIRS)["recipe"].fill_null(0))[is_present]
    is_unchanged = (stored_recipes == 0) | (stored_recipes == _recipes(workspace, pairs[:, :2]))
    return np.asarray(pairs[is_unchanged])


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
    """Pairs each image with its `count` most similar ones. Each message holds one signature, keyed by image id.

    The index is an inverted file: an image is filed in one list, and searches several. One shuffle brings the images
    to their lists, and a second brings together what each image has found. In a small set, an image searches all lists.
    """
    list_count = retrieval.list_count(images)
    if retrieval.is_exact(images):
        search_tasks = list_count
        choose_lists = partial(retrieval.all_lists, list_count)
    else:
        step = max(1, images // (list_count * _SIGNATURES_PER_LIST))
        sample = map_batches(signatures.keep(), partial(_sampled, step), MESSAGES).collect()
        centers = retrieval.k_means(np.array(payloads(sample.sort_by("key"))), list_count, spherical=True)
        search_tasks = ceil_div(list_count, _LISTS_PER_TASK)
        choose_lists = partial(retrieval.nearest_lists, centers)
    merge_tasks = ceil_div(images, _IMAGES_PER_TASK)
    assign = shared(signatures.tables.context, partial(_assign_to_lists, choose_lists, search_tasks))
    entries = map_batches(signatures, assign, MESSAGES)
    candidates = map_groups(entries, search_tasks, partial(_search_lists, count, merge_tasks), MESSAGES)
    best = map_groups(candidates, merge_tasks, partial(_take_best, count), MESSAGES).collect()
    signatures.release()
    return np.concatenate(payloads(best))


def _sampled(step: int, rows: Rows) -> Rows:
    """One row in `step`, chosen by a hash, because a flight's lines could repeat with exactly that period."""
    hashes = column(rows, "key").astype(np.int64) * 2654435761 >> 16  # This is Knuth's multiplicative hash.
    return rows.filter(hashes % step == 0)


def _assign_to_lists(choose_lists: Callable[[Ints, Floats], Ints], tasks: int, messages: Rows) -> Iterator[Record]:
    """Sends `_ListEntries` to the task of each list. An image is a member of the first list that is chosen for it."""
    ids = column(messages, "key")
    signatures = np.array(payloads(messages))
    lists = choose_lists(ids, signatures)
    for task, places in groups(lists.ravel() % tasks):
        rows, ranks = np.divmod(places, lists.shape[1])
        yield message(
            task, _ListEntries(lists[rows, ranks], ids[rows], signatures[rows].astype(np.float16), ranks == 0)
        )


def _search_lists(count: int, merge_tasks: int, _task: int, messages: Rows) -> Iterator[Record]:
    """Searches this task's lists, and sends each image's `_Candidates` to the task that merges them."""
    entries = _ListEntries(*joined(payloads(messages)))
    by_id = np.argsort(entries.image_ids, kind="stable")
    found = []
    for _, places in groups(entries.lists[by_id]):
        rows = by_id[places]
        ids = entries.image_ids[rows]
        signatures = entries.signatures[rows].astype(np.float32)
        members = np.flatnonzero(entries.is_member[rows])
        found.append(_Candidates(ids, *retrieval.most_similar(ids, signatures, members, count)))
    ids, partners, similarities = joined(found)
    for task, own in groups(ids % merge_tasks):
        yield message(task, _Candidates(ids[own], partners[own], similarities[own]))


def _take_best(count: int, task: int, messages: Rows) -> list[Record]:
    """Merges each image's candidates into its pairs (n, 2). Every image has searched the same number of lists."""
    candidates = _Candidates(*joined(payloads(messages)))
    image_ids = np.unique(candidates.image_ids)
    by_id = np.argsort(candidates.image_ids)
    partners = candidates.partners[by_id].reshape(len(image_ids), -1)
    similarities = candidates.similarities[by_id].reshape(len(image_ids), -1)
    best, _ = retrieval.best_partners(partners, similarities, count)
    pairs = np.c_[np.repeat(image_ids, count), best.ravel()]
    return [message(task, pairs[pairs[:, 1] >= 0].astype(np.int32))]
