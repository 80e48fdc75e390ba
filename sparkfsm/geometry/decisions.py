"""Where the evidence overruled an assumption. A run lists these, so that a user can see why its model is as it is."""

from dataclasses import dataclass

from sparkfsm.geometry.numerics.arrays import Ints

LENS_REVISED = "lens_revised"
LENS_REFUTED = "lens_refuted"
MOTION_IGNORED = "motion_ignored"
FOCAL_HELD = "focal_held"
FOCAL_OVERRULED = "focal_overruled"
PRINCIPAL_MOVED = "principal_moved"
SHUTTER_MODELLED = "shutter_modelled"
VIBRATION_MODELLED = "vibration_modelled"
PAIRS_DROPPED = "pairs_dropped"
NO_BASELINE = "no_baseline"
UNFOLDED = "unfolded"
POSES_DROPPED = "poses_dropped"
POSES_RESECTED = "poses_resected"
LOOP_CLOSED = "loop_closed"
MODEL_SPLIT = "model_split"
MODEL_APART = "model_apart"
FIXES_OFFSET = "fixes_offset"
TAGS_SHIFTED = "tags_shifted"
HEIGHTS_CONVERTED = "heights_converted"


@dataclass(frozen=True)
class Decision:
    decision: str  # one of the names above
    image_id: int  # the lowest id of the images that it concerns
    images: int  # how many it concerns
    evidence: str  # the reason, in words for the user

    @staticmethod
    def on(image_ids: Ints, decision: str, evidence: str) -> "Decision":
        """A decision that concerns these images."""
        return Decision(decision, int(image_ids.min()), len(image_ids), evidence)
