"""The test of the fit: do the references' residuals look like the errors that they claim?"""

from collections.abc import Iterator

import numpy as np

from sparkfsm.checks.names import REFERENCES_DISAGREE, Doubt
from sparkfsm.geometry.georeferencing import scale_bars
from sparkfsm.geometry.georeferencing.fixes import PLAIN_M, PRECISE, UNSTATED
from sparkfsm.geometry.georeferencing.gps import WILD_SIGMAS
from sparkfsm.geometry.georeferencing.placing import Placed
from sparkfsm.geometry.numerics.arrays import Floats
from sparkfsm.geometry.numerics.ragged import groups
from sparkfsm.options import Options
from sparkfsm.spark.spread import Record
from sparkfsm.store.workspace import Summary

_MOST_NAMED = 5


def reference_doubts(options: Options, placed: Placed, points: list[Record], fits: Summary) -> Iterator[Doubt]:
    """`points` are the rows of `control_points`, and `fits` has the scale bars and the ground sample distance."""
    posed = np.flatnonzero(placed.scene.posed)
    evidence = [*_of_marks(points), *_of_scale_bars(fits["scale_bars"])]
    if options.adjust.max_rounds:  # A model that was not adjusted is itself less accurate than its references.
        pixel_m = fits["ground_sample_m"] or 0.0
        yield from _of_fixes(placed, np.array(options.geo.gps_sigmas_m), pixel_m)
        evidence += _of_points(placed, points, np.array(options.geo.control_sigmas_m), pixel_m)
    if evidence:
        yield Doubt(REFERENCES_DISAGREE, posed, "; ".join(evidence[:_MOST_NAMED]), refutes=True)


def _excess(errors_m: Floats, sigmas_m: Floats, pixel_m: float) -> str | None:
    """Says by how much errors (n, 3) exceed their σ (3,). No model is held to less than a pixel on the ground."""
    for way, axes in ("horizontally", slice(0, 2)), ("in height", slice(2, 3)):
        own = np.linalg.norm(errors_m[:, axes], axis=1)
        own = own[np.isfinite(own)]
        if len(own) and (rms_m := np.sqrt(np.mean(own**2))) > WILD_SIGMAS * max(sigmas_m[axes][0], pixel_m):
            return f"are {rms_m:,.2f} m off {way}, where they should hold {sigmas_m[axes][0]:.2g} m"
    return None


def _of_fixes(placed: Placed, given_sigmas: Floats, pixel_m: float) -> Iterator[Doubt]:
    """A flight's offset is no error here, and nor is the drift of a plain receiver's heights, which has no bound."""
    centers = placed.anchored.scene.centers
    for errors in placed.anchored.gps.values():
        fixes = errors.fixes
        offsets, _, noise = errors.divide(centers)
        misfits = centers[fixes.views] - fixes.positions - offsets[fixes.flights]
        misfits[:, 2] = np.where(fixes.kinds == PRECISE, misfits[:, 2], noise[:, 2])
        misfits[errors.weights == 0] = np.nan
        for kind, rows in groups(fixes.kinds):
            claims = PLAIN_M * np.array([1, 1, 2]) if kind == UNSTATED else np.median(fixes.least_sigmas[rows], axis=0)
            if excess := _excess(misfits[rows], np.where(given_sigmas, given_sigmas, claims), pixel_m):
                yield Doubt(REFERENCES_DISAGREE, fixes.views[rows], f"their GPS fixes {excess}", refutes=True)


def _of_points(placed: Placed, points: list[Record], sigmas_m: Floats, pixel_m: float) -> Iterator[str]:
    for role in "control", "check":
        own = [each for each in points if each["role"] == role]
        errors_m = np.array([[each[f"error_{axis}_m"] for axis in ("east", "north", "up")] for each in own])
        errors_m = errors_m.reshape(-1, 3)
        if role == "check":
            # They measure the references too, whose heights may be of another datum.
            sigmas_m = np.maximum(sigmas_m, max((site.accuracy_m for site in placed.sites.values()), default=0))
            errors_m[:, 2] = np.nan
        if excess := _excess(errors_m, sigmas_m, pixel_m):
            worst = np.argsort(-np.nansum(errors_m**2, axis=1))[:_MOST_NAMED]
            yield f"the {role} points {excess}; the worst are {', '.join(own[row]['name'] for row in worst)}"


def _of_marks(points: list[Record]) -> Iterator[str]:
    """A few wrong marks are left out. If most points have no two that agree, the survey has not been used."""
    marked = [each for each in points if each["marks"] >= 2]
    lost = [each["name"] for each in marked if not each["marks_used"]]
    if 2 * len(lost) > len(marked):
        named = ", ".join(lost[:_MOST_NAMED])
        yield f"{len(lost)} of {len(marked)} points have no two marks that agree, such as {named}"


def _of_scale_bars(bars: list[Summary]) -> Iterator[str]:
    for bar in bars:
        name = "the scale bar from {} to {}".format(*bar["ends"])
        if (measured_m := bar["measured_m"]) is None:
            yield f"{name} cannot be measured: no model holds both ends, or no two marks of a point agree"
        elif abs(measured_m / bar["length_m"] - 1) > scale_bars.TOLERANCE:
            yield f"{name} measures {measured_m:.4g} m, and not {bar['length_m']:.4g}"
