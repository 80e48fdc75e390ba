"""The jobs. Each is a module with a function `run`, or a folder whose `stage.py` has it, beside its table code."""

import importlib
from types import ModuleType


def stage_module(name: str) -> ModuleType:
    """It is imported only now, since a stage's libraries take a while to load."""
    module = importlib.import_module(f"{__name__}.{name}")
    return importlib.import_module(f"{module.__name__}.stage") if hasattr(module, "__path__") else module
