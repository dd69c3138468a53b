"""What ten times the rows, categories, dense columns or classes cost, and what L1 costs."""

import tempfile
from collections.abc import Iterator

from benchmarks.contenders import GAP
from benchmarks.harness import Data
from benchmarks.tables import table
from benchmarks.whole_call import described, measured, written
from pushsaga_ray.arrays import Json

_CLASSES: Json = {"rows": 50_000, "numbers": 50, "classes": 10}
CASES: dict[str, tuple[Json, Json, Json, float]] = {
    "rows": ({"rows": 200_000, "levels": (10, 30, 300, 900)}, {"rows": 2_000_000}, {}, 11),
    "categories": (
        {"rows": 1_000_000, "levels": (300, 30_000), "exponent": 1.01},
        {"levels": (3000, 300_000)},
        {},
        15,
    ),
    "dense columns": ({"rows": 50_000, "numbers": 200}, {"numbers": 2000}, {}, 15),
    "classes": (_CLASSES, {"classes": 100}, {}, 15),
    "softmax with L1": (_CLASSES, {}, {"l1": 1e-3}, 3),
}
"""A table, the changes to it and to the options, and the target."""


def run(data: Data) -> Iterator[str]:
    for name, (shape, changes, options, target) in CASES.items():
        both = []
        for own, given in (shape, {}), (shape | changes, options):
            with tempfile.TemporaryDirectory() as folder:
                path, sample = written(table(**own), folder)
                both.append(figures := measured("ours", path, GAP, sample, **given) or {})
            yield f"{name}: {described(figures)}"
        time, memory = (both[1][key] / both[0][key] for key in ("whole", "memory"))
        yield f"{name}: {time:.1f} times the time, {memory:.1f} the memory (at most {target})"
