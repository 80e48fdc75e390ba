"""Makes real sets from clones of public repositories: python -m benchmarks.robustness.unpacking CLONES SETS

CLONES holds each repository as OWNER+NAME/repo. A set becomes SETS/NAME/images and SETS/NAME/truth.txt.
The references are what the owners published, and no surveys. Most state no licence, so only measure with them.
"""

import argparse
import io
import json
import subprocess
import tempfile
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path, PureWindowsPath

import numpy as np
import pycolmap
import pyproj

from benchmarks.robustness.judging import Centers

Blob = Callable[[str], bytes]  # reads COMMIT:PATH


@dataclass(frozen=True)
class Source:
    name: str
    repository: str
    commit: str
    folder: str  # of the photos
    kind: str  # of the reference, from `_READERS`
    reference: str  # its file or folder
    every: int = 1  # thins a long video


SOURCES = (
    Source("office", "mamechun/gs_data", "57e50c56", "input", "colmap", "distorted/sparse/0"),
    Source(
        "gum",
        "akristoffersen/Scene2Mesh",
        "bb684d59",
        "real_scene_data/gum/train",
        "nerf",
        "real_scene_data/gum/transforms_train.json",
        every=2,
    ),
    Source(
        "can",
        "akristoffersen/Scene2Mesh",
        "bb684d59",
        "real_scene_data/coke/train",
        "nerf",
        "real_scene_data/coke/transforms_train.json",
    ),
    Source("plush", "lywang0416/tensorf", "29e410a1", "data/images", "nerf", "data/images/transforms.json"),
    Source("flask", "binbin2002/3DGS-", "65a8a689", "data/input", "colmap", "data/distorted/sparse/0"),
    Source("house", "CTemme/MeshMap-Heavy4", "79742d9c", "opensfm/undistorted", "gps", "opensfm/exif"),
    Source("phone", "eunseon02/mono_slam", "1f77fbb7", "data/images", "nerf", "data/transforms.json"),
    Source("carton", "Scodive/Data", "4495a8ac", "images", "llff", "poses_bounds.npy"),
    Source("fox", "NVlabs/instant-ngp", "abe236ee", "data/nerf/fox/images", "nerf", "data/nerf/fox/transforms.json"),
    Source("desk", "xu-zhy/VR-project", "6532dd01", "data/input", "colmap", "data/distorted/sparse/0"),
    Source("reef", "yeraygma/instant-ngp", "f5556aca", "sargos/images", "nerf", "sargos/transforms.json"),
)


def unpack(source: Source, clone: Path, sets: Path) -> None:
    git, images = partial(_git, clone), sets / source.name / "images"
    listed = git("ls-tree", "-z", "--name-only", f"{source.commit}:{source.folder}").decode().split("\0")
    names = sorted(name for name in listed if name.lower().endswith((".jpg", ".jpeg", ".png")))[:: source.every]
    blob = partial(git, "cat-file", "blob")
    centers = _READERS[source.kind](blob, f"{source.commit}:{source.reference}", names)
    new_names = {name: name.replace(" ", "_") for name in names}  # A line of truth.txt is split at spaces.
    images.mkdir(parents=True)
    for name, new in new_names.items():
        (images / new).write_bytes(blob(f"{source.commit}:{source.folder}/{name}"))
    rows = ("{} {} {} {}\n".format(new, *centers[name]) for name, new in new_names.items() if name in centers)
    images.with_name("truth.txt").write_text("".join(rows))


def _git(clone: Path, *words: str) -> bytes:
    git_dir = clone / ".git" if (clone / ".git").exists() else clone
    return subprocess.run(["git", "--git-dir", git_dir, *words], stdout=subprocess.PIPE, check=True).stdout


def _colmap_centers(blob: Blob, folder: str, _names: list[str]) -> Centers:
    with tempfile.TemporaryDirectory() as copy:
        for name in "cameras.bin", "images.bin", "points3D.bin":
            Path(copy, name).write_bytes(blob(f"{folder}/{name}"))
        model = pycolmap.Reconstruction(copy)
    return {image.name: image.projection_center() for image in model.images.values()}


def _nerf_centers(blob: Blob, file: str, _names: list[str]) -> Centers:
    frames = json.loads(blob(file))["frames"]
    return {PureWindowsPath(each["file_path"]).name: np.array(each["transform_matrix"])[:3, 3] for each in frames}


def _llff_centers(blob: Blob, file: str, names: list[str]) -> Centers:
    """The file has a row for each photo, in the order of their names."""
    poses = np.load(io.BytesIO(blob(file)))[:, :15].reshape(-1, 3, 5)
    return dict(zip(names, poses[:, :, 3], strict=True))


def _gps_centers(blob: Blob, folder: str, names: list[str]) -> Centers:
    """In metres from the middle of the earth, from the tags that OpenSfM copied out of the original photos."""
    to_metres = pyproj.Transformer.from_crs(4979, 4978).transform
    tags = {name: json.loads(blob(f"{folder}/{name}.exif"))["gps"] for name in names}
    return {name: np.array(to_metres(gps["latitude"], gps["longitude"], gps["altitude"])) for name, gps in tags.items()}


_READERS = {"colmap": _colmap_centers, "nerf": _nerf_centers, "llff": _llff_centers, "gps": _gps_centers}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("clones", type=Path)
    parser.add_argument("sets", type=Path)
    arguments = parser.parse_args()
    for source in SOURCES:
        clone = arguments.clones / source.repository.replace("/", "+") / "repo"
        if not clone.exists():
            print(f"{source.name} needs a clone of https://github.com/{source.repository} in {clone}.")
        elif not (arguments.sets / source.name).exists():
            unpack(source, clone, arguments.sets)


if __name__ == "__main__":
    main()
