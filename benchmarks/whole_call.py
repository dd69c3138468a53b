"""From the files to a gap of 1e-9, in process, against the fastest peer.

A peer gets the loosest of its tolerances that reaches the gap. It is stopped once it has taken
longer than both the fastest peer so far and twice our time. The fastest then takes turns with us.
"""

import gzip
import json
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import psutil
import pyarrow as pa
from pyarrow import parquet

from benchmarks.contenders import GAP
from benchmarks.harness import Data, interleaved, listing, ratio
from benchmarks.tables import table
from pushsaga_ray.arrays import Json
from pushsaga_ray.errors import size_text

_TOLERANCES = 1e-3, 1e-4, 1e-5, 1e-6, 1e-7, 1e-8, 1e-9, 1e-10
TABLES: dict[str, tuple[Json, Sequence[str]]] = {
    "click log": ({"rows": 2_000_000, "levels": (10, 30, 300, 900)}, ("glum", "newton-cholesky")),
    "independent": (
        {"rows": 400_000, "levels": (10, 300, 5000, 25_000), "exponent": 1.05},
        ("newton-cg", "lbfgs"),
    ),
    "nested": (
        {"rows": 400_000, "levels": (10, 300, 3000, 27_000), "exponent": 1.05, "nested": True},
        ("newton-cg", "lbfgs"),
    ),
    "dense": ({"rows": 2_000_000, "numbers": 50}, ("lbfgs", "newton-cholesky", "glum")),
}
"""With the peers that can compete. Those with a whole Hessian cannot at 30,000 columns."""


def measured(
    name: str,
    path: object,
    tolerance: float,
    sample: object = "",
    limit: float = 600,
    **options: Any,
) -> Json | None:
    """A contender's figures, with the peak memory of its processes and of its first alone."""
    with tempfile.TemporaryDirectory() as folder:
        out, arguments = Path(folder, "out"), (name, path, tolerance, sample, json.dumps(options))
        command = [sys.executable, "-W", "ignore", "-m", "benchmarks.contenders"]
        process = psutil.Popen([*command, *map(str, arguments), out], stdout=subprocess.DEVNULL)
        memory = driver = 0
        while process.poll() is None:
            tree = [process]
            with suppress(psutil.Error):
                tree += process.children(recursive=True)
                sizes = [member.memory_info().rss for member in tree]
                memory, driver = max(memory, sum(sizes)), max(driver, sizes[0])
            if (
                out.exists()
                and not out.stat().st_size
                and time.time() - out.stat().st_mtime > limit
            ):
                for member in tree:
                    with suppress(psutil.Error):
                        member.kill()
                return None
            time.sleep(0.1)
        if process.returncode:
            raise subprocess.CalledProcessError(process.returncode, name)
        return dict(json.loads(out.read_text()), memory=memory, driver=driver)


def described(figures: Json) -> str:
    text = f"{figures['whole']:.2f} s, {size_text(figures['memory'])}"
    if "rounds" in figures:
        phases = ", ".join(f"{name} {taken:.2f}" for name, taken in figures["seconds"].items())
        text += f", {figures['rounds']} rounds, {size_text(figures['bytes_sent'])} sent ({phases})"
    return text


def written(rows: pa.Table, folder: str) -> tuple[Path, Path]:
    """As one file, and a sample of it, whose rows repeat so that no column looks like an id."""
    paths = Path(folder, "table.parquet"), Path(folder, "sample.parquet")
    for path, part in zip(paths, (rows, pa.concat_tables([rows[:1000]] * 3)), strict=True):
        parquet.write_table(part, path)
    return paths


def compare(path: Path, sample: Path, peers: Sequence[str]) -> Iterator[str]:
    ours, finished = measured("ours", path, GAP, sample), dict[tuple[str, float], float]()
    assert ours is not None
    yield f"ours: {described(ours)}"
    for name in peers:
        limit = max(min([*finished.values(), 60]), 2 * ours["whole"])
        for tolerance in _TOLERANCES:
            if (theirs := measured(name, path, tolerance, sample, limit)) is None:
                yield f"{name}: over {limit:.1f} s"
                break
            if (gap := theirs["objective"] - ours["optimum"]) <= GAP:
                finished[name, tolerance] = theirs["whole"]
                yield f"{name}: {described(theirs)}, gap {gap:.0e} at its tolerance {tolerance:g}"
                break
        else:
            yield f"{name}: does not reach the gap"
    if finished:
        turns = 3 if ours["whole"] > 1 else 15
        yield from _in_turns(path, sample, *min(finished, key=finished.__getitem__), turns)


def _in_turns(path: Path, sample: Path, peer: str, tolerance: float, turns: int) -> Iterator[str]:
    """A single call says little, since fresh memory takes a virtual machine a varying time."""

    def seconds(name: str, tolerance: float) -> float:
        figures = measured(name, path, tolerance, sample)
        assert figures is not None
        return float(figures["whole"])

    calls = {"ours": partial(seconds, "ours", GAP), peer: partial(seconds, peer, tolerance)}
    times = interleaved(calls, turns)
    yield from (f"in turns, {line}" for line in listing(times))
    yield ratio(times, "ours", peer, "at most 1")


def run(data: Data) -> Iterator[str]:
    with tempfile.TemporaryDirectory() as folder:
        for name, (shape, peers) in TABLES.items():
            yield from (
                f"{name}, {line}" for line in compare(*written(table(**shape), folder), peers)
            )
        adult = Path(folder, "adult.csv")
        adult.write_bytes(gzip.decompress(Path(data.tables, "adult.data.gz").read_bytes()))
        yield from (f"adult, {line}" for line in compare(adult, adult, ("glum", "newton-cholesky")))
