"""A camera, and COLMAP's camera models. It imports nothing heavy, so that a bad --camera is refused at once."""

import difflib
import math
from dataclasses import dataclass
from typing import Any

from sparkfsm.errors import InputError

# These say where a focal length is from, besides EXIF.
FROM_USER = "given"
FROM_DATABASE = "database"
FROM_MATCHES = "matches"
FROM_PANORAMA = "panorama"

GUESS = 1.0  # An unknown focal length starts at this multiple of the longer side, which is a normal lens.
FISHEYE_GUESS = 0.45  # With this multiple, an equidistant lens sees about 130°, as action cameras do.


@dataclass(frozen=True)
class CameraModel:
    """One of COLMAP's camera models. Its parameters are the focal lengths, the principal point, then the distortion."""

    id: int
    name: str
    focals: int  # the number of focal lengths
    distortions: int  # the number of distortion parameters

    @property
    def size(self) -> int:
        """The number of parameters."""
        return self.focals + 2 + self.distortions

    def default_params(self, focal_px: float, width: int, height: int) -> list[float]:
        """The parameters of a centred lens without distortion, as COLMAP starts them."""
        distortion = {"FOV": [0.01], "EUCM": [0.0, 1.0]}.get(self.name, [0.0] * self.distortions)
        return [focal_px] * self.focals + [width / 2, height / 2, *distortion]


CAMERA_MODELS = tuple(
    CameraModel(model_id, *layout)
    for model_id, layout in enumerate(
        [
            ("SIMPLE_PINHOLE", 1, 0),
            ("PINHOLE", 2, 0),
            ("SIMPLE_RADIAL", 1, 1),
            ("RADIAL", 1, 2),
            ("OPENCV", 2, 4),
            ("OPENCV_FISHEYE", 2, 4),
            ("FULL_OPENCV", 2, 8),
            ("FOV", 2, 1),
            ("SIMPLE_RADIAL_FISHEYE", 1, 1),
            ("RADIAL_FISHEYE", 1, 2),
            ("THIN_PRISM_FISHEYE", 2, 8),
            ("RAD_TAN_THIN_PRISM_FISHEYE", 2, 12),
            ("SIMPLE_DIVISION", 1, 1),
            ("DIVISION", 2, 1),
            ("SIMPLE_FISHEYE", 1, 0),
            ("FISHEYE", 2, 0),
            ("EUCM", 2, 2),
        ]
    )
)
CAMERA_MODEL_BY_NAME = {model.name: model for model in CAMERA_MODELS}


@dataclass(frozen=True)
class Camera:
    """A physical camera: a row of the table `cameras`."""

    model: CameraModel
    width: int
    height: int
    params: list[float]  # in COLMAP's order
    focal_source: str = FROM_USER
    device: str = ""
    fixed: bool = False
    principal_free: bool = False

    def to_row(self, camera_id: int) -> dict[str, Any]:
        return vars(self) | {"camera_id": camera_id, "model": self.model.name}

    def to_colmap(self) -> Any:
        """The `pycolmap.Camera`."""
        import pycolmap

        described = {"model": self.model.name, "width": self.width, "height": self.height, "params": self.params}
        return pycolmap.Camera(**described, has_prior_focal_length=self.focal_source != FROM_MATCHES)


def parse_camera(text: str) -> tuple[CameraModel, list[float] | None]:
    """The model that `MODEL[:p1,p2,...]` names, and its parameters if they are given."""
    name, colon, numbers = text.partition(":")
    model = CAMERA_MODEL_BY_NAME.get(name.strip().upper())
    if model is None:
        nearest = difflib.get_close_matches(name.upper(), CAMERA_MODEL_BY_NAME, 1, 0)[0]
        raise InputError(f"--camera: {name} is not a perspective or fisheye model of COLMAP. Did you mean {nearest}?")
    if not colon:
        return model, None
    try:
        params = [float(number) for number in numbers.split(",")]
    except ValueError:
        params = []
    if len(params) != model.size or not all(map(math.isfinite, params)) or min(params[: model.focals]) <= 0:
        raise InputError(
            f"--camera: {model.name} takes {model.size} numbers ({model.focals} positive focal, 2 principal point, "
            f'{model.distortions} distortion), found "{numbers}".'
        )
    return model, params
