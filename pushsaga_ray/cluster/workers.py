"""A pool of Ray actors: starting them, waiting for them, and telling why one failed."""

import pickle
import re
import secrets
import time
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import ray
from ray import exceptions

from pushsaga_ray.cluster import internals
from pushsaga_ray.cluster.actor import NodeActor, Whereabouts
from pushsaga_ray.cluster.placement import PIN_SHARE, ActorSpec, Placement
from pushsaga_ray.cluster.transports import Alone, Direct, Refs, Transport
from pushsaga_ray.errors import PushSagaError, RunError, some
from pushsaga_ray.methods.schedule import Schedule
from pushsaga_ray.mixing.exchange import Wiring
from pushsaga_ray.node.block import Message, T_co
from pushsaga_ray.node.workers import ActorLost
from pushsaga_ray.specs import PlacementSpec
from pushsaga_ray.usercode import Shipment, unsendable


class RayWorkers:
    def __init__(self, placement: Placement, spec: PlacementSpec) -> None:
        self._placement, self._spec = placement, spec
        self._transport: Transport | None = None
        self._told: list[ray.ObjectRef] = []
        self._code = Shipment.for_options(spec.code)
        self.actors = [_start(actor) for actor in placement.specs]
        self._ready = [self._greet(block) for block in range(len(self.actors))]
        self.places: dict[int, Whereabouts] = {}

    def pending(self) -> list[int]:
        """The blocks whose actors have not started, after a second's wait at most."""
        started, waiting = ray.wait(self._ready, num_returns=len(self._ready), timeout=1)
        self.places |= zip(map(self._ready.index, started), self.wait(started), strict=True)
        return [block for block, ref in enumerate(self._ready) if ref in waiting]

    def restart_unreserved(self, blocks: Sequence[int]) -> None:
        """Start these again, asking for no CPU and no memory."""
        for block in blocks:
            ray.kill(self.actors[block])
            self.actors[block] = _start(replace(self._placement.specs[block], cpus=0, memory=0))
            self._ready[block] = self._greet(block)

    def hosts(self) -> list[str]:
        return [str(self.places[block]) for block in range(len(self.actors))]

    def call(self, messages: Mapping[int, Message[T_co]]) -> list[T_co]:
        try:
            refs = [self.actors[b].answer.remote(message) for b, message in messages.items()]
        except (TypeError, pickle.PickleError) as error:
            raise unsendable(error) from None
        return self.wait(refs)

    def tell(self, message: Message[object]) -> None:
        self._told += [actor.answer.remote(message) for actor in self.actors]

    def settle(self) -> None:
        if self._told:
            self.wait([])

    def connect(self, wirings: Sequence[Wiring]) -> None:
        if len(wirings) > 1 and self._placement.transport == "direct":
            self._transport = Direct(self.actors, wirings, self.wait, self._spec.ports)
        else:
            self._transport = (Refs if len(wirings) > 1 else Alone)(self.actors, wirings, self.wait)

    def advance(self, first: int, end: int, schedule: Schedule) -> None:
        assert self._transport is not None
        running = self._transport.advance(first, end, schedule)
        self._told += running

    def close(self) -> None:
        for actor in self.actors if ray.is_initialized() else ():
            ray.kill(actor)
        if self._transport is not None:
            self._transport.close()

    def wait(self, refs: Sequence[ray.ObjectRef], fetch: bool = True) -> list[Any]:
        """The values of `refs`. The first failure among them, or in what the actors were told
        before, is raised without waiting on.
        """
        told, self._told = self._told, []
        pending, deadline = [*told, *refs], time.monotonic() + self._spec.hang_timeout
        try:
            while True:
                ready, pending = ray.wait(
                    pending, num_returns=len(pending), timeout=0.25, fetch_local=False
                )
                if not pending:
                    ray.get(told)
                    return ray.get(list(refs)) if fetch else []
                ray.get([ref for ref in ready if fetch or ref in told])
                if time.monotonic() > deadline:
                    raise ActorLost(
                        f"an actor was silent for {self._spec.hang_timeout:g} s: {self._silent()}"
                    )
        except exceptions.RayError as error:
            raise _explained(error, self._named(self._failed(error))) from None

    def _greet(self, block: int) -> ray.ObjectRef:
        return self.actors[block].receive.remote(self._code, self._placement.specs[block].title)

    def _failed(self, error: BaseException) -> list[int]:
        """The blocks that an error began at. One that passed through their neighbours is nested."""
        process = None
        while isinstance(error, exceptions.RayTaskError):
            found = re.search(r"\(pid=(\d+), ip=([^,)]+)", str(error))
            process, error = found and (found[2], int(found[1])), error.cause
        if not isinstance(error, exceptions.RayError):
            return [b for b, place in self.places.items() if (place.address, place.pid) == process]
        alive, dead = (
            {node["NodeID"] for node in ray.nodes() if node["Alive"]},
            getattr(error, "actor_id", None),
        )
        blocks = [b for b, place in self.places.items() if place.host not in alive]
        return blocks or [
            b for b, actor in enumerate(self.actors) if internals.id_of(actor) == dead
        ]

    def _silent(self) -> str:
        """Those that wait for the silent one are silent too."""
        refs = [actor.host.remote() for actor in self.actors]
        _, waiting = ray.wait(refs, num_returns=len(refs), timeout=1)
        blocks = [block for block, ref in enumerate(refs) if ref in waiting]
        return "one of " * (len(blocks) != 1) + self._named(blocks or range(len(refs)))

    def _named(self, blocks: Iterable[int]) -> str:
        specs = self._placement.specs
        return some((f"{specs[b].who} on {self.places.get(b, 'its host')}" for b in blocks), 6)


def _start(spec: ActorSpec) -> ray.actor.ActorHandle:
    # "DEFAULT" keeps the actor out of the placement group of a Tune trial that starts it.
    strategy: object = None if spec.is_in_trial else "DEFAULT"
    if spec.host is not None:
        strategy = internals.preferring(spec.host)
    return NodeActor.options(  # type: ignore[attr-defined]
        name=f"{spec.title}/{secrets.token_hex(3)}",  # another run may have this title
        num_cpus=spec.cpus,
        num_gpus=spec.gpus,
        memory=spec.memory or None,
        resources={spec.resource: PIN_SHARE} if spec.resource else None,
        scheduling_strategy=strategy,
        enable_task_events=False,
    ).remote()


def _explained(error: BaseException, who: str) -> Exception:
    """Our own errors pass as they are. A lost process can be recovered from; a bug cannot."""
    trace, at = str(error), f": {who}" * bool(who)
    while isinstance(error, exceptions.RayTaskError):
        error = error.cause
    if isinstance(error, RunError) and who:
        error.args = (f"{error.args[0]}\nThis was at {who}.",)
    if isinstance(error, PushSagaError):
        return error
    if isinstance(error, exceptions.OutOfMemoryError):
        return ActorLost("a host ran out of memory" + at)
    is_unread = isinstance(error, exceptions.RaySystemError) and error.traceback_str
    is_unmade = getattr(error, "actor_init_failed", False)
    if is_unread or is_unmade or isinstance(error, exceptions.RuntimeEnvSetupError):
        cause = str(error).strip()
        return RunError(
            f"An actor's host cannot load the run's code: {cause.splitlines()[-1]}\nYour own "
            f"modules are sent along, but the libraries that they use must be installed there."
            f"\n{cause}"
        )
    if isinstance(error, exceptions.ActorUnavailableError):
        return ActorLost("the connection to an actor was lost" + at)
    if isinstance(error, exceptions.RayError):
        is_host = re.search("node (has died|was terminated|died)", str(error))
        return ActorLost(("a host died" if is_host else "an actor died") + at)
    where = f"This was at {who}.\n" * bool(who)
    return RunError(f"A node failed with {type(error).__name__}: {error}\n{where}{trace}")
