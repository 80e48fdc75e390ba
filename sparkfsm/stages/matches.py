"""Matches and verifies the pairs that are worth it and have not been tried yet, tier by tier, committed in batches."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from sparkfsm.geometry.projection import CAMERA_MODEL, DISTORTION, OPENCV
from sparkfsm.geometry.scene import Scene
from sparkfsm.inputs.database import made_by_ingest
from sparkfsm.matching.descriptors import Descriptors, match_descriptors
from sparkfsm.matching.economy import worth_matching
from sparkfsm.matching.pairing import group_into_tasks
from sparkfsm.matching.patches import DESCRIPTOR_SIZE
from sparkfsm.matching.verification import Keypoints, Verified, straightened, verify
from sparkfsm.numerics.arrays import Flags, Ints, Lenses, ceil_div
from sparkfsm.numerics.ragged import groups
from sparkfsm.options.declarations import MatchOptions
from sparkfsm.spark.arrow import column, unpack
from sparkfsm.spark.spread import Record, map_items, shared
from sparkfsm.system.isolation import Crash, isolated
from sparkfsm.workspace.neighbours import candidate_pairs
from sparkfsm.workspace.parquet import Lookup
from sparkfsm.workspace.reuse import drop_stale, row_digest
from sparkfsm.workspace.scenes import bare_scene
from sparkfsm.workspace.schemas import FEATURES, MATCHES
from sparkfsm.workspace.workspace import Summary, Workspace

_PAIRS_PER_TASK = 600  # some seconds of work
_LEAST_TASKS = 4  # more would prepare each photo more often than it is matched


def run(workspace: Workspace) -> Summary:
    if made_by_ingest(workspace, MATCHES):
        return {"matched": 0}
    candidates = candidate_pairs(workspace)
    if not len(candidates):
        workspace.write(MATCHES, MATCHES.schema.empty_table())
        return {"matched": 0}
    scene, context = bare_scene(workspace), workspace.engine.context
    pairs, tiers = candidates[:, :2], candidates[:, 2]
    digests = _digests(workspace, pairs, _bending_lenses(scene))
    missing, append = drop_stale(workspace, MATCHES, digests)
    features = workspace.lookup(FEATURES, "image_id", "pixels", "descriptors")
    match, chosen = (
        shared(context, partial(_match_task, workspace.options.matches, scene, features)),
        np.zeros(len(pairs), bool),
    )
    for tier, rows in groups(tiers):
        chosen[rows] = _worth_it(workspace, scene, tier, pairs[rows], pairs[chosen], digests[chosen])
        if len(rows := rows[chosen[rows] & missing[rows]]):
            _match_in_batches(workspace, match, np.c_[pairs[rows], digests[rows]], append)
            append = True
    return {"matched": int((chosen & missing).sum()), "passed_over": int((~chosen & missing).sum())}


def _worth_it(workspace: Workspace, scene: Scene, tier: int, candidates: Ints, tried: Ints, digests: Ints) -> Flags:
    """It looks at the earlier tiers alone, so that a run which resumes chooses the same."""
    found = workspace.collect_latest(MATCHES, "recipe", "inlier_count").sort_by("recipe")
    inliers = column(found, "inlier_count")[np.searchsorted(column(found, "recipe"), digests)]
    features = workspace.collect(FEATURES, "image_id", "keypoint_count", "reason", "recipe").sort_by("image_id")
    return worth_matching(
        tier, scene.views_of(candidates), scene.views_of(tried), inliers, column(features, "keypoint_count")
    )


def _match_in_batches(
    workspace: Workspace, match: Callable[[Ints], Iterator[Record]], todo: Ints, append: bool
) -> None:
    size, counted = workspace.options.matches.batch_size, workspace.counted(match, len(todo), "pairs")
    tasks = group_into_tasks(todo[:, :2], min(_PAIRS_PER_TASK, size, ceil_div(len(todo), _LEAST_TASKS)))
    for batch, rows in groups(((np.cumsum(np.bincount(tasks)) - 1) // size)[tasks]):
        work = sorted((todo[rows[some]] for _, some in groups(tasks[rows])), key=len, reverse=True)
        workspace.write(
            MATCHES, map_items(workspace.engine.context, work, counted, MATCHES.schema), append or batch > 0
        )


def _bending_lenses(scene: Scene) -> dict[int, Lenses]:
    """By image id, the lenses that are known to bend epipolar lines."""
    lenses = scene.cameras.lenses
    bending = (lenses[:, CAMERA_MODEL] > OPENCV) | lenses[:, DISTORTION:CAMERA_MODEL].any(1)
    views = np.flatnonzero(bending[scene.camera_rows])
    return {int(scene.image_ids[view]): lenses[scene.camera_rows[view]] for view in views}


def _digests(workspace: Workspace, pairs: Ints, lenses: dict[int, Lenses]) -> Ints:
    features = workspace.collect(FEATURES, "image_id", "keypoint_count", "reason", "recipe").sort_by("image_id")
    ids, options = column(features, "image_id"), replace(workspace.options.matches, batch_size=0)
    parts = zip(ids.tolist(), features["recipe"].to_pylist(), strict=True)
    of_image = np.array([row_digest(made, options, lenses[i].tolist() if i in lenses else None) for i, made in parts])
    first, second = of_image[np.searchsorted(ids, pairs)].T
    return np.asarray(first * 1_000_003 + second)


def _match_task(options: MatchOptions, whole: Scene, features: Lookup, pairs: Ints) -> Iterator[Record]:
    ids = np.unique(pairs[:, :2])
    scene, rows = whole.take(whole.views_of(ids)), features.rows(ids)
    lenses, sides_px = _bending_lenses(scene), scene.cameras.sizes.max(1)[scene.camera_rows]
    keypoints, descriptors = {}, {}
    for view, (image_id, xy, values) in enumerate(zip(ids.tolist(), rows["pixels"], rows["descriptors"], strict=True)):
        seen = unpack(xy, np.float32, 2)
        pixels = straightened(seen, lenses[image_id]) if image_id in lenses else seen.astype(float)
        keypoints[image_id] = Keypoints(pixels, sides_px[view], scene.pixel_scales[view])
        descriptors[image_id] = Descriptors.prepare(unpack(values, np.uint8, DESCRIPTOR_SIZE))
    for first, second, made in pairs.tolist():
        candidates = match_descriptors(descriptors[first], descriptors[second], options.ratio)
        verified = isolated(verify, keypoints[first], keypoints[second], candidates, options)
        found = Verified(candidates[:0]) if isinstance(verified, Crash) else verified
        pair = {"image_id1": first, "image_id2": second, "recipe": made}
        yield pair | {"inlier_count": len(found.matches), "keypoints": found.matches, **vars(found)}
