"""The one judge of a model: it must agree with its backbone, and be rigid. Where it is not, it is cut.

Two right models are better than one wrong one. What cannot be cut out becomes a doubt that refutes the model.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from sparkfsm.checks.agreement import AGREED, Agreement, torn_pairs
from sparkfsm.checks.names import REPEATED_STRUCTURE, UNEXPLAINED_MATCHES, Doubt
from sparkfsm.checks.neighbours import Neighbours
from sparkfsm.checks.rigidity import rigid_parts
from sparkfsm.checks.thresholds import FEWEST_VIEWS
from sparkfsm.geometry.blocks import Blocks
from sparkfsm.geometry.numerics.arrays import Flags, Ints
from sparkfsm.geometry.scene import Scene
from sparkfsm.geometry.tracks import Triangulation
from sparkfsm.geometry.triangulation.registration import SMALL_PART, loose_error_px, triangulate_blocks
from sparkfsm.geometry.triangulation.regrowing import RIGID_POINTS
from sparkfsm.options import Options

_CLEAR_TRUST = 2.0  # Of two pairs that contradict each other, one is believed only with so many times the trust.


@dataclass(frozen=True)
class Cut:
    parts: Scene  # with a model for each part that holds together
    parted: Flags  # (N,) the views that have left the main part of their model
    astray: Flags  # (N,) those of them that are in small torn parts
    beside: Flags  # (N,) the views next to any other tear
    evidence: str


def cut_model(
    blocks: Blocks[Triangulation], scene: Scene, neighbours: Neighbours, min_angle_deg: float, has_scale: bool
) -> Cut | None:
    """Returns None for a sound model. `has_scale` says that something other than the joints gives the scale."""

    def cut_at_tears(whole: Scene) -> tuple[Scene, Ints, Flags]:
        backbone = neighbours.pairs[neighbours.backbone(whole)]
        torn = torn_pairs(blocks, whole, backbone, min_angle_deg)
        if torn.any():
            # The model rests on many pairs, so only one that is clearly more trusted than those may overturn it.
            is_torn = torn_pairs(
                blocks, whole, neighbours.pairs, min_angle_deg, Agreement.of(blocks, whole, backbone).usual
            )
            rows = neighbours.backbone(whole, np.where(is_torn, 1 / _CLEAR_TRUST, 1.0))
            backbone = neighbours.pairs[rows]
            torn = is_torn[rows]
        return _parts(whole, neighbours.parts(whole, backbone[~torn])), backbone, torn

    parts, backbone, torn = cut_at_tears(scene)
    findings = [f"the model tore {torn.sum()} trusted pair(s) apart"] if torn.any() else []
    astray = _parted(scene, parts) & (parts.model_weights()[parts.models] <= SMALL_PART)
    if astray.any():  # They must not part the views before them from those after, if other pairs tie those.
        rest, backbone, torn = cut_at_tears(scene.without(astray))
        parts = _parts(scene, np.where(astray, len(scene) + parts.models, rest.models))
    if not has_scale and scene.free.all():
        rigid = _parts(parts, rigid_parts(blocks, parts.without(astray), backbone[~torn]) * ~astray)
        findings += [f"under {RIGID_POINTS} points tie a part's scale"] * bool(_parted(parts, rigid).any())
        parts = rigid
    parted = _parted(scene, parts)
    if not parted.any():
        return None
    return Cut(parts, parted, astray, _beside(backbone, torn, len(scene)), ", and ".join(findings))


def _parts(scene: Scene, labels: Ints) -> Scene:
    """Divides each model by these labels (N,)."""
    keys = scene.models * (labels.max() + 2) + labels
    return replace(scene, models=np.where(scene.posed, keys - keys.min(), scene.models)).largest_first()


def _parted(whole: Scene, parts: Scene) -> Flags:
    """(N,) flags the views that have left the main part of their model: the held part, or else the largest."""
    main_parts = np.full(whole.models.max() + 2, len(whole))
    np.minimum.at(main_parts, whole.models, parts.models)  # The largest part has the lowest number.
    main_parts[whole.models[~whole.free]] = parts.models[~whole.free]
    return np.asarray(whole.posed & (parts.models != main_parts[whole.models]))


def _beside(backbone: Ints, torn: Flags, views: int) -> Flags:
    """(N,) flags the few views on both sides of each torn pair. They bent before it tore, and so are wrong too."""
    flags = np.zeros(views, bool)
    for _ in range(FEWEST_VIEWS + 1):
        flags[backbone[torn | flags[backbone].any(1)]] = True
    return flags


def agreement_doubts(
    blocks: Blocks[Triangulation], scene: Scene, neighbours: Neighbours, options: Options
) -> Iterator[Doubt]:
    """Yields at most one doubt of the final model, which refutes it."""
    min_angle_deg = options.triangulate.min_angle_deg
    if not options.adjust.max_rounds:  # Poses that were not adjusted meet only the loose limit.
        blocks = triangulate_blocks(blocks, scene, loose_error_px(scene), min_angle_deg)
    elif options.adjust.max_error_px:  # The thresholds are for the usual limit, and not for the user's.
        blocks = triangulate_blocks(blocks, scene, scene.limits_px(), min_angle_deg)
    pairs = neighbours.pairs
    backbone = neighbours.backbone(scene)
    agreement = Agreement.of(blocks, scene, pairs[backbone])
    if (usual := agreement.usual) < AGREED:
        views = np.unique(pairs[backbone][agreement.shares < AGREED])
        yield Doubt(UNEXPLAINED_MATCHES, views, f"the model explains {usual:.0%} of the trusted matches", refutes=True)
        return

    everywhere = Agreement.of(blocks, scene, pairs)
    if len(_refuting(everywhere, usual, scene, neighbours)):
        # A bad lens or a stray keypoint misses the usual limit too, so the tear must also show at the loose one.
        loose = Agreement.of(triangulate_blocks(blocks, scene, loose_error_px(scene), min_angle_deg), scene, pairs)
        best = Agreement(np.minimum(everywhere.common, loose.common), np.maximum(everywhere.agreeing, loose.agreeing))
        if len(faults := _refuting(best, usual, scene, neighbours)):
            evidence = "it matches an image well that the model puts elsewhere"
            yield Doubt(REPEATED_STRUCTURE, np.unique(pairs[faults]), evidence, refutes=True)


def _refuting(agreement: Agreement, usual: float, scene: Scene, neighbours: Neighbours) -> Ints:
    """The rows of the torn pairs that are in the backbone; or would be but for a margin, with many views on them."""
    torn = agreement.torn(usual)
    net_against = 1 - 2 * agreement.shares
    forest = neighbours.backbone(scene, np.where(torn, _CLEAR_TRUST * net_against, 1.0))
    parts = _parts(scene, neighbours.parts(scene, neighbours.pairs[forest[~torn[forest]]]))
    is_contested = (_parted(scene, parts) & (parts.model_weights()[parts.models] > FEWEST_VIEWS)).any()
    backbone = neighbours.backbone(scene)
    rows = np.union1d(backbone, forest) if is_contested else backbone
    return np.asarray(rows[torn[rows]])
