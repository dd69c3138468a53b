"""Ten tables with categories that the rules were not tuned on, in process, to a gap of 1e-9."""

import time
from collections.abc import Iterator

import numpy as np
import pandas as pd

from benchmarks.contenders import GAP
from benchmarks.harness import Data, Options, train
from benchmarks.tables import table
from pushsaga_ray.errors import size_text

ROWS = 150_000


def _cases() -> Iterator[tuple[str, pd.DataFrame, Options]]:
    rng = np.random.default_rng(7)

    def made(*levels: int, **shape: int) -> pd.DataFrame:
        seed = int(rng.integers(100))
        return table(ROWS, 5, levels, 1.1, False, shape.get("classes", 2), seed).to_pandas()

    def effects(column: pd.Series) -> np.ndarray:
        codes = pd.factorize(column)[0]
        return np.asarray(rng.normal(0, 0.5, codes.max() + 1)[codes])

    yield "twenty text columns", made(*range(100, 4001, 200)), {}
    frame = made(50, 8000)
    level = effects(frame.c0) + effects(frame.c1) + frame.x0 / 2
    yield "least squares", frame.assign(y=100 + level + rng.normal(size=ROWS)), {"model": "ridge"}
    yield "Poisson counts", frame.assign(y=rng.poisson(np.exp(level))), {"model": "poisson"}
    yield "one row in 500 is positive", frame.assign(y=level + rng.logistic(size=ROWS) > 6.6), {}
    yield "sorted by a category", frame.sort_values("c0"), {"partition": "contiguous"}
    yield "five classes", made(30, 3000, classes=5), {}
    frame = made(400, 400, 6000)
    frame["c1"] = frame.c0.where(rng.random(ROWS) < 0.7, frame.c1)
    yield "two columns that mostly agree", frame, {}
    frame = made(40, 150)
    yield "two columns and their interaction", frame.assign(both=frame.c0 + frame.c1), {}
    frame = table(ROWS, 5, (5, 50, 500, 5000, 50_000), 1.02, True, seed=9).to_pandas()
    yield "five nested levels, 32 nodes", frame, {"nodes": 32}
    yield "messages as int8", made(100, 20_000), {"compress": "int8"}


def run(data: Data) -> Iterator[str]:
    for name, frame, options in _cases():
        options |= {"target": "y", "actors": "none", "tolerance": GAP, "quiet": True}
        began = time.perf_counter()
        result = train(data=frame, **options)
        yield (
            f"{name}: {len(result.model.z):,} parameters, {result.status} in {result.rounds} "
            f"rounds, {time.perf_counter() - began:.1f} s, {size_text(result.bytes_sent)} sent, "
            f"{sum('goes back' in note for note in result.notes)} retreats"
        )
