"""COLMAP's database, from 2017 to 4.x. It is opened so that nothing is written to it or beside it."""

import shutil
import sqlite3
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from sparkfsm.errors import InputError
from sparkfsm.geometry.camera_models import MODELS, CameraModel

_PAIR_BASE = 2**31 - 1
_UNUSABLE_PAIRS = "1, 7"  # degenerate, watermark
_EQUIRECTANGULAR, _WGS84, _CAMERA_SENSOR = 17, 0, 0
_WHAT_FIRST = "Run colmap feature_extractor and a matcher such as colmap exhaustive_matcher first, or give the photos."


@dataclass(frozen=True)
class DatabaseCamera:
    model: CameraModel
    width: int
    height: int
    params: list[float]
    focal_known: bool


class Database:
    def __init__(self, connection: sqlite3.Connection, name: str) -> None:
        self._query, self._name = connection.execute, name
        self._tables = {table for (table,) in self._query("SELECT name FROM sqlite_master WHERE type = 'table'")}
        self._verified = "two_view_geometries" if "two_view_geometries" in self._tables else "inlier_matches"
        if missing := {"cameras", "images", "keypoints"} - self._tables:
            raise InputError(f"{name} is not a COLMAP database: it has no table {min(missing)}. {_WHAT_FIRST}")

    def check(self) -> None:
        """What can be seen without reading the large tables."""
        if self._verified not in self._tables or not self._query(f"{self._select_pairs('1')} LIMIT 1").fetchone():
            raise InputError(f"{self._name} has no verified matches. {_WHAT_FIRST}")
        cameras = self.cameras()
        for _, name, camera_id in self.images():
            if camera_id not in cameras:
                raise self._damaged(f"image {name} has camera {camera_id}, which is missing")

    def cameras(self) -> dict[int, DatabaseCamera]:
        """Those that an image uses."""
        cameras = {}
        columns = "camera_id, model, width, height, params, prior_focal_length"
        rows = self._query(f"SELECT {columns} FROM cameras WHERE camera_id IN (SELECT camera_id FROM images)")
        for camera_id, model_id, width, height, blob, prior in rows:
            if model_id not in range(len(MODELS)):
                name = "EQUIRECTANGULAR" if model_id == _EQUIRECTANGULAR else f"number {model_id}"
                raise InputError(
                    f"{self._name}: camera {camera_id} has model {name}; only perspective and fisheye work."
                )
            model = MODELS[int(model_id)]
            params = self._array(blob, "<f8", 1, model.size, f"the parameters of camera {camera_id}")[0]
            sized = all(isinstance(side, int) and 0 < side < 2**31 for side in (width, height))
            if not (sized and np.isfinite(params).all() and params[: model.focals].min() > 0):
                raise self._damaged(f"camera {camera_id} has no positive size or focal length")
            cameras[camera_id] = DatabaseCamera(model, width, height, params.tolist(), bool(prior))
        return cameras

    def images(self) -> list[tuple[int, str, int]]:
        """Id, name and camera id."""
        return self._query("SELECT image_id, CAST(name AS TEXT), camera_id FROM images ORDER BY image_id").fetchall()

    def places(self) -> dict[int, tuple[float, float, float]]:
        """Longitude, latitude and height by image id. Cartesian priors name no system, and are not used."""
        if "pose_priors" in self._tables:
            framed = "corr_data_id" in self._columns("pose_priors")
            which, only = ("corr_data_id", f"AND corr_sensor_type = {_CAMERA_SENSOR}") if framed else ("image_id", "")
            rows = self._query(
                f"SELECT {which}, position FROM pose_priors "
                f"WHERE coordinate_system = {_WGS84} AND length(position) = 24 AND typeof(position) = 'blob' {only}"
            )
            priors = [(image_id, *np.frombuffer(blob, "<f8").tolist()) for image_id, blob in rows]
        elif "prior_tx" in self._columns("images"):
            priors = self._query(
                "SELECT image_id, prior_tx, prior_ty, prior_tz FROM images "
                "WHERE typeof(prior_tx) = 'real' AND typeof(prior_ty) = 'real'"
            ).fetchall()
            # These columns hold degrees or metres, unmarked. Photos of one scene lie within a degree.
            if priors and np.median(np.abs((xy := np.array([p[1:3] for p in priors])) - np.median(xy, axis=0))) > 0.1:
                priors = []
        else:
            priors = []
        return {
            image_id: (longitude, latitude, height if isinstance(height, float) else np.nan)
            for image_id, latitude, longitude, height in priors
            if abs(latitude) <= 90 and abs(longitude) <= 180 and (latitude or longitude)
        }

    def keypoints(self) -> Iterator[tuple[int, Any]]:
        """Image id and pixels (K, 2) float32."""
        known = "image_id IN (SELECT image_id FROM images)"
        for image_id, rows, columns, blob in self._query(
            f"SELECT image_id, rows, cols, data FROM keypoints WHERE rows > 0 AND {known} ORDER BY image_id"
        ):
            pixels = self._array(blob, "<f4", rows, columns, f"the keypoints of image {image_id}")[:, :2]
            if pixels.shape[1] < 2 or not np.isfinite(pixels).all():
                raise self._damaged(f"the keypoints of image {image_id} are not positions")
            yield image_id, pixels

    def matches(self, keypoint_counts: dict[int, int]) -> Iterator[tuple[int, int, Any]]:
        """Two image ids and their verified matches (M, 2) int32. Pairs of images that were deleted are passed over."""
        for pair_id, rows, blob in self._query(f"{self._select_pairs('pair_id, rows, data')} ORDER BY pair_id"):
            first, second = divmod(pair_id, _PAIR_BASE)
            if first < second and first in keypoint_counts and second in keypoint_counts:
                matches = self._array(blob, "<u4", rows, 2, f"the matches of images {first} and {second}")
                if matches[:, 0].max() >= keypoint_counts[first] or matches[:, 1].max() >= keypoint_counts[second]:
                    raise self._damaged(f"images {first} and {second} have matches of keypoints that do not exist")
                yield first, second, matches.view("<i4")

    def _select_pairs(self, columns: str) -> str:
        return f"SELECT {columns} FROM {self._verified} WHERE rows > 0 AND config NOT IN ({_UNUSABLE_PAIRS})"

    def _columns(self, table: str) -> set[str]:
        return {column[1] for column in self._query(f"PRAGMA table_info({table})")}

    def _array(self, blob: Any, dtype: str, rows: Any, columns: Any, what: str) -> Any:
        shaped = isinstance(blob, bytes) and isinstance(rows, int) and isinstance(columns, int)
        if not shaped or len(blob) != rows * columns * np.dtype(dtype).itemsize:
            raise self._damaged(f"{what} have the wrong length")
        return np.frombuffer(blob, dtype).reshape(rows, columns)

    def _damaged(self, cause: str) -> InputError:
        return InputError(f"{self._name} is damaged: {cause}. Extract and match again, or give the photos.")


def journal_of(path: Path) -> Path | None:
    """The write-ahead log, if it holds commits that the main file lacks."""
    journal = Path(f"{path.resolve()}-wal")
    return journal if journal.exists() and journal.stat().st_size else None


@contextmanager
def open_database(path: Path, name: str) -> Iterator[Database]:
    with ExitStack() as stack:
        try:
            if journal := journal_of(path):
                # SQLite must write to read a log, so it gets a copy.
                copy = Path(stack.enter_context(tempfile.TemporaryDirectory()), "database.db")
                shutil.copyfile(path, copy)
                shutil.copyfile(journal, f"{copy}-wal")
            uri = copy.as_uri() if journal else f"{path.absolute().as_uri()}?immutable=1"
            connection = stack.enter_context(closing(sqlite3.connect(uri, uri=True)))
            connection.text_factory = lambda data: data.decode(errors="backslashreplace")
            yield Database(connection, name)
        except sqlite3.Error as error:
            raise InputError(f"{name} is neither a folder nor a COLMAP database ({error}). {_WHAT_FIRST}") from None
