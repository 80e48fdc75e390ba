"""Cloud-optimised GeoTIFFs, written tile by tile through rasterio."""

from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import rasterio
import rasterio.shutil
from rasterio.transform import Affine
from rasterio.windows import Window

from sparkfsm.numerics.arrays import Column

NO_HEIGHT = -9999.0
_CACHE_BYTES = 128 * 2**20  # GDAL would otherwise take a twentieth of the machine's memory.
# Level 1 takes a third of the default's time, and its files are a few percent larger.
_COG = {"compress": "DEFLATE", "level": 1, "predictor": "YES", "resampling": "AVERAGE", "bigtiff": "IF_SAFER"}
_HEIGHTS = {"count": 1, "dtype": "float32", "nodata": NO_HEIGHT}
_COLORS = {"count": 4, "dtype": "uint8", "photometric": "RGB", "alpha": "YES"}


@dataclass(frozen=True)
class Extent:
    crs: str
    west: float
    north: float
    cell_m: float
    width: int
    height: int


def write_cog(
    path: Path, extent: Extent, tiles: Iterable[tuple[int, int, Column]], is_heights: bool, tags: dict[str, str]
) -> None:
    """A tile is its first row, its first column and its cells: heights (n, n), or colours with alpha (n, n, 4).

    Tiles may reach over the extent. GDAL makes such a file only as a copy, so a plain one is written beside it first.
    """
    plain = path.with_suffix(".plain.tif")
    transform = Affine(extent.cell_m, 0, extent.west, 0, -extent.cell_m, extent.north)
    layout = {"width": extent.width, "height": extent.height, "tiled": True, "sparse_ok": True, "bigtiff": "YES"}
    bands = _HEIGHTS if is_heights else _COLORS
    with rasterio.Env(GDAL_CACHEMAX=_CACHE_BYTES):
        with rasterio.open(plain, "w", "GTiff", crs=extent.crs, transform=transform, **layout, **bands) as raster:
            raster.update_tags(**tags)
            for top, left, cells in tiles:
                inside = cells[max(-top, 0) : extent.height - top, max(-left, 0) : extent.width - left]
                layers = np.nan_to_num(inside[None], nan=NO_HEIGHT) if is_heights else inside.transpose(2, 0, 1)
                raster.write(layers, window=Window(max(left, 0), max(top, 0), inside.shape[1], inside.shape[0]))
        rasterio.shutil.copy(plain, path, driver="COG", num_threads="ALL_CPUS", **_COG)
    plain.unlink()
