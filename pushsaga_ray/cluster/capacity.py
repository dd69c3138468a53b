"""What there is to run on: the hosts, what they have, and how much of that is free."""

import os
import sys
import time
from typing import NamedTuple

import psutil

from pushsaga_ray.cluster import cgroups, internals

_SECONDS_STALE = 0.3
"""Ray's hosts report what is free every tenth of a second."""


class Resources(NamedTuple):
    cpus: float
    gpus: float
    memory: float

    @classmethod
    def of(cls, amounts: dict[str, float]) -> "Resources":
        return cls(*(amounts.get(name, 0.0) for name in ("CPU", "GPU", "memory")))


class Host(NamedTuple):
    id: str
    address: str
    hostname: str
    resources: frozenset[str]
    cpus: float
    gpus: float
    memory: float
    free: Resources


class Capacity(NamedTuple):
    hosts: list[Host]
    more_cpus: float = 0.0
    """What the autoscaler may add, going by the head's `max_cpus` resource."""
    more_gpus: float = 0.0
    """The same, by `max_gpus`."""

    @property
    def cpus(self) -> float:
        return sum(host.cpus for host in self.hosts)

    @property
    def gpus(self) -> float:
        return sum(host.gpus for host in self.hosts)

    @property
    def most_cpus(self) -> float:
        return self.cpus + self.more_cpus

    @property
    def memory(self) -> float:
        """With the hosts that may be added."""
        return sum(host.memory for host in self.hosts) * max(self.most_cpus / (self.cpus or 1), 1)

    @property
    def ids(self) -> set[str]:
        return {host.id for host in self.hosts}


def this_machine() -> Capacity:
    cpus = len(os.sched_getaffinity(0)) if sys.platform == "linux" else os.cpu_count() or 1
    memory = min(psutil.virtual_memory().available, cgroups.memory_limit())
    has = Resources(min(cpus, cgroups.cpu_limit()), 0, memory)
    return Capacity([Host("", "127.0.0.1", "localhost", frozenset(), *has, has)])


def cluster_capacity() -> Capacity:
    """Without the hosts that are draining."""
    import ray

    nodes = sorted((node for node in ray.nodes() if node["Alive"]), key=lambda n: n["NodeID"])
    leaving = internals.draining_hosts() if len(nodes) > 1 else set()
    nodes = [node for node in nodes if node["NodeID"] not in leaving] or nodes
    free, hosts = internals.free_resources(), []
    for node in nodes:
        names = node["NodeID"], node["NodeManagerAddress"], node["NodeManagerHostname"]
        has = node["Resources"]
        unused = Resources.of(free.get(node["NodeID"], has))
        hosts.append(Host(*names, frozenset(has), *Resources.of(has), unused))

    def more(name: str, present: float) -> float:
        return max([present, *(node["Resources"].get(name, 0.0) for node in nodes)]) - present

    now = Capacity(hosts)
    return Capacity(hosts, more("max_cpus", now.cpus), more("max_gpus", now.gpus))


def settled_capacity() -> Capacity:
    """Actors that have just ended still seem to hold their share, so a busy cluster is looked at
    until nothing more comes free.
    """
    capacity, before = cluster_capacity(), -1.0
    while before < (free := sum(host.free.cpus + host.free.gpus for host in capacity.hosts)):
        if free >= capacity.cpus + capacity.gpus:
            break
        time.sleep(_SECONDS_STALE)
        capacity, before = cluster_capacity(), free
    return capacity
