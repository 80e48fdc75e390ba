"""Cloud-optimised GeoTIFFs and MBTiles, written tile by tile through rasterio, and read back."""

import zlib
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import rasterio
import rasterio.shutil
from pyproj import CRS
from rasterio.enums import Resampling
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
_LOSSY = {"compress": "JPEG", "quality": 80, "resampling": "AVERAGE", "bigtiff": "IF_SAFER"}
Bands = dict[str, Any]
NUMBERS: Bands = {"count": 1, "dtype": "float32", "nodata": NO_HEIGHT}
FLAGS: Bands = {"count": 1, "dtype": "uint8", "nodata": 255}
COLORS: Bands = {"count": 4, "dtype": "uint8", "photometric": "RGB", "alpha": "YES"}
Blocks = Iterable[tuple[int, int, Column]]  # the first row, the first column and the cells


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
    path: Path, extent: Extent, tiles: Blocks, bands: Bands, tags: dict[str, str], lossy: bool = False
) -> None:
    """Writes the tiles as a cloud-optimised GeoTIFF, and checks that it reads back the same.

    A tile's cells are numbers (n, n) with NaN for none, or colours with alpha (n, n, 4). Tiles may reach over the
    extent. The tag VALUE_UNITS becomes the band's unit.
    """
    with _plain_file(path, extent, tiles, bands, tags) as (plain, checksums), _gdal_failures():
        options = _LOSSY if lossy else _COG | ({"resampling": "NEAREST"} if bands is FLAGS else {})
        rasterio.shutil.copy(plain, path, driver="COG", num_threads="ALL_CPUS", **options)
        if lossy:
            _read_back(plain, checksums)
        _read_back(path, [(window, None if lossy else checksum) for window, checksum in checksums])


def write_mbtiles(path: Path, extent: Extent, tiles: Blocks, name: str, description: str) -> None:
    """Writes colours in Web Mercator as WebP tiles, from the zoom that keeps their detail to one that shows all."""
    with _plain_file(path, extent, tiles, COLORS, {}) as (plain, checksums), _gdal_failures():
        _read_back(plain, checksums)
        options = {"tile_format": "WEBP", "quality": 80, "zoom_level_strategy": "UPPER", "resampling": "CUBIC"}
        rasterio.shutil.copy(plain, path, driver="MBTiles", name=name, description=description, **options)
        with rasterio.open(path, "r+", **options) as raster:
            halvings = max(int(np.ceil(np.log2(max(raster.shape) / raster.block_shapes[0][0]))), 1)
            raster.build_overviews([2**each for each in range(1, halvings + 1)], Resampling.average)
        _read_back(path, [])


@contextmanager
def _plain_file(
    path: Path, extent: Extent, tiles: Blocks, bands: Bands, tags: dict[str, str]
) -> Iterator[tuple[Path, list[tuple[Window, int]]]]:
    """GDAL makes both kinds of file only as a copy, so a plain GeoTIFF is written beside `path` first."""
    plain = path.with_suffix(".plain.tif")
    # What a GeoTIFF cannot hold, GDAL would put in a second file, which is not exported.
    with rasterio.Env(GDAL_CACHEMAX=_CACHE_BYTES, GDAL_PAM_ENABLED="NO"):
        yield plain, _write_plain(plain, extent, tiles, bands, tags)
    plain.unlink()


def _write_plain(
    path: Path, extent: Extent, tiles: Blocks, bands: Bands, tags: dict[str, str]
) -> list[tuple[Window, int]]:
    """Returns the place of each tile, with the checksum of its cells."""
    place = {"crs": _crs_that_is_kept(extent), "transform": extent.transform}
    layout = {"width": extent.width, "height": extent.height, "tiled": True, "sparse_ok": True, "bigtiff": "YES"}
    checksums = []
    with _gdal_failures():
        raster = rasterio.open(path, "w", "GTiff", **place, **layout, **bands)
    with raster:
        raster.update_tags(**tags)
        if "VALUE_UNITS" in tags:
            raster.units = (tags["VALUE_UNITS"],)
        for top, left, cells in tiles:
            inside = cells[max(-top, 0) : extent.height - top, max(-left, 0) : extent.width - left]
            layers = inside.transpose(2, 0, 1) if bands is COLORS else np.nan_to_num(inside[None], nan=raster.nodata)
            layers = np.ascontiguousarray(layers.round() if bands is FLAGS else layers, raster.dtypes[0])
            window = Window(max(left, 0), max(top, 0), inside.shape[1], inside.shape[0])
            with _gdal_failures():
                raster.write(layers, window=window)
            checksums.append((window, zlib.crc32(layers.tobytes())))
    return checksums


def _read_back(path: Path, checksums: Sequence[tuple[Window, int | None]]) -> None:
    """Raises unless the file holds the tiles and its overviews can be read. A full disk can lose blocks silently.

    A window without a checksum need only be readable.
    """
    with rasterio.open(path, num_threads="ALL_CPUS") as raster:
        if raster.crs is None or any(
            each not in (zlib.crc32(raster.read(window=window)), None) for window, each in checksums
        ):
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
    one_cell = {"driver": "GTiff", "width": 1, "height": 1, "transform": extent.transform, **NUMBERS}
    for crs in crs_forms(extent.crs):
        with MemoryFile() as file:
            file.open(crs=crs.to_wkt(), **one_cell).close()
            with file.open() as raster:
                if raster.crs and raster.crs.is_projected == crs.is_projected:
                    return crs.to_wkt()
    raise InputError(f"A GeoTIFF cannot hold the system {extent.crs.name}. Give another with --crs.")
