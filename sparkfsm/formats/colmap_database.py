"""COLMAP's database, from 2017 to 4.x. It is opened so that nothing is written to it or beside it."""

import shutil
import sqlite3
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from itertools import compress
from pathlib import Path
from typing import Any

import numpy as np

from sparkfsm.errors import InputError
from sparkfsm.formats import limits
from sparkfsm.formats.rig_config import IDENTITY
from sparkfsm.geometry.cameras import CAMERA_MODELS, FROM_DATABASE, FROM_MATCHES, Camera
from sparkfsm.geometry.numerics.arrays import Floats, Ints
from sparkfsm.geometry.numerics.ragged import is_among, starts_of

MAX_KEYPOINTS = 1_000_000  # in one image
_MAX_CELL_BYTES = 64 * MAX_KEYPOINTS
_PAIR_BASE = 2**31 - 1  # A pair's id is its first image's id times this, plus its second's.
_BATCH_BYTES = 8 * 2**20  # A reader holds this much of a table at a time.
_ALL_IDS = range(_PAIR_BASE)
_UNUSABLE_PAIRS = "1, 7"  # degenerate, watermark
_EQUIRECTANGULAR = 17  # COLMAP's number of this camera model.
_WGS84 = 0  # COLMAP's number of this coordinate system.
_CAMERA_SENSOR = 0  # COLMAP's number of this type of sensor.
_WHAT_FIRST = "Run colmap feature_extractor and a matcher such as colmap exhaustive_matcher first, or give the photos."


class Database:
    def __init__(self, connection: sqlite3.Connection, name: str) -> None:
        self._query = connection.execute
        self._name = name
        self._tables = {table for (table,) in self._query("SELECT name FROM sqlite_master WHERE type = 'table'")}
        # This is the table of verified matches, by its new name or its old one. A script may have added the new
        # table, empty, beside the old one.
        self._verified = next(filter(self._has_rows, ("two_view_geometries", "inlier_matches")), None)
        if missing := {"cameras", "images", "keypoints"} - self._tables:
            raise InputError(f"{name} is not a COLMAP database: it has no table {min(missing)}. {_WHAT_FIRST}")

    def check(self) -> None:
        """Refuses every fault that shows without reading the large tables."""
        images = self._count("images")
        limits.check_images(images, self._name)
        if self._verified and images * (images - 1) // 2 > limits.MAX_PAIRS:
            limits.check_pairs(self._count(self._verified), self._name, "Match fewer.")
        cameras = self.cameras()
        for image_id, name, camera_id in self.images():
            if not (name and _is_id(image_id) and _is_id(camera_id)):
                raise self._damaged(f"image {image_id} has no name, or an id that is not below 2^31")
            if camera_id not in cameras:
                raise self._damaged(f"image {name} has camera {camera_id}, which is missing")
        counts = self.keypoint_counts()
        if not (self._verified and next(self.matches(counts), None)):
            only_raw = not self._verified and self._has_rows("matches")
            cure = "Run colmap geometric_verifier or colmap matches_importer first." if only_raw else _WHAT_FIRST
            raise InputError(f"{self._name} has no verified matches. {cure}")

    def cameras(self) -> dict[int, Camera]:
        """The cameras that an image uses, by id."""
        cameras = {}
        columns = "camera_id, model, width, height, params, prior_focal_length"
        rows = self._query(f"SELECT {columns} FROM cameras WHERE camera_id IN (SELECT camera_id FROM images)")
        for camera_id, model_id, width, height, blob, prior in rows:
            if model_id not in range(len(CAMERA_MODELS)):
                name = "EQUIRECTANGULAR" if model_id == _EQUIRECTANGULAR else f"number {model_id}"
                raise InputError(
                    f"{self._name}: camera {camera_id} has model {name}; only perspective and fisheye work."
                )
            model = CAMERA_MODELS[int(model_id)]
            params = self._array(blob, "<f8", 1, model.size, f"the parameters of camera {camera_id}")[0]
            sized = all(isinstance(side, int) and 0 < side < 2**31 for side in (width, height))
            if not (sized and np.isfinite(params).all() and params[: model.focals].min() > 0):
                raise self._damaged(f"camera {camera_id} has no positive size or focal length")
            cameras[camera_id] = Camera(model, width, height, params.tolist(), FROM_DATABASE if prior else FROM_MATCHES)
        return cameras

    def images(self) -> list[tuple[int, str, int]]:
        """Each image's id, name and camera id."""
        return self._query("SELECT image_id, CAST(name AS TEXT), camera_id FROM images ORDER BY image_id").fetchall()

    def rigs(self) -> tuple[dict[int, tuple[int, list[float] | None]], dict[int, int]]:
        """Returns each camera's rig id and cam_from_rig, by camera id; and each image's frame id, by image id.

        Only rigs with several cameras are among the first. A cam_from_rig is None if it is not calibrated.
        """
        if not all(map(self._has_rows, ("rigs", "rig_sensors", "frame_data"))):
            return {}, {}
        mounts: dict[int, tuple[int, list[float] | None]] = {}
        sensors = self._query(
            "SELECT rig_id, ref_sensor_id, ref_sensor_type, sensor_id, sensor_from_rig FROM rigs JOIN rig_sensors "
            f"USING (rig_id) WHERE sensor_type = {_CAMERA_SENSOR}"
        )
        for rig_id, reference_id, reference_type, camera_id, blob in sensors:
            pose = None if blob is None else self._array(blob, "<f8", 1, 7, f"the pose of camera {camera_id}")[0]
            if pose is not None and not (np.isfinite(pose).all() and abs(np.linalg.norm(pose[:4]) - 1) < 0.01):
                raise self._damaged(f"the pose of camera {camera_id} in its rig is no rigid motion")
            mounts[camera_id] = rig_id, None if pose is None else pose.tolist()
            if reference_type == _CAMERA_SENSOR:
                mounts[reference_id] = rig_id, list(IDENTITY)
        frames = self._query(f"SELECT data_id, frame_id FROM frame_data WHERE sensor_type = {_CAMERA_SENSOR}")
        return mounts, dict(frames)

    def places(self) -> dict[int, tuple[float, float, float]]:
        """Longitude, latitude and height by image id. Cartesian priors name no system, and are not used."""
        if self._has_rows("pose_priors"):
            id_column, only = self._prior_images()
            rows = self._query(
                f"SELECT {id_column}, position FROM pose_priors "
                f"WHERE coordinate_system = {_WGS84} AND length(position) = 24 AND typeof(position) = 'blob' {only}"
            )
            priors = [(image_id, *np.frombuffer(blob, "<f8").tolist()) for image_id, blob in rows]
        elif "prior_tx" in self._columns("images"):
            priors = self._query(
                "SELECT image_id, prior_tx, prior_ty, prior_tz FROM images "
                "WHERE typeof(prior_tx) = 'real' AND typeof(prior_ty) = 'real' AND (prior_tx OR prior_ty) "
                "AND abs(prior_tx) + abs(prior_ty) < 1e30"
            ).fetchall()
            # These columns hold degrees or metres, unmarked. Photos of one scene lie within a degree.
            xy = np.array([prior[1:3] for prior in priors])
            if priors and np.median(np.abs(xy - np.median(xy, axis=0))) > 0.1:
                priors = []
        else:
            priors = []
        return {
            image_id: (longitude, latitude, height if isinstance(height, float) and abs(height) < 1e7 else np.nan)
            for image_id, latitude, longitude, height in priors
            if abs(latitude) <= 90 and abs(longitude) <= 180 and (latitude or longitude)
        }

    def position_sigmas(self) -> dict[int, tuple[float, float]]:
        """The horizontal and vertical standard deviation in metres, by image id, where a position has a covariance."""
        sigmas = {}
        for image_id, covariance in self._priors("position_covariance", 9):
            variances = covariance[::4]  # the diagonal
            if variances.min() > 0:
                sigmas[image_id] = float(variances[:2].max() ** 0.5), float(variances[2] ** 0.5)
        return sigmas

    def gravity(self) -> dict[int, Floats]:
        """The direction of gravity in the camera's frame, by image id."""
        # Dividing by the largest component first keeps the norm from overflowing.
        scaled = {i: values / np.abs(values).max() for i, values in self._priors("gravity", 3) if values.any()}
        return {image_id: values / np.linalg.norm(values) for image_id, values in scaled.items()}

    def _priors(self, column: str, size: int) -> Iterator[tuple[int, Floats]]:
        """Each image's finite values in this column of `pose_priors`. COLMAP writes NaN for what it does not know."""
        if column not in self._columns("pose_priors"):
            return
        id_column, only = self._prior_images()
        whole = f"typeof({column}) = 'blob' AND length({column}) = {8 * size}"
        for image_id, blob in self._query(f"SELECT {id_column}, {column} FROM pose_priors WHERE {whole} {only}"):
            if np.isfinite(values := np.frombuffer(blob, "<f8")).all():
                yield image_id, values

    def _prior_images(self) -> tuple[str, str]:
        """Returns the column of `pose_priors` that has the image's id, and the SQL condition for rows of images."""
        if "corr_data_id" in self._columns("pose_priors"):
            return "corr_data_id", f"AND corr_sensor_type = {_CAMERA_SENSOR}"
        return "image_id", ""

    def keypoints_of(self, image_id: int) -> Floats:
        row = self._query("SELECT rows, cols, data FROM keypoints WHERE image_id = ?", (image_id,)).fetchone()
        return self._pixels(image_id, *row)

    def keypoints(self, image_ids: range = _ALL_IDS) -> Iterator[dict[int, Floats]]:
        """Pixels (K, 2) float32 by image id, a batch at a time."""
        for batch in _batches(self._keypoint_rows("data", image_ids)):
            yield {row[0]: self._pixels(*row) for row in batch}

    def _pixels(self, image_id: int, rows: Any, columns: Any, blob: Any) -> Floats:
        pixels = self._array(blob, "<f4", rows, columns, f"the keypoints of image {image_id}")[:, :2].copy()
        if not np.isfinite(pixels).all():
            raise self._damaged(f"the keypoints of image {image_id} are not positions")
        return np.asarray(pixels)

    def matches(self, keypoints: dict[int, int], first_ids: range = _ALL_IDS) -> Iterator[tuple[Ints, list[bytes]]]:
        """Batches of pairs (E, 2) and their verified matches, packed int32 (M, 2). Deleted images are passed over.

        `keypoints` is the result of `keypoint_counts`. A pair's first image is the one with the lower id.
        """
        ids = np.fromiter(keypoints, np.int64)
        counts = np.fromiter(keypoints.values(), np.int64)
        usable = f"rows > 0 AND config NOT IN ({_UNUSABLE_PAIRS}) AND typeof(pair_id) = 'integer'"
        whole = "typeof(data) = 'blob' AND typeof(rows) = 'integer' AND length(data) = 8 * rows"
        query = f"SELECT pair_id, CASE WHEN {whole} THEN data END FROM {self._verified} WHERE {usable}"
        bounds = first_ids.start * _PAIR_BASE, first_ids.stop * _PAIR_BASE
        for batch in _batches(self._query(f"{query} AND pair_id >= ? AND pair_id < ? ORDER BY pair_id", bounds)):
            pair_ids, blobs = zip(*batch, strict=True)
            pairs = np.column_stack(np.divmod(pair_ids, _PAIR_BASE))
            known = (pairs[:, 0] < pairs[:, 1]) & is_among(pairs, ids).all(1)
            if known.any():
                pairs = pairs[known]
                packed = list(compress(blobs, known))
                self._check_matches(pairs, packed, counts[np.searchsorted(ids, pairs)])
                yield pairs, packed

    def _check_matches(self, pairs: Ints, packed: list[Any], keypoint_counts: Ints) -> None:
        """Refuses a pair whose blob is damaged (None), or that names a keypoint beyond its `keypoint_counts` (E, 2)."""
        if None in packed:
            first, second = pairs[packed.index(None)]
            raise self._damaged(f"the matches of images {first} and {second} have the wrong length")
        sides = np.frombuffer(b"".join(packed), "<u4").reshape(-1, 2).T
        starts = starts_of(np.fromiter(map(len, packed), int) // 8)[:-1]
        largest = np.column_stack([np.maximum.reduceat(side, starts) for side in sides])
        if (beyond := (largest >= keypoint_counts).any(1)).any():
            first, second = pairs[beyond.argmax()]
            raise self._damaged(f"images {first} and {second} have matches of keypoints that do not exist")

    def keypoint_counts(self) -> dict[int, int]:
        """Returns the counts by ascending image id. It is quick: SQLite knows a blob's length without reading it."""
        counts = {}
        for image_id, rows, columns, size in self._keypoint_rows("length(data)", _ALL_IDS):
            if isinstance(rows, int) and rows > MAX_KEYPOINTS:
                raise InputError(
                    f"{self._name}: image {image_id} has {rows:,} keypoints, over the limit of {MAX_KEYPOINTS:,}. "
                    "Extract fewer, with --SiftExtraction.max_num_features."
                )
            if not (isinstance(rows, int) and columns in range(2, 9) and size == 4 * rows * columns):
                raise self._damaged(f"the keypoints of image {image_id} have the wrong length")
            counts[image_id] = rows
        return counts

    def _keypoint_rows(self, last_column: str, image_ids: range) -> sqlite3.Cursor:
        return self._query(
            f"SELECT image_id, rows, cols, {last_column} FROM keypoints WHERE rows > 0 "
            "AND image_id IN (SELECT image_id FROM images WHERE image_id >= ? AND image_id < ?) ORDER BY image_id",
            (image_ids.start, image_ids.stop),
        )

    def _count(self, table: str) -> int:
        return int(self._query(f"SELECT count(*) FROM {table}").fetchone()[0])

    def _has_rows(self, table: str) -> bool:
        return table in self._tables and bool(self._query(f"SELECT 1 FROM {table} LIMIT 1").fetchone())

    def _columns(self, table: str) -> set[str]:
        return {column[1] for column in self._query(f"PRAGMA table_info({table})")}

    def _array(self, blob: Any, dtype: str, rows: Any, columns: Any, what: str) -> Any:
        """Returns a blob as an array of this shape, and refuses one of another length."""
        shaped = isinstance(blob, bytes) and isinstance(rows, int) and isinstance(columns, int)
        if not shaped or len(blob) != rows * columns * np.dtype(dtype).itemsize:
            raise self._damaged(f"{what} have the wrong length")
        return np.frombuffer(blob, dtype).reshape(rows, columns)

    def _damaged(self, cause: str) -> InputError:
        return InputError(f"{self._name} is damaged: {cause}. Extract and match again, or give the photos.")


def _batches(rows: sqlite3.Cursor) -> Iterator[list[Any]]:
    """The rows in batches of a bounded size. Only the last column may be large."""
    batch, size = [], 0
    for row in rows:
        batch.append(row)
        size += 64 + (len(row[-1]) if isinstance(row[-1], bytes) else 0)
        if size >= _BATCH_BYTES:
            yield batch
            batch, size = [], 0
    if batch:
        yield batch


def _is_id(value: Any) -> bool:
    return isinstance(value, int) and 0 <= value < _PAIR_BASE


def journal_of(path: Path) -> Path | None:
    """Returns the journal that a killed or running COLMAP has left beside the database, or None if there is none."""
    journals = (Path(f"{path.resolve()}-{kind}") for kind in ("wal", "journal"))
    return next((journal for journal in journals if journal.exists() and journal.stat().st_size), None)


@contextmanager
def open_database(path: Path, name: str) -> Iterator[Database]:
    with path.open("rb") as file:
        if file.read(16) != b"SQLite format 3\0":
            raise InputError(f"{name} is neither a folder nor a COLMAP database. {_WHAT_FIRST}")
    with ExitStack() as stack:
        try:
            if journal := journal_of(path):
                # SQLite must write to read a journal, so it gets a copy.
                copy = Path(stack.enter_context(tempfile.TemporaryDirectory()), path.resolve().name)
                shutil.copyfile(path, copy)
                shutil.copyfile(journal, copy.with_name(journal.name))
            uri = copy.as_uri() if journal else f"{path.absolute().as_uri()}?immutable=1"
            connection = stack.enter_context(closing(sqlite3.connect(uri, uri=True)))
            connection.setlimit(sqlite3.SQLITE_LIMIT_LENGTH, _MAX_CELL_BYTES)
            connection.text_factory = lambda data: data.decode(errors="backslashreplace")
            yield Database(connection, name)
        except (sqlite3.Error, UnicodeDecodeError) as error:  # SQLite's message may quote damaged bytes
            raise InputError(f"{name} is truncated, damaged or not COLMAP's ({error}). {_WHAT_FIRST}") from None
