"""From the column `mask` of `images` to the mask's file."""

from collections.abc import Callable
from functools import lru_cache

from sparkfsm.spark.files import Folder
from sparkfsm.workspace.workspace import Workspace

ONE_MASK = "."  # This is the mask's name where --masks is that file itself.


def mask_folder(workspace: Workspace) -> Folder:
    """Without --masks, the masks lie beside the photos."""
    path = workspace.options.ingest.masks or workspace.input
    return workspace.engine.files(path), path


def mask_path(folder: Folder, name: str) -> str:
    return folder[1] if name == ONE_MASK else f"{folder[1]}/{name}"


def mask_reader(folder: Folder) -> Callable[[str | None], bytes | None]:
    """For one task. A mask that many images share is read once."""
    return lru_cache(1)(lambda name: folder[0].read(mask_path(folder, name)) if name else None)
