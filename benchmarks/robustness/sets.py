"""The real sets, their trials, and the evidence that judges them. docs/benchmarks.md gives each set's source."""

from dataclasses import dataclass


@dataclass(frozen=True)
class RealSet:
    name: str
    changes: str  # names of the trials beside "as-is", from `trials.CHANGES`
    reference: str = ""  # a file of camera centres, or "gps"; without one, the set's trials judge each other
    reference_error: float = 0.0  # the reference's own mean error, in its unit
    focal_px: float | None = None  # where it is known
    is_path: bool = False  # frames of one video, in name order
    set_aside: bool = False  # run only to accept a design, never to find one
    flags: tuple[str, ...] = ()  # what the user would have to say of the input


_STRECHA_PX = 2762.0
_CONSUMER_GPS_M = 5.0

SETS = (
    RealSet("fountain-P11", "resaved shrunk shuffled", "truth.txt", focal_px=_STRECHA_PX),
    RealSet("Herz-Jesus-P8", "shrunk reversed thinned", "truth.txt", focal_px=_STRECHA_PX),
    RealSet("castle-P30", "shrunk halved shuffled extended", "truth.txt", focal_px=_STRECHA_PX),
    RealSet("dino", "resaved reversed halved extended", "truth.txt", 0.0135),
    RealSet("street", "bare shrunk reversed extended", "reference.txt", 0.005),
    RealSet("bonsai", "thinned halved shuffled"),
    RealSet("kitchen5", "thinned reversed shuffled extended", "truth.txt", 0.045),
    RealSet("hololens", "resaved thinned halved", "truth.txt", focal_px=495.5),
    RealSet("courthouse", "resaved reversed thinned", is_path=True),
    RealSet("brighton", "shrunk bare halved extended", "gps", _CONSUMER_GPS_M, 2290.0),
    RealSet("garfield", "shrunk bare halved", "gps", _CONSUMER_GPS_M),
    RealSet("seneca", "shrunk bare halved", "gps", _CONSUMER_GPS_M),
    RealSet("copr", "shrunk bare shuffled"),
    RealSet("flat360", "shrunk reversed thinned", flags=("--360",)),
    RealSet("entry-P10", "resaved shrunk reversed", "truth.txt", focal_px=_STRECHA_PX, set_aside=True),
    RealSet("castle-P19", "shrunk reversed shuffled", "truth.txt", focal_px=_STRECHA_PX, set_aside=True),
    RealSet("Herz-Jesus-P25", "shrunk thinned shuffled extended", "truth.txt", focal_px=_STRECHA_PX, set_aside=True),
    RealSet("books", "bare shrunk reversed extended", "reference.txt", 0.005, set_aside=True),
    RealSet("lund", "bare resaved halved", "gps", _CONSUMER_GPS_M, set_aside=True),
    RealSet("drive", "resaved reversed thinned extended", "truth.txt", focal_px=707.1, is_path=True, set_aside=True),
    RealSet("village", "shrunk thinned halved", "truth.txt", _CONSUMER_GPS_M, 1220.0, set_aside=True),
)
