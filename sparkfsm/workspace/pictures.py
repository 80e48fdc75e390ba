"""From a row of `images` to the files of its picture and its mask."""

from dataclasses import dataclass
from typing import Any

from sparkfsm.spark.files import Files, is_remote, store_of
from sparkfsm.workspace.layout import CUT_FRAMES
from sparkfsm.workspace.schemas import IMAGES
from sparkfsm.workspace.workspace import Workspace

ONE_MASK = "."  # This is the mask's name where --masks is that file itself.
PICTURE_COLUMNS = "name", "source", "origin", "mask"  # those that a row must have


def mask_path(masks: str, name: str) -> str:
    """`masks` is the value of --masks, or else the input. An earlier input's mask has its full path."""
    return masks if name == ONE_MASK else name if name.startswith("/") or is_remote(name) else f"{masks}/{name}"


@dataclass(frozen=True)
class Pictures:
    """It can be sent to executors."""

    stores: dict[tuple[str, str], Files]
    input: str
    cut_frames: str
    masks: str

    @staticmethod
    def of(workspace: Workspace) -> "Pictures":
        masks = workspace.options.ingest.masks or workspace.input
        images = workspace.collect(IMAGES)
        earlier = [*images["origin"].drop_null().to_pylist(), *images["mask"].drop_null().unique().to_pylist()]
        paths = {store_of(path): path for path in (*earlier, workspace.input, workspace.path, masks)}
        stores = {store: workspace.engine.files(path) for store, path in paths.items()}
        return Pictures(stores, workspace.input, f"{workspace.path}/{CUT_FRAMES}", masks)

    def path(self, image: dict[str, Any]) -> str:
        """Of the photo, or of the frame or face that was cut from a `source`."""
        if image["source"]:
            return f"{self.cut_frames}/{image['name']}"
        return str(image["origin"] or f"{self.input}/{image['name']}")

    def mask_path(self, image: dict[str, Any]) -> str | None:
        return mask_path(self.masks, image["mask"]) if image["mask"] else None

    def read(self, path: str) -> bytes:
        return self.stores[store_of(path)].read(path)
