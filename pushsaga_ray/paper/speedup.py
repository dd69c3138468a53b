"""Iterations of the centralised method over those of the decentralised one."""

from typing import TYPE_CHECKING

import numpy as np

from pushsaga_ray.methods.catalog import METHODS
from pushsaga_ray.paper.experiment import Case, Claim, Experiment, Runs, Scale
from pushsaga_ray.storage.record import Record

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_CENTRAL = {"push-saga": "saga", "sgp": "sgd", "saddopt": "sgd"}
_TARGETS = {
    "saga": ({"tolerance": 1e-15, "epochs": 100}, (1 / 8, 1 / 4, 1 / 2, 1)),
    "sgd": ({"tolerance": 1e-3, "epochs": 25}, (1 / 16, 1 / 8, 1 / 4, 1 / 2)),
}
"""The limits of a comparison, and its grid of steps for each node."""


def _cases(scale: Scale) -> list[Case]:
    sizes = (4, 8) if scale.quick else (4, 8, 16, 32, 64)
    sides = [(name, name, "cta", 1) for name in _TARGETS] + [
        (name, central, update, n)
        for name, central in _CENTRAL.items()
        for update in ("cta", "atc")
        for n in sizes
    ]
    return [
        Case(
            f"{name} {update} {n}",
            f"step {n * step:g}",
            scale.main
            | _TARGETS[central][0]
            | {"algorithm": name, "update": update, "nodes": n, "step_size": n * step},
        )
        for name, central, update, n in sides
        for step in _TARGETS[central][1]
    ]


def _iterations(record: Record) -> float:
    """The round at which the gap crosses the tolerance, log-linear between two epochs."""
    if record.summary["status"] != "converged":
        return np.inf
    logs = np.log(np.maximum(record.column("gap")[-2:], 1e-16))
    return float(np.interp(-np.log(record.config["tolerance"]), -logs, record.column("round")[-2:]))


def _speedups(runs: Runs) -> dict[tuple[str, str], dict[int, float]]:
    """For each method and order, the speed-up by size; 0 where no step reached the target."""
    best = {panel: min(map(_iterations, steps.values())) for panel, steps in runs.items()}
    speedups: dict[tuple[str, str], dict[int, float]] = {}
    for panel, iterations in best.items():
        name, update, n = panel.split()
        if name in _CENTRAL:
            ratio = best[f"{_CENTRAL[name]} cta 1"] / iterations
            speedups.setdefault((name, update), {})[int(n)] = ratio if np.isfinite(ratio) else 0.0
    return speedups


def _claims(runs: Runs) -> list[Claim]:
    return [
        Claim(
            f"{METHODS[name].title} ({update}) is linearly faster than {_CENTRAL[name].upper()}",
            "speed-up "
            + ", ".join(
                f"{s:.1f} on {n}" if s else f"not reached on {n}" for n, s in sizes.items()
            ),
            all(speedup >= 0.8 * n for n, speedup in sizes.items()),
        )
        for (name, update), sizes in _speedups(runs).items()
    ]


def _figure(runs: Runs) -> "Figure":
    from pushsaga_ray.reports import plots

    drawing, axes = plots.panels(2)
    style = plots.styles(METHODS[name].title for name, _ in _speedups(runs))
    for ax, order in zip(axes, ("cta", "atc"), strict=True):
        for (name, update), sizes in _speedups(runs).items():
            if update == order:
                values = [speedup or np.nan for speedup in sizes.values()]
                title = METHODS[name].title
                ax.plot(list(sizes), values, label=title, **style[title])
        ax.plot(list(sizes), list(sizes), color="#777777", linestyle=":", label="n")
        ax.set(title=f"--update {order}", xlabel="nodes n", ylabel="speed-up", xticks=list(sizes))
        ax.legend(fontsize="small")
    return drawing


SPEEDUP = Experiment(
    "Speed-up over the centralised methods",
    "Exponential graphs. Push-SAGA and SAGA run to a gap of 1e-15 within 100 epochs, at the best "
    "step of n × (1/8, 1/4, 1/2, 1); the others run to 1e-3 within 25, at the best of n × (1/16, "
    "1/8, 1/4, 1/2). Iterations are interpolated between epochs. Linear means at least 0.8 n for "
    "each n.",
    *(_cases, _claims, _figure),
)
