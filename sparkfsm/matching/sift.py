"""Keypoints and RootSIFT descriptors."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import product
from typing import NamedTuple

import cv2
import numpy as np

from sparkfsm.formats.photos.decoding import BadPhotoError, decode
from sparkfsm.formats.photos.masks import visible_pixels
from sparkfsm.geometry.numerics.arrays import Bytes, Floats, Ints
from sparkfsm.geometry.numerics.ragged import joined
from sparkfsm.matching.extrema import CONTRAST, X, Y, find_extrema, scale_space
from sparkfsm.matching.patches import DESCRIPTOR_SIZE, describe, orientations
from sparkfsm.options import FeatureOptions

# Raise it when stored features must not be used beside new ones, or a default of FeatureOptions changes its meaning.
DETECTOR_VERSION = 1
_SPARSEST = 190  # A photo is filled up with weak keypoints until it has one in this many pixels.
_DENSEST = 150  # More than one keypoint in this many pixels costs time, and places no camera better.
_KEYPOINTS_PER_EXTREMUM = 1.15  # Some extrema have two orientations.
_ENOUGH = 0.2  # Even a small photo needs this share of features.max_count, or a bare wall breaks its tracks.
_FAINTEST = 10  # A photo that has fewer is searched again, with the contrast threshold divided by this.
_ENLARGEMENTS = 2, 4  # A large photo that still has too few is searched at these multiples of the size.
_LEAST_FILLED = 0.75  # A photo with less than this share of such a size has no detail for the new octave.
_CLIP = 0.2  # Lowe's limit on a bin's share of the descriptor: light changes a gradient's size more than its direction.


class Detections(NamedTuple):
    """Keypoints as the detector gives them."""

    pixels: Floats  # (K, 2) in the picture that was searched
    histograms: Floats  # (K, 128) not yet normalised
    contrasts: Floats  # (K,)


@dataclass(frozen=True)
class Features:
    """One photo's keypoints, the strongest first."""

    pixels: Floats  # (K, 2) float32 at the photo's full size; the first pixel's centre is (0.5, 0.5)
    colors: Bytes  # (K, 3) uint8
    descriptors: Bytes  # (K, 128) uint8, of length 512


def extract_features(photo: bytes, mask: bytes | None, options: FeatureOptions, face: str | None = None) -> Features:
    """The features of a photo file. If the photo is a `face` of a panorama, the mask is that of the whole panorama."""
    image = decode(photo, options.max_size_px)
    grey = np.asarray(cv2.cvtColor(image.rgb, cv2.COLOR_RGB2GRAY), np.uint8)
    allowed = visible_pixels(image, mask, face)
    found = detect(grey, allowed, options)
    for factor in _ENLARGEMENTS:
        has_finer_detail = max(image.full_size) >= _LEAST_FILLED * factor * max(grey.shape)
        if has_finer_detail and _are_too_few(found.contrasts, allowed, options):
            found = _strongest([found, *_finer_keypoints(photo, grey.shape, factor, allowed, options)], options)
    if not len(found.pixels):
        raise BadPhotoError("no keypoints were found: the photo is blank, tiny or wholly masked")
    size = np.array(grey.shape[::-1])
    columns, rows = np.minimum(found.pixels.astype(int), size - 1).T
    pixels = (found.pixels * (image.full_size / size)).astype(np.float32)
    return Features(pixels, image.rgb[rows, columns], _root_sift(found.histograms))


def _root_sift(histograms: Floats) -> Bytes:
    """Descriptors as COLMAP stores them: clipped, normalised in ℓ1, rooted, and scaled to a length of 512."""
    clipped = np.minimum(histograms, _CLIP * np.linalg.norm(histograms, axis=1, keepdims=True))
    roots = np.sqrt(clipped / np.maximum(clipped.sum(1, keepdims=True), 1e-9))
    return np.asarray((512 * roots).round().clip(0, 255), np.uint8)


def _unmasked_share(allowed: Bytes | None) -> float:
    return 1.0 if allowed is None else float(np.count_nonzero(allowed) / allowed.size)


def _are_too_few(contrasts: Floats, allowed: Bytes | None, options: FeatureOptions) -> bool:
    """Whether a photo needs more keypoints. The faintest do not count, since many of them are noise."""
    count = np.count_nonzero(contrasts >= options.contrast / 2)
    return bool(count < _unmasked_share(allowed) * _ENOUGH * options.max_count)


def _finer_keypoints(
    photo: bytes, shape: tuple[int, ...], factor: int, allowed: Bytes | None, options: FeatureOptions
) -> Iterator[Detections]:
    """The one octave that a search at `factor` times the size adds, in the pixels of the small search.

    The picture is searched in tiles of the small size, so that it needs no more memory.
    """
    size = (factor * shape[1], factor * shape[0])
    tile_options = replace(options, max_count=options.max_count // factor)
    decoded = decode(photo, max(size), grey=True).rgb
    grey = np.asarray(cv2.resize(decoded, size, interpolation=cv2.INTER_CUBIC), np.uint8)
    del decoded  # This generator would hold it while all tiles are searched.
    mask = None if allowed is None else allowed.repeat(factor, 0).repeat(factor, 1)
    for top, left in product(range(0, size[1], shape[0]), range(0, size[0], shape[1])):
        tile = np.s_[top : top + shape[0], left : left + shape[1]]
        found = detect(grey[tile], None if mask is None else mask[tile], tile_options, only_finest=True)
        yield found._replace(pixels=(found.pixels + [left, top]) / factor)


def _strongest(parts: list[Detections], options: FeatureOptions) -> Detections:
    pixels, histograms, contrasts = joined(parts)
    best = np.argsort(-contrasts, kind="stable")[: options.max_count]
    return Detections(pixels[best], histograms[best], contrasts[best])


def detect(grey: Bytes, allowed: Bytes | None, options: FeatureOptions, only_finest: bool = False) -> Detections:
    """The keypoints where `allowed` is not 0, strongest first. With `only_finest`, just one octave is searched."""
    octaves = scale_space(grey)[: 1 if only_finest else None]
    enough = _ENOUGH * options.max_count
    found = [find_extrema(octave, options.contrast / 2) for octave in octaves]
    if not only_finest and sum(map(len, found)) < enough / _KEYPOINTS_PER_EXTREMUM:
        found = [find_extrema(octave, options.contrast / _FAINTEST) for octave in octaves]
    extrema = np.concatenate([np.empty((0, 5)), *found])
    octave_of = np.repeat(np.arange(len(found)), list(map(len, found)))
    pixels = (extrema[:, [X, Y]] * 2.0 ** octave_of[:, None] + 0.5) / 2

    # Two starts can lead to one extremum, so this sort by falling contrast also drops repeats.
    _, chosen = np.unique(-extrema[:, CONTRAST], return_index=True)
    if allowed is not None:
        columns, rows = pixels[chosen].astype(int).T
        chosen = chosen[allowed[rows, columns] > 0]
    # A dark or bland photo would be the weak link of the model, so it is filled up with weaker ones.
    least_extrema = _unmasked_share(allowed) * max(grey.size / _SPARSEST, enough) / _KEYPOINTS_PER_EXTREMUM
    strong_extrema = np.count_nonzero(extrema[chosen, CONTRAST] >= options.contrast)
    wanted_extrema = max(int(least_extrema), int(strong_extrema))
    most_keypoints = int(np.clip(grey.size / _DENSEST, options.max_count / 4, options.max_count))
    chosen = chosen[: int(min(wanted_extrema, most_keypoints / _KEYPOINTS_PER_EXTREMUM))]

    ranks, histograms = _describe_chosen(octaves, extrema, octave_of, chosen)
    best = np.argsort(ranks, kind="stable")[:most_keypoints]
    kept = chosen[ranks[best]]
    return Detections(pixels[kept], histograms[best], extrema[kept, CONTRAST])


def _describe_chosen(octaves: list[Floats], extrema: Floats, octave_of: Ints, chosen: Ints) -> tuple[Ints, Floats]:
    """For each orientation of the `chosen` extrema: its extremum's place in `chosen`, and its histogram."""
    ranks = [np.empty(0, int)]
    histograms = [np.empty((0, DESCRIPTOR_SIZE), np.float32)]
    for number, octave in enumerate(octaves):
        own = np.flatnonzero(octave_of[chosen] == number)
        own = own[np.argsort(chosen[own])]  # They were found row by row, and that order suits the cache.
        rows, angles = orientations(octave, extrema[chosen[own]])
        ranks.append(own[rows])
        histograms.append(describe(octave, extrema[chosen[own[rows]]], angles))
    return np.concatenate(ranks), np.concatenate(histograms)
