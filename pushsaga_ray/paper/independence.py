"""With κ ≈ 1 and enough rows, the graph does not matter."""

import numpy as np

from pushsaga_ray.paper.experiment import (
    Case,
    Claim,
    Experiment,
    Runs,
    Scale,
    curves,
    epochs_to_tolerance,
    shown,
)
from pushsaga_ray.usercode import Keywords

_GRAPHS = {"cycle": "ring"} | {f"cycle + {p:.0%}": f"ring-plus:{p}" for p in (0.1, 0.5, 0.9)}
_LOST_AT = 32
"""The size at which the paper sees the graph begin to matter."""


def _cases(scale: Scale) -> list[Case]:
    task: Keywords = scale.main | ({"classes": None, "train_size": 1792} if scale.quick else {})
    task |= {"l2": 1.0, "tolerance": 1e-14, "epochs": 40}
    return [
        Case(f"{n} nodes", label, task | {"topology": graph, "nodes": n, "step_size": step})
        for n in (4, 8, 16, 32)
        for step in [n / task["train_size"]]
        for label, graph in _GRAPHS.items()
    ]


def _claims(runs: Runs) -> list[Claim]:
    claims = []
    for panel, graphs in runs.items():
        epochs = [epochs_to_tolerance(record) for record in graphs.values()]
        is_alike = bool(np.isfinite(max(epochs)) and max(epochs) <= 1.15 * min(epochs))
        is_expected = int(panel.split()[0]) < _LOST_AT
        verb = "does not depend" if is_expected else "depends"
        claim = f"On {panel}, the rate {verb} on the graph"
        measured = f"epochs {', '.join(map(shown, epochs))}"
        claims.append(Claim(claim, measured, is_alike == is_expected))
    return claims


INDEPENDENCE = Experiment(
    "Network independence",
    "Push-SAGA in the cta order, with μ = 1 and step 1/m, to a gap of 1e-14. The graphs are the "
    "directed cycle and the cycle with 10%, 50% and 90% of its missing edges. Independent means "
    "that the epochs differ by at most 15%.",
    *(_cases, _claims, curves()),
)
