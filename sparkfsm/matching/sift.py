"""Keypoints and RootSIFT descriptors."""

from dataclasses import dataclass

import cv2
import numpy as np

from sparkfsm.matching.extrema import CONTRAST, X, Y, find_extrema, scale_space
from sparkfsm.matching.patches import DESCRIPTOR_SIZE, describe, orientations
from sparkfsm.numerics.arrays import Bytes, Floats
from sparkfsm.options.declarations import FeatureOptions
from sparkfsm.photos.decoding import BadPhotoError, decode
from sparkfsm.photos.masks import visible_pixels

# Raise it when stored features must not be used beside new ones, or a default of FeatureOptions changes its meaning.
DETECTOR_VERSION = 1
_SPARSEST = 190  # A photo is filled up with weak keypoints until it has one in this many pixels.
_DENSEST = 150  # More than one keypoint in this many pixels costs time, and places no camera better.
_KEYPOINTS_PER_EXTREMUM = 1.15  # Some extrema have two orientations.
_ENOUGH = 0.2  # Even a small photo needs this share of features.max_count, or a bare wall breaks its tracks.
_FAINTEST = 10  # A photo that has fewer is searched again, with the contrast threshold divided by this.
_CLIP = 0.2  # Lowe's limit on a bin's share of the descriptor: light changes a gradient's size more than its direction.


@dataclass(frozen=True)
class Features:
    """One photo's keypoints, the strongest first."""

    pixels: Floats  # (K, 2) float32 at the photo's full size; the first pixel's centre is (0.5, 0.5)
    colors: Bytes  # (K, 3) uint8
    descriptors: Bytes  # (K, 128) uint8, of length 512


def extract_features(photo: bytes, mask: bytes | None, options: FeatureOptions, face: str | None = None) -> Features:
    """The mask of a panorama's `face` is that of the whole panorama."""
    image = decode(photo, options.max_size_px)
    grey = np.asarray(cv2.cvtColor(image.rgb, cv2.COLOR_RGB2GRAY), np.uint8)
    allowed = visible_pixels(image, mask, face)
    xy, descriptors = detect(grey, allowed, options)
    if not len(xy):
        raise BadPhotoError("no keypoints were found: the photo is blank, tiny or wholly masked")
    size = np.array(grey.shape[::-1])
    column, line = np.minimum(xy.astype(int), size - 1).T
    descriptors = np.minimum(descriptors, _CLIP * np.linalg.norm(descriptors, axis=1, keepdims=True))
    roots = np.sqrt(descriptors / np.maximum(descriptors.sum(1, keepdims=True), 1e-9))
    pixels = (xy * (image.full_size / size)).astype(np.float32)
    return Features(pixels, image.rgb[line, column], (512 * roots).round().clip(0, 255).astype(np.uint8))


def detect(grey: Bytes, allowed: Bytes | None, options: FeatureOptions) -> tuple[Floats, Floats]:
    """Pixels and histograms, strongest first. Only the keypoints that are kept are described."""
    octaves = scale_space(grey)
    found, enough = [find_extrema(octave, options.contrast / 2) for octave in octaves], _ENOUGH * options.max_count
    if sum(map(len, found)) < enough / _KEYPOINTS_PER_EXTREMUM:
        found = [find_extrema(octave, options.contrast / _FAINTEST) for octave in octaves]
    extrema, levels = (
        np.concatenate([np.empty((0, 5)), *found]),
        np.repeat(np.arange(len(found)), list(map(len, found))),
    )
    xy = (extrema[:, [X, Y]] * 2.0 ** levels[:, None] + 0.5) / 2
    order = np.unique(-extrema[:, CONTRAST], return_index=True)[1]  # two starts can lead to one extremum
    if allowed is not None:
        order = order[allowed[*xy[order, ::-1].astype(int).T] > 0]
    # A dark or bland photo would be the weak link of the model, so it is filled up with weaker ones.
    open_share = 1.0 if allowed is None else np.count_nonzero(allowed) / grey.size
    least = open_share * max(grey.size / _SPARSEST, enough) / _KEYPOINTS_PER_EXTREMUM
    wanted = max(int(least), int(np.count_nonzero(extrema[order, CONTRAST] >= options.contrast)))
    most = int(np.clip(grey.size / _DENSEST, options.max_count / 4, options.max_count))
    order = order[: int(min(wanted, most / _KEYPOINTS_PER_EXTREMUM))]
    ranks, described = [np.empty(0, int)], [np.empty((0, DESCRIPTOR_SIZE), np.float32)]
    for level, octave in enumerate(octaves):
        own = np.flatnonzero(levels[order] == level)
        own = own[np.argsort(order[own])]  # line by line, for the cache
        rows, angles = orientations(octave, extrema[order[own]])
        ranks.append(own[rows])
        described.append(describe(octave, extrema[order[own[rows]]], angles))
    best = np.argsort(np.concatenate(ranks), kind="stable")[:most]
    return xy[order[np.concatenate(ranks)[best]]], np.concatenate(described)[best]
