"""What a trial asks Ray for."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from ray.tune import PlacementGroupFactory

from pushsaga_ray.cluster import internals
from pushsaga_ray.cluster.capacity import cluster_capacity, settled_capacity
from pushsaga_ray.cluster.placement import pinned_bundles
from pushsaga_ray.config.settings import Settings
from pushsaga_ray.errors import InputError
from pushsaga_ray.usercode import Keywords

PLACED_BY = ("device", "actors", "shards", "pin", "transport")
"""The options that a request looks at."""


class TrialResources(NamedTuple):
    """The share of each trial of a sweep. All get the same, so that Tune can reuse an actor."""

    cpus: int
    memory: int

    @classmethod
    def of(cls, trials: Sequence[Settings], memory: float) -> "TrialResources":
        """From what is free now. `memory` is what the largest trial needs.

        With no CPU free and none to come, trials ask for none: the caller may hold the last one.
        """
        capacity = settled_capacity()
        device = next((trial.device for trial in trials if trial.device != "cpu"), None)
        if device and internals.is_own_ray() and not capacity.gpus:
            raise InputError(f"--device {device}: Ray sees no GPU. Use --device cpu.")
        hosts = [host for host in capacity.hosts if (host.gpus if device else host.cpus)]
        if not hosts:  # they are still to come
            return cls(1, int(memory))
        wanted = max(trial.threads or 1 for trial in trials)
        cpus = int(min(wanted, max(host.free.cpus for host in hosts)))
        room = 0.9 * max(host.free.memory for host in hosts)
        return cls(cpus or int(capacity.more_cpus > 0), int(max(min(memory, room), 1)))

    def request(self, options: Keywords) -> PlacementGroupFactory:
        own = {"CPU": self.cpus, "memory": self.memory}
        return gpu_request(options, own) or PlacementGroupFactory([own])


def gpu_request(
    options: Keywords, own: Mapping[str, float] | None = None
) -> PlacementGroupFactory | None:
    """One GPU beside a trial's `own` resources, or None if its run needs none.

    A trial's actors live in its placement group, so their GPU is a bundle that it leaves free.
    Pinned actors need one on each of their hosts.
    """
    if options.get("device", "cpu") == "cpu":
        return None
    own, gpu = dict(own or {"CPU": 1}), {"GPU": 1.0}
    actors = options.get("actors", "auto")
    if actors != "none" and (pin := options.get("pin")):
        hosts = Settings.create(pin=pin).pin.values()
        return PlacementGroupFactory([own, *pinned_bundles(hosts, cluster_capacity())])
    apart = any(options.get(name) for name in ("shards", "transport"))
    has_actors = apart if actors == "auto" else actors != "none"
    return PlacementGroupFactory([own, gpu] if has_actors else [own | gpu])
