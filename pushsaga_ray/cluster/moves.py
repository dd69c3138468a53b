"""When a run should leave its hosts: one of them is draining, or others have joined."""

import time
from typing import TYPE_CHECKING

from pushsaga_ray.cluster import internals
from pushsaga_ray.cluster.capacity import Capacity, Resources, cluster_capacity
from pushsaga_ray.cluster.placement import Placement, place, usable
from pushsaga_ray.errors import InputError, counted, some
from pushsaga_ray.node.problem import Problem
from pushsaga_ray.node.workers import Move
from pushsaga_ray.specs import PlacementSpec

if TYPE_CHECKING:
    from pushsaga_ray.cluster.workers import RayWorkers

SECONDS_APART = 0.5
_LEAST_GAIN = 1.1
"""The factor by which a run's CPUs must grow for a move to be worth its time."""


class Lookout:
    """For one set of workers, which were placed on this `capacity`."""

    def __init__(self, wanted: PlacementSpec, placement: Placement, capacity: Capacity) -> None:
        self._wanted, self._placement = wanted, placement
        self._seen, self._leaving, self._looked = capacity.ids, set[str](), 0.0

    def drain(self, workers: "RayWorkers") -> Move | None:
        if time.monotonic() - self._looked < SECONDS_APART:
            return None
        self._looked, leaving = time.monotonic(), internals.draining_hosts() - self._leaving
        self._leaving |= leaving
        if not (hit := [b for b, place in workers.places.items() if place.host in leaving]):
            return None
        specs, left = self._placement.specs, cluster_capacity()
        pins = {spec.resource for spec in specs if spec.resource}
        has_pins = not pins.difference(*(host.resources for host in left.hosts))
        has_room = has_pins and bool(usable(self._wanted, left)) and not leaving & left.ids
        hosts = some(dict.fromkeys(str(workers.places[b]) for b in hit))
        return Move(f"Ray is draining {hosts}, with {some(specs[b].who for b in hit)}", has_room)

    def arrival(self, workers: "RayWorkers", problem: Problem) -> Move | None:
        capacity = cluster_capacity()
        new = [host for host in usable(self._wanted, capacity) if host.id not in self._seen]
        self._seen = self._seen | capacity.ids
        if not new:
            return None
        specs, hosts = self._placement.specs, []
        for host in capacity.hosts:  # as it would be without these workers
            own = [specs[b] for b, where in workers.places.items() if where.host == host.id]
            cpus, gpus, memory = host.free
            cpus, gpus = cpus + sum(s.cpus for s in own), gpus + sum(s.gpus for s in own)
            hosts.append(
                host._replace(free=Resources(cpus, gpus, memory + sum(s.memory for s in own)))
            )
        try:
            then = place(self._wanted, problem.graph, problem, capacity._replace(hosts=hosts), True)
        except InputError:
            return None
        before, after = (sum(spec.cpus for spec in p.specs) for p in (self._placement, then))
        is_used = any(spec.host == host.id for spec in then.specs for host in new)
        if not (is_used and after > _LEAST_GAIN * before):
            return None
        return Move(f"The cluster has gained {counted(len(new), 'host')}")
