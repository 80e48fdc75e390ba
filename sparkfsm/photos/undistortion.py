"""Photos and keypoints as a pinhole with a centred principal point would have seen them."""

from dataclasses import replace

import cv2
import numpy as np

from sparkfsm.geometry.cameras import CAMERA_MODEL_BY_NAME
from sparkfsm.geometry.projection import CX, CY, FX, FY, undistorted
from sparkfsm.geometry.scene import Cameras, Scene, make_lens
from sparkfsm.numerics.arrays import Bytes, Floats, Ints, Lenses

JPEG_QUALITY = 95  # At this quality, compression moves no keypoint measurably.
_STRIP_ROWS = 256  # The rays of this many rows are held at a time.
_QUARTER_TURN = np.array([[0, 1, 0], [-1, 0, 0], [0, 0, 1]])  # turned_from_cam, for a picture turned against the clock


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


def turned_scene(scene: Scene, turns: Ints) -> Scene:
    """The scene of centred pinholes, after each view's picture has made so many quarter turns against the clock."""
    cameras, count = scene.cameras, len(scene.cameras)
    both = cameras.take(np.tile(np.arange(count), 2))
    both.ids[count:] += cameras.ids.max()
    both.sizes[count:] = cameras.sizes[:, ::-1]
    both.lenses[count:, [FX, FY, CX, CY]] = cameras.lenses[:, [FY, FX, CY, CX]]
    rotations = np.array([np.linalg.matrix_power(_QUARTER_TURN, turn) for turn in range(4)])[turns] @ scene.rotations
    turned = replace(scene, cameras=both, camera_rows=scene.camera_rows + count * (turns % 2), rotations=rotations)
    return turned.take(np.arange(len(scene)))


def turned_pixels(pixels: Floats, size: Ints, turns: int) -> Floats:
    """Where pixels (n, 2) of a picture of this width and height lie after those turns."""
    for _ in range(turns):
        pixels, size = np.c_[pixels[:, 1], size[0] - pixels[:, 0]], size[::-1]
    return pixels


def undistorted_picture(rgb: Bytes, visible: Bytes | None, sources: Floats, turns: int) -> tuple[Bytes, Bytes | None]:
    """The picture, in which all that is not `visible` is black, and its mask."""

    def warped(picture: Bytes) -> Bytes:
        result = cv2.remap(picture, sources, np.empty(0, np.float32), cv2.INTER_CUBIC, borderMode=cv2.BORDER_REPLICATE)
        return np.ascontiguousarray(np.rot90(result, turns))

    return (warped(rgb), None) if visible is None else (warped(rgb * visible[..., None]), warped(visible).clip(max=1))


def picture_jpeg(rgb: Bytes, factor: int) -> bytes:
    smaller = _shrunk(rgb, factor)[..., ::-1]
    return cv2.imencode(".jpg", smaller, [cv2.IMWRITE_JPEG_QUALITY, JPEG_QUALITY])[1].tobytes()


def mask_png(visible: Bytes, factor: int) -> bytes:
    """A smaller pixel is visible only if all that it covers is."""
    return cv2.imencode(".png", np.uint8(255) * (_shrunk(255 * visible, factor) == 255))[1].tobytes()


def _shrunk(picture: Bytes, factor: int) -> Bytes:
    """The size is rounded down, as nerfstudio rounds that of its cameras."""
    size = max(picture.shape[1] // factor, 1), max(picture.shape[0] // factor, 1)
    return picture if factor == 1 else np.asarray(cv2.resize(picture, size, interpolation=cv2.INTER_AREA), np.uint8)
