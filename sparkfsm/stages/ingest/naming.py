"""From the names in a capture's files to the images."""

from collections.abc import Sequence

from sparkfsm.formats.positions import NameFinder
from sparkfsm.spark.spread import Record
from sparkfsm.store.captures import Capture

NAME_COLUMNS = "name", "first_name", "capture_id"  # Those that a row must have.


class ImageFinder:
    """Finds the row of the image that a file of these captures means.

    Their own images come first, since two captures may both have a DJI_0001.JPG. Other images count only if these
    captures' names clashed with none, as when one list of control points covers a whole site.
    """

    def __init__(self, images: Sequence[Record], captures: Sequence[Capture]) -> None:
        ids = {capture.id for capture in captures}
        own = [row for row, image in enumerate(images) if image["capture_id"] in ids]
        choices = [(own, "first_name"), (own, "name")]
        if len(own) < len(images) and not all(capture.prefix for capture in captures):
            choices.append((list(range(len(images))), "name"))
        if len(ids) > 1:
            # A file for several captures names their images as the workspace does.
            choices[:2] = choices[1::-1]
        self._finders = [(rows, NameFinder(images[row][key] for row in rows)) for rows, key in choices]

    def find(self, name: str) -> int | None:
        for rows, finder in self._finders:
            if (found := finder.find(name)) is not None:
                return rows[found]
        return None
