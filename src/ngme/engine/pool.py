"""Where a cohort lives. The inference code only ever maps functions over its parts and adds up the results."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from typing import Any, Generic, TypeVar

T = TypeVar("T")
R = TypeVar("R")


class Pool(ABC, Generic[T]):
    @abstractmethod
    def map(self, function: Callable[..., R], *arguments: Any) -> list[R]:
        """function(part, *arguments) of every part, brought here."""

    @abstractmethod
    def derive(self, function: Callable[..., R], *arguments: Any) -> "Pool[R]":
        """The same, left where the parts are."""


class LocalPool(Pool[T]):
    """One part, in this process."""

    def __init__(self, part: T) -> None:
        self.part = part

    def map(self, function: Callable[..., R], *arguments: Any) -> list[R]:
        return [function(self.part, *arguments)]

    def derive(self, function: Callable[..., R], *arguments: Any) -> "LocalPool[R]":
        return LocalPool(function(self.part, *arguments))


def added(results: Iterable[tuple[Any, ...]]) -> list[Any]:
    """The parts' results, summed field by field."""
    return [sum(values[1:], values[0]) for values in zip(*results, strict=True)]
