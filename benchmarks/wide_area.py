"""Four hospitals, each with its own file on its own host, 25 ms apart each way.

The driver runs on the first. It needs root, vde-switch and vde-wirefilter.
"""

import socket
import statistics
import sys
import time
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any
from unittest import mock

import ray

from benchmarks import harness, hosts
from benchmarks.harness import Data, train
from pushsaga_ray.cluster.workers import RayWorkers

DELAY = 0.025


def run(data: Data) -> Iterator[str]:
    files = sorted(Path(data.tables).glob("heart/*.data"))
    if not (files and hosts.can_make_hosts()):
        yield f"skipped: it needs --tables, root, and {', '.join(hosts.TOOLS)}"
        return
    pooled = train(shards=files, actors="none", quiet=True)
    with hosts.far_apart(len(files), DELAY) as hospitals:
        for host, file in zip(hospitals, files, strict=True):
            host.write(file.name, file.read_text())
        sites = [f"{h.address}={h.disk / f.name}" for h, f in zip(hospitals, files, strict=True)]
        driver = sys.executable, "-m", "benchmarks.wide_area", pooled.objective.hex()
        process = hospitals[0].start(*driver, *sites)
        yield from map(str.rstrip, process.stdout)
        assert process.wait() == 0


def on_the_head(objective: float, addresses: Sequence[str], shards: Sequence[str]) -> Iterator[str]:
    assert [Path(shard).exists() for shard in shards] == [True] + [False] * (len(shards) - 1)
    head = addresses[0]
    ray.init(
        f"{head}:{hosts.PORT}", _node_ip_address=head, logging_level="ERROR", log_to_driver=False
    )
    yield f"one way, measured: {1e3 * one_way(addresses[1]):.1f} ms"
    pins = {Path(shard).stem: address for shard, address in zip(shards, addresses, strict=True)}
    sites = {"shards": shards, "pin": pins}
    with harness.started(shards=shards[:1], pin=dict([*pins.items()][:1]), step_size=0.01):
        pass  # an actor compiles the kernels, whose cache these hosts share
    for transport in "direct", "refs":
        yield from training(objective, transport, sites)
        yield from exchanges(transport, sites)


def one_way(address: str) -> float:
    """Half the time that a closed port takes to refuse."""

    def knock() -> None:
        with socket.socket() as link:
            link.connect_ex((address, 9))

    return statistics.median(harness.timed(knock, 2)() for _ in range(9))


def training(objective: float, transport: str, sites: dict[str, Any]) -> Iterator[str]:
    began = time.perf_counter()
    with mock.patch.object(RayWorkers, "call", autospec=True, side_effect=RayWorkers.call) as call:
        result = train(**sites, transport=transport, quiet=True)
    seconds = time.perf_counter() - began
    assert result.status == "converged" and result.objective == objective
    yield (
        f"{transport}: {seconds:.1f} s in all{' (target: at most 20)' * (transport == 'direct')}, "
        f"{result.record.summary['train_seconds']:.1f} s of them for {result.rounds} rounds of "
        f"{result.record.config['update']}; the driver asks {call.call_count} times"
    )


def exchanges(transport: str, sites: dict[str, Any]) -> Iterator[str]:
    rounds = 60 if transport == "direct" else 20
    with harness.started(**sites, transport=transport, update="cta", step_size=0.01) as driver:
        (timing,) = harness.interleaved({transport: harness.rounds_of(driver, rounds)}, 3).values()
    target = " (target: at most 1.3)" * (transport == "direct")
    yield f"{transport}: an exchange {timing}, {timing.median / DELAY:.2f} times the delay{target}"


if __name__ == "__main__":
    addresses, shards = zip(*(site.split("=") for site in sys.argv[2:]), strict=True)
    for line in on_the_head(float.fromhex(sys.argv[1]), addresses, shards):
        print(line, flush=True)
