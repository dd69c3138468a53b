"""LIBSVM files of 20,000 and 200,000 rows, with 50 entries a row in 50,000 columns."""

import tempfile
import tracemalloc
from collections.abc import Iterator
from contextlib import ExitStack
from functools import partial

import numpy as np
from scipy import sparse
from sklearn.datasets import dump_svmlight_file

from benchmarks import harness
from benchmarks.harness import Data
from pushsaga_ray.config.inputs import load_pool
from pushsaga_ray.config.settings import Settings

COLUMNS, ENTRIES = 50_000, 50


def write(path: str, rows: int) -> None:
    rng, band = np.random.default_rng(0), COLUMNS // ENTRIES
    columns = rng.integers(band, size=(rows, ENTRIES)) + band * np.arange(ENTRIES)
    values = rng.uniform(0.05, 0.25, rows * ENTRIES).round(3)
    X = sparse.csr_matrix((values, columns.ravel(), ENTRIES * np.arange(rows + 1)))
    dump_svmlight_file(X, np.sign(X @ rng.normal(size=X.shape[1])), path)


def peak_bytes(path: str) -> tuple[int, int]:
    """The most that is allocated while loading, and from then to the end of an epoch."""
    tracemalloc.start()
    pool = load_pool(Settings.create(data=path))
    loading = tracemalloc.get_traced_memory()[1]
    tracemalloc.reset_peak()
    with harness.started(pool, data=path, actors="none") as driver:
        driver.train_epoch()
    training = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return loading, training


def run(data: Data) -> Iterator[str]:
    with ExitStack() as stack:
        folder, contenders = stack.enter_context(tempfile.TemporaryDirectory()), {}
        paths = {"small": f"{folder}/small.svm", "large": f"{folder}/large.svm"}
        for (name, path), rows in zip(paths.items(), (20_000, 200_000), strict=True):
            write(path, rows)
            driver = stack.enter_context(harness.started(data=path, actors="none"))
            contenders[f"load {name}"] = harness.timed(
                partial(load_pool, Settings.create(data=path))
            )
            contenders[f"epoch {name}"] = harness.timed(driver.train_epoch)
        times = harness.interleaved(contenders, 5)
        yield from harness.listing(times)
        peaks = zip(*map(peak_bytes, paths.values()), strict=True)
        for what, (small, large) in zip(("load", "epoch"), peaks, strict=True):
            yield harness.ratio(times, f"{what} large", f"{what} small", "about 10 or less")
            yield f"{what}: {small / 1e6:.0f} and {large / 1e6:.0f} MB: {large / small:.2f}"
        peak, verdict = harness.peak_memory(
            data=paths["large"], actors="auto", tolerance=1e-10, epochs=500
        )
    yield f"the whole run: {peak / 1e9:.2f} GB (target: under 2). {verdict}"
