"""GPS in the adjustment. Each flight's offset, and the knots of its drift, are unknowns beside the poses.

Taken as independent, the fixes of a receiver that jumps or drifts would bend, tilt or scale the model.
"""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from sparkfsm.adjustment.terms import Residuals, ResidualTerm, Term
from sparkfsm.adjustment.unknowns import NO_SLOT, WIDTH, Unknowns
from sparkfsm.geometry.georeferencing.gps import GpsErrors
from sparkfsm.geometry.numerics.arrays import Floats, Ints
from sparkfsm.geometry.scene import Scene


def gps_terms(models: Iterable[GpsErrors]) -> list[Term]:
    """The terms of each model's fixes, with their biases numbered one model after another."""
    terms: list[Term] = []
    first = 0
    for errors in models:
        terms += [FixPrior(errors, first), DriftPrior(errors, first)]
        first += len(errors.fixes.usual_claims) + len(errors.fixes.drifts.knot_flights)
    return terms


@dataclass(frozen=True)
class _OfOneModel(ResidualTerm):
    errors: GpsErrors
    first: int  # This row of the biases has the model's first offset. Its knots follow its offsets.

    def rows(self) -> tuple[Ints, Ints]:
        """The rows of the offsets and of the knots among the biases."""
        offsets = self.first + np.arange(len(self.errors.fixes.usual_claims))
        return offsets, offsets[-1] + 1 + np.arange(len(self.errors.fixes.drifts.knot_flights))


class FixPrior(_OfOneModel):
    """A view's centre is its fix plus its flight's offset and drift."""

    def biases(self, scene: Scene) -> Floats:
        return np.concatenate(self.errors.divide(scene.centers)[:2])

    def residuals(self, unknowns: Unknowns) -> Residuals:
        fixes = self.errors.fixes
        drifts = fixes.drifts
        offsets, knots = self.rows()
        rows = np.c_[offsets[fixes.flights], knots[drifts.knots], knots[drifts.knots + 1]]
        shares = np.c_[np.ones(len(fixes)), 1 - drifts.shares, drifts.shares]
        biases = np.einsum("nk,nka->na", shares, unknowns.biases[rows])
        slopes = self.errors.weights * unknowns.scene.posed[fixes.views, None] / self.errors.sigmas
        errors = slopes * np.nan_to_num(unknowns.scene.centers[fixes.views] - fixes.positions - biases)

        pose_slots, pose_by_slot = unknowns.pose_jacobians(fixes.views)
        by_pose = slopes[:, None, :, None] * pose_by_slot[:, :, 3:]
        slots = np.c_[pose_slots, unknowns.layout.first_bias_slot + rows]
        by_biases = _by_biases(-shares[:, :, None] * slopes[:, None])
        return Residuals.robust(slots, errors, np.concatenate([by_pose, by_biases], axis=1))


class DriftPrior(_OfOneModel):
    """An offset is near zero, and a knot near what it keeps of the one before."""

    def residuals(self, unknowns: Unknowns) -> Residuals:
        offsets, knots = self.rows()
        rows = np.r_[offsets, knots]
        kept, slopes = np.zeros((2, len(rows), 3))
        for axis, sizes in enumerate(self.errors.sizes):
            slopes[: len(offsets), axis] = 1 / sizes.offset_sigmas
            kept[len(offsets) :, axis], slopes[len(offsets) :, axis] = self.errors.fixes.drifts.changes(sizes)
        errors = slopes * (unknowns.biases[rows] - kept * unknowns.biases[rows - 1])
        slots = unknowns.layout.first_bias_slot + rows
        slots = np.c_[np.where(kept.any(1), slots - 1, NO_SLOT), slots]
        return Residuals(
            float((errors**2).sum()), slots, errors, _by_biases(np.stack([-kept * slopes, slopes], axis=1))
        )


def _by_biases(slopes: Floats) -> Floats:
    """The derivatives (n, k, 3, 6) of residuals whose axes each depend on the same axis of k biases (n, k, 3)."""
    return np.asarray(slopes[:, :, :, None] * np.eye(3, WIDTH))
