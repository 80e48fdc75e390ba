"""Which photos share a camera, and what its calibration starts from."""

from sparkfsm.errors import InputError
from sparkfsm.formats.photos.exif import FROM_XMP
from sparkfsm.geometry.cameras import (
    CAMERA_MODEL_BY_NAME,
    FISHEYE_GUESS,
    FROM_MATCHES,
    FROM_USER,
    GUESS,
    Camera,
    parse_camera,
)
from sparkfsm.options import IngestOptions


def camera_key(name: str, device: str, width: int, height: int, options: IngestOptions) -> tuple[object, ...]:
    """Photos with equal keys share a camera. Without EXIF, one folder of one size is taken for one video."""
    if options.camera_per_image:
        return (name,)
    if options.camera:
        return width, height
    return device, width, height, "" if device else name.rpartition("/")[0]


def make_camera(width: int, height: int, focal_px: float | None, source: str, device: str, given: str) -> Camera:
    """The camera that a photo's calibration starts from. `given` is the value of --camera, or empty."""
    model, params = parse_camera(given) if given else (CAMERA_MODEL_BY_NAME["SIMPLE_RADIAL"], None)
    if params is not None:
        return Camera(model, width, height, params, FROM_USER, device)
    if focal_px is None:
        guess = FISHEYE_GUESS if "FISHEYE" in model.name else GUESS
        focal_px = guess * max(width, height)
        source = FROM_MATCHES
    return Camera(model, width, height, model.default_params(focal_px, width, height), source, device)


def factory_camera(width: int, height: int, calibration: list[float], device: str) -> Camera:
    """The camera with a maker's calibration. Only FULL_OPENCV has a third radial term; its further terms are 0."""
    if len(calibration) == (fisheye := CAMERA_MODEL_BY_NAME["OPENCV_FISHEYE"]).size:
        return Camera(fisheye, width, height, list(calibration), FROM_XMP, device)
    return Camera(CAMERA_MODEL_BY_NAME["FULL_OPENCV"], width, height, [*calibration, 0.0, 0.0, 0.0], FROM_XMP, device)


def check_cameras(cameras: list[Camera], options: IngestOptions, has_rig_config: bool = False) -> None:
    """Raises an `InputError` if --camera or --fix-intrinsics cannot hold for these cameras."""
    sizes = sorted({f"{camera.width} x {camera.height}" for camera in cameras if camera.focal_source == FROM_USER})
    if len(sizes) > 1 and not has_rig_config:
        raise InputError(
            f"--camera gives one calibration, but the images have {len(sizes)} sizes ({', '.join(sizes[:3])}). "
            "Give the model's name alone, or use images of one size."
        )
    if options.fix_intrinsics and any(camera.focal_source == FROM_MATCHES for camera in cameras):
        raise InputError("--fix-intrinsics would hold a guessed focal length. Give it with --camera MODEL:p1,p2,...")
