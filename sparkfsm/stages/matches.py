"""Matches and verifies the pairs that are worth it and have not been tried yet, tier by tier, committed in batches."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sparkfsm.geometry.numerics.arrays import Flags, Ints, Lenses, ceil_div
from sparkfsm.geometry.numerics.ragged import groups
from sparkfsm.geometry.projection import CAMERA_MODEL, DISTORTION, OPENCV
from sparkfsm.geometry.rigs import ties_within_frames
from sparkfsm.geometry.scene import Scene
from sparkfsm.mapping.tracks.matches import keys_of
from sparkfsm.matching.coherence import match_coherently
from sparkfsm.matching.descriptors import Descriptors, match_descriptors
from sparkfsm.matching.economy import worth_matching
from sparkfsm.matching.pairing import group_into_tasks
from sparkfsm.matching.patches import DESCRIPTOR_SIZE
from sparkfsm.matching.second_look import MOST_ROUNDS, rigid_pieces, worth_a_second_look
from sparkfsm.matching.verification import MATCHER_VERSION, Keypoints, Verified, verify, without_distortion
from sparkfsm.options import MatchOptions
from sparkfsm.spark.arrow import column, columns, unpack
from sparkfsm.spark.joins import rows_by_id
from sparkfsm.spark.spread import Record, shared
from sparkfsm.stages.batches import write_in_batches
from sparkfsm.stages.ingest.pair_lists import PairLists
from sparkfsm.stages.ingest.parts import copy_matches
from sparkfsm.store.neighbours import candidate_pairs, feature_counts
from sparkfsm.store.parquet import Lookup
from sparkfsm.store.reuse import drop_stale, method_of, pair_digests, row_digest
from sparkfsm.store.rigs import frame_numbers
from sparkfsm.store.scenes import bare_scene, used_images
from sparkfsm.store.schemas import FEATURES, MATCHES
from sparkfsm.store.workspace import Summary, Workspace
from sparkfsm.system.isolation import Crash, isolated_each

_PAIRS_PER_TASK = 600  # This is some seconds of work.
_PAIRS_PER_CALL = 100  # These share one call of the helper process, since a call costs as much as verifying a pair.
_MIN_TASKS = 4  # In more tasks, a small set would spend longer preparing descriptors than matching them.


def run(workspace: Workspace) -> Summary:
    """Matches the likeliest pairs, then those that the results still call for, and looks again where few have matched.

    Each choice rests only on the choices before it, and not on what is stored, so a resumed run makes the same.
    """
    candidates = candidate_pairs(workspace)
    if not len(candidates):
        workspace.write(MATCHES, MATCHES.schema.empty_table())
        return {"matched": 0}
    scene = bare_scene(workspace)
    pairs = candidates[:, :2]
    recipes_of = _recipe_maker(workspace, _distorting_lenses(scene))
    recipes = recipes_of(pairs)
    missing, append = drop_stale(workspace, MATCHES, np.r_[recipes, recipes_of(_stored_second_looks(workspace, scene))])
    missing, append = copy_matches(workspace, pairs, recipes, missing[: len(pairs)], append)
    keypoints = column(feature_counts(workspace), "keypoint_count")
    chosen = np.zeros(len(pairs), bool)
    for tier, rows in groups(candidates[:, 2]):
        inliers = _stored_counts(workspace, recipes[chosen]).of_first_look
        chosen[rows] = worth_matching(
            tier, scene.views_of(pairs[rows]), scene.views_of(pairs[chosen]), inliers, keypoints
        )
        new_rows = rows[chosen[rows] & missing[rows]]
        if len(new_rows):
            _match_in_batches(workspace, scene, np.c_[pairs[new_rows], recipes[new_rows]], append, is_second_look=False)
            append = True
    summary = {"matched": int((chosen & missing).sum()), "passed_over": int((~chosen & missing).sum())}
    if workspace.options.matches.second_look:
        tried = pairs[chosen][np.argsort(candidates[chosen, 2], kind="stable")]
        summary["second_looks"] = _look_again(workspace, scene, tried, recipes_of)
    return summary


def _look_again(workspace: Workspace, scene: Scene, tried: Ints, recipes_of: Callable[[Ints], Ints]) -> int:
    """Gives pairs across the graph's pieces a second look, while that joins any. Returns how many it has matched."""
    views = scene.views_of(tried)
    inliers = _stored_counts(workspace, recipes_of(tried)).of_first_look
    is_done = np.zeros(len(views), bool)
    ties = ties_within_frames(frame_numbers(workspace, used_images(workspace)))
    fewest_pieces = len(scene) + 1
    matched = 0
    for _ in range(MOST_ROUNDS):
        pieces = rigid_pieces(len(scene), views, inliers, ties)
        if not 0 < pieces.max() < fewest_pieces:
            break
        fewest_pieces = pieces.max()
        more = worth_a_second_look(pieces, views, inliers, is_done)
        is_tried = np.isin(keys_of(*more.T), keys_of(*views.T))
        more = more[is_tried | PairLists.of(workspace).leaves_open(scene.image_ids[more])]
        recipes = recipes_of(scene.image_ids[more])
        is_missing = ~_stored_counts(workspace, recipes).is_second_look
        if is_missing.any():
            workspace.delete(MATCHES, "recipe", recipes[is_missing])
            todo = np.c_[scene.image_ids[more], recipes][is_missing]
            _match_in_batches(workspace, scene, todo, append=True, is_second_look=True)
            matched += len(todo)
        others = ~np.isin(keys_of(*views.T), keys_of(*more.T))
        views = np.r_[views[others], more]
        inliers = np.r_[inliers[others], _stored_counts(workspace, recipes).inliers]
        is_done = np.r_[is_done[others], np.ones(len(more), bool)]
    return matched


class _Counts(NamedTuple):
    inliers: Ints
    of_first_look: Ints
    is_second_look: Flags


def _stored_counts(workspace: Workspace, recipes: Ints) -> _Counts:
    """What the table has for these recipes. One that it lacks has no inliers."""
    stored = workspace.collect_latest(MATCHES, "recipe", "inlier_count", "first_count")
    rows = rows_by_id(stored, "recipe", pa.array(recipes))
    inliers = rows["inlier_count"].fill_null(0)
    first_counts = rows["first_count"]
    return _Counts(np.array(inliers), np.array(pc.coalesce(first_counts, inliers)), np.array(first_counts.is_valid()))


def _stored_second_looks(workspace: Workspace, scene: Scene) -> Ints:
    """(n, 2) the stored pairs of the scene's images that had a second look, which `pairs` need not list."""
    rows = workspace.collect_latest(MATCHES, "image_id1", "image_id2", "first_count")
    pairs = columns(rows.filter(pc.field("first_count").is_valid()), "image_id1", "image_id2")
    return np.asarray(pairs[np.isin(pairs, scene.image_ids).all(1)])


def _match_in_batches(workspace: Workspace, scene: Scene, todo: Ints, append: bool, is_second_look: bool) -> None:
    """Matches the rows (n, 3) of `todo`, which have two image ids and a recipe, and commits their results."""
    options = workspace.options.matches
    features = workspace.lookup(FEATURES, "image_id", "pixels", "descriptors")
    match = shared(workspace.engine.context, partial(_match_task, options, scene, features, is_second_look))
    counted = workspace.counted(match, len(todo), "pairs")
    pairs_per_task = min(_PAIRS_PER_TASK, options.batch_size, ceil_div(len(todo), _MIN_TASKS))
    tasks = [todo[rows] for _, rows in groups(group_into_tasks(todo[:, :2], pairs_per_task))]
    write_in_batches(workspace, MATCHES, tasks, counted, options.batch_size, append)


def _distorting_lenses(scene: Scene) -> dict[int, Lenses]:
    """The lenses whose known distortion bends epipolar lines, by image id."""
    lenses = scene.cameras.lenses
    distorts = (lenses[:, CAMERA_MODEL] > OPENCV) | lenses[:, DISTORTION:CAMERA_MODEL].any(1)
    views = np.flatnonzero(distorts[scene.camera_rows])
    return {int(scene.image_ids[view]): lenses[scene.camera_rows[view]] for view in views}


def _recipe_maker(workspace: Workspace, lenses: dict[int, Lenses]) -> Callable[[Ints], Ints]:
    """A pair's matches depend on the method, and on the features and any distortion of both images."""
    features = feature_counts(workspace)
    method = method_of(workspace.options.matches, MATCHER_VERSION)
    image_ids = column(features, "image_id")
    image_digests = [
        row_digest(recipe, method, lenses[image_id].tolist() if image_id in lenses else None)
        for image_id, recipe in zip(image_ids.tolist(), features["recipe"].to_pylist(), strict=True)
    ]
    return partial(pair_digests, image_ids, np.array(image_digests))


def _match_task(
    options: MatchOptions, whole: Scene, features: Lookup, is_second_look: bool, pairs: Ints
) -> Iterator[Record]:
    """The row of `matches` of each of these pairs (n, 3), which are two image ids and a recipe."""
    ids = np.unique(pairs[:, :2])
    scene = whole.take(whole.views_of(ids))
    rows = features.rows(ids)
    lenses = _distorting_lenses(scene)
    sides_px = scene.cameras.sizes.max(1)[scene.camera_rows]
    keypoints = {}
    descriptors = {}
    for view, (image_id, xy, values) in enumerate(zip(ids.tolist(), rows["pixels"], rows["descriptors"], strict=True)):
        seen = unpack(xy, np.float32, 2)
        pixels = without_distortion(seen, lenses[image_id]) if image_id in lenses else seen.astype(float)
        keypoints[image_id] = Keypoints(pixels, sides_px[view], scene.pixel_scales[view])
        descriptors[image_id] = Descriptors.prepare(unpack(values, np.uint8, DESCRIPTOR_SIZE))

    def by_ratio(a: int, b: int) -> Ints:
        return match_descriptors(descriptors[a], descriptors[b], options.ratio)

    def by_coherence(a: int, b: int) -> Ints:
        return match_coherently(keypoints[a], descriptors[a], keypoints[b], descriptors[b], options.min_inliers)

    def verified(match: Callable[[int, int], Ints], some: Ints) -> list[Verified]:
        """A pair that crashes the verification is stored as one without matches."""
        calls = [(keypoints[a], keypoints[b], match(a, b), options) for a, b in some[:, :2].tolist()]
        results = isolated_each(verify, calls)
        return [Verified(np.empty((0, 2), np.int32)) if isinstance(each, Crash) else each for each in results]

    for some in np.array_split(pairs, ceil_div(len(pairs), _PAIRS_PER_CALL)):
        first_looks = verified(by_ratio, some)
        last_looks = verified(by_coherence, some) if is_second_look else first_looks
        for (first, second, recipe), *looks in zip(some.tolist(), first_looks, last_looks, strict=True):
            found = max(looks, key=lambda look: len(look.matches))
            pair = {"image_id1": first, "image_id2": second, "recipe": recipe}
            counts = {
                "inlier_count": len(found.matches),
                "first_count": len(looks[0].matches) if is_second_look else None,
            }
            yield pair | counts | {"keypoints": found.matches, **vars(found)}
