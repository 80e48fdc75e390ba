"""PROJ's own conversion, to check ours against."""

import numpy as np
from pyproj import Transformer

WGS84 = "EPSG:4326"


def reproject(rows, source, target):
    """Rows (n, 3) of east, north and height."""
    return np.column_stack(Transformer.from_crs(source, target, always_xy=True).transform(*np.asarray(rows).T.tolist()))
