"""Loading the large libraries, which is most of what a run on a few photos waits for."""

import gc
import importlib


def load_libraries(*stages: str) -> None:
    """Imports what these stages need. Garbage collection is paused, since an import leaves almost none."""
    collecting = gc.isenabled()
    gc.disable()
    try:
        for stage in stages:
            importlib.import_module(f"sparkfsm.stages.{stage}")
        importlib.import_module("sparkfsm.numerics.kernels").prepare_kernels()
    finally:
        if collecting:
            gc.enable()
