"""Keypoints and RootSIFT descriptors."""

from dataclasses import dataclass
from operator import attrgetter

import cv2
import numpy as np

from sparkfsm.numerics.arrays import Bytes, Floats
from sparkfsm.options.declarations import FeatureOptions
from sparkfsm.photos.decoding import BadPhotoError, Pixels, decode, same_shape
from sparkfsm.photos.panoramas import cut_face

DESCRIPTOR_SIZE = 128
_PIXELS_PER_KEYPOINT, _ENOUGH = 190, 0.9  # a textured photo is about this dense; search again below this share of it


@dataclass(frozen=True)
class Features:
    """Strongest first."""

    pixels: Floats  # (K, 2) float32 at the photo's full size; the first pixel's centre is (0.5, 0.5)
    colors: Bytes  # (K, 3) uint8
    descriptors: Bytes  # (K, 128) uint8, of length 512


def extract_features(photo: bytes, mask: bytes | None, options: FeatureOptions, face: str | None = None) -> Features:
    """The mask of a panorama's `face` is that of the whole panorama."""
    image = decode(photo, options.max_size_px)
    grey = np.asarray(cv2.cvtColor(image.rgb, cv2.COLOR_RGB2GRAY), np.uint8)
    allowed = None if mask is None else _allowed(mask, image, face)
    xy, descriptors = _detect(grey, allowed, options.contrast, options.max_count)
    area = grey.size if allowed is None else int(np.count_nonzero(allowed))
    wanted = min(options.max_count, area // _PIXELS_PER_KEYPOINT)
    if len(xy) < _ENOUGH * wanted:
        # A dark or bland photo would be the weak link of the model.
        xy, descriptors = _detect(grey, allowed, options.contrast / 2, wanted)
    if not len(xy):
        raise BadPhotoError("no keypoints were found: the photo is blank, tiny or wholly masked")
    size = np.array(grey.shape[::-1])
    column, line = np.minimum(xy.astype(int), size - 1).T
    roots = np.sqrt(descriptors / np.maximum(descriptors.sum(1, keepdims=True), 1e-9))
    pixels = (xy * (image.full_size / size)).astype(np.float32)
    return Features(pixels, image.rgb[line, column], (512 * roots).round().clip(0, 255).astype(np.uint8))


def _detect(grey: Bytes, allowed: Bytes | None, contrast: float, count: int) -> tuple[Floats, Floats]:
    # OpenCV applies its limit before the mask, which would spend the keypoints on what is masked.
    sift = cv2.SIFT.create(count if allowed is None else 0, 3, contrast, 10, 1.6, enable_precise_upscale=True)
    keypoints, descriptors = sift.detectAndCompute(grey, allowed)
    if descriptors is None or not keypoints:
        return np.empty((0, 2)), np.empty((0, DESCRIPTOR_SIZE))
    strengths = np.fromiter(map(attrgetter("response"), keypoints), np.float64)
    order = np.argsort(-strengths, kind="stable")[:count]
    return np.asarray(cv2.KeyPoint.convert(keypoints))[order] + 0.5, np.asarray(descriptors[order], np.float32)


def _allowed(mask: bytes, image: Pixels, face: str | None) -> Bytes:
    try:
        decoded = decode(mask)
    except BadPhotoError as error:
        raise BadPhotoError(f"its mask cannot be read: {error}") from None
    (width, height), (photo_width, photo_height) = decoded.full_size, (2, 1) if face else image.full_size
    if not same_shape(decoded.full_size, (photo_width, photo_height)):
        raise BadPhotoError(f"its mask is {width} x {height}, but the photo is {photo_width} x {photo_height}")
    keep = np.asarray(decoded.rgb.any(2), np.uint8)
    keep = cut_face(keep, face) if face else keep
    return np.asarray(cv2.resize(keep, image.rgb.shape[1::-1], interpolation=cv2.INTER_NEAREST_EXACT), np.uint8)
