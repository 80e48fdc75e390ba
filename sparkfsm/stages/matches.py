"""Matches and verifies the pairs that are worth it and have not been tried yet, tier by tier, committed in batches."""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from sparkfsm.geometry.numerics.arrays import Flags, Ints, Lenses, ceil_div
from sparkfsm.geometry.numerics.ragged import groups
from sparkfsm.geometry.projection import CAMERA_MODEL, DISTORTION, OPENCV
from sparkfsm.geometry.scene import Scene
from sparkfsm.matching.descriptors import Descriptors, match_descriptors
from sparkfsm.matching.economy import worth_matching
from sparkfsm.matching.pairing import group_into_tasks
from sparkfsm.matching.patches import DESCRIPTOR_SIZE
from sparkfsm.matching.verification import MATCHER_VERSION, Keypoints, Verified, verify, without_distortion
from sparkfsm.options import MatchOptions
from sparkfsm.spark.arrow import column, unpack
from sparkfsm.spark.spread import Record, shared
from sparkfsm.stages.batches import write_in_batches
from sparkfsm.stages.ingest.parts import copy_matches
from sparkfsm.store.neighbours import candidate_pairs, feature_counts
from sparkfsm.store.parquet import Lookup
from sparkfsm.store.reuse import drop_stale, method_of, pair_digests, row_digest
from sparkfsm.store.scenes import bare_scene
from sparkfsm.store.schemas import FEATURES, MATCHES
from sparkfsm.store.workspace import Summary, Workspace
from sparkfsm.system.isolation import Crash, isolated_each

_PAIRS_PER_TASK = 600  # This is some seconds of work.
_PAIRS_PER_CALL = 100  # These share one call of the helper process, since a call costs as much as verifying a pair.
_MIN_TASKS = 4  # In more tasks, a small set would spend longer preparing descriptors than matching them.


def run(workspace: Workspace) -> Summary:
    """Matches the likeliest pairs first, and then those of the others that the results so far still call for."""
    candidates = candidate_pairs(workspace)
    if not len(candidates):
        workspace.write(MATCHES, MATCHES.schema.empty_table())
        return {"matched": 0}
    scene = bare_scene(workspace)
    pairs = candidates[:, :2]
    tiers = candidates[:, 2]
    recipes = _recipes(workspace, pairs, _distorting_lenses(scene))
    missing, append = drop_stale(workspace, MATCHES, recipes)
    missing, append = copy_matches(workspace, pairs, recipes, missing, append)
    match = _matcher(workspace, scene)
    chosen = np.zeros(len(pairs), bool)
    for tier, rows in groups(tiers):
        chosen[rows] = _worth_matching(workspace, scene, tier, pairs[rows], pairs[chosen], recipes[chosen])
        new_rows = rows[chosen[rows] & missing[rows]]
        if len(new_rows):
            _match_in_batches(workspace, match, np.c_[pairs[new_rows], recipes[new_rows]], append)
            append = True
    return {"matched": int((chosen & missing).sum()), "passed_over": int((~chosen & missing).sum())}


def _matcher(workspace: Workspace, scene: Scene) -> Callable[[Ints], Iterator[Record]]:
    """The function that a task calls on its rows of two image ids and a recipe."""
    features = workspace.lookup(FEATURES, "image_id", "pixels", "descriptors")
    return shared(workspace.engine.context, partial(_match_task, workspace.options.matches, scene, features))


def _worth_matching(
    workspace: Workspace, scene: Scene, tier: int, candidates: Ints, tried: Ints, tried_recipes: Ints
) -> Flags:
    """Flags the candidates of one tier that are worth matching, given the results of the `tried` pairs.

    Those are only the pairs of earlier tiers, so that a resumed run chooses the same candidates.
    """
    found = workspace.collect_latest(MATCHES, "recipe", "inlier_count").sort_by("recipe")
    inliers = column(found, "inlier_count")[np.searchsorted(column(found, "recipe"), tried_recipes)]
    keypoints = column(feature_counts(workspace), "keypoint_count")
    return worth_matching(tier, scene.views_of(candidates), scene.views_of(tried), inliers, keypoints)


def _match_in_batches(
    workspace: Workspace, match: Callable[[Ints], Iterator[Record]], todo: Ints, append: bool
) -> None:
    """Matches the rows (n, 3) of `todo`, which have two image ids and a recipe, and commits their results."""
    batch_size = workspace.options.matches.batch_size
    counted = workspace.counted(match, len(todo), "pairs")
    pairs_per_task = min(_PAIRS_PER_TASK, batch_size, ceil_div(len(todo), _MIN_TASKS))
    tasks = [todo[rows] for _, rows in groups(group_into_tasks(todo[:, :2], pairs_per_task))]
    write_in_batches(workspace, MATCHES, tasks, counted, batch_size, append)


def _distorting_lenses(scene: Scene) -> dict[int, Lenses]:
    """The lenses whose known distortion bends epipolar lines, by image id."""
    lenses = scene.cameras.lenses
    distorts = (lenses[:, CAMERA_MODEL] > OPENCV) | lenses[:, DISTORTION:CAMERA_MODEL].any(1)
    views = np.flatnonzero(distorts[scene.camera_rows])
    return {int(scene.image_ids[view]): lenses[scene.camera_rows[view]] for view in views}


def _recipes(workspace: Workspace, pairs: Ints, lenses: dict[int, Lenses]) -> Ints:
    """A pair's matches depend on the method, and on the features and any distortion of both images."""
    features = feature_counts(workspace)
    method = method_of(workspace.options.matches, MATCHER_VERSION)
    image_ids = column(features, "image_id")
    image_digests = [
        row_digest(recipe, method, lenses[image_id].tolist() if image_id in lenses else None)
        for image_id, recipe in zip(image_ids.tolist(), features["recipe"].to_pylist(), strict=True)
    ]
    return pair_digests(image_ids, np.array(image_digests), pairs)


def _match_task(options: MatchOptions, whole: Scene, features: Lookup, pairs: Ints) -> Iterator[Record]:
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
    for some in np.array_split(pairs, ceil_div(len(pairs), _PAIRS_PER_CALL)):
        calls = [
            (keypoints[a], keypoints[b], match_descriptors(descriptors[a], descriptors[b], options.ratio), options)
            for a, b in some[:, :2].tolist()
        ]
        for (first, second, recipe), verified in zip(some.tolist(), isolated_each(verify, calls), strict=True):
            # A pair that crashes the verification is stored as one without matches.
            found = Verified(np.empty((0, 2), np.int32)) if isinstance(verified, Crash) else verified
            pair = {"image_id1": first, "image_id2": second, "recipe": recipe}
            yield pair | {"inlier_count": len(found.matches), "keypoints": found.matches, **vars(found)}
