"""The priors: a list of the terms of the cost that the driver keeps. `prior_terms` has the kinds of term.

A residual is in units of its standard deviation, so one σ weighs like a reprojection error of one pixel.
"""

import numpy as np

from sparkfsm.adjustment.coarse import CoarseSpace
from sparkfsm.adjustment.prior_terms import LensPrior, VibrationPrior
from sparkfsm.adjustment.quadratic import Part, Quadratic
from sparkfsm.adjustment.terms import Term
from sparkfsm.adjustment.unknowns import WIDTH, Unknowns
from sparkfsm.geometry.numerics.arrays import Floats
from sparkfsm.geometry.scene import Cameras, Scene


class Priors(Term):
    """The sum of some terms. Bare cameras stand for their `LensPrior`, which nearly every adjustment has."""

    def __init__(self, *terms: Term | Cameras) -> None:
        self.terms = [LensPrior(term) if isinstance(term, Cameras) else term for term in terms]

    def reference_cost(self, unknowns: Unknowns) -> float:
        """The cost of the terms that are measurements, such as GPS, and so are evidence beside the pictures."""
        return sum(
            term.gradient(unknowns)[0] for term in self.terms if not isinstance(term, LensPrior | VibrationPrior)
        )

    def biases(self, scene: Scene) -> Floats:
        return np.concatenate([super().biases(scene), *(term.biases(scene) for term in self.terms)])

    def gradient(self, unknowns: Unknowns) -> tuple[float, Floats]:
        parts = [term.gradient(unknowns) for term in self.terms]
        zero = np.zeros((unknowns.layout.slots, WIDTH))
        return sum(cost for cost, _ in parts), sum((gradient for _, gradient in parts), zero)

    def quadratic(self, unknowns: Unknowns, space: CoarseSpace) -> Quadratic:
        if not self.terms:
            return Quadratic.zero(space)
        first, *others = [term.quadratic(unknowns, space) for term in self.terms]
        all_slots = np.arange(unknowns.layout.slots)
        return first.plus(Part(all_slots, other) for other in others) if others else first

    def random_gradients(self, unknowns: Unknowns, samples: int, rng: np.random.Generator) -> Floats:
        zero = np.zeros((unknowns.layout.slots, WIDTH, samples))
        return sum((term.random_gradients(unknowns, samples, rng) for term in self.terms), zero)
