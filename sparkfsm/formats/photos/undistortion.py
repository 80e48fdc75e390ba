"""Photos and keypoints as a pinhole with a centred principal point and a global shutter would have seen them."""

from dataclasses import replace

import cv2
import numpy as np

from sparkfsm.formats.photos.resampling import remapped, shrunk_mask, shrunk_picture
from sparkfsm.geometry.cameras import CAMERA_MODEL_BY_NAME
from sparkfsm.geometry.numerics.arrays import Bytes, Floats, Ints, Lenses
from sparkfsm.geometry.numerics.ragged import groups
from sparkfsm.geometry.projection import CX, CY, FX, FY, undistorted
from sparkfsm.geometry.readout import is_modelled, photo_pixels
from sparkfsm.geometry.scene import Cameras, Scene, make_lens

JPEG_QUALITY = 95  # At this quality, compression moves no keypoint measurably.
_STRIP_ROWS = 256  # The rays of this many rows are held at a time.
# This is turned_from_cam, for a picture that is turned once against the clock.
_QUARTER_TURN = np.array([[0, 1, 0], [-1, 0, 0], [0, 0, 1]])


def pinholes(scene: Scene) -> Cameras:
    """For each camera, the centred pinhole with the same focal lengths, cropped so that no view has a blank pixel."""
    cameras = scene.cameras
    moving = np.empty(0, int) if scene.readouts is None else np.flatnonzero(is_modelled(scene.readouts))
    moving_views = dict(groups(scene.camera_rows[moving]))
    along = np.linspace(0, 1, 41)
    left_and_right = np.c_[np.repeat([0.0, 1.0], len(along)), np.tile(along, 2)]
    top_and_bottom = left_and_right[:, ::-1]
    sizes = []
    lenses = []
    for row, (lens, size) in enumerate(zip(cameras.lenses, cameras.sizes, strict=True)):
        views = moving[moving_views.get(row, [])]
        half_size = size / 2
        for axis, edges in enumerate((left_and_right, top_and_bottom)):
            borders = np.concatenate([edges * size, *(scene.steady_photo_pixels(view, edges * size) for view in views)])
            reach_px = np.abs(undistorted(borders, lens)[:, axis]) * lens[FX + axis]
            half_size[axis] = np.nanmin(np.r_[half_size[axis], reach_px])
        new_size = (2 * half_size + 1e-6).astype(int).clip(1)
        sizes.append(new_size)
        lenses.append(make_lens(CAMERA_MODEL_BY_NAME["PINHOLE"], [lens[FX], lens[FY], *(new_size / 2)]))
    return replace(cameras, sizes=np.array(sizes), lenses=np.array(lenses))


def pinhole_pixels(pixels: Floats, lens: Lenses, pinhole: Lenses) -> Floats:
    """Where steady pixels (n, 2) lie in the pinhole's picture, or -1 where the lens cannot be inverted."""
    return np.asarray(np.nan_to_num(undistorted(pixels, lens) * pinhole[FX : FY + 1] + pinhole[CX : CY + 1], nan=-1))


def source_pixels(scene: Scene, pinhole: Cameras, view: int) -> Floats:
    """(height, width, 2): where each new pixel lies in the view's photo, in OpenCV's convention."""
    row = scene.camera_rows[view]
    optics = scene.cameras.lenses[row], scene.cameras.sizes[row], scene.readout(view)
    width, height = pinhole.sizes[row]
    lens = pinhole.lenses[row]
    u = (np.arange(width) + 0.5 - lens[CX]) / lens[FX]
    v = (np.arange(height) + 0.5 - lens[CY]) / lens[FY]
    strips = []
    for start in range(0, height, _STRIP_ROWS):
        rays = np.stack(np.broadcast_arrays(u, v[start : start + _STRIP_ROWS, None], 1.0), axis=2)
        pixels = photo_pixels(rays.reshape(-1, 3), *optics, are_rays=True) - np.float32(0.5)
        strips.append(pixels.reshape(-1, width, 2))
    return np.concatenate(strips)


def turned_scene(scene: Scene, turns: Ints) -> Scene:
    """The scene of centred pinholes, after each view's picture has made so many quarter turns against the clock."""
    cameras = scene.cameras
    count = len(scene.cameras)
    # Each camera gets a copy that lies on its side. The last step drops the cameras that no view uses.
    both = cameras.take(np.tile(np.arange(count), 2))
    both.ids[count:] += cameras.ids.max()
    both.sizes[count:] = cameras.sizes[:, ::-1]
    both.lenses[count:, [FX, FY, CX, CY]] = cameras.lenses[:, [FY, FX, CY, CX]]
    turned_from_cam = np.array([np.linalg.matrix_power(_QUARTER_TURN, turn) for turn in range(4)])
    rotations = turned_from_cam[turns] @ scene.rotations
    turned = replace(scene, cameras=both, camera_rows=scene.camera_rows + count * (turns % 2), rotations=rotations)
    return turned.take(np.arange(len(scene)))


def turned_pixels(pixels: Floats, size: Ints, turns: int) -> Floats:
    """Where pixels (n, 2) of a picture of this width and height lie after those turns."""
    for _ in range(turns):
        pixels = np.c_[pixels[:, 1], size[0] - pixels[:, 0]]
        size = size[::-1]
    return pixels


def undistorted_picture(rgb: Bytes, visible: Bytes | None, sources: Floats, turns: int) -> tuple[Bytes, Bytes | None]:
    """The photo and its mask, warped by `source_pixels` and then turned. All that is not `visible` becomes black."""

    def warped(picture: Bytes) -> Bytes:
        return np.ascontiguousarray(np.rot90(remapped(picture, sources, cv2.INTER_CUBIC), turns))

    if visible is None:
        return warped(rgb), None
    return warped(rgb * visible[..., None]), warped(visible).clip(max=1)


def picture_jpeg(rgb: Bytes, factor: int) -> bytes:
    """The JPEG file of a picture, made smaller by `factor`."""
    bgr = shrunk_picture(rgb, _smaller_size(rgb, factor))[..., ::-1]
    return cv2.imencode(".jpg", bgr, [cv2.IMWRITE_JPEG_QUALITY, JPEG_QUALITY])[1].tobytes()


def mask_png(visible: Bytes, factor: int) -> bytes:
    """The black and white PNG file of a mask, made smaller by `factor`."""
    return cv2.imencode(".png", 255 * shrunk_mask(visible, _smaller_size(visible, factor)))[1].tobytes()


def _smaller_size(picture: Bytes, factor: int) -> tuple[int, int]:
    """The width and height over `factor`, rounded down as nerfstudio rounds those of its cameras."""
    return max(picture.shape[1] // factor, 1), max(picture.shape[0] // factor, 1)
