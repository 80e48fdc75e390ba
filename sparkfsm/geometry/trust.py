"""How far a pair of views is trusted to show one place, and not two that look alike.

What is repeated is seen more often, so a pair's short tracks count most (Kataria et al. 2020). Where the views have an
order of capture, those that were taken shortly after each other count most. Every choice between pairs uses this.
"""

import numpy as np
from scipy import sparse

from sparkfsm.geometry.numerics.arrays import Floats, Ints
from sparkfsm.geometry.scene import Scene
from sparkfsm.geometry.tracks import Observations

FAR_IN_ORDER = 100  # Of views so many steps apart the order says nothing more. A break in the path counts as so many.


def nearness_in_order(ranks: Ints | None, first: Ints, second: Ints) -> Floats:
    """One over the number of steps between these views in the order of capture, or 1 if there is no order."""
    if ranks is None:
        return np.ones(np.broadcast(first, second).shape)
    return np.asarray(1 / np.abs(ranks[first] - ranks[second]).clip(1, FAR_IN_ORDER))


def trust_between(tracks: Observations, scene: Scene) -> Floats:
    """(N, N) the trust in each pair: the sum of 1 / length² over its tracks, times its nearness in order."""
    starts = tracks.track_starts()
    lengths = np.diff(starts)
    entries = np.repeat(1 / lengths, lengths), scene.views_of(tracks.image_ids), starts
    sees = sparse.csr_matrix(entries, (len(lengths), len(scene)))
    trust = (sees.T @ sees).toarray()
    np.fill_diagonal(trust, 0)
    views = np.arange(len(scene))
    return np.asarray(trust * nearness_in_order(scene.ranks, views[:, None], views))
