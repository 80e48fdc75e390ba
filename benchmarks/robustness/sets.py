"""The real sets, their trials, and the evidence that judges them. docs/benchmarks.md gives each set's source."""

from dataclasses import dataclass


@dataclass(frozen=True)
class RealSet:
    name: str
    changes: str  # names of the trials beside "as-is": see `trials`
    reference: str = ""  # a file of camera centres, or "gps"; without one, the set's trials judge each other
    reference_error: float = 0.0  # the reference's own mean error, in its unit
    is_published: bool = False  # whether the reference is another tool's result, and no measurement
    focal_px: float | None = None  # where it is known
    is_path: bool = False  # frames of one video, in name order
    set_aside: bool = False  # run only to accept a design, never to find one
    flags: tuple[str, ...] = ()  # what the user would have to say of the input


_STRECHA_PX = 2762.0
_CONSUMER_GPS_M = 5.0

_SEEDS = "seed1 seed2"


def _published(name: str, changes: str = "", set_aside: bool = False) -> RealSet:
    return RealSet(name, changes, "truth.txt", is_published=True, set_aside=set_aside)


SETS = (
    RealSet("fountain-P11", "resaved shrunk shuffled", "truth.txt", focal_px=_STRECHA_PX),
    RealSet("entry-P10", "resaved shrunk reversed", "truth.txt", focal_px=_STRECHA_PX),
    RealSet("Herz-Jesus-P8", "shrunk reversed thinned", "truth.txt", focal_px=_STRECHA_PX),
    RealSet("Herz-Jesus-P25", "shrunk thinned shuffled extended", "truth.txt", focal_px=_STRECHA_PX),
    RealSet("castle-P19", "shrunk reversed shuffled", "truth.txt", focal_px=_STRECHA_PX),
    RealSet("castle-P30", "shrunk halved shuffled extended", "truth.txt", focal_px=_STRECHA_PX),
    RealSet("dino", f"{_SEEDS} resaved reversed halved extended", "truth.txt", 0.0135),
    RealSet("street", "bare shrunk reversed shuffled extended", "reference.txt", 0.005),
    RealSet("books", "bare shrunk reversed shuffled extended", "reference.txt", 0.005),
    RealSet("bonsai", "thinned halved shuffled"),
    RealSet("kitchen5", "thinned reversed shuffled extended", "truth.txt", 0.045),
    RealSet("hololens", f"{_SEEDS} resaved thinned halved", "truth.txt", focal_px=495.5),
    RealSet("courthouse", f"{_SEEDS} resaved reversed thinned", is_path=True),
    RealSet("drive", "resaved reversed thinned extended", "truth.txt", focal_px=707.1, is_path=True),
    RealSet("lund", "bare resaved halved", "gps", _CONSUMER_GPS_M),
    RealSet("brighton", "shrunk bare halved extended", "gps", _CONSUMER_GPS_M, focal_px=2290.0),
    RealSet("garfield", "shrunk bare halved", "gps", _CONSUMER_GPS_M),
    RealSet("seneca", "shrunk bare halved", "gps", _CONSUMER_GPS_M),
    RealSet("village", "shrunk thinned halved", "truth.txt", _CONSUMER_GPS_M, focal_px=1220.0),
    RealSet("copr", "shrunk bare shuffled"),
    RealSet("flat360", "shrunk reversed thinned", flags=("--360",)),
    RealSet("swindale", _SEEDS, "truth.txt", _CONSUMER_GPS_M),
    RealSet("euroc", "", "truth.txt"),
    RealSet("tum-rpy", "", "truth.txt"),
    RealSet("tum-cabinet", "", "truth.txt"),
    RealSet("university", f"{_SEEDS} thinned", is_path=True),
    RealSet("sandpit", "thinned"),
    RealSet("mouse", "shrunk"),
    RealSet("sceaux", "shrunk"),
    RealSet("banana", "shrunk"),
    RealSet("cake", "resaved"),
    *(_published(name, _SEEDS) for name in ("terrace", "plant", "head")),
    *(_published(name) for name in ("cape", "fruit")),
    RealSet("house", "", "truth.txt", _CONSUMER_GPS_M, set_aside=True),
    *(
        _published(name, set_aside=True)
        for name in ("office", "gum", "can", "plush", "flask", "phone", "carton", "fox", "desk", "reef")
    ),
)
