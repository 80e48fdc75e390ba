"""The `diagonal` metric: consensus ADMM whose driver holds a few 6 x 6 blocks an image, and no matrix of pairs.

    executors   x_k = z − (S_k + M_k)⁻¹ (g_k + y_k)             M_k = ρ (block diagonal of S_k + 0.05 D)
    driver      z  += (Σ M_k)⁻¹ Σ (α M_k (x_k − z) + y_k)
                y_k += M_k (α (x_k − z) − Δz)

That passes news on by one block a round, which is slow on smooth drift. So every few rounds the blocks instead
send their quadratics projected on a coarse basis: a similarity for each block, and the shared intrinsics.
"""

from dataclasses import dataclass

from sparkfsm.adjustment.consensus import Goal, Outcome
from sparkfsm.blocks import Blocks
from sparkfsm.geometry.scene import Scene
from sparkfsm.geometry.tracks import Points
from sparkfsm.kernels import Array

_PENALTY, _RELAXATION, _SHARED = 0.02, 1.5, 0.05
_ADMM_ROUNDS = 3  # between coarse corrections


@dataclass
class Member:
    """What the driver keeps of a block."""

    slots: Array  # (B,)
    metric: Array  # (B, 6, 6)
    dual: Array  # (B, 6)


def adjust_by_diagonal(blocks: Blocks[Points], scene: Scene, goal: Goal) -> Outcome:
    raise NotImplementedError
