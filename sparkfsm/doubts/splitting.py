"""Two right models are better than one wrong one, so an adjusted model is split where it does not hold together."""

from dataclasses import replace
from functools import partial

import numpy as np
from scipy import ndimage

from sparkfsm.doubts.joints import LEAST_POINTS, rigid_parts
from sparkfsm.doubts.tears import Neighbours, split_at, split_off, sum_agreement, torn_pairs
from sparkfsm.doubts.thresholds import FEWEST_VIEWS
from sparkfsm.geometry.blocks import Blocks
from sparkfsm.geometry.decisions import MODEL_SPLIT, POSES_DROPPED, Decision
from sparkfsm.geometry.scene import Scene
from sparkfsm.geometry.tracks import Observations, Triangulation
from sparkfsm.numerics.arrays import Flags, Floats, Ints
from sparkfsm.numerics.graphs import components
from sparkfsm.options.declarations import Options
from sparkfsm.triangulation.rays import triangulate
from sparkfsm.triangulation.registration import loose_error_px, triangulate_and_register
from sparkfsm.triangulation.strays import resect_strays

_SHORT = 16  # Up to so many views are a stretch that was put in the wrong place, and not a part of the scene.
_LONGEST_STEP = 3.0  # A path goes on across such a stretch if it moves at most this many times its usual speed.


def split_models(
    neighbours: Neighbours,
    options: Options,
    has_scale: bool,
    blocks: Blocks[Triangulation],
    scene: Scene,
    may_retry: bool,
    is_cluster: bool = False,
) -> tuple[Scene, list[Decision]]:
    """At torn pairs; and at joints that carry no scale, unless GPS, a rig or other clusters give one (`has_scale`).

    With `may_retry`, short stretches that are torn off only lose their poses, to be registered again; and longer
    parts are joined anew if they can be. The next adjustment shows whether that has closed the tears.
    The views beside a tear that stays are resected, except in a cluster, whose motions the averaging outvotes.
    """
    pairs, decisions = neighbours.backbone, list[Decision]()

    def take(split: Scene, evidence: str) -> Scene:
        if (parted := split_off(scene, split)).any():
            decisions.append(Decision.on(scene.image_ids[parted], MODEL_SPLIT, evidence))
        return split

    if not options.adjust.split or not scene.posed.any():
        return scene, []
    # A shaking camera misses the usual limit too, so a tear must also show at the loose one.
    if (torn := torn_beyond(loose_error_px(scene), blocks, scene, pairs, options.triangulate.min_angle_deg)).any():
        split, evidence = split_at(scene, neighbours, torn), f"the model tore {torn.sum()} trusted pair(s) apart"
        short = split_off(scene, split) & (np.bincount(split.models + 1)[split.models + 1] <= _SHORT)
        if may_retry and short.any():
            return scene.without(short), [Decision.on(scene.image_ids[short], POSES_DROPPED, evidence)]
        beside = _beside(pairs, torn, len(scene))
        if may_retry and (joined := _joined_anew(blocks, scene, split, beside, options)):
            evidence += ", and its parts were joined anew by their points"
            return joined, [Decision.on(scene.image_ids[beside], POSES_DROPPED, evidence)]
        scene = take(split if neighbours.ranks is None else _bridged(scene, split, short, neighbours.ranks), evidence)
        if options.adjust.resect_strays and decisions and not is_cluster:
            scene = _resected(blocks, scene, beside & ~short, options)
    if neighbours.ranks is not None and not has_scale and scene.free.all():
        parts = rigid_parts(blocks, scene, neighbours.ranks) * len(scene) + scene.models
        split = replace(scene, models=np.where(scene.posed, parts, scene.models)).largest_first()
        scene = take(split, f"under {LEAST_POINTS} points tie their scale to the rest")
    return scene, decisions


def _beside(pairs: Ints, torn: Flags, views: int) -> Flags:
    """(N,) flags the few views on both sides of each torn pair. They bent before it tore, and so are wrong too."""
    flags = np.zeros(views, bool)
    for _ in range(FEWEST_VIEWS + 1):
        flags[pairs[torn | flags[pairs].any(1)]] = True
    return flags


def _joined_anew(
    blocks: Blocks[Triangulation], whole: Scene, split: Scene, beside: Flags, options: Options
) -> Scene | None:
    """Registers the views `beside` a tear again, and joins the parts. None unless that gives the whole."""
    parts, views_of = split.without(beside), blocks.views
    tracks = blocks.map(_without_other_ties, blocks.scenes(split), lambda number: beside[views_of[number]])
    points, scene, _ = triangulate_and_register(tracks, parts, loose_error_px(parts), options.triangulate)
    points.release()
    scene = scene.largest_first()
    return scene if scene.posed[whole.posed].all() and not split_off(whole, scene).any() else None


def _resected(blocks: Blocks[Triangulation], split: Scene, beside: Flags, options: Options) -> Scene:
    """The views `beside` a tear get new poses from the rest of their own part, or are left out."""
    parts, limits_px = split.without(beside), split.limits_px()
    tracks = blocks.map(_cut_between_models, blocks.scenes(split))
    points = within(limits_px, options.triangulate.min_angle_deg, tracks, parts)
    return resect_strays(points, parts, limits_px, options.triangulate)[0].largest_first()


def _cut_between_models(block: Triangulation, scene: Scene) -> Triangulation:
    """Each track in one piece for each model that sees it."""
    tracks = block.tracks
    keys = np.c_[tracks.track_ids, scene.models[scene.views_of(tracks.image_ids)]]
    pieces = np.unique(keys, axis=0, return_inverse=True)[1].ravel()
    return Triangulation.without_points(Observations.by_track([replace(tracks, track_ids=pieces)]))


def _without_other_ties(block: Triangulation, split: Scene, beside: Flags) -> Triangulation:
    """Of the tracks that tie two parts, only those beside the tear stay. The others may be what has torn it."""
    views, starts = split.views_of(block.tracks.image_ids), block.tracks.track_starts()
    models = np.where(split.posed, split.models, np.nan)[views]
    ties = np.fmin.reduceat(models, starts[:-1]) < np.fmax.reduceat(models, starts[:-1])
    stays = ~ties | np.logical_or.reduceat(beside[views], starts[:-1])
    return Triangulation.without_points(block.tracks.take(np.repeat(stays, np.diff(starts))))


def _bridged(whole: Scene, split: Scene, short: Flags, ranks: Ints) -> Scene:
    """The parts before and after a short stretch stay together if the path goes on across it without a jump."""
    order = np.argsort(ranks)
    places = np.flatnonzero((whole.posed & ~short)[order])
    ends, gaps = np.c_[order[places[:-1]], order[places[1:]]], np.diff(places)
    steps = np.linalg.norm(np.diff(whole.centers[ends], axis=1)[:, 0], axis=1) / gaps
    goes_on = steps <= _LONGEST_STEP * ndimage.median_filter(steps, 2 * _SHORT + 1, mode="mirror")
    bridges = ends[goes_on & (gaps > 1) & (np.diff(whole.models[ends])[:, 0] == 0)]
    models = components(len(whole), *split.models[bridges].T)[split.models]
    return replace(split, models=np.where(split.posed, models, split.models)).largest_first()


def torn_beyond(
    limits_px: Floats, blocks: Blocks[Triangulation], scene: Scene, pairs: Ints, min_angle_deg: float
) -> Flags:
    """(E,) flags the pairs that are torn both in the blocks' points and in points made within these wider limits."""
    torn = torn_pairs(sum_agreement(blocks, scene, pairs), scene, pairs)
    if torn.any():
        torn &= torn_pairs(sum_agreement(within(limits_px, min_angle_deg, blocks, scene), scene, pairs), scene, pairs)
    return torn


def within(
    limits_px: Floats, min_angle_deg: float, blocks: Blocks[Triangulation], scene: Scene
) -> Blocks[Triangulation]:
    """The blocks, triangulated anew within these limits."""
    views_of = blocks.views
    return blocks.map(partial(_triangulated, min_angle_deg), blocks.scenes(scene), lambda n: limits_px[views_of[n]])


def _triangulated(min_angle_deg: float, block: Triangulation, scene: Scene, limits_px: Floats) -> Triangulation:
    return triangulate(block.tracks, scene, limits_px, min_angle_deg)
