"""What the trusted pairs, and others as strong, still have against a final model."""

from collections.abc import Iterator

import numpy as np
from scipy import sparse

from sparkfsm.doubts.names import REPEATED_STRUCTURE, UNEXPLAINED_MATCHES, Doubt
from sparkfsm.doubts.splitting import torn_beyond, triangulate_blocks
from sparkfsm.doubts.tears import AGREED, Neighbours, agreeing_shares, sum_agreement, torn_pairs, usual_agreement
from sparkfsm.doubts.thresholds import FEWEST_VIEWS, MIN_MATCHES
from sparkfsm.geometry.blocks import Blocks
from sparkfsm.geometry.scene import Scene
from sparkfsm.geometry.tracks import Triangulation
from sparkfsm.numerics.arrays import Flags, Ints
from sparkfsm.numerics.graphs import components
from sparkfsm.options.declarations import Options
from sparkfsm.triangulation.registration import loose_error_px


def backbone_doubts(
    neighbours: Neighbours, options: Options, blocks: Blocks[Triangulation], scene: Scene, has_rigs: bool = False
) -> Iterator[Doubt]:
    """At most one doubt, which refutes the model."""
    pairs, min_angle_deg = neighbours.backbone, options.triangulate.min_angle_deg
    if options.adjust.max_error_px or not options.adjust.max_rounds:  # the blocks were made with another limit
        limits_px = scene.limits_px() if options.adjust.max_rounds else loose_error_px(scene)
        blocks = triangulate_blocks(blocks, scene, limits_px, min_angle_deg)
    counts = sum_agreement(blocks, scene, pairs)
    if (usual := usual_agreement(counts)) < AGREED:
        views = np.unique(pairs[agreeing_shares(counts, scene, pairs) < AGREED])
        yield Doubt(UNEXPLAINED_MATCHES, views, f"the model explains {usual:.0%} of the trusted matches", refutes=True)
    elif (
        torn_pairs(counts, scene, pairs).any()
        and (torn := torn_beyond(loose_error_px(scene), blocks, scene, pairs, min_angle_deg)).any()
    ):
        evidence = "it matches an image well that the model puts elsewhere"
        yield Doubt(REPEATED_STRUCTURE, np.unique(pairs[torn]), evidence, refutes=True)
    elif neighbours.ranks is None:
        yield from _contested(neighbours, options, blocks, scene)
    elif scene.free.all() and not has_rigs:  # Known poses and rigs hold a model together without any pair.
        yield from _loose_stretches(neighbours, blocks, scene, pairs[counts[1] >= MIN_MATCHES])


def _contested(
    neighbours: Neighbours, options: Options, blocks: Blocks[Triangulation], scene: Scene
) -> Iterator[Doubt]:
    """With no order of capture, only their strength chose the trusted pairs, so others as strong must agree."""
    pairs = neighbours.strong_pairs()
    torn = torn_beyond(loose_error_px(scene), blocks, scene, pairs, options.triangulate.min_angle_deg)
    if len(views := np.unique(pairs[torn])) >= FEWEST_VIEWS:
        evidence = "it matches an image well that the model puts elsewhere, and no order of capture says which is right"
        yield Doubt(REPEATED_STRUCTURE, views, evidence, refutes=True)


def _loose_stretches(
    neighbours: Neighbours, blocks: Blocks[Triangulation], scene: Scene, steps: Ints
) -> Iterator[Doubt]:
    """Where the path is broken, the order of capture cannot say how its stretches lie. Other pairs must then agree."""
    matched = sparse.triu(neighbours.matches).tocoo()
    pairs = np.c_[matched.row, matched.col]
    pairs = pairs[scene.posed[matched.row] & (scene.models[matched.row] == scene.models[matched.col])]
    if not len(pairs := pairs[_is_across(pairs, steps, len(scene))]):
        return
    common, agreeing = sum_agreement(blocks, scene, pairs)
    pairs, agrees = pairs[common >= MIN_MATCHES], (2 * agreeing >= common)[common >= MIN_MATCHES]
    against = pairs[_is_across(pairs, np.r_[steps, pairs[agrees]], len(scene))]
    if len(against) >= FEWEST_VIEWS:
        evidence = "the path is broken, and the model agrees with no pair that ties its stretches together"
        yield Doubt(REPEATED_STRUCTURE, np.unique(against), evidence, refutes=True)


def _is_across(pairs: Ints, links: Ints, views: int) -> Flags:
    """Flags the pairs whose two views no chain of links connects."""
    parts = components(views, *links.T)
    return np.asarray(parts[pairs[:, 0]] != parts[pairs[:, 1]])
