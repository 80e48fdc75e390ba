"""Small overlapping photos of one random texture, as many as are asked for."""

from functools import lru_cache
from pathlib import Path

import cv2
import numpy as np

_WIDTH, _HEIGHT, _PATCH = 320, 240, 400
_STEP = 107, 120  # pixels between neighbours: two thirds of overlap along a line, and half across


def write_tiles(folder: Path, count: int) -> None:
    folder.mkdir(parents=True)
    rng = np.random.default_rng(0)
    for number in range(count):
        line, nth = divmod(number, int(count**0.5))
        (column, x), (row, y) = divmod(nth * _STEP[0], _PATCH), divmod(line * _STEP[1], _PATCH)
        ground = np.block([[_patch(row + down, column + across) for across in (0, 1)] for down in (0, 1)])
        noisy = ground[y : y + _HEIGHT, x : x + _WIDTH] + rng.normal(0, 2, (_HEIGHT, _WIDTH))
        cv2.imwrite(str(folder / f"{number:06}.jpg"), noisy.clip(0, 255).astype(np.uint8))


@lru_cache(256)
def _patch(row: int, column: int) -> np.ndarray:
    coarse = np.random.default_rng([row, column]).normal(128, 50, (_PATCH // 10, _PATCH // 10))
    return cv2.resize(coarse, (_PATCH, _PATCH), interpolation=cv2.INTER_CUBIC)
