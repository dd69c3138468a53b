"""The node actor: a block, and the actor's side of both transports."""

from typing import TYPE_CHECKING, Any

import ray

from pushsaga_ray.methods.steps import Schedule
from pushsaga_ray.runtime.block import Block

if TYPE_CHECKING:
    from pushsaga_ray.runtime.sockets import Keys, Peer


@ray.remote
class NodeActor(Block):
    def host(self) -> str:
        return str(ray.get_runtime_context().get_node_id())

    # Transport `refs`: the driver calls `begin`, and then `exchange` once for each exchange.

    def begin(self, first: int, end: int, schedule: Schedule) -> Any:
        self._paused = self.rounds(first, end, schedule)
        return _returns(next(self._paused).outbox)

    def exchange(self, *inbox: bytes) -> Any:
        """Take the in-neighbours' messages, work until the next exchange, and return our own."""
        try:
            return _returns(self._paused.send(inbox).outbox)
        except StopIteration:
            return _returns([b""] * len(self.mixer.wiring.audiences))

    # Transport `direct`: the actors serve their exchanges themselves.

    def listen(self, keys: "Keys", remote: bool) -> "Peer":
        from pushsaga_ray.runtime.sockets import Sockets

        address = ray.util.get_node_ip_address() if remote else None
        self._sockets: Sockets = Sockets(self.mixer.wiring, keys)
        return self._sockets.listen(self.host(), address)

    def dial(self, peers: "dict[int, Peer]") -> None:
        self._sockets.dial(peers)

    def run_linked(self, first: int, end: int, schedule: Schedule) -> None:
        self._sockets.serve(self.rounds(first, end, schedule))


def _returns(outbox: list[bytes]) -> Any:
    """Ray makes a ref of each item of a tuple, except where there is only one."""
    return outbox[0] if len(outbox) == 1 else tuple(outbox)
