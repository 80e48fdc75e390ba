"""Each doubt: its fixed name, what it means, and what to do about it."""

from dataclasses import dataclass

from sparkfsm.geometry.numerics.arrays import Ints

REPEATED_STRUCTURE = "repeated_structure"
UNEXPLAINED_MATCHES = "unexplained_matches"
REFERENCES_DISAGREE = "references_disagree"
POSES_DISAGREE = "poses_disagree"
UNCERTAIN_FOCAL = "uncertain_focal"
UNCERTAIN_POSITIONS = "uncertain_positions"
LENS_MISFIT = "lens_misfit"
WEAK_LINK = "weak_link"
BENT = "bent"
VIBRATION = "vibration"
ADVICE = {
    REPEATED_STRUCTURE: (
        "Repeated structure may have folded the model",
        "Look at the cameras in the report. Take photos in one pass, give --geo, or hide what repeats with --masks",
    ),
    UNEXPLAINED_MATCHES: (
        "No rigid scene and single lens explain the matches of neighbouring images",
        "Give --360 for panoramas, cut stereo pairs into two folders and give --rig, or hide what moves with --masks",
    ),
    REFERENCES_DISAGREE: (
        "The GPS, the surveyed points or the scale bars contradict the model, or the accuracy that they claim",
        "The table doubts has the evidence, and control_points and poses have each error. If the references are "
        "rough, give their accuracy as geo.control_sigma_m or geo.gps_sigma_m",
    ),
    POSES_DISAGREE: (
        "The given poses contradict the pictures, as where a tracker jumps",
        "Set ingest.hold_poses=false to adjust them, or take the wrong ones out of the file of --poses",
    ),
    UNCERTAIN_FOCAL: (
        "These views cannot tell the focal length, so depths may be stretched",
        "Give it with --camera MODEL:p1,p2,..., or add photos that look in other directions",
    ),
    UNCERTAIN_POSITIONS: (
        "The photos fix the cameras' positions only roughly",
        "Move the camera further between photos instead of turning it, and keep things with texture in view",
    ),
    LENS_MISFIT: (
        "The lens fits the pictures badly",
        "Try another model with --camera, or for untagged panoramas --360. Set an action camera to its linear mode",
    ),
    WEAK_LINK: (
        "A part hangs on few matches, so its place and scale may be wrong",
        "Add photos across the gap, or raise pairs.similar",
    ),
    VIBRATION: (
        "The camera shook while its rows were read out, and views in one direction cannot tell that from a wrong pose",
        "Give GPS or --geo, add oblique photos, or use a damped mount",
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
    refutes: bool = False  # whether the evidence contradicts the model, and does not merely leave it open


def warning(name: str, images: list[str]) -> str:
    """Returns the text that tells the user of a doubt about these images."""
    meaning, cure = ADVICE[name]
    some = ", ".join(images[:3]) + (f" and {len(images) - 3:,} more" if len(images) > 3 else "")
    return f"Doubt {name}: {meaning}. It concerns {some}. {cure}."
