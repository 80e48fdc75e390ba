"""What the refinement is given, what it carries from pass to pass, and what each pass leaves."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

from sparkfsm.adjustment.choice import Solver
from sparkfsm.adjustment.rounds import Goal, Outcome, Round
from sparkfsm.adjustment.statistics import Noise
from sparkfsm.checks.cameras.holding import Holding
from sparkfsm.checks.neighbours import Neighbours
from sparkfsm.geometry.blocks import Blocks
from sparkfsm.geometry.decisions import Decision
from sparkfsm.geometry.georeferencing.anchoring import Anchored
from sparkfsm.geometry.georeferencing.survey import Survey
from sparkfsm.geometry.scene import Cameras, Scene
from sparkfsm.geometry.tracks import Points, Triangulation
from sparkfsm.options import Options


@dataclass(frozen=True)
class Job:
    """All that stays the same from the first pass to the last."""

    tracks: Blocks[Triangulation]  # with the points that the averaged poses gave
    expected: Cameras  # the intrinsics that the prior on the lenses pulls towards
    survey: Survey
    neighbours: Neighbours
    has_scale: bool  # whether GPS, control points or a rig give the scale everywhere
    solver: Solver
    options: Options
    round_counter: Callable[[], None] | None = None  # from `Progress.counter`


@dataclass(frozen=True)
class PassRecord:
    """The figures of a finished pass."""

    rounds: list[Round]
    stopped: str  # why the solver stopped
    noise: Noise  # as the pass began

    def to_json(self) -> dict[str, Any]:
        return {"rounds": [vars(each) for each in self.rounds], "stopped": self.stopped, **vars(self.noise)}

    @staticmethod
    def from_json(stored: dict[str, Any]) -> "PassRecord":
        rounds = [Round(**each) for each in stored["rounds"]]
        noise = Noise(stored["median_px"], stored["loss_scale_px"], stored["observations"])
        return PassRecord(rounds, stored["stopped"], noise)


@dataclass(frozen=True)
class State:
    """All that the next pass needs, and so all that a checkpoint holds. Points are made anew from the poses."""

    scene: Scene
    passes: tuple[PassRecord, ...] = ()
    holding: Holding | None = None  # which intrinsics are held; None until a pass has judged them
    regrowths: int = 0  # how often the model was cut, and grown again
    is_split: bool = False  # whether it was cut for good, and may not grow together again
    has_closed_loops: bool = False
    has_found_shutter: bool = False
    log: tuple[Decision, ...] = ()  # This is for the user. Steps add to it, and none reads it.

    @property
    def is_resumable(self) -> bool:
        """Whether it is worth a checkpoint. One cannot hold a vibration, so a resumed run finds that again."""
        return bool(self.passes) and not self.scene.vibration

    def logging(self, *decisions: Decision) -> "State":
        return replace(self, log=(*self.log, *decisions))

    def after(self, adjustment: "Adjustment") -> "State":
        """Returns the state with the adjusted scene, and with one more pass on record."""
        outcome = adjustment.outcome
        record = PassRecord(outcome.rounds, str(outcome.stopped), adjustment.noise)
        return replace(self, scene=outcome.scene, passes=(*self.passes, record))


@dataclass(frozen=True)
class Adjustment:
    """One run of the solver: what it was given, and what it found."""

    anchored: Anchored  # the references, in the frame in which it ran
    points: Blocks[Points]
    noise: Noise
    goal: Goal
    outcome: Outcome

    def release(self) -> None:
        """Frees the points on the executors, and the curvature, which is the driver's largest array."""
        self.points.release()
        self.outcome.curvature = None


@dataclass(frozen=True)
class Pass:
    """One triangulation and its adjustment, with the state that they led to."""

    state: State
    blocks: Blocks[Triangulation]  # as the pass began
    adjustment: Adjustment
    is_last: bool = False
    excessive_loss: float | None = None  # of the last pass: the share of observations lost, if that refutes the model
