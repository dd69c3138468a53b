"""The node actor: a block, and the actor's side of both transports."""

import os
from typing import TYPE_CHECKING, Any, NamedTuple

import ray

from pushsaga_ray.errors import InputError
from pushsaga_ray.garbage import collect_rarely
from pushsaga_ray.methods.schedule import Schedule
from pushsaga_ray.mixing.exchange import DISAGREEMENT, Exchange, fill
from pushsaga_ray.node.block import Block

if TYPE_CHECKING:
    from pushsaga_ray.cluster.sockets import Keys, Peer

Returned = bytes | None | tuple[bytes | None, ...]


class Whereabouts(NamedTuple):
    host: str
    """Ray's id for it."""
    address: str
    pid: int

    def __str__(self) -> str:
        return f"{self.address} (Ray node {self.host[:8]})"


@ray.remote
class NodeActor(Block):
    _title = "NodeActor"

    def __repr__(self) -> str:
        return self._title

    def receive(self, code: object, title: str) -> Whereabouts:
        """A `Shipment` has done its work by arriving."""
        self._title = title
        collect_rarely()
        return Whereabouts(self.host(), ray.util.get_node_ip_address(), os.getpid())

    def host(self) -> str:
        return str(ray.get_runtime_context().get_node_id())

    # Transport `refs`: the driver calls `begin`, and then `exchange` until the rounds are done.
    # Further calls do nothing, so it need not know how many exchanges they take.

    def begin(self, first: int, end: int, schedule: Schedule) -> Returned:
        self._rounds, self._served = self.rounds(first, end, schedule), 0
        self._due: Exchange | None = next(self._rounds, None)
        return _returned(self._messages())

    def exchange(self, *messages: bytes | None) -> Returned:
        """Take the in-neighbours' messages, work until the next exchange, and return our own."""
        self._serve(messages)
        return _returned(self._messages())

    def exchange_and_report(self, *messages: bytes | None) -> tuple[bytes | int | None, ...]:
        """The same, and last the number of exchanges that the rounds took, if they are done."""
        self._serve(messages)
        return *self._messages(), self._served if self._due is None else None

    def _serve(self, messages: tuple[Any, ...]) -> None:
        expected = [None] * len(messages) if self._due is None else self._due.sizes
        if [None if message is None else len(message) for message in messages] != expected:
            raise InputError(DISAGREEMENT)
        if self._due is not None:
            for room, message in zip(self._due.inbox, messages, strict=True):
                fill(room, message)
            self._due, self._served = next(self._rounds, None), self._served + 1

    def _messages(self) -> tuple[bytes | None, ...]:
        if self._due is None:
            return (None,) * len(self.mixer.wiring.receiver_groups)
        return tuple(map(b"".join, self._due.outbox))

    # Transport `direct`: the actors serve their exchanges themselves.

    def listen(self, keys: "Keys", remote: bool, ports: range | None) -> "Peer":
        from pushsaga_ray.cluster.sockets import Sockets

        address = ray.util.get_node_ip_address() if remote else None
        self._sockets: Sockets = Sockets(self.mixer.wiring, keys)
        return self._sockets.listen(self.host(), address, ports)

    def dial(self, peers: "dict[int, Peer]", lags: dict[int, int]) -> None:
        self._sockets.dial(peers, lags)

    def run_linked(self, first: int, end: int, schedule: Schedule) -> None:
        """If a peer dies this waits, until the driver ends this actor too."""
        for exchange in self.rounds(first, end, schedule):
            self._sockets.serve(exchange)


def _returned(messages: tuple[bytes | None, ...]) -> Returned:
    """Ray makes a ref of each item of a tuple, except where there is only one."""
    return messages[0] if len(messages) == 1 else messages
