"""Decodes a photo and runs SIFT in a helper process, so that a crash of native code costs only that photo."""

import cv2
import numpy as np

from sparkfsm.errors import SparkfsmError
from sparkfsm.formats.photos.decoding import BadPhotoError
from sparkfsm.matching.sift import Features, extract_features
from sparkfsm.options import FeatureOptions
from sparkfsm.system.cache import cache_folder
from sparkfsm.system.isolation import Crash, isolated


def extract_features_safely(
    photo: bytes, mask: bytes | None, options: FeatureOptions, face: str | None = None
) -> Features:
    """As `extract_features`, but a crash or a hang is raised as a `BadPhotoError`, like any fault of the photo."""
    features = isolated(extract_features, photo, mask, options, face)
    if isinstance(features, Crash):
        _check_that_sift_works(options)
        raise BadPhotoError(f"it crashed the decoder or SIFT ({features.cause})")
    return features


def _check_that_sift_works(options: FeatureOptions) -> None:
    """Raises if a sound picture crashes too, since then the photo is not to blame."""
    noise = cv2.resize(np.random.default_rng(0).integers(0, 256, (64, 64), np.uint8), (256, 256))
    sound_photo = cv2.imencode(".png", noise)[1].tobytes()
    result = isolated(extract_features, sound_photo, None, options, None)
    if isinstance(result, Crash):
        raise SparkfsmError(
            f"SIFT crashes on any picture ({result.cause}). Delete {cache_folder('kernels')}, and run again."
        )
