"""Reading a CSV of 1,000,000 × 30 and a LIBSVM file, against pandas and scikit-learn.

Each turn is a process of its own. The time and the rise in peak memory are taken after the
imports. Ours is all that precedes training: reading, the schema and the preprocessing's sums.
"""

import subprocess
import sys
import tempfile
from collections.abc import Iterator
from functools import partial
from statistics import median

import numpy as np
import pyarrow as pa
from pyarrow import csv

from benchmarks import harness, sparse
from benchmarks.harness import Data

_TURN = """
import psutil, re, sys, time
{}
path, before = sys.argv[1], psutil.Process().memory_info().rss
began, used = time.perf_counter(), time.process_time()
{}
peak = int(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1]) * 1024
print(time.perf_counter() - began, time.process_time() - used, peak - before)
"""
_OURS = (
    "import pushsaga_ray as ps, pushsaga_ray.data.read.formats\n"
    "import pushsaga_ray.config.inputs as inputs",
    "inputs.load_pool(ps.Settings.create(data=path))",
)
_THEIRS = {
    "pandas": ("import pandas", "pandas.read_csv(path)"),
    "scikit-learn": ("from sklearn import datasets", "datasets.load_svmlight_file(path)"),
}


def write_table(path: str, rows: int = 1_000_000, columns: int = 30) -> None:
    rng = np.random.default_rng(0)
    cells = {f"x{i}": rng.normal(size=rows).round(6) for i in range(columns - 1)}
    csv.write_csv(pa.table(cells | {"label": rng.integers(2, size=rows)}), path)


def compared(path: str, other: str, targets: tuple[str, str]) -> Iterator[str]:
    programs, peaks = {"ours": _OURS, other: _THEIRS[other]}, {}
    cpu: dict[str, list[float]] = {name: [] for name in programs}

    def turn(name: str) -> float:
        command = [sys.executable, "-c", _TURN.format(*programs[name]), path]
        seconds, used, peaks[name] = map(float, subprocess.check_output(command).split())
        cpu[name].append(used)
        return seconds

    times = harness.interleaved({name: partial(turn, name) for name in programs}, 3)
    for name, timing in times.items():
        yield f"{name}: {timing}, {median(cpu[name]):.2f} s of CPU, {peaks[name] / 1e6:.0f} MB"
    yield harness.ratio(times, "ours", other, targets[0])
    yield f"in CPU time: {median(cpu['ours']) / median(cpu[other]):.2f}"
    yield f"in memory: {peaks['ours'] / peaks[other]:.2f} (target: {targets[1]})"


def run(data: Data) -> Iterator[str]:
    with tempfile.TemporaryDirectory() as folder:
        write_table(table := f"{folder}/table.csv")
        yield from compared(table, "pandas", ("at most 2", "at most 1.3"))
        sparse.write(rows := f"{folder}/rows.svm", 100_000)
        yield from compared(rows, "scikit-learn", ("at most 1.5", "none"))
