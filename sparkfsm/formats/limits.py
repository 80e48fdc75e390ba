"""The largest sets that are taken. Within them, what the driver holds and what it broadcasts fit Spark's own limits."""

from sparkfsm.errors import InputError
from sparkfsm.options import PairOptions

MAX_IMAGES = 5_000_000
MAX_PAIRS = 500_000_000
RESERVE = 2  # A photo with few matches is tried against this many times `pairs.similar` others.
FEWER_PAIRS = "Lower pairs.all_pairs_up_to, pairs.similar, pairs.nearby or pairs.following."


def check_images(count: int, source: str) -> None:
    if count > MAX_IMAGES:
        raise InputError(f"{source} has {count:,} images, over the limit of {MAX_IMAGES:,}. Divide the set.")


def check_pairs(count: int, source: str, cure: str) -> None:
    if count > MAX_PAIRS:
        raise InputError(f"{source} gives up to {count:,} pairs, over the limit of {MAX_PAIRS:,}. {cure}")


def most_pairs(photos: int, options: PairOptions) -> int:
    """Returns an upper bound on the number of pairs that these options choose among so many photos."""
    every = photos * (photos - 1) // 2
    chosen = photos * (RESERVE * options.similar + options.nearby + options.following)
    return every if photos <= options.all_pairs_up_to else min(every, chosen)
