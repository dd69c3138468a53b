"""What else might help local steps: outer momentum, in plain torch; and what BatchNorm costs."""

from collections.abc import Iterator

from benchmarks import plain_torch
from benchmarks.harness import Data, Options
from benchmarks.local_steps import APART, compare

OUTER = {
    "no outer momentum": (1.0, 0.0),
    "outer momentum 0.5": (1.0, 0.5),
    "outer momentum 0.9": (0.7, 0.9),
}
CASES: dict[str, Options] = {
    f"{topology}, {name}": APART | {"plain": True, "topology": topology, "outer": outer}
    for topology in ("exponential", "ring")
    for name, outer in OUTER.items()
}
CASES["ring, saddopt"] = APART | {"topology": "ring"}
CASES["BatchNorm, saddopt"] = APART | {"model": plain_torch.with_batch_norm}
CASES["BatchNorm, iid"] = CASES["BatchNorm, saddopt"] | {"partition": "iid"}


def run(data: Data) -> Iterator[str]:
    return compare(data, CASES, (0,))
