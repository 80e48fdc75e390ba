"""Makers of the photos and databases that the tests of inputs share."""

import io
import sqlite3
import struct
import subprocess
import sys
import zlib
from contextlib import closing

import numpy as np
from PIL import Image
from PIL.ExifTags import GPS, IFD, Base

from sparkfsm.formats.photos import decoding  # noqa: F401  (it teaches Pillow HEIC)
from sparkfsm.pipeline.cli import demo

PAIR_BASE = 2**31 - 1


def views(count, seed=0):
    """Neighbouring views of the demo's square."""
    return [Image.open(io.BytesIO(data)) for data in demo.render_photos(demo.orbit(24)[:count], seed=seed)]


def encoded(image, kind="JPEG", **settings):
    file = io.BytesIO()
    image.save(file, kind, **({"quality": 92} if kind == "JPEG" else {}) | settings)
    return file.getvalue()


def exif(**tags):
    made = Image.Exif()
    for name, value in tags.items():
        if name.startswith("GPS"):
            made.get_ifd(IFD.GPSInfo)[GPS[name]] = value
        else:
            (made if name in ("Make", "Model", "Orientation") else made.get_ifd(IFD.Exif))[Base[name]] = value
    return made.tobytes()


def png_claiming(width, height):
    data = encoded(Image.new("RGB", (1, 1)), "PNG")
    header = b"IHDR" + struct.pack(">II", width, height) + data[24:29]
    return data[:12] + header + struct.pack(">I", zlib.crc32(header)) + data[33:]


def write_files(folder, files):
    for name, data in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_bytes(data)
    return folder


def write_old_database(path, pixels, pairs, camera=(2, 800, 600, [700, 400, 300, 0]), columns=4):
    """As COLMAP wrote it in 2017, but without descriptors. `pixels` is by image id, and `pairs` by two of them."""
    with closing(sqlite3.connect(path)) as database, database:
        database.executescript("""
            PRAGMA synchronous = OFF;
            CREATE TABLE cameras (camera_id INTEGER PRIMARY KEY, model INTEGER, width INTEGER, height INTEGER,
                                  params BLOB, prior_focal_length INTEGER);
            CREATE TABLE images (image_id INTEGER PRIMARY KEY, name TEXT, camera_id INTEGER,
                                 prior_tx REAL, prior_ty REAL, prior_tz REAL);
            CREATE TABLE keypoints (image_id INTEGER PRIMARY KEY, rows INTEGER, cols INTEGER, data BLOB);
            CREATE TABLE inlier_matches (pair_id INTEGER PRIMARY KEY, rows INTEGER, cols INTEGER, data BLOB,
                                         config INTEGER);
        """)
        database.execute("INSERT INTO cameras VALUES (5, ?, ?, ?, ?, 1)", (*camera[:3], np.array(camera[3], "<f8")))
        for image_id, xy in pixels.items():
            padded = np.c_[xy, np.ones((len(xy), columns - 2))].astype("<f4").tobytes()
            database.execute("INSERT INTO images VALUES (?, ?, 5, NULL, NULL, NULL)", (image_id, f"{image_id}.jpg"))
            database.execute("INSERT INTO keypoints VALUES (?, ?, ?, ?)", (image_id, len(xy), columns, padded))
        for (first, second), matches in pairs.items():
            row = first * PAIR_BASE + second, len(matches), np.array(matches, "<u4").tobytes()
            database.execute("INSERT INTO inlier_matches VALUES (?, ?, 2, ?, 2)", row)
    return path


def run_capped(imports, code, headroom_mb):
    """Runs Python that may grow by so much after its imports."""
    cap = (
        "import resource, psutil\n"
        f"resource.setrlimit(resource.RLIMIT_AS, [psutil.Process().memory_info().vms + {headroom_mb} * 2**20] * 2)"
    )
    return subprocess.run([sys.executable, "-c", f"{imports}\n{cap}\n{code}"], capture_output=True, text=True)
