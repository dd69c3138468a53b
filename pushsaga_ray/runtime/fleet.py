"""The blocks of a run as the driver sees them, and the fleet of one block without Ray."""

from collections.abc import Sequence
from typing import Any, Protocol

from pushsaga_ray.methods.exchange import Wiring
from pushsaga_ray.methods.steps import Schedule
from pushsaga_ray.runtime.block import Block


class ActorLost(Exception):
    """An actor died or hangs. A new fleet can go on from a checkpoint."""


class Fleet(Protocol):
    def call(self, name: str, arguments: dict[int, tuple[Any, ...]]) -> list[Any]:
        """Call a method of `Block` on the blocks given, each with its arguments."""

    def connect(self, wirings: Sequence[Wiring]) -> None: ...

    def advance(self, first: int, end: int, schedule: Schedule) -> None:
        """Run the rounds from `first` up to `end` on all blocks."""

    def close(self) -> None: ...


class LocalFleet:
    def __init__(self) -> None:
        self._block = Block()

    def call(self, name: str, arguments: dict[int, tuple[Any, ...]]) -> list[Any]:
        return [getattr(self._block, name)(*values) for values in arguments.values()]

    def connect(self, wirings: Sequence[Wiring]) -> None:
        """A lone block has no edge to another."""

    def advance(self, first: int, end: int, schedule: Schedule) -> None:
        self._block.run_alone(first, end, schedule)

    def close(self) -> None:
        self._block = Block()
