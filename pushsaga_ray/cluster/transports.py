"""The driver's side of the transports. Each gets the rounds of all actors going."""

import math
import secrets
import shutil
from collections import deque
from collections.abc import Sequence
from typing import Any, Protocol

from ray import ObjectRef
from ray.actor import ActorHandle

from pushsaga_ray.errors import RunError
from pushsaga_ray.methods.schedule import Schedule
from pushsaga_ray.mixing.exchange import Wiring
from pushsaga_ray.usercode import temporary_path

Actors = Sequence[ActorHandle]
WINDOW = 32
"""The driver checks on the actors after this many exchanges, and is never two windows ahead."""


class Waiter(Protocol):
    def __call__(self, refs: Sequence[ObjectRef], fetch: bool = True) -> list[Any]: ...


class Transport(Protocol):
    def advance(self, first: int, end: int, schedule: Schedule) -> list[ObjectRef]:
        """Gives the refs that are still to be waited for."""

    def close(self) -> None: ...


class Refs:
    """The driver hands each actor the refs of its in-neighbours' messages, and never opens one."""

    def __init__(self, actors: Actors, wirings: Sequence[Wiring], wait: Waiter) -> None:
        self._actors, self._wait = actors, wait
        self._exchanges: float = wirings[0].exchanges
        """In a round, going by the last ones."""
        self._counts = [len(wiring.receiver_groups) for wiring in wirings]
        self._calls = [
            actor.exchange.options(num_returns=count).remote
            for actor, count in zip(actors, self._counts, strict=True)
        ]
        self._last_calls = [
            actor.exchange_and_report.options(num_returns=count + 1).remote
            for actor, count in zip(actors, self._counts, strict=True)
        ]
        outlet = {
            (sender, receiver): position
            for sender, wiring in enumerate(wirings)
            for position, group in enumerate(wiring.receiver_groups)
            for receiver in group
        }
        self._inlets = [
            [(sender, outlet[sender, receiver]) for sender in wiring.senders]
            for receiver, wiring in enumerate(wirings)
        ]

    def advance(self, first: int, end: int, schedule: Schedule) -> list[ObjectRef]:
        sent = [
            _listed(actor.begin.options(num_returns=count).remote(first, end, schedule))
            for actor, count in zip(self._actors, self._counts, strict=True)
        ]
        due, made = max(math.ceil((end - first) * self._exchanges), 1), 0
        while True:
            sent = self._exchange(sent, due)
            served = self._wait([refs.pop() for refs in sent])  # they carry any failure too
            if None not in served:
                break
            made += due
            due = made // 4 + 1
        self._exchanges = served[0] / max(end - first, 1)
        return []

    def _exchange(self, sent: list[list[ObjectRef]], times: int) -> list[list[ObjectRef]]:
        """The refs of the last messages, each actor's followed by that of its report."""
        marks: deque[list[ObjectRef]] = deque()
        for exchange in range(1, times + 1):
            calls = self._last_calls if exchange == times else self._calls
            sent = [
                _listed(call(*[sent[sender][outlet] for sender, outlet in inlets]))
                for call, inlets in zip(calls, self._inlets, strict=True)
            ]
            if exchange % WINDOW == 0:
                marks.append([refs[0] for refs in sent])
                if len(marks) > 1:
                    self._wait(marks.popleft(), fetch=False)
        return sent

    def close(self) -> None:
        """Refs leave nothing behind."""


class Direct:
    """The actors are introduced to their out-neighbours once, with keys made for them."""

    def __init__(
        self, actors: Actors, wirings: Sequence[Wiring], wait: Waiter, ports: range | None
    ) -> None:
        import zmq

        from pushsaga_ray.cluster.sockets import Keys

        self._actors = actors
        token, folder = secrets.token_bytes(16), f"pushsaga-{secrets.token_hex(8)}"
        self._folder = temporary_path(folder)
        hosts = wait([actor.host.remote() for actor in actors])
        pairs = [zmq.curve_keypair() for _ in actors]
        listening = []
        for block, (actor, wiring) in enumerate(zip(actors, wirings, strict=True)):
            near = frozenset(s for s in wiring.senders if hosts[s] == hosts[block])
            trusted = frozenset(pairs[s][0] for s in wiring.senders if s not in near)
            keys = Keys(token, folder, block, len(actors), *pairs[block], trusted, near)
            listening.append(actor.listen.remote(keys, bool(trusted), ports))
        try:
            peers, dialing = wait(listening), []
            for block, actor in enumerate(actors):
                lags = _lags(wirings, block)
                dialing.append(actor.dial.remote({b: peers[b] for b in lags}, lags))
            wait(dialing)
        except BaseException as error:
            self.close()
            if isinstance(error, RunError):
                wait([actor.host.remote() for actor in actors])  # a death is the better reason
            raise

    def advance(self, first: int, end: int, schedule: Schedule) -> list[ObjectRef]:
        return [actor.run_linked.remote(first, end, schedule) for actor in self._actors]

    def close(self) -> None:
        shutil.rmtree(self._folder, ignore_errors=True)


class Alone:
    """One actor holds every node, and runs many rounds in a call."""

    def __init__(self, actors: Actors, wirings: Sequence[Wiring], wait: Waiter) -> None:
        self._actor = actors[0]

    def advance(self, first: int, end: int, schedule: Schedule) -> list[ObjectRef]:
        return [self._actor.run_alone.remote(first, end, schedule)]

    def close(self) -> None:
        """It opened nothing."""


def _lags(wirings: Sequence[Wiring], sender: int) -> dict[int, int]:
    """The most messages that each of a block's receivers can be lacking. A block waits for its
    senders in every exchange, so it leads another by the length of the path from there at most.
    """
    distances, queue = {sender: 0}, [sender]
    for block in queue:
        for earlier in set(wirings[block].senders).difference(distances):
            distances[earlier] = distances[block] + 1
            queue.append(earlier)
    return {b: distances[b] + 1 for group in wirings[sender].receiver_groups for b in group}


def _listed(refs: ObjectRef | list[ObjectRef]) -> list[ObjectRef]:
    return refs if isinstance(refs, list) else [refs]
