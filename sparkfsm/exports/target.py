"""What to export, and where to."""

from dataclasses import dataclass

from sparkfsm.spark.files import Files


@dataclass(frozen=True)
class Target:
    files: Files
    path: str
    model: int
    points: int
    crs: str | None  # None if the model is not on the map
    origin: list[float]
