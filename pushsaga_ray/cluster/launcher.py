"""Where a run's blocks go: into this process, or onto the actors of a Ray that may be started."""

import time
from contextlib import ExitStack
from dataclasses import replace
from typing import TYPE_CHECKING

from pushsaga_ray.cluster import connection, internals
from pushsaga_ray.cluster.capacity import Capacity, cluster_capacity, settled_capacity, this_machine
from pushsaga_ray.cluster.exit_message import exit_message
from pushsaga_ray.cluster.moves import Lookout
from pushsaga_ray.cluster.placement import (
    Placement,
    needs_ray,
    place,
    threads_for,
    usable,
    work_a_round,
)
from pushsaga_ray.errors import InputError, RunError, nodes_named, size_text
from pushsaga_ray.node import memory
from pushsaga_ray.node.job import Job
from pushsaga_ray.node.network import Network
from pushsaga_ray.node.problem import Problem
from pushsaga_ray.node.workers import ActorLost, LocalWorkers, Move, WorkerPool
from pushsaga_ray.progress import Reporter
from pushsaga_ray.storage.folder import Folder

if TYPE_CHECKING:
    from pushsaga_ray.cluster.workers import RayWorkers

CROWDED_SECONDS = 30.0
"""If no actor starts for this long, another job has taken what the plan found free. Ray does not
tell that from a slow start, which a shorter wait would cut off on a busy machine.
"""
DESERTED_SECONDS = 20.0
"""The wait for a new host when the last one is gone, and nothing says that one will come."""


def network_for(job: Job, reporter: Reporter, nested: bool = False) -> Network:
    """`nested` is for a run inside a Ray task, which has one CPU."""
    return Network(job, reporter, RayLauncher(job, reporter, nested))


class RayLauncher:
    """A `Launcher` that uses Ray where the options call for it."""

    placement: Placement

    def __init__(self, job: Job, reporter: Reporter, nested: bool) -> None:
        self._graph, self._wanted = job.graph, job.placement
        self._reporter, self._nested = reporter, nested
        self._ray, self._has_started = ExitStack(), False
        self._is_private = connection.is_private(self._wanted.address)
        self._on_ray = needs_ray(self._wanted, has_cluster=not (self._is_private or nested))

    def check(self, problem: Problem | None) -> None:
        if self._is_private or not self._on_ray:
            if self._wanted.device != "cpu":
                from pushsaga_ray.torch.code import require_device

                require_device(self._wanted.device)
            elif problem is not None and not self._wanted.pin:
                self._place(problem, this_machine())

    def start(self, problem: Problem | None) -> WorkerPool:
        if not self._on_ray:
            self._place(problem, this_machine())
            return LocalWorkers()
        if not self._has_started:
            self._connect()
        from pushsaga_ray.cluster.workers import RayWorkers

        began = time.monotonic()
        while True:
            self._place(problem, cluster_capacity() if self._nested else settled_capacity())
            if self._is_private and (absent := self._absent(self._capacity)):
                raise InputError(
                    f"--pin: there is no host called {min(absent)}, as this run has started a Ray "
                    "of its own on this machine. Give the cluster's --address."
                )
            self._reporter.status("Starting the actors")
            with ExitStack() as unless_started:
                workers = RayWorkers(self.placement, self._wanted)
                unless_started.callback(workers.close)
                if self._await(workers, began):
                    unless_started.pop_all()
                    self._has_started, self._workers = True, workers
                    self._lookout = Lookout(self._wanted, self.placement, self._capacity)
                    return workers

    def fit(self, problem: Problem) -> None:
        now, nodes = self.placement, self._graph.nodes
        threads = threads_for(
            self._wanted, nodes, work_a_round(problem), len(now.specs), now.threads
        )
        self.placement = replace(now, threads=min(threads, now.threads))
        self._require_room(problem)

    def _require_room(self, problem: Problem) -> None:
        if not self._on_ray or usable(self._wanted, self._capacity):
            memory.require_room(problem, self._capacity.memory)

    def reason_to_move(self, problem: Problem, may_spread: bool) -> Move | None:
        if self._is_private or self._nested or not self._has_started:
            return None
        move = self._lookout.drain(self._workers)
        return move or (self._lookout.arrival(self._workers, problem) if may_spread else None)

    def driver_memory(self) -> float:
        return this_machine().memory

    def close(self) -> None:
        self._has_started = False
        self._ray.close()

    def _connect(self) -> None:
        self._reporter.status("Starting Ray")
        self._ray.enter_context(connection.connected(self._wanted.address))
        if self._wanted.device != "cpu" and internals.is_own_ray() and not cluster_capacity().gpus:
            raise InputError(f"--device {self._wanted.device}: Ray sees no GPU. Use --device cpu.")
        if not self._nested:
            words = (
                "Error: The run has ended abruptly. Either it was killed, or it has lost Ray: the "
                "raylet on this host died, or the head did."
            )
            address = connection.address_of(self._wanted)
            hint = f" {Folder(self._wanted.out).resume_hint(address)}" if self._wanted.out else ""
            self._ray.enter_context(exit_message(words + hint))

    def _place(self, problem: Problem | None, capacity: Capacity) -> None:
        if not capacity.hosts:
            raise RunError(
                "Ray has no host left: its last raylet died."
                + ("" if self._is_private else " Start Ray again.")
            )
        self._capacity = capacity
        if problem is not None:
            self._require_room(problem)
        self.placement = place(
            self._wanted, self._graph, problem, capacity, self._on_ray, self._nested
        )

    def _await(self, workers: "RayWorkers", began: float) -> bool:
        """Wait until every actor runs. False means that the hosts call for a new plan."""
        wanted, planned = self._wanted, self._capacity
        is_blind = bool(self._absent(planned)) or not usable(wanted, planned)
        is_fixed = not (planned.more_cpus or planned.more_gpus)
        may_restart = is_fixed and not is_blind and wanted.cpus_per_actor is None
        is_deserted = is_fixed and self._has_started and is_blind and not wanted.pin
        limit = min(wanted.start_timeout, DESERTED_SECONDS if is_deserted else float("inf"))
        waiting, moved = len(workers.actors), time.monotonic()
        while True:
            try:
                pending = workers.pending()
            except ActorLost:
                if planned.ids <= cluster_capacity().ids:
                    raise
                return False
            if not pending:
                return True
            capacity, now = cluster_capacity(), time.monotonic()
            if planned.ids - capacity.ids or (is_blind and capacity.ids - planned.ids):
                return False
            state = self._state(pending, capacity)
            if now - began > limit:
                ways = ", lower --cpus-per-actor or --actors, check --pin, or raise --start-timeout"
                raise RunError(
                    f"After {now - began:.0f} s, Ray still has no room for {state}. "
                    f"Add hosts{'' if is_deserted else ways}."
                ).without(self._stranded(capacity))
            if len(pending) < waiting:
                waiting, moved = len(pending), now
            if may_restart and now - moved > CROWDED_SECONDS:
                workers.restart_unreserved(pending)
                may_restart = False
            if is_blind or now - began > 10 + len(workers.actors):
                self._reporter.waiting(f"Waiting for {state}")

    def _absent(self, capacity: Capacity) -> set[str]:
        pins = {spec.resource for spec in self.placement.specs if spec.resource}
        return pins.difference(*(host.resources for host in capacity.hosts))

    def _stranded(self, capacity: Capacity) -> list[int]:
        """The nodes that are pinned to a host that is not there."""
        absent = self._absent(capacity)
        return [
            int(i) for spec in self.placement.specs if spec.resource in absent for i in spec.nodes
        ]

    def _state(self, pending: list[int], capacity: Capacity) -> str:
        spec, absent = self.placement.specs[pending[0]], sorted(self._absent(capacity))
        free = sum(host.free.cpus for host in capacity.hosts)
        return (
            f"{len(pending)} of {len(self.placement.specs)} actors, each with {spec.cpus:g} CPUs"
            + (f", {spec.gpus:g} GPUs" if spec.gpus else "")
            + f" and {size_text(spec.memory)}; the cluster has {capacity.cpus:g} CPUs"
            + f" ({free:g} free)"
            + (f" and {capacity.gpus:g} GPUs" if spec.gpus else "")
            + (f", and no host called {', '.join(absent)}" if absent else "")
            + f", for {nodes_named(self._stranded(capacity) or spec.nodes, self._graph.names)}"
        )
