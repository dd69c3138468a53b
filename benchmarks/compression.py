"""What each compressor saves and costs, with 16 nodes. These are counts, not times."""

from collections.abc import Iterator

from benchmarks import harness
from benchmarks.harness import Data, Options, train
from benchmarks.tables import table
from benchmarks.whole_call import TABLES
from pushsaga_ray.errors import size_text

_PATIENCE = 5
"""A compressed run is ended after this many times the epochs of the whole one."""
_TARGETS = {
    ("plain", "int4"): " (targets: at most 1.2; at least 12)",
    ("preconditioned", "int8"): " (target: at most 1.5 times the rounds)",
    ("two-layer network", "int8"): " (target: within 0.005 of the accuracy)",
}


def compared(name: str, options: Options, *compressors: str) -> Iterator[str]:
    shared = options | {"nodes": 16, "actors": "none", "quiet": True}
    whole = train(**shared)
    shared.setdefault("epochs", _PATIENCE * whole.epochs)
    for compress in "none", *compressors:
        result = whole if compress == "none" else train(**shared, compress=compress)
        yield (
            f"{name}, {compress}: {result.status}, {result.epochs} epochs, {result.rounds:,} "
            f"rounds, {size_text(result.bytes_sent)}, "
            + (f"accuracy {result.test_accuracy:.4f}, " if result.test_accuracy else "")
            + f"{result.rounds / whole.rounds:.2f} times the rounds, "
            f"{whole.bytes_sent / result.bytes_sent:.1f} times fewer bytes"
            + _TARGETS.get((name, compress), "")
        )


def run(data: Data) -> Iterator[str]:
    convex = harness.mnist_problem(data) | {"tolerance": 1e-13}
    every = "int16", "int8", "int4", "top-k:0.1"
    yield from compared("preconditioned", convex | {"precondition": "on"}, *every)
    for name in "independent", "nested":
        rows = {"data": table(**TABLES[name][0]), "tolerance": 1e-9, "precondition": "on"}
        yield from compared(f"{name} categories", rows, "int16", "int8")
    yield from compared("plain", convex | {"precondition": "off"}, "int4")
    network = {"data": data.mnist, "model": "mlp", "batch_size": 16, "epochs": 5}
    yield from compared("two-layer network", network, "int8")
