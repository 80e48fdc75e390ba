"""Doubts from the pairs of views that a right model must keep together, checked against the final model."""

from collections.abc import Iterator

import numpy as np
from scipy import sparse

from sparkfsm.checks.names import REPEATED_STRUCTURE, UNEXPLAINED_MATCHES, Doubt
from sparkfsm.checks.splitting import torn_beyond, triangulate_blocks
from sparkfsm.checks.tears import (
    AGREED,
    Neighbours,
    agreeing_shares,
    in_one_model,
    sum_agreement,
    torn_pairs,
    usual_agreement,
)
from sparkfsm.checks.thresholds import FEWEST_VIEWS, MIN_MATCHES
from sparkfsm.geometry.blocks import Blocks
from sparkfsm.geometry.numerics.arrays import Flags, Ints
from sparkfsm.geometry.numerics.graphs import components
from sparkfsm.geometry.scene import Scene
from sparkfsm.geometry.tracks import Triangulation
from sparkfsm.geometry.triangulation.registration import loose_error_px
from sparkfsm.options import Options


def backbone_doubts(
    neighbours: Neighbours, options: Options, blocks: Blocks[Triangulation], scene: Scene, has_rigs: bool = False
) -> Iterator[Doubt]:
    """Yields at most one doubt, which refutes the model. The checks go from the gravest fault to the subtlest."""
    pairs = neighbours.backbone
    min_angle_deg = options.triangulate.min_angle_deg
    if not options.adjust.max_rounds:  # Poses that were not adjusted meet only the loose limit.
        blocks = triangulate_blocks(blocks, scene, loose_error_px(scene), min_angle_deg)
    elif options.adjust.max_error_px:  # The thresholds are for the usual limit, and not for the user's.
        blocks = triangulate_blocks(blocks, scene, scene.limits_px(), min_angle_deg)
    counts = sum_agreement(blocks, scene, pairs)

    usual = usual_agreement(counts)
    if usual < AGREED:
        views = np.unique(pairs[agreeing_shares(counts, scene, pairs) < AGREED])
        yield Doubt(UNEXPLAINED_MATCHES, views, f"the model explains {usual:.0%} of the trusted matches", refutes=True)
        return

    torn = torn_pairs(counts, scene, pairs)
    if torn.any():
        torn = torn_beyond(loose_error_px(scene), blocks, scene, pairs, min_angle_deg)
    if torn.any():
        evidence = "it matches an image well that the model puts elsewhere"
        yield Doubt(REPEATED_STRUCTURE, np.unique(pairs[torn]), evidence, refutes=True)
    elif neighbours.ranks is None:
        yield from _contested(neighbours, options, blocks, scene)
    elif scene.free.all() and not has_rigs:  # Known poses and rigs hold a model together without any pair.
        _, agreeing = counts
        yield from _loose_stretches(neighbours, blocks, scene, pairs[agreeing >= MIN_MATCHES])


def _contested(
    neighbours: Neighbours, options: Options, blocks: Blocks[Triangulation], scene: Scene
) -> Iterator[Doubt]:
    """With no order of capture, only their strength chose the trusted pairs, so others as strong must agree."""
    pairs = neighbours.strong_pairs()
    torn = torn_beyond(loose_error_px(scene), blocks, scene, pairs, options.triangulate.min_angle_deg)
    views = np.unique(pairs[torn])
    if len(views) >= FEWEST_VIEWS:
        evidence = "it matches an image well that the model puts elsewhere, and no order of capture says which is right"
        yield Doubt(REPEATED_STRUCTURE, views, evidence, refutes=True)


def _loose_stretches(
    neighbours: Neighbours, blocks: Blocks[Triangulation], scene: Scene, steps: Ints
) -> Iterator[Doubt]:
    """Where the path is broken, the order of capture cannot say how its stretches lie. Other pairs must then agree.

    `steps` (E, 2) are the steps of the path that the model bears out.
    """
    matched = sparse.triu(neighbours.matches).tocoo()
    pairs = np.c_[matched.row, matched.col]
    pairs = pairs[in_one_model(scene, pairs)]
    pairs = pairs[_is_across(pairs, steps, len(scene))]
    if not len(pairs):
        return
    common, agreeing = sum_agreement(blocks, scene, pairs)
    can_judge = common >= MIN_MATCHES
    links = np.r_[steps, pairs[can_judge & (2 * agreeing >= common)]]
    against = pairs[can_judge & _is_across(pairs, links, len(scene))]
    if len(against) >= FEWEST_VIEWS:
        evidence = "the path is broken, and the model agrees with no pair that ties its stretches together"
        yield Doubt(REPEATED_STRUCTURE, np.unique(against), evidence, refutes=True)


def _is_across(pairs: Ints, links: Ints, views: int) -> Flags:
    """Flags the pairs whose two views no chain of links connects."""
    parts = components(views, *links.T)
    return np.asarray(parts[pairs[:, 0]] != parts[pairs[:, 1]])
