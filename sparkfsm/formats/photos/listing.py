"""Which files are photos, and which are videos."""

import re
from collections import Counter
from collections.abc import Iterable
from pathlib import PurePosixPath

PHOTO_SUFFIXES = frozenset(
    ".jpg .jpeg .jpe .jfif .mpo .png .tif .tiff .webp .heic .heif .hif .avif .jp2 .bmp .ppm .pgm .pnm".split()
)
_RAW_SUFFIXES = frozenset(
    ".arw .cr2 .cr3 .crw .dng .nef .nrw .orf .pef .raf .raw .rw2 .rwl .srw .sr2 .x3f .3fr .fff .iiq .gpr".split()
)
_OTHER_IMAGE_SUFFIXES = frozenset(".jxl .exr .hdr .psd .gif .tga".split())
_ARCHIVE_SUFFIXES = frozenset(".zip .tar .gz .tgz .7z .rar".split())
_UNSTITCHED_SUFFIXES = frozenset(".insv .insp .360".split())
VIDEO_SUFFIXES = frozenset(".mp4 .mov .avi .mkv .m4v .mts .m2ts .webm .mpg .mpeg .wmv .3gp".split())
# Bins and thumbnails of operating systems, file servers and cameras.
_SYSTEM_FOLDERS = frozenset(
    {"system volume information", *"__macosx @eadir @__thumb @recycle #recycle $recycle.bin lost+found thmbnl".split()}
)
_MASK_ENDING = "_mask"
# Renderers, depth cameras and depth networks write such maps beside each photo, or in folders beside the photos' own.
_MAP_WORDS = frozenset("depth depths disparity normal normals confidence".split())
_COLOR_WORDS = frozenset("color colour rgb image images jpg jpeg png".split())
_MAP_SUFFIXES = frozenset(".png .tif .tiff .pgm".split())


def is_hidden(name: str) -> bool:
    """Whether a file or folder of this name is hidden, or belongs to the system."""
    return name.startswith(".") or name.lower() in _SYSTEM_FOLDERS


def suffix(name: str) -> str:
    return PurePosixPath(name).suffix.lower()


def mask_names(photo: str) -> tuple[str, str, str]:
    """COLMAP's two names for a photo's mask, and OpenDroneMap's."""
    return f"{photo}.png", f"{_stem(photo)}.png", f"{_stem(photo)}{_MASK_ENDING}.png"


def masks_beside(pictures: list[str], names: list[str]) -> dict[str, str]:
    """By picture, the image `NAME_mask` beside it. OpenDroneMap takes such a mask in any format."""
    masks = {_stem(name).lower(): name for name in names if suffix(name) in PHOTO_SUFFIXES}
    return {name: masks[stem] for name in pictures if (stem := _stem(name).lower() + _MASK_ENDING) in masks}


def depth_and_normal_maps(photos: list[str]) -> list[str]:
    """The lossless images whose path is that of a photo, but for a word such as `depth` in it."""

    def words(name: str) -> list[str]:
        return re.findall(r"[^\W\d_]+|\d+", _stem(name).lower())

    def subject(name: str) -> tuple[str, ...]:
        return tuple(word for word in words(name) if word not in _MAP_WORDS and word not in _COLOR_WORDS)

    maps = {name for name in photos if suffix(name) in _MAP_SUFFIXES and _MAP_WORDS.intersection(words(name))}
    subjects = {subject(name) for name in photos if name not in maps} if maps else set()
    return sorted(name for name in maps if subject(name) in subjects)


def _stem(name: str) -> str:
    """The path without its suffix."""
    return name.rpartition(".")[0]


def how_to_convert(names: Iterable[str]) -> str | None:
    """A message that names the commonest format that holds pictures but is not read, and says what to do; or None."""
    counts = Counter(map(suffix, names)).most_common()
    for kind, count in sorted(counts, key=lambda each: each[0] in _ARCHIVE_SUFFIXES):
        if kind in _RAW_SUFFIXES:
            return f"{count} RAW file(s) ({kind}). Convert them to JPEG or TIFF, with darktable or RawTherapee."
        if kind in _UNSTITCHED_SUFFIXES:
            return f"{count} unstitched 360° file(s) ({kind}). Export them as equirectangular, with the camera's app."
        if kind in _OTHER_IMAGE_SUFFIXES:
            return f"{count} image(s) in another format ({kind}). Convert them to JPEG, PNG or TIFF."
        if kind in _ARCHIVE_SUFFIXES:
            return f"{count} archive(s) ({kind}). Unpack what holds photos."
    return None


def why_no_photos(names: list[str]) -> str:
    """The rest of the message that begins with "No photos in FOLDER"."""
    if database := next((name for name in names if name.lower().endswith("database.db")), None):
        return f". To map its COLMAP database, give the file {database} itself."
    cure = how_to_convert(names)
    return f", only {cure}" if cure else ". Expected JPEG, PNG, TIFF, WebP or HEIC files, or videos."


def subtitles_of(videos: list[str], names: list[str]) -> dict[str, str]:
    """By video, the `.srt` file beside it."""
    by_stem = {name[:-4].lower(): name for name in names if suffix(name) == ".srt"}
    return {video: by_stem[stem] for video in videos if (stem := video.rpartition(".")[0].lower()) in by_stem}


def without_photo(names: list[str]) -> list[str]:
    """The files that are not just another form of some photo among them, as a RAW file or a live photo's clip is.

    A RAW file may be filed apart from its JPEG, but the clip lies in the photo's own folder.
    """
    paths = {_stem(name).lower() for name in names if suffix(name) in PHOTO_SUFFIXES}
    stems = {path.rpartition("/")[2] for path in paths}

    def has_photo(name: str) -> bool:
        path = _stem(name).lower()
        return path in paths if suffix(name) in VIDEO_SUFFIXES else path.rpartition("/")[2] in stems

    return [name for name in names if not has_photo(name)]
