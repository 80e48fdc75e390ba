"""What a stage tells later stages beside its tables. `plan.py` declares which stage tells what.

A record is stored as keys of the stage's summary, beside counts that are only for people. A key that an earlier release
did not write takes its default. Like `plan.py`, this module needs only the standard library.
"""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, fields
from typing import Any, Self

Json = dict[str, Any]


@dataclass(frozen=True)
class Told:
    @classmethod
    def read(cls, summary: Mapping[str, Any]) -> Self:
        return cls(**{each.name: summary[each.name] for each in fields(cls) if each.name in summary})

    def as_summary(self) -> Json:
        return asdict(self)


@dataclass(frozen=True)
class Frame(Told):
    """Where a model's coordinates are on the map, and what gives them their unit."""

    model_id: int
    crs: str | None = None  # None for a model that is not on the map.
    origin: list[float] = field(default_factory=lambda: [0.0, 0.0, 0.0])
    heights: str = "none"  # Their datum: "ellipsoid", "geoid", "unknown" or "none".
    scale_from: str | None = None  # "map", "GPS", "control points", "rig", "scale bars" or "known poses".
    uncertainty: Json | None = None  # The 95% bounds on its place, scale, tilt and heading, if references set those.
    datum: str | None = None  # Of the heights, if it is known: "ellipsoid", or a vertical system.
    # The model and its origin are in metres. These are the metres in the units of `crs`.
    unit_m: float = 1.0
    height_unit_m: float = 1.0
    # Each of the next two has the fields of an `Operation`. A model of an earlier release has neither.
    to_map: Json | None = None  # From WGS 84 to `crs`.
    from_references: Json | None = None  # From the system of the references that set the datum.
    reference_sigma_m: float | None = None  # How well those are known.


@dataclass(frozen=True)
class Placement(Told):
    """Where the models lie, how well they fit their references, and whether their own evidence refutes them."""

    frames: list[Frame] = field(default_factory=list)
    gps: Json | None = None  # The residuals, as in summary.json.
    control_points: Json | None = None
    refuted: list[str] = field(default_factory=list)  # The names of doubts.

    @classmethod
    def read(cls, summary: Mapping[str, Any]) -> Self:
        frames = list(map(Frame.read, summary.get("frames", [])))
        if "frames" not in summary and (shared := summary.get("frame")):
            # Formats 1 to 3 had one frame for all the models on the map.
            on_map = shared["crs"], shared["origin"], shared.get("heights", "unknown"), "map"
            frames = [Frame(model, *on_map) for model in shared["models_on_map"]]
        return super().read({**summary, "frames": frames})

    def frame_of(self, model: int) -> Frame:
        return next((frame for frame in self.frames if frame.model_id == model), Frame(model))


@dataclass(frozen=True)
class ExtendedModel(Placement):
    """The finished model that an extension holds."""

    runs: int = 1  # An image whose `added_in_run` is greater is new.


@dataclass(frozen=True)
class Ingested(Told):
    database: bool = False  # Whether the input is a COLMAP database, which has no photos and no descriptors.
    holds_poses: bool = False  # Whether `known_poses` are held, and not only a start.
    extends: ExtendedModel | None = None
    given_frame: Json | None = None  # The `Frame` of the poses of --poses, if their system is named.
    file_digests: dict[str, str | None] = field(default_factory=dict)  # By stage: of the captures' files that it reads.

    # The next run of `ingest` compares its request with the rest.
    captures: list[Json] = field(default_factory=list)  # The rows of `captures`, without their files' content.
    cut_frames: int = 0
    last_image_id: int = 0  # The highest that was ever given out.
    input: list[str] = field(default_factory=list)  # The path that was read, and then the parts of a merge.
    input_digest: str | None = None  # Of the files there; None if they were not read.
    dropped: list[str] = field(default_factory=list)  # The names of --drop.
    given_to_merge: Json = field(default_factory=dict)  # The options of captures that a merge was given.

    @property
    def known_placement(self) -> Placement | None:
        """Where the known poses are, if they are of an earlier run or in a named system."""
        return self.extends or (Placement([Frame.read(self.given_frame)]) if self.given_frame else None)

    @property
    def is_composed(self) -> bool:
        """Whether the workspace is more than one input as it is, so that no image may leave it unasked."""
        return len(self.captures) > 1 or self.extends is not None

    @classmethod
    def read(cls, summary: Mapping[str, Any]) -> Self:
        extends = summary.get("extends")
        return super().read({**summary, "extends": ExtendedModel.read(extends) if extends else None})


@dataclass(frozen=True)
class Decided(Told):
    decisions: list[Json] = field(default_factory=list)  # The fields of each `Decision`.


@dataclass(frozen=True)
class LocallyMapped(Decided):
    pass


@dataclass(frozen=True)
class AveragedMotions(Decided):
    pass


@dataclass(frozen=True)
class Triangulated(Decided):
    """Only a workspace whose folded model was mapped again, in format 3 or 4, has decisions here."""


@dataclass(frozen=True)
class Adjusted(Placement, Decided):
    pass


@dataclass(frozen=True)
class DepthsMade(Told):
    absent: int = 0  # The model's photos that had left their folder. The maps are stale once one of them is back.


@dataclass(frozen=True)
class RastersMade(Told):
    rasters: list[Json] = field(default_factory=list)  # For each model, as in summary.json.

    def of_model(self, model: int) -> Json:
        return next((each for each in self.rasters if each["model_id"] == model), {})
