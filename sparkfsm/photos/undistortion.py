"""Photos and keypoints as a pinhole with a centred principal point would have seen them."""

from dataclasses import replace

import cv2
import numpy as np

from sparkfsm.geometry.cameras import CAMERA_MODEL_BY_NAME
from sparkfsm.geometry.projection import CX, CY, FX, FY, undistorted
from sparkfsm.geometry.scene import Cameras, make_lens
from sparkfsm.numerics.arrays import Bytes, Floats, Lenses

_STRIP_ROWS = 256


def pinholes(cameras: Cameras) -> Cameras:
    """The same focal lengths, cropped so that no pixel is blank."""
    sizes, lenses, along = [], [], np.linspace(0, 1, 41)
    for lens, size in zip(cameras.lenses, cameras.sizes, strict=True):
        half = size / 2
        for axis in range(2):
            edges = np.r_[np.c_[0 * along, along], np.c_[0 * along + 1, along]][:, :: 1 - 2 * axis] * size
            reach = np.abs(undistorted(edges, lens)[:, axis]) * lens[FX + axis]
            half[axis] = np.nanmin(np.r_[half[axis], reach])
        sizes.append((2 * half + 1e-6).astype(int).clip(1))
        lenses.append(make_lens(CAMERA_MODEL_BY_NAME["PINHOLE"], [lens[FX], lens[FY], *(sizes[-1] / 2)]))
    return replace(cameras, sizes=np.array(sizes), lenses=np.array(lenses))


def pinhole_pixels(pixels: Floats, lens: Lenses, pinhole: Lenses) -> Floats:
    return np.asarray(np.nan_to_num(undistorted(pixels, lens) * pinhole[FX : FY + 1] + pinhole[CX : CY + 1], nan=-1))


def source_pixels(cameras: Cameras, pinhole: Cameras, row: int) -> Floats:
    """(height, width, 2): where each new pixel lies in the photo, in OpenCV's convention."""
    (width, height), lens, camera = pinhole.sizes[row], pinhole.lenses[row], cameras[row].to_colmap()
    u, v = (np.arange(width) + 0.5 - lens[CX]) / lens[FX], (np.arange(height) + 0.5 - lens[CY]) / lens[FY]
    strips = []
    for start in range(0, height, _STRIP_ROWS):
        rays = np.stack(np.broadcast_arrays(u, v[start : start + _STRIP_ROWS, None], 1.0), axis=2)
        strips.append((camera.img_from_cam(rays.reshape(-1, 3)) - 0.5).astype(np.float32).reshape(-1, width, 2))
    return np.concatenate(strips)


def undistorted_jpeg(rgb: Bytes, sources: Floats) -> bytes:
    warped = cv2.remap(rgb, sources, np.empty(0, np.float32), cv2.INTER_CUBIC, borderMode=cv2.BORDER_REPLICATE)
    return cv2.imencode(".jpg", warped[..., ::-1], [cv2.IMWRITE_JPEG_QUALITY, 95])[1].tobytes()
