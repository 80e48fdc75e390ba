"""Where downloaded jars and compiled kernels are kept."""

import os
import tempfile
from pathlib import Path


def cache_folder(name: str) -> Path:
    """A writable folder that outlives the run, or a temporary one: an executor may have no home."""
    home_cache = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    folder = Path(os.environ.get("SPARKFSM_CACHE") or Path(home_cache, "sparkfsm")).absolute() / name
    try:
        folder.mkdir(parents=True, exist_ok=True)
        if os.access(folder, os.W_OK):
            return folder
    except OSError:
        pass
    return Path(tempfile.mkdtemp(prefix=f"sparkfsm-{name}-"))
