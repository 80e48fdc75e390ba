"""Which files are photos."""

from collections import Counter
from collections.abc import Iterable
from pathlib import PurePosixPath

PHOTO_SUFFIXES = frozenset(".jpg .jpeg .jpe .jfif .png .tif .tiff .webp .heic .heif .hif .avif .bmp .ppm .pgm".split())
_RAW_SUFFIXES = frozenset(".arw .cr2 .cr3 .crw .dng .nef .nrw .orf .pef .raf .raw .rw2 .srw .3fr .iiq .gpr".split())
_VIDEO_SUFFIXES = frozenset(".mp4 .mov .avi .mkv .m4v .mts .m2ts .webm .mpg .mpeg .wmv .3gp .insv".split())
_SYSTEM_FOLDERS = frozenset({"__MACOSX", "@eaDir", "$RECYCLE.BIN", "System Volume Information", "lost+found"})


def is_hidden(name: str) -> bool:
    """Of one file or folder."""
    return name.startswith(".") or name in _SYSTEM_FOLDERS


def suffix(name: str) -> str:
    return PurePosixPath(name).suffix.lower()


def mask_names(photo: str) -> tuple[str, str]:
    return f"{photo}.png", str(PurePosixPath(photo).with_suffix(".png"))


def why_no_photos(names: Iterable[str]) -> str:
    """Completes "No photos in FOLDER"."""
    for kind, count in Counter(map(suffix, names)).most_common():
        if kind in _RAW_SUFFIXES:
            return f", only {count} RAW files ({kind}). Convert them to JPEG or TIFF, with darktable or RawTherapee."
        if kind in _VIDEO_SUFFIXES:
            return (
                f", only video ({kind}). Extract frames first: ffmpeg -i VIDEO{kind} -vf fps=2 -q:v 2 frames/%05d.jpg"
            )
    return ". Expected JPEG, PNG, TIFF, WebP or HEIC files."
