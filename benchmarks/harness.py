"""What the benchmarks share: the data, interleaved timing and the memory of a process tree."""

import random
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import ExitStack, closing, contextmanager, suppress
from dataclasses import replace
from typing import Any, NamedTuple

import psutil

import pushsaga_ray as ps
from pushsaga_ray.cluster.launcher import network_for
from pushsaga_ray.config.inputs import Inputs, load_pool
from pushsaga_ray.config.settings import Settings
from pushsaga_ray.data.pool import Pool
from pushsaga_ray.data.source import Dealt
from pushsaga_ray.errors import flag
from pushsaga_ray.node.network import Network
from pushsaga_ray.progress import Reporter
from pushsaga_ray.training.driver import Driver

Contender = Callable[[], float]
"""Does a piece of work, and returns its seconds."""
Options = dict[str, Any]

PUSHSAGA = (sys.executable, "-m", "pushsaga_ray")
ON_TWO_CORES: dict[str, Options] = {
    "auto": {"actors": "auto"},
    "one thread": {"actors": "none", "threads": 1},
    "two threads": {"actors": "none", "threads": 2},
    "two actors": {"actors": 2, "threads": 1, "transport": "direct"},
}


class Data(NamedTuple):
    mnist: str
    cifar10: str
    tables: str = "tables"
    """A folder with UCI's adult.data.gz and adult.test.gz, and its heart/*.data."""


class Timing(NamedTuple):
    median: float
    low: float
    high: float

    def __str__(self) -> str:
        scale, unit = (1.0, "s") if self.median >= 1 else (1e3, "ms")
        median, low, high = (f"{value * scale:.3g}" for value in self)
        return f"{median} {unit} ({low} to {high})"


def mnist_problem(data: Data) -> Options:
    return {"data": data.mnist, "classes": (2, 6), "train_size": 12000, "preprocess": "unit-norm"}


def network_problem(source: str) -> Options:
    """The paper's two-layer network on 500 nodes."""
    network = {"nodes": 500, "topology": "geometric", "partition": "by-label"}
    return network | {"data": source, "model": "mlp", "update": "atc", "step_size": 0.5}


def interleaved(contenders: Mapping[str, Contender], repeats: int = 7) -> dict[str, Timing]:
    """Each has a turn in every repeat, in a new order, so that all meet the same noise."""
    rng = random.Random(0)
    orders = [rng.sample(list(contenders), len(contenders)) for _ in range(repeats + 1)]
    turns = [{name: contenders[name]() for name in order} for order in orders][1:]
    times = {name: [turn[name] for turn in turns] for name in contenders}
    return {name: Timing(statistics.median(t), min(t), max(t)) for name, t in times.items()}


def timed(work: Callable[[], Any], units: int = 1) -> Contender:
    def contender() -> float:
        began = time.perf_counter()
        work()
        return (time.perf_counter() - began) / units

    return contender


def listing(timings: Mapping[str, Timing]) -> Iterator[str]:
    return (f"{name}: {timing}" for name, timing in timings.items())


def ratio(timings: Mapping[str, Timing], over: str, under: str, target: str = "") -> str:
    value = timings[over].median / timings[under].median
    return f"{over} / {under}: {value:.2f}" + (f" (target: {target})" if target else "")


def auto_against(timings: Mapping[str, Timing], placements: Iterable[str]) -> str:
    return ratio(timings, "auto", min(placements, key=timings.__getitem__), "at most 1.2")


@contextmanager
def started(pool: Pool | None = None, **options: Any) -> Iterator[Driver]:
    """A run at round 0, whose actors declare no CPU so that contenders can wait side by side."""
    settings = Settings.create(**{"optimum": False, "epochs": 10**6, "cpus_per_actor": 0} | options)
    with closing(network_for(Inputs.load(settings, pool).job(), Reporter())) as network:
        driver = Driver(network, Reporter())
        driver.start()
        yield driver


def train(**options: Any) -> ps.Result:
    """`ps.run`, for options in a dict of mixed types."""
    return ps.run(**options)


def pool_of(network: Network) -> Pool:
    assert isinstance(network.job.source, Dealt)
    return network.job.source.pool


def training_rows(**options: Any) -> Pool:
    """Without the test rows, which a peer would not score either."""
    pool = load_pool(Settings.create(**options))
    site, description = replace(pool.site, tests=()), replace(pool.description, test_rows=0)
    return Pool(site, description, pool.labels)


class Solver:
    """A contender that trains from the start to the tolerance, on nodes that hold their rows.

    The clock covers the first gradients, the curvature and every row of metrics, but not F*.
    """

    def __init__(self, network: Network) -> None:
        self.driver, self.optimum = Driver(network, Reporter()), network.optimum().value

    def __call__(self) -> float:
        driver = self.driver = Driver(self.driver.network, Reporter())
        began = time.perf_counter()
        driver.begin(self.optimum)
        while driver.status is None:
            driver.train_epoch()
        assert driver.status == "converged", driver.status
        return time.perf_counter() - began


@contextmanager
def solver(**options: Any) -> Iterator[Solver]:
    pool = None if "shards" in options else training_rows(**options)
    settings = Settings.create(cpus_per_actor=0, **options)
    with closing(network_for(Inputs.load(settings, pool).job(), Reporter())) as network:
        network.launch()
        yield Solver(network)


@contextmanager
def side_by_side(placements: Mapping[str, Options], **shared: Any) -> Iterator[dict[str, Driver]]:
    """One problem under each placement. List `auto` first, before a running Ray can sway it."""
    pool = load_pool(Settings.create(**shared))
    with ExitStack() as stack:
        yield {
            name: stack.enter_context(started(pool, **shared | options))
            for name, options in placements.items()
        }


def rounds_of(driver: Driver, count: int) -> Contender:
    """Seconds a round, over `count` of them. A lead-in wakes the cores and fills their caches."""

    def contender() -> float:
        advance(driver, count // 2)
        return timed(lambda: advance(driver, count), count)()

    return contender


def advance(driver: Driver, count: int) -> None:
    first = driver.progress.round
    driver.network.workers.advance(first, first + count, driver.controller.schedule)
    driver.network.workers.settle()
    driver.progress.round += count


def peak_memory(**options: Any) -> tuple[float, str]:
    """The most bytes that the process tree of `pushsaga run` holds, and its verdict.

    Shared pages are counted once (the proportional set size).
    """
    flags = [f"{flag(name)}={value}" for name, value in options.items()]
    with tempfile.TemporaryDirectory() as out:
        command = [*PUSHSAGA, "run", *flags, "--out", out]
        process = subprocess.Popen(
            command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL, text=True
        )
        root, peak = psutil.Process(process.pid), 0
        while process.poll() is None:
            with suppress(psutil.Error):
                tree = [root, *root.children(recursive=True)]
                peak = max(peak, sum(member.memory_full_info().pss for member in tree))
            time.sleep(0.25)
    if process.returncode:
        raise subprocess.CalledProcessError(process.returncode, command)
    return peak, process.communicate()[0].partition("\n")[0]
