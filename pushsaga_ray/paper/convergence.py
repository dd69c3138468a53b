"""The gap by epoch of five methods, on the exponential and on the geometric graph."""

import numpy as np

from pushsaga_ray.methods.catalog import METHODS
from pushsaga_ray.paper.experiment import Case, Claim, Experiment, Runs, Scale, curves
from pushsaga_ray.storage.record import Record
from pushsaga_ray.usercode import Keywords

_METHODS = ("gp", "addopt", "sgp", "saddopt", "push-saga")
_STEPS = {"digits": 2.0, "MNIST": 4.16, "CIFAR-10": 2.0}
"""About 1 / 2L, with L the smoothness of F, as in the authors' code."""


def _cases(scale: Scale, network: Keywords) -> list[Case]:
    shared = network | {"update": "atc", "tolerance": 1e-15}
    return [
        Case(
            title,
            METHODS[name].title,
            task | shared | {"algorithm": name, "step_size": _STEPS[title.split()[0]]},
        )
        for title, task in scale.binary.items()
        for name in _METHODS
    ]


def _exponential(scale: Scale) -> list[Case]:
    return _cases(scale, {"topology": "exponential", "nodes": 16, "epochs": 150})


def _geometric(scale: Scale) -> list[Case]:
    network = {"topology": "geometric", "partition": "uneven", "weighting": "node", "epochs": 500}
    return _cases(scale, network | {"nodes": 20 if scale.quick else 500})


def _second_half(record: Record) -> tuple[float, float]:
    """The decades by which the gap falls in the run's second half, and R² of that straight line."""
    decades = np.log10(np.maximum(record.column("gap"), 1e-16))
    decades = decades[len(decades) // 2 :]
    if len(decades) < 3 or not np.isfinite(decades).all():
        return 0.0, 0.0
    line = np.linspace(0, 1, len(decades))
    return float(-np.polyfit(line, decades, 1)[0]), float(np.corrcoef(line, decades)[0, 1] ** 2)


def _claims(runs: Runs) -> list[Claim]:
    claims = []
    for title, by_method in runs.items():
        gap = {name: record.column("gap")[-1] for name, record in by_method.items()}
        ours = by_method["Push-SAGA"]
        (fall, fit), epochs = _second_half(ours), ours.summary["epochs"]
        falls = [_second_half(by_method[name])[0] for name in ("SGP", "SADDOPT")]
        addopt = by_method["ADDOPT"].column("gap")[: epochs + 1][-1]
        claims += [
            Claim(
                f"{title}: Push-SAGA converges linearly",
                f"gap {gap['Push-SAGA']:.1e} after {epochs} epochs; in the second half it falls "
                f"{fall:.1f} decades, straight with R² = {fit:.3f}",
                fall >= 0.5 and fit >= 0.95,
            ),
            Claim(
                f"{title}: SGP and SADDOPT level off above the optimum",
                f"gaps {gap['SGP']:.1e} and {gap['SADDOPT']:.1e}; in the second half they fall "
                f"{falls[0]:.1f} and {falls[1]:.1f} decades",
                bool(max(falls) < 0.5 and min(gap["SGP"], gap["SADDOPT"]) > gap["Push-SAGA"]),
            ),
            Claim(
                f"{title}: by epochs, Push-SAGA is much faster than ADDOPT",
                f"gap {gap['Push-SAGA']:.1e} against {addopt:.1e} after {epochs} epochs",
                bool(100 * gap["Push-SAGA"] < addopt),
            ),
        ]
    return claims


_METHOD = (
    "Every method uses the atc order, starts at zero, and steps by about 1/2L: 4.16 on MNIST and 2 "
    "on CIFAR-10. Linear means a fall of half a decade or more in the second half of the run, on a "
    "line with R² ≥ 0.95; level means less than that fall; much faster means a gap 100 times "
    "smaller."
)
EXPONENTIAL = Experiment("The exponential graph", _METHOD, _exponential, _claims, curves())
GEOMETRIC = Experiment(
    "The geometric graph, with uneven shards",
    f"Every node counts alike, as in the paper's Problem P. {_METHOD}",
    *(_geometric, _claims, curves()),
)
