"""A trial is a set as it is, or changed in a way that must not change its cameras."""

import json
import random
import shutil
from dataclasses import dataclass
from pathlib import Path

from PIL import Image

from benchmarks.robustness.sets import SETS, RealSet

AS_IS, EXTENDED = "as-is", "extended"
_SEED = "seed"  # With a number, it changes no photo, and only `clusters.seed`.


@dataclass(frozen=True)
class Trial:
    of: RealSet
    change: str

    @property
    def name(self) -> str:
        return f"{self.of.name}/{self.change}"

    @property
    def seed(self) -> int:
        return int(self.change.removeprefix(_SEED)) if self.change.startswith(_SEED) else 0

    @property
    def is_unchanged(self) -> bool:
        """Whether it has the set's own photos."""
        return self.change == AS_IS or self.seed > 0

    @property
    def scale(self) -> float:
        """Of its photos, against the originals."""
        return 0.5 if self.change == "shrunk" else 1.0

    @property
    def flags(self) -> tuple[str, ...]:
        """GPS is withheld from every changed copy, so that it can judge them."""
        withheld = self.of.reference == "gps" and not self.is_unchanged
        return *self.of.flags, f"--set=clusters.seed={self.seed}", *(["--set=geo.use_gps=false"] if withheld else [])


TRIALS = tuple(Trial(each, change) for each in SETS for change in (AS_IS, *each.changes.split()))


def photos_of(trial: Trial, data: Path) -> tuple[Path, dict[str, str]]:
    """The folder of the trial's photos, made if absent, and the original name of each."""
    originals = sorted((data / trial.of.name / "images").iterdir())
    if trial.is_unchanged:
        return originals[0].parent, {path.name: path.name for path in originals}
    folder = data / trial.of.name / trial.change
    listing = folder.with_suffix(".json")
    if not listing.exists():
        folder.mkdir(exist_ok=True)
        chosen = enumerate(_chosen(originals, trial.change))
        listing.write_text(json.dumps({_copy(path, nth, folder, trial.change): path.name for nth, path in chosen}))
    return folder, json.loads(listing.read_text())


def _chosen(originals: list[Path], change: str) -> list[Path]:
    return {
        "reversed": originals[::-1],
        "thinned": originals[::2],
        "halved": originals[: len(originals) // 2],
        "shuffled": random.Random(0).sample(originals, len(originals)),
    }.get(change, originals)


def _copy(original: Path, nth: int, folder: Path, change: str) -> str:
    """Returns the new name."""
    copy = folder / f"{nth:04}{original.suffix}"
    photo = Image.open(original)
    metadata = {key: photo.info[key] for key in ("exif", "xmp") if key in photo.info}
    if change == "resaved":
        copy = copy.with_suffix(".jpg" if photo.format == "PNG" else ".png")
        photo.convert("RGB").save(copy, quality=85, compress_level=1, **metadata)
    elif change == "shrunk":
        photo.reduce(2).save(copy, quality=95, **metadata)
    elif change == "bare" or (change == "shuffled" and metadata):  # a photo's time would give the order away
        photo.save(copy, quality=95)
    else:
        shutil.copyfile(original, copy)
    return copy.name
