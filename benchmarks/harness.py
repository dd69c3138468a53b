"""What the benchmarks share: the data, interleaved timing and the memory of a process tree."""

import statistics
import subprocess
import sys
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import closing, contextmanager, suppress
from typing import Any, NamedTuple

import psutil

from pushsaga_ray.config import Settings
from pushsaga_ray.data.pool import Pool
from pushsaga_ray.problem import Inputs
from pushsaga_ray.runtime.driver import Driver
from pushsaga_ray.runtime.network import Network
from pushsaga_ray.runtime.progress import Reporter

Contender = Callable[[], float]
"""Does a piece of work, and returns its seconds."""


class Data(NamedTuple):
    mnist: str
    cifar10: str


class Timing(NamedTuple):
    median: float
    low: float
    high: float

    def __str__(self) -> str:
        scale, unit = (1.0, "s") if self.median >= 1 else (1e3, "ms")
        median, low, high = (f"{value * scale:.3g}" for value in self)
        return f"{median} {unit} ({low} to {high})"


def mnist_problem(data: Data) -> dict[str, Any]:
    return {"data": data.mnist, "classes": (2, 6), "train_size": 12000, "preprocess": "unit-norm"}


def interleaved(contenders: Mapping[str, Contender], repeats: int = 7) -> dict[str, Timing]:
    """Each has a turn in every repeat, after one to warm up, so all meet the same noise."""
    turns = [{name: work() for name, work in contenders.items()} for _ in range(repeats + 1)][1:]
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


@contextmanager
def started(pool: Pool | None = None, **options: Any) -> Iterator[Driver]:
    """A run at round 0, whose actors declare no CPU so that contenders can wait side by side."""
    settings = Settings.create(**{"optimum": False, "epochs": 10**6, "cpus_per_actor": 0} | options)
    with closing(Network(Inputs.load(settings, pool), Reporter())) as network:
        driver = Driver(network, Reporter())
        driver.start()
        yield driver


def rounds_of(driver: Driver, count: int) -> Contender:
    """Seconds a round, over `count` of them."""

    def work() -> None:
        first = driver.progress.round
        driver.network.fleet.advance(first, first + count, driver.pilot.schedule)
        driver.progress.round += count

    return timed(work, count)


def peak_memory(*arguments: str) -> tuple[float, str]:
    """Run `pushsaga`; return the most bytes that its process tree held, and what it printed.

    Shared pages are counted once (the proportional set size).
    """
    command = [sys.executable, "-m", "pushsaga_ray", *arguments]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
        root, peak = psutil.Process(process.pid), 0
        while process.poll() is None:
            with suppress(psutil.Error):
                tree = [root, *root.children(recursive=True)]
                peak = max(peak, sum(member.memory_full_info().pss for member in tree))
            time.sleep(0.25)
        return peak, process.communicate()[0].strip()
