"""From a row of `images` to the files of its picture and its mask."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from sparkfsm.errors import InputError
from sparkfsm.spark.arrow import Record, from_records
from sparkfsm.store.layout import CUT_FRAMES
from sparkfsm.store.parquet import Lookup
from sparkfsm.store.schemas import IMAGES, MASKS
from sparkfsm.store.stored_captures import read_images
from sparkfsm.store.workspace import Workspace
from sparkfsm.system.files import Files, store_of

PICTURE_COLUMNS = "name", "source", "origin", "mask", "mask_id"  # Those that a row must have.


def located_images(workspace: Workspace) -> pa.Table:
    """The table `images`. Earlier formats lack its full paths, which are filled in here."""
    if workspace.older_files is None:
        return workspace.collect(IMAGES)
    return from_records(IMAGES.schema, read_images(workspace))


def stores_of(workspace: Workspace, paths: Iterable[str]) -> dict[tuple[str, str], Files]:
    """Returns a client for each file system or bucket that one of the paths lies in."""
    one_of_each = {store_of(path): path for path in paths}
    return {store: workspace.engine.files(path) for store, path in one_of_each.items()}


@dataclass(frozen=True)
class Pictures:
    """Reads the file of an image's picture or mask, from any file system. It can be sent to executors."""

    stores: dict[tuple[str, str], Files]
    cut_frames: str
    masks: Lookup | None

    @staticmethod
    def of(workspace: Workspace) -> "Pictures":
        images = located_images(workspace)
        paths = [*images["origin"].drop_null().to_pylist(), *images["mask"].drop_null().unique().to_pylist()]
        masks = workspace.lookup(MASKS) if images["mask_id"].null_count < len(images) else None
        return Pictures(stores_of(workspace, [*paths, workspace.path]), f"{workspace.path}/{CUT_FRAMES}", masks)

    def path(self, image: Record) -> str:
        """Returns the path of the photo, or of the video frame or cube face that was cut from the image's `source`."""
        return f"{self.cut_frames}/{image['name']}" if image["source"] else str(image["origin"])

    def read(self, path: str) -> bytes:
        try:
            return self.stores[store_of(path)].read(path)
        except (FileNotFoundError, NotADirectoryError):
            raise gone(path) from None

    def mask(self, image: Record) -> bytes | None:
        """Returns the file of the image's mask, if it has one: from the table `masks`, or else from its own path."""
        if self.masks and image["mask_id"] is not None:
            return bytes(self.masks.rows(np.array([image["mask_id"]]))["content"][0].as_py())
        return self.read(image["mask"]) if image["mask"] else None


def gone(path: str) -> InputError:
    return InputError(
        f"{path} is gone, and its pixels are needed. If the photos have moved, give their new place "
        "to `sparkfsm run`, then try again."
    )
