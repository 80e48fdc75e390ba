"""COLMAP with its defaults on all cores: the peer. Writes OUT/sparse/0 and OUT/peer.json."""

import argparse
import json
import shutil
import time
from pathlib import Path
from typing import Any

import pycolmap
from PIL import Image

from benchmarks.harness import peak_mb


def find_matches(photos: Path, database: Path, pairs: str, pinhole: str | None) -> dict[str, float]:
    reader = pycolmap.ImageReaderOptions()
    if pinhole:
        reader.mergedict({"camera_model": "PINHOLE", "camera_params": pinhole})
    # Photos without EXIF would get a camera each, which costs COLMAP time and accuracy.
    one_size = len({Image.open(path).size for path in photos.iterdir()}) == 1
    mode = pycolmap.CameraMode.SINGLE if one_size else pycolmap.CameraMode.AUTO
    started = time.monotonic()
    pycolmap.extract_features(database, photos, camera_mode=mode, reader_options=reader)
    extracted = time.monotonic()
    getattr(pycolmap, f"match_{pairs}")(database)
    return {"extract": extracted - started, "match": time.monotonic() - extracted}


def map_scene(database: Path, photos: Path, out: Path, mapper: str, calibrated: bool) -> list[Any]:
    refine = {"refine_focal_length": not calibrated, "refine_extra_params": not calibrated}
    incremental = {f"ba_{name}": value for name, value in refine.items()}
    settings: dict[str, Any] = {
        "global": {"options": {"mapper": {"bundle_adjustment": refine}}},
        "incremental": {"options": incremental},
        "hierarchical": {"incremental_options": incremental},
    }
    found = getattr(pycolmap, f"{mapper}_mapping")(database, photos, out, **(settings[mapper] if calibrated else {}))
    models = sorted(found.values(), key=lambda model: -model.num_reg_images())
    if mapper == "hierarchical":
        pycolmap.bundle_adjustment(models[0], pycolmap.BundleAdjustmentOptions(refine))
    return models


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("input", type=Path, help="photos, or a database")
    parser.add_argument("out", type=Path)
    parser.add_argument("mapper", choices=["global", "incremental", "hierarchical"])
    parser.add_argument("--pairs", default="exhaustive", choices=["exhaustive", "sequential", "spatial"])
    parser.add_argument("--pinhole", help="fx,fy,cx,cy, held fixed")
    args = parser.parse_args()

    pycolmap.logging.minloglevel = 2
    shutil.rmtree(args.out, ignore_errors=True)
    (args.out / "sparse/0").mkdir(parents=True)
    database, seconds = args.out / "database.db", {}
    if args.input.is_dir():
        seconds = find_matches(args.input, database, args.pairs, args.pinhole)
    else:
        shutil.copyfile(args.input, database)
    photos = args.input if args.input.is_dir() else args.out
    started = time.monotonic()
    models = map_scene(database, photos, args.out / "all", args.mapper, bool(args.pinhole))
    seconds["map"] = time.monotonic() - started
    models[0].write(args.out / "sparse/0")
    (args.out / "peer.json").write_text(json.dumps({"seconds": seconds, "peak_mb": peak_mb(), "models": len(models)}))


if __name__ == "__main__":
    main()
