"""A run's progress as Ray metrics. deploy/grafana.json draws them."""

import math
import time
from collections.abc import Callable, Sequence

from pushsaga_ray.arrays import Json

OF_THE_RUN = {
    "round": "The rounds that are complete.",
    "objective": "F at the nodes' mean.",
    "gap": "F - F*, or else a bound on it.",
    "bytes_sent": "Over all links.",
    "recoveries": "How often dead actors were rebuilt.",
}
OF_A_NODE = {
    "compute_seconds": "The time that the node has computed.",
    "wait_seconds": "The time that its actor has waited for the others.",
    "bytes_sent": "What it has sent to its neighbours.",
}
MOST_NODES = 256
"""Of a larger run, only the busiest get series of their own."""
_SECONDS_APART = 1.0


class Gauges:
    def __init__(self, run: str, names: Sequence[str]) -> None:
        from ray.util.metrics import Gauge

        self._run, self._names, self._last = run, names, -math.inf
        self._whole = {k: Gauge(f"pushsaga_{k}", v, ("run",)) for k, v in OF_THE_RUN.items()}
        tags = "run", "node", "host"
        self._each = {k: Gauge(f"pushsaga_node_{k}", v, tags) for k, v in OF_A_NODE.items()}

    def update(self, figures: Json, of_nodes: Callable[[], list[Json]], is_last: bool) -> None:
        if time.monotonic() - self._last < _SECONDS_APART and not is_last:
            return
        self._last = time.monotonic()
        for name, gauge in self._whole.items():
            if figures[name] is not None:
                gauge.set(figures[name], {"run": self._run})
        nodes = sorted(enumerate(of_nodes()), key=lambda node: -node[1]["compute_seconds"])
        for i, own in nodes[:MOST_NODES]:
            tags = {"run": self._run, "node": self._names[i], "host": own["host"]}
            for name, gauge in self._each.items():
                gauge.set(own[name], tags)
