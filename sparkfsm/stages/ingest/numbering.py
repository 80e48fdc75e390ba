"""Gives images their ids and their runs, and tells copies from the photos that are used."""

import re
from itertools import count

from sparkfsm.records import Ingested
from sparkfsm.spark.spread import Record
from sparkfsm.store.schemas import IMAGES
from sparkfsm.store.workspace import Workspace


def last_image_id(workspace: Workspace) -> int:
    """The highest id that was ever given out, even if its photo is gone. Ids start anew only with a new table."""
    stored = workspace.collect_latest(IMAGES, "image_id")["image_id"].to_pylist()
    return int(max(max(stored), workspace.told(Ingested).last_image_id)) if stored else 0


def earlier_ids(workspace: Workspace, before: list[Record]) -> dict[str, int]:
    """The id that each name had, also in a run that did not finish, so that the features of that run are reused."""
    unfinished = workspace.collect_latest(IMAGES, "name", "image_id").to_pylist()
    return {row["name"]: row["image_id"] for row in (*unfinished, *before)}


def number_images(workspace: Workspace, images: list[Record], before: list[Record]) -> None:
    """Gives an id to each row that has none, and sorts all rows by id. New names are numbered in their order."""
    ids = earlier_ids(workspace, before)
    new_ids = count(last_image_id(workspace) + 1)
    taken = {image["image_id"] for image in images}
    for image in sorted((image for image in images if image["image_id"] is None), key=lambda row: row["name"]):
        earlier = ids.get(image["name"])
        image["image_id"] = next(new_ids) if earlier is None or earlier in taken else earlier
        taken.add(image["image_id"])
    images.sort(key=lambda image: image["image_id"])


def number_runs(images: list[Record], before: list[Record]) -> None:
    """Sets `added_in_run`: a known image keeps its number, and all new ones get the next."""
    runs = {row["name"]: row["added_in_run"] for row in before}
    for image in images:
        image["added_in_run"] = image["added_in_run"] or runs.get(image["name"])
    this_run = max((image["added_in_run"] or 0 for image in images), default=0) + 1
    for image in images:
        image["added_in_run"] = image["added_in_run"] or this_run


def mark_copies(rows: list[Record], before: list[Record]) -> None:
    """Gives each copy a reason. Of equal files the one in use stays, or else the one with the shortest name."""
    in_use = {row["name"] for row in before if not row["reason"]}
    images = [image for image in rows if image["digest"] and not image["source"]]
    for image in images:
        image["reason"] = None  # Its twin may have gone.
    first_with: dict[str, str] = {}
    for image in sorted(images, key=lambda row: (row["name"] not in in_use, len(row["name"].rpartition("/")[2]))):
        if (twin := first_with.setdefault(image["digest"], image["name"])) != image["name"]:
            image["reason"] = f"it is a copy of {twin}"
    # A phone saves an edit beside its original. It may be cropped and straightened, which no camera describes.
    by_stem = {image["name"].rpartition(".")[0]: image["name"] for image in images if not image["reason"]}
    for image in images:
        edit = re.fullmatch(r"((?:.*/)?IMG_)E(\d{4})\.\w+", image["name"])
        if edit and not image["reason"] and (original := by_stem.get(edit[1] + edit[2])):
            image["reason"] = f"it is an edited copy of {original}"
