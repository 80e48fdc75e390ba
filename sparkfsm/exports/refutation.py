"""Which doubts refute the model that is exported."""

import pyarrow.compute as pc

from sparkfsm.store.schemas import DOUBTS
from sparkfsm.store.workspace import Summary, Workspace


def refuting_doubts(workspace: Workspace, summary: Summary, model: int) -> list[str]:
    """The names of the doubts that refute the workspace, except those that concern only its other models."""
    refuted: list[str] = summary.get("refuted", [])
    if not refuted or len(summary["models"]) == 1:
        return refuted
    doubts = workspace.collect(DOUBTS, "doubt", "model_id")
    here = doubts.filter(pc.field("model_id") == model)
    only_elsewhere = set(doubts["doubt"].to_pylist()) - set(here["doubt"].to_pylist())
    return [name for name in refuted if name not in only_elsewhere]
