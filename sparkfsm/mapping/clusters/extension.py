"""The part of the camera graph that must be mapped when new views join a finished model."""

import numpy as np

from sparkfsm.geometry.numerics.arrays import Flags
from sparkfsm.geometry.numerics.linear import Sparse
from sparkfsm.geometry.numerics.ragged import rank_in_group

_PARTNERS = 3  # An old view brings this many of its best partners, whose baselines give the new views their scale.


def around_new_views(matches: Sparse, is_new: Flags, is_known: Flags) -> Flags:
    """(N,) flags the new views, the views that match them, and the best known partners of those.

    `matches` (N, N) has the verified matches of each pair.
    """
    pairs = matches.tocoo()
    needed = is_new.copy()
    needed[pairs.col[is_new[pairs.row]]] = True
    if not (needed & is_known).any():
        # The later stages need something to map, even if no new view has a match.
        strongest_known_pair = (pairs.data * (is_known[pairs.row] & is_known[pairs.col])).argmax()
        needed[pairs.row[strongest_known_pair]] = True
    rows = np.flatnonzero((needed & is_known)[pairs.row] & is_known[pairs.col])
    rows = rows[np.argsort(-pairs.data[rows], kind="stable")]
    needed[pairs.col[rows[rank_in_group(pairs.row[rows]) < _PARTNERS]]] = True
    return needed
