"""Cameras along a path near Lund, and their GPS fixes."""

from dataclasses import replace

import numpy as np
from scipy.spatial.transform import Rotation

from benchmarks import scenes
from sparkfsm.geometry.georeferencing.frames import LocalFrame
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
