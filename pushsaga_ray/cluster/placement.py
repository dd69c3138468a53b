"""Which nodes share an actor, where each actor runs, and what it asks Ray for."""

import math
from collections import Counter, defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from pushsaga_ray.arrays import Array
from pushsaga_ray.cluster.capacity import Capacity, Host
from pushsaga_ray.compiled import usable_threads
from pushsaga_ray.errors import InputError, nodes_named, size_text, unknown
from pushsaga_ray.graphs.cut import cut
from pushsaga_ray.graphs.graph import Graph
from pushsaga_ray.node import memory
from pushsaga_ray.node.problem import Problem
from pushsaga_ray.specs import PlacementSpec
from pushsaga_ray.text import fold

WORK_A_THREAD = 50_000
"""The numbers that a round must touch for each thread, or starting it costs more than it gains."""
WORK_A_HOST = 20_000_000
"""The same for a host, whose messages cost far more."""
BYTES_A_CELL = 24
"""What a node holds for a cell of a table while it reads and encodes it."""
PIN_SHARE = 0.001
"""What a pinned actor takes of its host's resource."""


@dataclass(frozen=True)
class ActorSpec:
    """One actor."""

    nodes: Array
    cpus: float = 0.0
    gpus: float = 0.0
    memory: int = 0
    resource: str | None = None
    """The Ray resource of the host that it is pinned to."""
    host: str | None = None
    """The id of the host that it prefers."""
    is_in_trial: bool = False
    """Whether its resources come out of those that Tune has set aside for its trial."""
    names: tuple[str, ...] = ()
    """Of all the graph's nodes."""
    run: str = "run"

    @property
    def who(self) -> str:
        return nodes_named(self.nodes, self.names)

    @property
    def title(self) -> str:
        """For Ray's dashboard."""
        more = f"+{len(self.nodes) - 1}" * (len(self.nodes) > 1)
        return f"{self.run}/node-{self.names[self.nodes[0]]}{more}"


@dataclass(frozen=True)
class Placement:
    specs: list[ActorSpec]
    threads: int
    transport: str | None
    """None without Ray."""
    note: str | None = None

    def __str__(self) -> str:
        threads = f", {self.threads} threads" if self.threads > 1 else ""
        if self.transport is None:
            return f"in this process{threads}"
        if len(self.specs) == 1:
            return f"on 1 actor{threads}"
        return f"on {len(self.specs)} actors ({self.transport}){threads}"


def needs_ray(wanted: PlacementSpec, has_cluster: bool) -> bool:
    """On one machine nothing beats threads in this process, but shards stay out of the driver."""
    if wanted.actors != "auto":
        return wanted.actors != "none"
    return bool(has_cluster or wanted.keeps_rows_away or wanted.pin or wanted.transport)


def work_a_round(problem: Problem) -> float:
    """Roughly the numbers that a round touches."""
    graph, size = problem.graph, problem.model.size
    is_preconditioned = problem.control.is_preconditioned
    sampled = (problem.rows / (4 if is_preconditioned else problem.batches)).sum()
    sampled *= problem.work_a_row
    return float(sampled + size * (graph.nodes + graph.edges / graph.period / 3))


def threads_for(wanted: PlacementSpec, nodes: int, work: float, actors: int, cpus: float) -> int:
    """For each actor, which has these CPUs."""
    useful = math.inf if wanted.splits_a_node else min(work / WORK_A_THREAD, nodes) / actors
    return wanted.threads or max(int(min(cpus, useful)), 1)


def place(
    wanted: PlacementSpec,
    graph: Graph,
    problem: Problem | None,
    capacity: Capacity,
    on_ray: bool,
    nested: bool = False,
) -> Placement:
    """`problem` is None while shards are unopened. `nested` actors use their trial's CPUs."""
    work = work_a_round(problem) if problem else math.inf
    everyone = np.arange(graph.nodes)

    def threads(actors: int, cpus: float) -> int:
        return threads_for(wanted, graph.nodes, work, actors, 1 if nested else cpus)

    if not on_ray:
        return Placement([ActorSpec(everyone)], usable_threads(threads(1, capacity.cpus)), None)
    data_bytes = sum(memory.need(problem)) if problem else wanted.unread_cells * BYTES_A_CELL
    known_work = work if problem else wanted.unread_cells / 4
    actors, note = _actors(wanted, graph.nodes, capacity, data_bytes, known_work)
    groups = _pinned(wanted, graph, capacity)
    blocks = [
        ActorSpec(nodes, resource=resource, names=graph.names, run=wanted.name)
        for resource, members in sorted(groups.items(), key=lambda group: group[0] is None)
        for nodes in cut(graph, members, max(round(actors * len(members) / graph.nodes), 1))
    ]
    transport = wanted.transport or ("direct" if wanted.actors == "auto" else "refs")
    if nested:
        if wanted.device != "cpu":
            # So little that an actor fits into any bundle of its trial, whoever else is there.
            each = _floored(1 / max(len(groups.keys() - {None}), 1) / len(blocks))
            blocks = [replace(block, gpus=each, is_in_trial=True) for block in blocks]
        return Placement(blocks, threads(len(blocks), 1), transport, note)
    gpus = _gpu_share(wanted, len(blocks), capacity)
    share = _cpu_share(wanted, len(blocks), capacity, gpus)
    count = threads(len(blocks), wanted.cpus_per_actor or share)
    cpus = min(count, share) if wanted.cpus_per_actor is None else wanted.cpus_per_actor
    specs = []
    for block in blocks:
        size = wanted.process_bytes + data_bytes * len(block.nodes) / graph.nodes
        size = min(size, 0.9 * capacity.memory / len(blocks))
        specs.append(replace(block, cpus=cpus, gpus=gpus, memory=int(size)))
    return Placement(_hosted(specs, wanted, capacity), count, transport, note)


def usable(wanted: PlacementSpec, capacity: Capacity) -> list[Host]:
    """The hosts that an actor without a pin can run on."""
    if wanted.device != "cpu":
        return [host for host in capacity.hosts if host.gpus]
    return [host for host in capacity.hosts if host.cpus or wanted.cpus_per_actor == 0]


def _actors(
    wanted: PlacementSpec, nodes: int, capacity: Capacity, data_bytes: float, work: float
) -> tuple[int, str | None]:
    hosts = usable(wanted, capacity)
    if wanted.actors == "auto":
        largest = max((host.memory for host in hosts), default=0) or math.inf
        most = max(sum(host.free.cpus > 0 for host in hosts), 1)
        most += round(max(len(hosts), 1) * capacity.more_cpus / (capacity.cpus or 1))
        needed = min(math.ceil(data_bytes / largest), max(most, len(hosts)))
        return int(min(max(min(work // WORK_A_HOST, most), needed, 1), nodes)), None
    count = nodes if wanted.actors == "per-node" else min(int(wanted.actors), nodes)
    each = wanted.process_bytes
    if count == 1 or not hosts or data_bytes + count * each <= 0.9 * capacity.memory:
        return count, None
    lack = (
        f"{count} actors would need about {size_text(data_bytes + count * each)} of memory, "
        f"and {size_text(capacity.memory)} is available."
    )
    if wanted.actors != "per-node":
        raise InputError(f"{lack} Use fewer --actors.")
    fitting = (0.9 * capacity.memory - data_bytes) // each
    packed = int(max(min(capacity.most_cpus, fitting), 1))
    return packed, f"{lack} The nodes are packed into {packed}; the numbers stay the same."


def _cpu_share(wanted: PlacementSpec, actors: int, capacity: Capacity, gpus: float) -> float:
    """The most CPUs that each actor can have of the free ones, given that none may span two hosts.

    With none free that is 0: the actors then share the cores, since the caller may be holding them.
    """
    hosts = usable(wanted, capacity)
    free = [host.free.cpus for host in hosts]
    if gpus:
        slots = [(host.free.cpus, min(_gpu_slots(host, gpus), actors)) for host in hosts]
        share = min((cpus / count for cpus, count in slots if count), default=0.0)
    elif sum(free):
        actors = math.ceil(actors * sum(free) / (sum(free) + capacity.more_cpus))
        options = [cpus / k for cpus in free for k in range(1, actors + 1)]
        share = sorted(options, reverse=True)[actors - 1]
    else:
        share = min(capacity.more_cpus / actors, 1) or float(not hosts)
    return math.floor(share) if share >= 1 else _floored(share)


def _gpu_share(wanted: PlacementSpec, actors: int, capacity: Capacity) -> float:
    """Where no GPU is free, the request is for one, which an autoscaler may then add."""
    if wanted.device == "cpu":
        return 0.0
    whole = sum(math.floor(host.free.gpus) for host in capacity.hosts) + capacity.more_gpus
    rest = max(host.free.gpus for host in capacity.hosts)
    return _floored(1 / math.ceil(actors / whole) if whole else (rest or 1) / actors)


def _gpu_slots(host: Host, gpus: float) -> int:
    """For actors with this share of a GPU, none of which may span two."""
    whole = math.floor(host.free.gpus)
    return whole * int(1.00001 / gpus) if whole else int(host.free.gpus * 1.00001 / gpus)


def _hosted(specs: list[ActorSpec], wanted: PlacementSpec, capacity: Capacity) -> list[ActorSpec]:
    """Each actor with its host, and asking for no more than its share of what is free there."""
    assigned: dict[Host | None, list[int]] = defaultdict(list)
    for number, spec in enumerate(specs):
        if spec.resource:
            hosts = [host for host in capacity.hosts if spec.resource in host.resources]
            hosts.sort(key=lambda host: len(assigned[host]))
        else:  # blocks next in the list are neighbours, so each host is filled before the next
            hosts = [h for h in usable(wanted, capacity) if _has_room(h, len(assigned[h]), spec)]
        assigned[hosts[0] if hosts else None].append(number)
    hosted = list(specs)
    for host, numbers in assigned.items():
        for number in numbers if host else ():
            assert host is not None
            spec, free, sharing = specs[number], host.free, len(numbers)
            fair = _floored(free.cpus / sharing) if wanted.cpus_per_actor is None else math.inf
            whole = math.floor(free.gpus)
            hosted[number] = replace(
                spec,
                cpus=min(spec.cpus, math.floor(fair) if 1 <= fair < math.inf else fair),
                gpus=min(spec.gpus, _floored(1 / math.ceil(sharing / whole)))
                if whole
                else spec.gpus,
                memory=int(min(spec.memory, 0.9 * free.memory / sharing)),
                host=None if spec.resource else host.id,
            )
    return hosted


def _has_room(host: Host, assigned: int, spec: ActorSpec) -> bool:
    if spec.gpus and assigned >= _gpu_slots(host, spec.gpus):
        return False
    return (assigned + 1) * spec.cpus <= host.free.cpus * 1.0001


def _floored(share: float) -> float:
    """Ray counts resources in steps of 0.0001."""
    return math.floor(share * 10_000) / 10_000


def pinned_bundles(pins: Iterable[str], capacity: Capacity) -> list[dict[str, float]]:
    """A trial's GPU, in equal shares on the hosts that its nodes are pinned to."""
    nodes = Counter(_resource(name, capacity) for name in pins)
    return [{host: PIN_SHARE * n, "GPU": _floored(1 / len(nodes))} for host, n in nodes.items()]


def _resource(name: str, capacity: Capacity) -> str:
    """--pin gives a host by its address, its name or a resource."""
    host = next((h for h in capacity.hosts if name in (h.address, h.hostname)), None)
    return f"node:{host.address}" if host else name


def _pinned(wanted: PlacementSpec, graph: Graph, capacity: Capacity) -> dict[str | None, Array]:
    """The nodes for each host's resource, and under None those that may run anywhere."""
    number = {fold(name): i for names in (graph.names, graph.ids) for i, name in enumerate(names)}
    resources: list[str | None] = [None] * graph.nodes
    for node, name in wanted.pin.items():
        if fold(node) not in number:
            raise unknown("node in --pin", node, graph.names)
        resources[number[fold(node)]] = _resource(name, capacity)
    return {
        resource: np.flatnonzero([r == resource for r in resources])
        for resource in dict.fromkeys(resources)
    }
