"""The blocks of a run as the driver sees them, and the lone block of a run without Ray."""

import socket
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, NamedTuple, Protocol

from pushsaga_ray.methods.schedule import Schedule
from pushsaga_ray.mixing.exchange import Wiring
from pushsaga_ray.node.block import Block, Message, T_co
from pushsaga_ray.node.problem import Problem

if TYPE_CHECKING:
    from pushsaga_ray.cluster.placement import Placement


class ActorLost(Exception):
    """An actor died or hangs. New workers can go on from a checkpoint."""


class Move(NamedTuple):
    """Why a run should save, and start its workers anew."""

    reason: str
    has_room: bool = True
    """False if the workers have nowhere to go, so that it can only save."""


class WorkerPool(Protocol):
    def hosts(self) -> list[str]:
        """Each block's."""

    def call(self, messages: Mapping[int, Message[T_co]]) -> list[T_co]:
        """The answers of the blocks given, each to its message."""

    def tell(self, message: Message[object]) -> None:
        """Call every block, without the round trip of an answer. A block does as it is told in
        order, and the next `call` or `settle` raises any failure.
        """

    def settle(self) -> None:
        """Wait until the blocks have done all that they were told."""

    def connect(self, wirings: Sequence[Wiring]) -> None: ...

    def advance(self, first: int, end: int, schedule: Schedule) -> None:
        """Tell all blocks to run the rounds from `first` up to `end`."""

    def close(self) -> None: ...


class Launcher(Protocol):
    """Decides where the blocks run. Its `problem` is None while shards are unopened."""

    placement: "Placement"

    def check(self, problem: Problem | None) -> None:
        """Refuse at once what cannot run."""

    def start(self, problem: Problem | None) -> WorkerPool: ...

    def fit(self, problem: Problem) -> None:
        """Once the shards are open: keep only the threads that pay, and refuse what has no room."""

    def reason_to_move(self, problem: Problem, may_spread: bool) -> Move | None: ...

    def driver_memory(self) -> float: ...

    def close(self) -> None: ...


class LocalWorkers:
    def __init__(self) -> None:
        self._block = Block()

    def call(self, messages: Mapping[int, Message[T_co]]) -> list[T_co]:
        return [message.run(self._block) for message in messages.values()]

    def tell(self, message: Message[object]) -> None:
        message.run(self._block)

    def hosts(self) -> list[str]:
        return [socket.gethostname()]

    def settle(self) -> None:
        """It has done everything at once."""

    def connect(self, wirings: Sequence[Wiring]) -> None:
        """A lone block has no edge to another."""

    def advance(self, first: int, end: int, schedule: Schedule) -> None:
        self._block.run_alone(first, end, schedule)

    def close(self) -> None:
        self._block = Block()
