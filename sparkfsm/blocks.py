"""How an algorithm reaches data that is held elsewhere, without knowing where."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from typing import Generic, TypeVar

Item = TypeVar("Item")
Result = TypeVar("Result")


class Blocks(ABC, Generic[Item]):
    """Numbered items. The functions given here get an item's number and the item, and must be pure."""

    @abstractmethod
    def collect(self, function: Callable[[int, Item], Result]) -> dict[int, Result]:
        """The results, in the order of the numbers, so that sums over them repeat exactly."""

    @abstractmethod
    def transform(self, function: Callable[[int, Item], Result]) -> "Blocks[Result]":
        """New items that stay where the old ones are."""

    @abstractmethod
    def release(self) -> None:
        """Says that these items will not be needed again."""


class BlocksInMemory(Blocks[Item]):
    def __init__(self, items: Mapping[int, Item]) -> None:
        self.items = dict(sorted(items.items()))

    def collect(self, function: Callable[[int, Item], Result]) -> dict[int, Result]:
        return {number: function(number, item) for number, item in self.items.items()}

    def transform(self, function: Callable[[int, Item], Result]) -> "BlocksInMemory[Result]":
        return BlocksInMemory(self.collect(function))

    def release(self) -> None:
        """The garbage collector sees to it."""
