"""Two right models are better than one wrong one, so an adjusted model is split where it does not hold together."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import ndimage

from sparkfsm.checks.joints import LEAST_POINTS, rigid_parts
from sparkfsm.checks.tears import Neighbours, split_at, split_off, sum_agreement, torn_pairs
from sparkfsm.checks.thresholds import FEWEST_VIEWS
from sparkfsm.geometry.blocks import Blocks
from sparkfsm.geometry.decisions import MODEL_SPLIT, POSES_DROPPED, Decision
from sparkfsm.geometry.numerics.arrays import Flags, Floats, Ints
from sparkfsm.geometry.numerics.graphs import components
from sparkfsm.geometry.scene import Scene
from sparkfsm.geometry.tracks import Observations, Triangulation
from sparkfsm.geometry.triangulation.rays import triangulate
from sparkfsm.geometry.triangulation.registration import loose_error_px, triangulate_and_register
from sparkfsm.geometry.triangulation.strays import resect_strays
from sparkfsm.options import Options

_SHORT = 16  # Up to so many views are a stretch that was put in the wrong place, and not a part of the scene.
_LONGEST_STEP = 3.0  # A path goes on across such a stretch if it moves at most this many times its usual speed.


@dataclass(frozen=True)
class Repair:
    """What became of a scene that was checked. If neither flag is set, no view has left its model."""

    scene: Scene
    decisions: tuple[Decision, ...] = ()
    is_mended: bool = False  # It is still whole, and the next adjustment shows whether its tears have closed.
    is_split: bool = False


def mend_or_split(
    blocks: Blocks[Triangulation],
    scene: Scene,
    neighbours: Neighbours,
    options: Options,
    has_scale: bool,
    may_mend: bool,
) -> Repair:
    """Mends torn pairs if it may and can. Otherwise it splits at them, and at joints that carry no scale.

    `has_scale` says that GPS, control points or a rig give the scale, so that the joints need not carry it.
    """
    if not options.adjust.split or not scene.posed.any():
        return Repair(scene)
    repair = Repair(scene)
    if tears := _find_tears(blocks, scene, neighbours, options):
        if may_mend and (mended := _mend(blocks, scene, tears, options)):
            return mended
        repair = _split_at_tears(scene, tears, neighbours)
        if repair.is_split and options.adjust.resect_strays:
            repair = replace(repair, scene=_resected(blocks, repair.scene, tears.beside & ~tears.short, options))
    if neighbours.ranks is not None and not has_scale and scene.free.all():
        repair = _split_at_joints(blocks, repair, neighbours.ranks)
    return repair


def split_cluster(blocks: Blocks[Triangulation], scene: Scene, neighbours: Neighbours, options: Options) -> Repair:
    """Only splits at torn pairs. Other clusters give the scale, and outvote the motions of the views beside a tear."""
    if options.adjust.split and scene.posed.any() and (tears := _find_tears(blocks, scene, neighbours, options)):
        return _split_at_tears(scene, tears, neighbours)
    return Repair(scene)


@dataclass(frozen=True)
class _Tears:
    parts: Scene  # with a model for each part that hangs together without the torn pairs
    short: Flags  # (N,) the views of the short stretches that are torn off
    beside: Flags  # (N,) the views next to a tear
    evidence: str


def _find_tears(blocks: Blocks[Triangulation], scene: Scene, neighbours: Neighbours, options: Options) -> _Tears | None:
    pairs = neighbours.backbone
    # A shaking camera misses the usual limit too, so a tear must also show at the loose one.
    torn = torn_beyond(loose_error_px(scene), blocks, scene, pairs, options.triangulate.min_angle_deg)
    if not torn.any():
        return None
    parts = split_at(scene, neighbours, torn)
    part_sizes = np.bincount(parts.models + 1)[parts.models + 1]  # NO_MODEL is -1.
    short = split_off(scene, parts) & (part_sizes <= _SHORT)
    return _Tears(parts, short, _beside(pairs, torn, len(scene)), f"the model tore {torn.sum()} trusted pair(s) apart")


def _mend(blocks: Blocks[Triangulation], scene: Scene, tears: _Tears, options: Options) -> Repair | None:
    """Short stretches lose their poses, to be registered again. Longer parts are joined anew, if they can be."""
    if tears.short.any():
        decision = Decision.on(scene.image_ids[tears.short], POSES_DROPPED, tears.evidence)
        return Repair(scene.without(tears.short), (decision,), is_mended=True)
    if joined := _joined_anew(blocks, scene, tears.parts, tears.beside, options):
        evidence = f"{tears.evidence}, and its parts were joined anew by their points"
        decision = Decision.on(scene.image_ids[tears.beside], POSES_DROPPED, evidence)
        return Repair(joined, (decision,), is_mended=True)
    return None


def _split_at_tears(scene: Scene, tears: _Tears, neighbours: Neighbours) -> Repair:
    parts = tears.parts
    if neighbours.ranks is not None:
        parts = _bridged(scene, parts, tears.short, neighbours.ranks)
    return _split_into(parts, Repair(scene), tears.evidence)


def _split_at_joints(blocks: Blocks[Triangulation], earlier: Repair, ranks: Ints) -> Repair:
    scene = earlier.scene
    part_numbers = rigid_parts(blocks, scene, ranks) * len(scene) + scene.models  # No part spans two models.
    parts = replace(scene, models=np.where(scene.posed, part_numbers, scene.models)).largest_first()
    return _split_into(parts, earlier, f"under {LEAST_POINTS} points tie their scale to the rest")


def _split_into(parts: Scene, earlier: Repair, evidence: str) -> Repair:
    """Returns the earlier repair with these models, and with a decision if any view has left its model."""
    parted = split_off(earlier.scene, parts)
    if not parted.any():
        return replace(earlier, scene=parts)
    decision = Decision.on(parts.image_ids[parted], MODEL_SPLIT, evidence)
    return Repair(parts, (*earlier.decisions, decision), is_split=True)


def _beside(pairs: Ints, torn: Flags, views: int) -> Flags:
    """(N,) flags the few views on both sides of each torn pair. They bent before it tore, and so are wrong too."""
    flags = np.zeros(views, bool)
    for _ in range(FEWEST_VIEWS + 1):
        flags[pairs[torn | flags[pairs].any(1)]] = True
    return flags


def _joined_anew(
    blocks: Blocks[Triangulation], whole: Scene, split: Scene, beside: Flags, options: Options
) -> Scene | None:
    """Registers the views `beside` a tear again, and joins the parts. Returns None unless that gives the whole."""
    views_of = blocks.views
    tracks = blocks.map(_without_other_ties, blocks.scenes(split), lambda number: beside[views_of[number]])
    parts = split.without(beside)
    points, scene, _ = triangulate_and_register(tracks, parts, loose_error_px(parts), options.triangulate)
    points.release()
    scene = scene.largest_first()
    is_whole = scene.posed[whole.posed].all() and not split_off(whole, scene).any()
    return scene if is_whole else None


def _resected(blocks: Blocks[Triangulation], split: Scene, beside: Flags, options: Options) -> Scene:
    """The views `beside` a tear get new poses from the rest of their own part, or are left out."""
    parts = split.without(beside)
    limits_px = split.limits_px()
    tracks = blocks.map(_cut_between_models, blocks.scenes(split))
    points = triangulate_blocks(tracks, parts, limits_px, options.triangulate.min_angle_deg)
    resected, _ = resect_strays(points, parts, limits_px, options.triangulate)
    return resected.largest_first()


def _cut_between_models(block: Triangulation, scene: Scene) -> Triangulation:
    """Cuts each track into one piece for each model that sees it."""
    tracks = block.tracks
    keys = np.c_[tracks.track_ids, scene.models[scene.views_of(tracks.image_ids)]]
    pieces = np.unique(keys, axis=0, return_inverse=True)[1].ravel()
    return Triangulation.without_points(Observations.by_track([replace(tracks, track_ids=pieces)]))


def _without_other_ties(block: Triangulation, split: Scene, beside: Flags) -> Triangulation:
    """Of the tracks that tie two parts, only those beside the tear stay. The others may be what has torn it."""
    views = split.views_of(block.tracks.image_ids)
    starts = block.tracks.track_starts()
    models = np.where(split.posed, split.models, np.nan)[views]
    ties_parts = np.fmin.reduceat(models, starts[:-1]) < np.fmax.reduceat(models, starts[:-1])
    stays = ~ties_parts | np.logical_or.reduceat(beside[views], starts[:-1])
    return Triangulation.without_points(block.tracks.take(np.repeat(stays, np.diff(starts))))


def _bridged(whole: Scene, split: Scene, short: Flags, ranks: Ints) -> Scene:
    """The parts before and after a short stretch stay together if the path goes on across it without a jump."""
    order = np.argsort(ranks)
    places = np.flatnonzero((whole.posed & ~short)[order])
    steps = np.c_[order[places[:-1]], order[places[1:]]]  # from each view that stays to the next one
    gaps = np.diff(places)
    speeds = np.linalg.norm(whole.centers[steps[:, 1]] - whole.centers[steps[:, 0]], axis=1) / gaps
    usual_speeds = ndimage.median_filter(speeds, 2 * _SHORT + 1, mode="mirror")
    in_one_model = whole.models[steps[:, 0]] == whole.models[steps[:, 1]]
    bridges = steps[(gaps > 1) & in_one_model & (speeds <= _LONGEST_STEP * usual_speeds)]
    models = components(len(whole), *split.models[bridges].T)[split.models]
    return replace(split, models=np.where(split.posed, models, split.models)).largest_first()


def torn_beyond(
    limits_px: Floats, blocks: Blocks[Triangulation], scene: Scene, pairs: Ints, min_angle_deg: float
) -> Flags:
    """(E,) flags the pairs that are torn both in the blocks' points and in points made within these wider limits."""
    torn = torn_pairs(sum_agreement(blocks, scene, pairs), scene, pairs)
    if torn.any():
        loose = triangulate_blocks(blocks, scene, limits_px, min_angle_deg)
        torn &= torn_pairs(sum_agreement(loose, scene, pairs), scene, pairs)
    return torn


def triangulate_blocks(
    blocks: Blocks[Triangulation], scene: Scene, limits_px: Floats, min_angle_deg: float
) -> Blocks[Triangulation]:
    """Triangulates the blocks' tracks anew, with an error of at most `limits_px` (N,) in each view."""
    views_of = blocks.views
    triangulate_block = partial(_triangulated, min_angle_deg)
    return blocks.map(triangulate_block, blocks.scenes(scene), lambda number: limits_px[views_of[number]])


def _triangulated(min_angle_deg: float, block: Triangulation, scene: Scene, limits_px: Floats) -> Triangulation:
    return triangulate(block.tracks, scene, limits_px, min_angle_deg)
