"""The interface through which an algorithm works on blocks of tracks, whether they are in memory or on executors."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping
from typing import Any, Generic, Self, TypeVar, cast

import numpy as np

from sparkfsm.geometry.numerics.arrays import Floats, Ints
from sparkfsm.geometry.numerics.ragged import is_among, ranges
from sparkfsm.geometry.scene import Scene

Item = TypeVar("Item")
Result = TypeVar("Result")
# A function from a block's number to that block's share of the driver's data. It runs where the block is.
Send = Callable[[int], Any]


class Blocks(ABC, Generic[Item]):
    """An item for each block. A block is the tracks that one cluster owns, and sees only some of the views."""

    views: Mapping[int, Ints]  # by ascending block number: the views that its tracks are in, ascending

    @abstractmethod
    def map(self, function: Callable[..., Result], *beside: "Blocks[Any] | Send") -> "Blocks[Result]":
        """Calls a pure `function(item, *others)` for each block, with one further argument for each of `beside`.

        The results stay where the items are.
        """

    @abstractmethod
    def collect(self) -> Iterator[tuple[int, Item]]:
        """Brings the items to the driver a few at a time, in the blocks' order, so that sums repeat exactly."""

    def reduce(self, add: Callable[[list[Any]], Result], keys: int) -> Iterator[Result]:
        """Sums by key across the blocks, and brings the sums to the driver in the order of their keys.

        Each item is a list of (key, piece), with keys below `keys`. `add` gets one key's pieces in the blocks' order.
        """
        pieces: list[list[Any]] = [[] for _ in range(keys)]
        for _, item in self.collect():
            for key, piece in cast(Any, item):
                pieces[key].append(piece)
        return (add(some) for some in pieces if some)

    def spread(self, function: Callable[[Any], Result], items: list[Any]) -> list[Result]:
        """Maps a pure function over a list of the driver's, on the cores that hold the blocks."""
        return list(map(function, items))

    def keep(self) -> Self:
        """Says that these items will be needed more than once."""
        return self

    def release(self) -> None:
        """Says that these items will not be needed again."""

    def scenes(self, scene: Scene) -> Send:
        """An argument for `map` that gives each block the part of the scene that it sees."""
        views = self.views
        return lambda number: scene.take(views[number])

    def sum_by_view(self, function: Callable[[Item, Scene], Floats | Ints], scene: Scene) -> Floats:
        """The sums (2, N) over the blocks of a function that gives two numbers for each view that its block sees."""
        sums = np.zeros((2, len(scene)))
        for number, values in self.map(function, self.scenes(scene)).collect():
            sums[:, self.views[number]] += values
        return sums

    def sum_by_pair(
        self, function: Callable[[Item, Scene, Ints], Floats | Ints], scene: Scene, pairs: Ints, count: int = 1
    ) -> Floats:
        """The sums (count, E) over the blocks of a function that gives so many numbers for each row of views (E, k).

        A block is sent only the rows whose views it all sees, numbered as in its own scene.
        """
        views_of = self.views
        order = np.argsort(pairs[:, 0], kind="stable")
        firsts = pairs[order, 0]

        def rows_in(number: int) -> Ints:
            views = views_of[number]
            rows = order[ranges(np.searchsorted(firsts, views), np.searchsorted(firsts, views, "right"))]
            return rows[is_among(pairs[rows], views).all(1)]

        def pairs_in(number: int) -> Ints:
            return np.searchsorted(views_of[number], pairs[rows_in(number)])

        sums = np.zeros((count, len(pairs)))
        for number, values in self.map(function, self.scenes(scene), pairs_in).collect():
            sums[:, rows_in(number)] += values
        return sums


class BlocksInMemory(Blocks[Item]):
    def __init__(self, items: Mapping[int, Item], views: Mapping[int, Ints]) -> None:
        self.items = items
        self.views = dict(sorted(views.items()))

    @staticmethod
    def whole(item: Result, scene: Scene) -> "BlocksInMemory[Result]":
        """One block, which sees all views of the scene."""
        return BlocksInMemory({0: item}, {0: np.arange(len(scene))})

    def map(self, function: Callable[..., Result], *beside: Blocks[Any] | Send) -> "BlocksInMemory[Result]":
        sends = [dict(each.collect()).get if isinstance(each, Blocks) else each for each in beside]
        results = {number: function(item, *(send(number) for send in sends)) for number, item in self.collect()}
        return BlocksInMemory(results, self.views)

    def collect(self) -> Iterator[tuple[int, Item]]:
        return ((number, self.items[number]) for number in self.views)
