"""The verdict on a trial, from evidence that its run did not have."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import pyarrow.parquet as pq
import pycolmap
import pyproj
from PIL import Image
from PIL.ExifTags import GPS, IFD
from scipy.spatial.distance import pdist

from benchmarks.robustness.sets import RealSet
from benchmarks.robustness.trials import Trial
from benchmarks.scoring import center_errors, read_centers
from sparkfsm.geometry.georeferencing.gauge import BOUND_95
from sparkfsm.geometry.similarity import fit_similarity

RIGHT, PARTIAL, WRONG = "right", "partial", "wrong"
_MEAN_SHARE = 0.005  # of the set's extent, beside the reference's own error
_AGREEMENT_SHARE = 0.01  # between two results, each of which has errors of its own
_WORST_IN_MEANS = 4  # one camera may be this many times the limit of the mean
_FOCAL_SHARE = 0.05
_LONGEST_STEP = 5  # times the median step of a video's path
_COMPLETE = 0.95
_FEWEST_TO_JUDGE = 4  # a similarity fits three cameras almost whatever they are
Centers = dict[str, np.ndarray]  # by the original photo's name


@dataclass(frozen=True)
class Model:
    centers: Centers
    focal_px: float
    error_px: float = np.nan  # the mean reprojection error
    sigmas: dict[str, float] = field(default_factory=dict)  # `position_sigma`, by the same names


@dataclass(frozen=True)
class Outcome:
    trial: Trial
    photos: int
    status: int
    seconds: float
    doubts: list[str]
    models: list[Model]  # largest first
    decisions: Sequence[str] = ()
    earlier_models: Sequence[Model] = ()  # what the trial's workspace held before this run


def read_models(sparse: Path, originals: dict[str, str]) -> list[Model]:
    stated = _stated_sigmas(sparse.parent)
    models = []
    for folder in sorted(sparse.glob("[0-9]*"), key=lambda each: int(each.name)):
        model = pycolmap.Reconstruction(folder)
        images = list(model.images.values())
        # The faces of a panorama are named PHOTO/FACE, and share its centre.
        centers = {originals[image.name.partition("/")[0]]: image.projection_center() for image in images}
        focal_px = float(np.median([image.camera.mean_focal_length() for image in images]))
        sigmas = {originals[image.name.partition("/")[0]]: stated.get(image.image_id) or np.nan for image in images}
        model.update_point_3d_errors()
        models.append(Model(centers, focal_px, model.compute_mean_reprojection_error(), sigmas))
    return sorted(models, key=lambda model: -len(model.centers))


def _stated_sigmas(workspace: Path) -> dict[int, float]:
    """By image id. Each version of `poses` is one file, so the newest file is the table."""
    files = sorted(workspace.glob("tables/poses/*.parquet"), key=lambda path: path.stat().st_mtime)
    rows = pq.read_table(files[-1], columns=["image_id", "position_sigma"]).to_pylist() if files else []
    return {row["image_id"]: row["position_sigma"] for row in rows}


def within_sigma_percent(outcome: Outcome, reference: Centers) -> float:
    """Of the largest model's cameras: those within 2 σ plus the reference's own error. NaN without a measured one."""
    real_set = outcome.trial.of
    if not outcome.models or real_set.reference != "truth.txt" or real_set.is_published:
        return np.nan
    model = outcome.models[0]
    names = sorted(model.centers.keys() & reference.keys())
    found, true, sigmas = (
        np.array([side[name] for name in names]) for side in (model.centers, reference, model.sigmas)
    )
    bounds = BOUND_95 * sigmas * fit_similarity(found, true).scale + real_set.reference_error
    return 100 * float(np.mean(center_errors(found, true) <= bounds))


def reference_of(real_set: RealSet, data: Path) -> Centers:
    folder = data / real_set.name
    if real_set.reference == "gps":
        return {photo.name: _gps_place(photo) for photo in (folder / "images").iterdir()}
    centers = read_centers(folder / real_set.reference) if real_set.reference else {}
    return {name: np.array(center) for name, center in centers.items()}


def _gps_place(photo: Path) -> np.ndarray:
    """In metres from the middle of the earth."""
    tags = Image.open(photo).getexif().get_ifd(IFD.GPSInfo)
    latitude, longitude = (
        np.array(tags[value], float) @ [1, 1 / 60, 1 / 3600] * (-1 if tags[side] in "SW" else 1)
        for value, side in ((GPS.GPSLatitude, GPS.GPSLatitudeRef), (GPS.GPSLongitude, GPS.GPSLongitudeRef))
    )
    height_m = float(tags.get(GPS.GPSAltitude, 0))
    return np.array(pyproj.Transformer.from_crs(4979, 4978).transform(latitude, longitude, height_m))


def judge(outcome: Outcome, reference: Centers, others: list[Outcome]) -> tuple[str, str]:
    """The verdict, and its evidence. `others` are the set's other trials."""
    if not outcome.models:
        return WRONG, "no model"
    evidence = []
    for model in outcome.models:
        checks = _checks(model, outcome, reference, others) if len(model.centers) >= _FEWEST_TO_JUDGE else {}
        if faults := [text for text, ratio in checks.items() if ratio > 1]:
            return WRONG, "; ".join(faults)
        evidence += list(checks)[:1]
    whole = len(outcome.models[0].centers) >= _COMPLETE * outcome.photos
    return RIGHT if whole else PARTIAL, "; ".join(evidence[:1])


def changes_percent(outcome: Outcome, reference: Centers) -> tuple[float, float]:
    """How the largest model's reprojection error and camera error have changed since the last run; NaN if unknown."""
    if not outcome.models or not outcome.earlier_models:
        return np.nan, np.nan
    now, before = outcome.models[0], outcome.earlier_models[0]
    names, ratio = sorted(now.centers.keys() & before.centers.keys() & reference.keys()), np.nan
    if len(names) >= _FEWEST_TO_JUDGE and _is_withheld(outcome.trial):
        found_now, found_before, true = (
            np.array([side[name] for name in names]) for side in (now.centers, before.centers, reference)
        )
        ratio = center_errors(found_now, true).mean() / center_errors(found_before, true).mean()
    return 100 * (now.error_px / before.error_px - 1), 100 * (ratio - 1)


def _is_withheld(trial: Trial) -> bool:
    """Whether the run did not have its set's reference."""
    return not (trial.of.reference == "gps" and trial.is_unchanged)


def _checks(model: Model, outcome: Outcome, reference: Centers, others: list[Outcome]) -> dict[str, float]:
    """What was measured, with its ratio to its limit."""
    trial, checks = outcome.trial, {}
    if reference:
        share = _AGREEMENT_SHARE if trial.of.is_published else _MEAN_SHARE
        ratio = _misfit(model.centers, reference, share, trial.of.reference_error)
        checks[f"{ratio:.2f} of the limit from the reference"] = ratio
    if not reference or not _is_withheld(trial):
        # A trial that has refuted itself is no evidence against another.
        shared = (each for other in others if other.status == 0 for each in other.models)
        ratios = [_misfit(model.centers, each.centers, _AGREEMENT_SHARE, 0.0) for each in shared]
        # It must agree with half of those that can judge it, since any of them may be wrong too.
        if judges := sorted(ratio for ratio in ratios if np.isfinite(ratio)):
            ratio = judges[(len(judges) - 1) // 2]
            checks[f"{ratio:.2f} of the limit from the other trials"] = ratio
    if trial.of.is_path:
        names = sorted(model.centers)
        frames = np.diff([int(re.findall(r"\d+", name)[-1]) for name in names])  # a missing frame lengthens a step
        steps = np.linalg.norm(np.diff([model.centers[name] for name in names], axis=0), axis=1) / frames
        longest = steps.max() / np.median(steps)
        checks[f"a step of {longest:.1f} times the median"] = longest / _LONGEST_STEP
    if trial.of.focal_px and "uncertain_focal" not in outcome.doubts:
        error = model.focal_px / (trial.of.focal_px * trial.scale) - 1
        checks[f"focal length {error:+.1%}"] = abs(error) / _FOCAL_SHARE
    return checks


def _misfit(found: Centers, known: Centers, share: float, own_error: float) -> float:
    """The errors over their limits; NaN if the two have too few photos in common."""
    names = sorted(found.keys() & known.keys())
    if len(names) < _FEWEST_TO_JUDGE:
        return np.nan
    errors = center_errors(*(np.array([side[name] for name in names]) for side in (found, known)))
    limit = share * pdist(np.array(list(known.values()))).max() + own_error
    return max(errors.mean(), errors.max() / _WORST_IN_MEANS) / limit
