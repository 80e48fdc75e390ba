"""Translation averaging: camera centres in ℓ1, once the rotations and each local model's scale α are known."""

import numpy as np

from sparkfsm.kernels import Array
from sparkfsm.mapping.averaging.differences import DifferenceSolver
from sparkfsm.mapping.averaging.motions import Motions


def average_translations(motions: Motions, rotations: Array, scales: Array) -> Array:
    """The centres that minimise Σ ‖c_second − c_first − α_k Rᵀ t‖, with each baseline t turned into the world."""
    ends = enumerate((motions.first, motions.second))
    baselines = sum(np.einsum("nji,nj->ni", rotations[views], motions.baselines[:, end]) for end, views in ends) / 2
    solver = DifferenceSolver(len(rotations), motions.first, motions.second)
    return solver.solve_l1(scales[motions.models, None] * baselines, motions.weights)
