"""Keypoints and RootSIFT descriptors."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import product

import cv2
import numpy as np

from sparkfsm.matching.extrema import CONTRAST, X, Y, find_extrema, scale_space
from sparkfsm.matching.patches import DESCRIPTOR_SIZE, describe, orientations
from sparkfsm.numerics.arrays import Bytes, Floats
from sparkfsm.numerics.ragged import joined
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
_ENLARGEMENTS = (
    2,
    4,
)  # A large photo that still has too few is searched at these multiples of the size.
_LEAST_FILLED = 0.75  # of such a size: a photo with fewer pixels along its side has no detail for the new octave
_CLIP = 0.2  # Lowe's limit on a bin's share of the descriptor: light changes a gradient's size more than its direction.
Keypoints = tuple[Floats, Floats, Floats]  # pixels (K, 2), histograms (K, 128) and contrasts (K,)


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
    found = detect(grey, allowed, options)
    for factor in _ENLARGEMENTS:
        if max(image.full_size) >= _LEAST_FILLED * factor * max(grey.shape) and _are_too_few(
            found[2], allowed, options
        ):
            found = _strongest([found, *_finer_keypoints(photo, grey.shape, factor, allowed, options)], options)
    xy, descriptors, _ = found
    if not len(xy):
        raise BadPhotoError("no keypoints were found: the photo is blank, tiny or wholly masked")
    size = np.array(grey.shape[::-1])
    column, line = np.minimum(xy.astype(int), size - 1).T
    descriptors = np.minimum(descriptors, _CLIP * np.linalg.norm(descriptors, axis=1, keepdims=True))
    roots = np.sqrt(descriptors / np.maximum(descriptors.sum(1, keepdims=True), 1e-9))
    pixels = (xy * (image.full_size / size)).astype(np.float32)
    return Features(pixels, image.rgb[line, column], (512 * roots).round().clip(0, 255).astype(np.uint8))


def _are_too_few(contrasts: Floats, allowed: Bytes | None, options: FeatureOptions) -> bool:
    """The faintest keypoints do not count, since many of them are noise."""
    open_share = 1.0 if allowed is None else np.count_nonzero(allowed) / allowed.size
    return bool(np.count_nonzero(contrasts >= options.contrast / 2) < open_share * _ENOUGH * options.max_count)


def _finer_keypoints(
    photo: bytes, shape: tuple[int, ...], factor: int, allowed: Bytes | None, options: FeatureOptions
) -> Iterator[Keypoints]:
    """The one octave that a search at `factor` times the size adds, in the pixels of the small search.

    The picture is searched in tiles of the small size, so that it needs no more memory.
    """
    size, of_tile = (factor * shape[1], factor * shape[0]), replace(options, max_count=options.max_count // factor)
    grey = np.asarray(
        cv2.resize(decode(photo, max(size), grey=True).rgb, size, interpolation=cv2.INTER_CUBIC), np.uint8
    )
    mask = None if allowed is None else allowed.repeat(factor, 0).repeat(factor, 1)
    for top, left in product(range(0, size[1], shape[0]), range(0, size[0], shape[1])):
        tile = np.s_[top : top + shape[0], left : left + shape[1]]
        xy, descriptors, contrasts = detect(grey[tile], None if mask is None else mask[tile], of_tile, only_finest=True)
        yield (xy + [left, top]) / factor, descriptors, contrasts


def _strongest(parts: list[Keypoints], options: FeatureOptions) -> Keypoints:
    xy, descriptors, contrasts = joined(parts)
    best = np.argsort(-contrasts, kind="stable")[: options.max_count]
    return xy[best], descriptors[best], contrasts[best]


def detect(grey: Bytes, allowed: Bytes | None, options: FeatureOptions, only_finest: bool = False) -> Keypoints:
    """The keypoints, strongest first. Only those that are kept are described."""
    octaves = scale_space(grey)[: 1 if only_finest else None]
    found, enough = [find_extrema(octave, options.contrast / 2) for octave in octaves], _ENOUGH * options.max_count
    if not only_finest and sum(map(len, found)) < enough / _KEYPOINTS_PER_EXTREMUM:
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
    kept = order[np.concatenate(ranks)[best]]
    return xy[kept], np.concatenate(described)[best], extrema[kept, CONTRAST]
