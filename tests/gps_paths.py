"""Cameras along a path near Lund, and their GPS fixes."""

from dataclasses import replace

import numpy as np
from scipy.spatial.transform import Rotation

from benchmarks import scenes
from sparkfsm.geometry.georeferencing.drifts import Sizes
from sparkfsm.geometry.georeferencing.fixes import Fixes
from sparkfsm.geometry.georeferencing.frames import LocalFrame
from sparkfsm.geometry.georeferencing.gps import GpsErrors
from sparkfsm.geometry.similarity import Similarity

ANY_FRAME = Similarity(0.013, Rotation.from_rotvec([2, -1, 0.4]).as_matrix(), np.array([3.0, -8, 1]))
LUND = np.array([13.19, 55.7, 0.0])
FRAME = LocalFrame.amid(LUND[None])
COUNT = 30
NORTHWARDS = np.outer(np.arange(COUNT), [0, 8, 0]) + [0, 0, 60]
UPWARDS = np.outer(np.arange(COUNT), [0, 0, 2]) + [0, 0, 10]


def path(centers, yaw_deg, pitch_deg, wobble_m=0.15):
    """Cameras with a level horizon, which look along a compass heading."""
    yaw, pitch = np.radians([yaw_deg, pitch_deg])
    forward = np.array([np.sin(yaw) * np.cos(pitch), np.cos(yaw) * np.cos(pitch), np.sin(pitch)])
    right = np.array([np.cos(yaw), -np.sin(yaw), 0])
    rotations = np.tile([right, np.cross(forward, right), forward], (COUNT, 1, 1))
    centers = centers + np.random.default_rng(0).normal(0, wobble_m, centers.shape)
    return replace(scenes.flight(48, 10).scene.take(np.arange(COUNT)), rotations=rotations, centers=centers)


def fixes_of(scene, sigma_m=1.0):
    return FRAME.to_places(scene.centers + np.random.default_rng(1).normal(0, sigma_m, scene.centers.shape))


def crs_of(placed):
    """Of the first model on the map, or None."""
    return placed.frames[min(placed.frames)].to_map.target if placed.frames else None


def origin_of(placed):
    return placed.frames[min(placed.frames)].origin


def gps_errors(positions, sigma_m, bias_m=0.001):
    """The fixes of two flights, whose offsets and drifts have the σ `bias_m`."""
    count = len(positions)
    unknown = np.full((count, 2), np.nan)
    fixes = Fixes.of(positions, unknown, 2 * np.arange(count) // count, 2.0 * np.arange(count), unknown[:, 0])
    sizes = Sizes(*np.outer([bias_m, bias_m, 20.0], np.ones(fixes.flights[-1] + 1)))
    return GpsErrors(fixes, np.isfinite(fixes.positions) * 1.0, np.full((len(fixes), 3), sigma_m), [sizes] * 3)
