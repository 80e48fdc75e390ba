"""How an algorithm reaches data that is held elsewhere, without knowing where."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping
from typing import Any, Generic, Self, TypeVar, cast

import numpy as np

from sparkfsm.geometry.scene import Scene
from sparkfsm.numerics.arrays import Floats, Ints

Item = TypeVar("Item")
Result = TypeVar("Result")
Send = Callable[[int], Any]  # from a block's number to its share of what the driver holds; it runs beside the block


class Blocks(ABC, Generic[Item]):
    """An item for each block. A block is the tracks that one cluster owns, and sees only some of the views."""

    views: Mapping[int, Ints]  # by ascending block number: the views that its tracks are in, ascending

    @abstractmethod
    def map(self, function: Callable[..., Result], *beside: "Blocks[Any] | Send") -> "Blocks[Result]":
        """A pure function of each block's item, and of its items in `beside`. The results stay where the items are."""

    @abstractmethod
    def collect(self) -> Iterator[tuple[int, Item]]:
        """Brings the items to the driver a few at a time, in the blocks' order, so that sums repeat exactly."""

    def reduce(self, add: Callable[[list[Any]], Result], keys: int) -> Iterator[Result]:
        """Each item lists pieces as (key, piece), with keys below `keys`. Brings the sum of each key's to the driver.

        `add` gets the pieces in the blocks' order, and the sums come in the order of their keys.
        """
        pieces: list[list[Any]] = [[] for _ in range(keys)]
        for _, item in self.collect():
            for key, piece in cast(Any, item):
                pieces[key].append(piece)
        return (add(some) for some in pieces if some)

    def spread(self, function: Callable[[Any], Result], items: list[Any]) -> list[Result]:
        """A pure function of each of the driver's own items, on the cores that the blocks have."""
        return list(map(function, items))

    def keep(self) -> Self:
        """Says that these items will be needed more than once."""
        return self

    def release(self) -> None:
        """Says that they will not be needed again."""

    def scenes(self, scene: Scene) -> Send:
        """For each block, the part of the scene that it sees."""
        views = self.views
        return lambda number: scene.take(views[number])

    def sum_by_view(self, function: Callable[[Item, Scene], Floats | Ints], scene: Scene) -> Floats:
        """The sums (2, N) over the blocks of a function that gives two numbers for each view that its block sees."""
        sums = np.zeros((2, len(scene)))
        for number, values in self.map(function, self.scenes(scene)).collect():
            sums[:, self.views[number]] += values
        return sums


class BlocksInMemory(Blocks[Item]):
    def __init__(self, items: Mapping[int, Item], views: Mapping[int, Ints]) -> None:
        self.items, self.views = items, dict(sorted(views.items()))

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
