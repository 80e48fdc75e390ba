"""Cloud-optimised GeoTIFFs, written tile by tile through rasterio, and read back."""

import zlib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import rasterio
import rasterio.shutil
from pyproj import CRS
from rasterio.io import MemoryFile
from rasterio.transform import Affine
from rasterio.windows import Window

from sparkfsm.errors import InputError
from sparkfsm.formats.stored_crs import crs_forms
from sparkfsm.geometry.numerics.arrays import Column

NO_HEIGHT = -9999.0
_CACHE_BYTES = 128 * 2**20  # GDAL would otherwise take a twentieth of the machine's memory.
# Level 1 takes a third of the default's time, and its files are a few percent larger.
_COG = {"compress": "DEFLATE", "level": 1, "predictor": "YES", "resampling": "AVERAGE", "bigtiff": "IF_SAFER"}
_HEIGHTS = {"count": 1, "dtype": "float32", "nodata": NO_HEIGHT}
_COLORS = {"count": 4, "dtype": "uint8", "photometric": "RGB", "alpha": "YES"}


@dataclass(frozen=True)
class Extent:
    crs: CRS
    west: float
    north: float
    cell: float  # in the system's unit
    width: int
    height: int

    @property
    def transform(self) -> Affine:
        return Affine(self.cell, 0, self.west, 0, -self.cell, self.north)


class RasterNotWholeError(Exception):
    """GDAL failed, or the file that it wrote does not hold what it was given."""


def write_cog(
    path: Path, extent: Extent, tiles: Iterable[tuple[int, int, Column]], is_heights: bool, tags: dict[str, str]
) -> None:
    """Writes the tiles as a cloud-optimised GeoTIFF, and checks that it reads back the same.

    A tile is its first row, its first column and its cells: heights (n, n), or colours with alpha (n, n, 4). Tiles may
    reach over the extent. GDAL makes such a file only as a copy, so a plain one is written beside it first.
    """
    plain = path.with_suffix(".plain.tif")
    # What a GeoTIFF cannot hold, GDAL would put in a second file, which is not exported.
    with rasterio.Env(GDAL_CACHEMAX=_CACHE_BYTES, GDAL_PAM_ENABLED="NO"):
        checksums = _write_plain(plain, extent, tiles, is_heights, tags)
        with _gdal_failures():
            rasterio.shutil.copy(plain, path, driver="COG", num_threads="ALL_CPUS", **_COG)
            _read_back(path, checksums)
    plain.unlink()


def _write_plain(
    path: Path, extent: Extent, tiles: Iterable[tuple[int, int, Column]], is_heights: bool, tags: dict[str, str]
) -> list[tuple[Window, int]]:
    """Returns the place of each tile, with the checksum of its cells."""
    place = {"crs": _crs_that_is_kept(extent), "transform": extent.transform}
    layout = {"width": extent.width, "height": extent.height, "tiled": True, "sparse_ok": True, "bigtiff": "YES"}
    bands = _HEIGHTS if is_heights else _COLORS
    checksums = []
    with _gdal_failures():
        raster = rasterio.open(path, "w", "GTiff", **place, **layout, **bands)
    with raster:
        raster.update_tags(**tags)
        if is_heights:
            raster.units = (tags.get("HEIGHT_UNITS", "metre"),)
        for top, left, cells in tiles:
            inside = cells[max(-top, 0) : extent.height - top, max(-left, 0) : extent.width - left]
            layers = np.nan_to_num(inside[None], nan=NO_HEIGHT) if is_heights else inside.transpose(2, 0, 1)
            layers = np.ascontiguousarray(layers, raster.dtypes[0])
            window = Window(max(left, 0), max(top, 0), inside.shape[1], inside.shape[0])
            with _gdal_failures():
                raster.write(layers, window=window)
            checksums.append((window, zlib.crc32(layers.tobytes())))
    return checksums


def _read_back(path: Path, checksums: list[tuple[Window, int]]) -> None:
    """Raises unless the file holds the tiles and its overviews can be read. A full disk can lose blocks silently."""
    with rasterio.open(path, num_threads="ALL_CPUS") as raster:
        if raster.crs is None or any(zlib.crc32(raster.read(window=window)) != each for window, each in checksums):
            raise RasterNotWholeError("the raster differs from what was written")
        levels = len(raster.overviews(1))
    for level in range(levels):
        with rasterio.open(path, overview_level=level) as overview:
            for _, window in overview.block_windows(1):
                overview.read(window=window)


@contextmanager
def _gdal_failures() -> Iterator[None]:
    """The classes of GDAL's own errors are not public in rasterio, so any error is taken for one."""
    try:
        yield
    except (MemoryError, RasterNotWholeError):
        raise
    except Exception as error:
        raise RasterNotWholeError(f"GDAL says {str(error.__cause__ or error).rstrip('.')}") from error


def _crs_that_is_kept(extent: Extent) -> str:
    """The first form of the system that a GeoTIFF gives back. GDAL drops in silence what it cannot store."""
    one_cell = {"driver": "GTiff", "width": 1, "height": 1, "transform": extent.transform, **_HEIGHTS}
    for crs in crs_forms(extent.crs):
        with MemoryFile() as file:
            file.open(crs=crs.to_wkt(), **one_cell).close()
            with file.open() as raster:
                if raster.crs and raster.crs.is_projected == crs.is_projected:
                    return crs.to_wkt()
    raise InputError(f"A GeoTIFF cannot hold the system {extent.crs.name}. Give another with --crs.")
