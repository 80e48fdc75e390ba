"""In any sequence of commands, nothing leaves the model and no pose moves unless that was asked for."""

import random
from itertools import count

import numpy as np
import pytest
from odd_inputs import write_files
from PIL import Image
from plyfile import PlyData
from square import FEW, photos, poses_in, write_control_points, write_masks, write_positions

import sparkfsm

NUMBERS = {"a": range(4), "b": range(4, 8), "c": range(8, 12)}
MASKED = "a", "c"
STEPS = 12


def is_magenta(rgb):
    rgb = np.asarray(rgb, int).reshape(-1, 3)
    return (rgb[:, [0, 2]].min(1) - rgb[:, 1] > 120).any()


class User:
    """Has three captures. `a` has masks and control points, `b` positions, and `c` masks and a scale bar."""

    def __init__(self, spark, root, chance):
        self.spark, self.root, self.chance, self.numbers = spark, root, chance, count()
        self.folders = {
            name: write_files(root / name, photos(numbers, painted=name in MASKED)) for name, numbers in NUMBERS.items()
        }
        (root / "c/bars.txt").write_text("8.jpg 11.jpg 8.45")
        self.files = {
            "a": {"ingest.masks": write_masks(root / "a/masks", photos(NUMBERS["a"]))},
            "b": {"geo.positions": write_positions(root / "geo.txt", NUMBERS["b"])},
            "c": {"ingest.masks": write_masks(root / "masks", photos(NUMBERS["c"]))},
        }
        self.files["a"]["geo.control_points"] = write_control_points(root / "gcp.txt", NUMBERS["a"])
        self.files["c"]["geo.scale_bars"] = root / "c/bars.txt"
        self.work, self.added, self.lost = root / "work", [], set()
        self.add(self.work)
        self.poses = poses_in(self.work)

    def command(self, name, work=None, options=None, **flags):
        options = FEW | {"dense.max_size_px": 128} | (options or {})
        return sparkfsm.run(self.folders[name], work or self.work, options=options, spark=self.spark, **flags)

    def add(self, work, **flags):
        """Runs on the next capture, and then deletes those of its files that lie outside its folder."""
        name = list(NUMBERS)[len(self.added)]
        self.command(name, work, self.files[name], **flags)
        self.added.append(name)
        for path in self.files[name].values():
            if path.parent == self.root:
                path.rename(self.root / f"gone-{next(self.numbers)}")

    def run(self, **flags):
        self.command(name := self.chance.choice(self.added), **flags)
        self.lost.discard(name)

    def extend(self):
        self.add(self.work, extend=True) if len(self.added) < len(NUMBERS) else self.run(extend=True)

    def merge(self):
        if len(self.added) < len(NUMBERS):
            self.add(part := self.root / f"part-{next(self.numbers)}")
            parts, self.work = self.chance.sample([self.work, part], 2), self.root / f"work-{next(self.numbers)}"
            sparkfsm.merge(parts, self.work, spark=self.spark)
            self.poses = {}

    def move(self):
        self.lost.add(name := self.chance.choice(self.added))
        self.folders[name] = self.folders[name].rename(self.root / f"moved-{next(self.numbers)}")

    def find(self):
        while self.lost:
            self.command(self.lost.pop())

    def dense(self):
        self.find()
        self.command(self.added[0], dense=True).export(out := self.root / f"{next(self.numbers)}.ply", "dense-ply")
        vertices = PlyData.read(out)["vertex"]
        assert len(vertices["red"]) > 500 and not is_magenta(
            np.c_[vertices["red"], vertices["green"], vertices["blue"]]
        )

    def export(self):
        result, out = sparkfsm.open_workspace(self.work, spark=self.spark), self.root / f"out-{next(self.numbers)}"
        if self.lost:
            with pytest.raises(sparkfsm.InputError, match="is gone"):
                result.export(out, "undistorted")
            self.find()
        sparkfsm.open_workspace(self.work, spark=self.spark).export(out, "undistorted")
        pictures = list((out / "images").iterdir())
        assert len(pictures) == 4 * len(self.added) and not any(is_magenta(Image.open(path)) for path in pictures)

    def refused(self):
        (self.root / "typo.txt").write_text("no such photos")
        options = (
            {"pairs.file": self.root / "typo.txt"},
            {"geo.crs": "EPSG:32756"},
            {"ingest.masks": self.root / "none"},
        )
        wrong = self.chance.choice([*({"options": each} for each in options), {"drop": "nothing"}])
        with pytest.raises(sparkfsm.InputError):
            self.command(self.chance.choice(self.added), **wrong)

    def check(self):
        result, poses = sparkfsm.open_workspace(self.work, spark=self.spark), poses_in(self.work)
        assert poses.keys() == {name for each in self.added for name in photos(NUMBERS[each])}
        assert self.poses.items() <= poses.items()
        self.poses = poses
        masked, placed = result.sql("SELECT count(mask_id), count_if(gps_source = 'geo') FROM images").first()
        assert (masked, placed) == (4 * len(set(self.added) & set(MASKED)), 4 * ("b" in self.added))
        assert result.summary["control_points"]["count"] >= 4
        assert len(result.summary["stages"]["adjust"]["scale_bars"]) == ("c" in self.added)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_no_sequence_of_commands_loses_or_moves_anything(spark, tmp_path, seed):
    chance = random.Random(seed)
    user = User(spark, tmp_path, chance)
    kinds = "run extend merge move dense export refused".split()
    steps = kinds + chance.choices(kinds, k=STEPS - len(kinds))
    chance.shuffle(steps)
    for step in steps:
        print(step)
        getattr(user, step)()
        user.check()
