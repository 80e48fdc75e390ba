"""Each doubt: its fixed name, what it means, and what to do about it."""

from dataclasses import dataclass

from sparkfsm.numerics.arrays import Ints

REPEATED_STRUCTURE, UNCERTAIN_FOCAL, LENS_MISFIT = "repeated_structure", "uncertain_focal", "lens_misfit"
WEAK_LINK, BENT = "weak_link", "bent"
ADVICE = {
    REPEATED_STRUCTURE: (
        "Like things may have been taken for one, which folds the model",
        "Look at the cameras in the report. Name the photos in the order of capture, give --geo, or hide what repeats "
        "with --masks",
    ),
    UNCERTAIN_FOCAL: (
        "These views cannot tell the focal length, so depths may be stretched",
        "Give it with --camera MODEL:p1,p2,..., or add photos that look in other directions",
    ),
    LENS_MISFIT: (
        "The lens fits the pictures badly",
        "Give --360 for panoramas, or try another model with --camera",
    ),
    WEAK_LINK: (
        "A part hangs on few matches, so its place and scale may be wrong",
        "Add photos across the gap, or raise pairs.similar",
    ),
    BENT: (
        "The model seems domed",
        "Add oblique photos, GPS or control points, or give a calibration with --camera and --fix-intrinsics",
    ),
}


@dataclass(frozen=True)
class Doubt:
    name: str
    views: Ints
    evidence: str


def warning(name: str, images: list[str]) -> str:
    meaning, cure = ADVICE[name]
    some = ", ".join(images[:3]) + (f" and {len(images) - 3:,} more" if len(images) > 3 else "")
    return f"Doubt {name}: {meaning}. It concerns {some}. {cure}."
