"""What passes between a block and its transport."""

from collections.abc import Iterator, Sequence
from io import BytesIO
from typing import NamedTuple, Protocol

from pushsaga_ray.arrays import Array

Pieces = Sequence[memoryview]
"""The places in memory whose bytes, one after another, make a message."""
DISAGREEMENT = (
    "The nodes disagree on what is exchanged. A method's round must yield as often, and arrays of "
    "the same widths, at every node: neither may depend on its data."
)


class Wiring(NamedTuple):
    """All that a transport needs to know about a block. The numbers are those of blocks."""

    senders: list[int]
    receiver_groups: list[list[int]]
    """The receivers, grouped so that those in a group get the same message."""
    exchanges: float = 1
    """In a round, as far as is known beforehand. A method may make more or fewer."""


class Carrier(Protocol):
    """What makes a block's messages: a mixer, or a relay."""

    wiring: Wiring

    def take_sent(self) -> Array:
        """The bytes that each node has sent since the last call."""

    def memory(self) -> dict[str, list[Array]]:
        """What a checkpoint must hold for each node."""


class Exchange(NamedTuple):
    """A transport serves it by sending the outbox and filling the inbox."""

    outbox: list[Pieces]
    """One message for each group."""
    inbox: list[Pieces]
    """Room for one message from each sender."""
    sizes: list[int]
    """The bytes of each such room."""

    @classmethod
    def of(cls, outbox: list[Pieces], inbox: list[Pieces]) -> "Exchange":
        return cls(outbox, inbox, [sum(piece.nbytes for piece in room) for room in inbox])


Exchanges = Iterator[Exchange]
"""Work that pauses at each exchange, and goes on once that has been served."""


def fill(room: Pieces, message: bytes) -> None:
    """Whatever follows the room's bytes in `message` is left unread."""
    read = BytesIO(message).readinto
    for piece in room:
        read(piece)
