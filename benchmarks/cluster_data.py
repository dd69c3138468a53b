"""A partitioned folder on four actors with object refs, against dask-glm and Spark MLlib.

Start-up is on every clock. It needs the extra `benchmarks`, and Java for Spark.
"""

import tempfile
from collections.abc import Iterator
from pathlib import Path

from pyarrow import parquet

from benchmarks.contenders import GAP
from benchmarks.harness import Data
from benchmarks.tables import table
from benchmarks.whole_call import described, measured
from pushsaga_ray.errors import size_text

ROWS = 10_000_000
_PEERS = {"dask-glm": 1e-6, "Spark": 1e-10}
"""With their own tolerances."""


def partitioned(folder: Path, rows: int) -> Path:
    """Its smaller text column is the partition. dask-glm makes the categories dense."""
    parquet.write_to_dataset(
        table(rows, levels=(10, 30)),
        folder,
        ["c0"],
        min_rows_per_group=200_000,
        max_rows_per_group=200_000,
    )
    return folder


def run(data: Data) -> Iterator[str]:
    with tempfile.TemporaryDirectory() as scratch:
        for rows in ROWS // 10, ROWS:
            folder = partitioned(Path(scratch, str(rows)), rows)
            ours = measured("ours on actors", folder, GAP, target="y")
            assert ours is not None
            yield f"{rows:,} rows, ours: {described(ours)}; the driver {size_text(ours['driver'])}"
        assert ours is not None
        limit = 5 * ours["whole"]
        for name, tolerance in _PEERS.items():
            if (theirs := measured(name, folder, tolerance, limit=limit)) is None:
                yield f"{name}: over {limit:.0f} s"
                continue
            yield f"{name}: {described(theirs)}, gap {theirs['objective'] - ours['optimum']:.0e}"
            yield f"ours / {name}: {ours['whole'] / theirs['whole']:.2f} (target: under 1)"
