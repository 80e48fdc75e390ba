"""What a command asks of a workspace's captures."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any


@dataclass(frozen=True)
class Intake:
    """The manifest holds it until `ingest` has carried it out, so that a killed command resumes without its flags."""

    reads_input: bool = False  # If false, the photos stay as they are stored, and need not be at hand.
    given: Mapping[str, Any] = field(default_factory=dict)  # Options of a capture, by name. A default value drops one.
    extend: bool = False
    readjust: bool = False
    replace: bool = False
    drop: Sequence[str] = ()  # The names of captures.

    @property
    def changes_captures(self) -> bool:
        return bool(self.readjust or self.replace or self.drop)

    def after(self, killed: "Intake") -> "Intake":
        """This request, with all that a killed one on the same input had asked for."""
        return Intake(
            reads_input=self.reads_input or killed.reads_input,
            given=self.given if self.replace else {**killed.given, **self.given},
            extend=self.extend or (killed.extend and not self.replace),
            readjust=self.readjust or (killed.readjust and not self.extend),
            replace=self.replace or (killed.replace and not self.extend),
            drop=sorted({*self.drop, *killed.drop}),
        )
