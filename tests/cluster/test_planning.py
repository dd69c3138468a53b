"""What actors ask Ray for, on clusters that are described rather than started."""

import pytest

import pushsaga_ray as ps
from pushsaga_ray.cluster import cgroups
from pushsaga_ray.cluster.capacity import Capacity, Host, Resources
from pushsaga_ray.cluster.placement import place
from pushsaga_ray.config.inputs import placement_of

GPU = {"model": "torch.nn:Identity", "device": "cuda"}


def host(name, cpus, gpus=0, memory=8e9, free=None):
    has = Resources(cpus, gpus, memory)
    return Host(name, name, name, frozenset([f"node:{name}"]), *has, Resources(*free or has))


def plan(hosts, more=(), nodes=4, **options):
    settings = placement_of(ps.Settings.create(nodes=nodes, **options))
    return place(settings, ps.make_graph("ring", nodes), None, Capacity(hosts, *more), True).specs


@pytest.mark.parametrize("nodes", [1, 2, 3, 7, 16])
@pytest.mark.parametrize(
    ("hosts", "options"),
    [
        ([host("a", 4, free=(3, 0, 8e9))], {}),
        ([host("a", 4, free=(0, 0, 1e6))], {}),
        ([host("a", 8, free=(0.5, 0, 8e9)), host("b", 3, memory=1e8)], {}),
        ([host("a", 8), host("b", 2, free=(1, 0, 8e9))], {"pin": "0=b"}),
        ([host("head", 32), host("a", 2, 1), host("b", 8, 2)], GPU),
        ([host("head", 32), host("a", 4, 2, free=(1, 0.5, 8e9))], GPU),
    ],
)
def test_every_actor_has_a_host_with_that_much_free(hosts, options, nodes):
    specs = plan(hosts, nodes=nodes, **options)
    seated = 0
    for h in hosts:
        guests = [spec for spec in specs if spec.host == h.id or spec.resource in h.resources]
        seated += len(guests)
        for name, free in h.free._asdict().items():
            assert sum(getattr(spec, name) for spec in guests) <= free + 1e-9
    assert seated == len(specs) == nodes
    assert all(spec.gpus > 0 for spec in specs) == (options == GPU)


def test_a_cluster_that_can_grow_is_asked_for_more_than_is_free():
    busy = host("head", 8, free=(0, 0, 8e9))
    assert [spec.cpus for spec in plan([busy], more=(32, 0))] == [1] * 4
    assert [spec.gpus for spec in plan([busy], more=(32, 2), **GPU)] == [0.5] * 4


@pytest.mark.parametrize(
    "files",
    [
        {"": "0::/\n", "cpu.max": "250000 100000", "memory.max": "1000"},
        {"": "0::/job/step\n", "job/cpu.max": "200000 100000", "job/memory.max": "1000"}
        | {"job/step/cpu.max": "max 100000", "job/step/memory.max": "max"},
        {"": "4:memory:/docker/1\n3:cpu,cpuacct:/docker/1\n", "cpu/cpu.cfs_quota_us": "200000"}
        | {"cpu/cpu.cfs_period_us": "100000", "memory/memory.limit_in_bytes": "1000"},
    ],
    ids=["container", "batch job", "version 1"],
)
def test_the_limits_of_cgroups(tmp_path, files):
    assert cgroups.cpu_limit(tmp_path) == cgroups.memory_limit(tmp_path) == float("inf")
    for name, text in files.items():
        path = tmp_path / (f"sys/fs/cgroup/{name}" if name else "proc/self/cgroup")
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(text)
    assert (cgroups.cpu_limit(tmp_path), cgroups.memory_limit(tmp_path)) == (2, 1000)


@pytest.mark.parametrize("ports", ["7010-7000", "0-10", "7000-70000", "7000,7001", "any"])
def test_a_bad_range_of_ports_is_refused(ports):
    with pytest.raises(ps.InputError, match="must be LOW-HIGH"):
        ps.Settings.create(ports=ports)
