"""Loading the large libraries, which is most of what a run on a few photos waits for."""

import gc
import importlib

from sparkfsm.stages import stage_module


def load_libraries(*stages: str) -> None:
    """Imports what these stages need. Garbage collection is paused, since an import leaves almost none."""
    collecting = gc.isenabled()
    gc.disable()
    try:
        for stage in stages:
            stage_module(stage)
        importlib.import_module("sparkfsm.geometry.numerics.kernels").prepare_kernels()
    finally:
        if collecting:
            gc.enable()
