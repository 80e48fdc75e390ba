"""Sums and means of the rows that share a group. They are compiled, because `np.add.at` is slow on rows."""

import math

import numpy as np

from sparkfsm.geometry.numerics.arrays import Column, Floats, Ints
from sparkfsm.geometry.numerics.kernels import kernel


def group_sums(groups: Ints, values: Column, count: int | None = None) -> Floats:
    """The sums (count, ...) of the values (n, ...). A row of a negative group is left out."""
    count = int(groups.max()) + 1 if count is None else count
    rows = np.ascontiguousarray(values).reshape(len(values), math.prod(values.shape[1:]))
    return _sum_rows(np.ascontiguousarray(groups), rows, count).reshape(count, *values.shape[1:])


def group_means(groups: Ints, rows: Floats) -> Floats:
    """The mean of each group's rows (n, d). The groups are numbered from 0 with no gap."""
    return np.asarray(group_sums(groups, rows) / np.bincount(groups)[:, None])


@kernel
def _sum_rows(groups: Ints, rows: Floats, count: int) -> Floats:
    sums = np.zeros((count, rows.shape[1]))
    for index in range(len(groups)):
        if groups[index] >= 0:
            for column in range(rows.shape[1]):
                sums[groups[index], column] += rows[index, column]
    return sums
