"""The paper's theory for a run's settings, without training."""

from contextlib import closing
from typing import TYPE_CHECKING

from pushsaga_ray.config.settings import Settings
from pushsaga_ray.errors import InputError

if TYPE_CHECKING:
    from pushsaga_ray.control.theory import Theory


def theory(**options: object) -> "Theory":
    """The constants and bounds of Theorem 1, for the options of `run`.

    >>> round(ps.theory(data="digits", nodes=4, actors="none").graph.lam, 4)
    0.3333
    """
    from pushsaga_ray.cluster.launcher import network_for
    from pushsaga_ray.config.inputs import Inputs
    from pushsaga_ray.control.theory import theory_of
    from pushsaga_ray.node.queries import RowSmoothness
    from pushsaga_ray.progress import Reporter

    settings = Settings.create(**{"actors": "auto"} | options)
    if not settings.is_convex:
        raise InputError("The theorem needs a convex model: logistic or ridge.")
    with closing(network_for(Inputs.load(settings).job(), Reporter())) as network:
        network.launch()
        return theory_of(network.problem, network.ask(RowSmoothness()))


def theory_facts(t: "Theory") -> dict[str, str]:
    matrix = ["  ".join(f"{entry:<12.6g}" for entry in row).rstrip() for row in t.G()]
    regime = "yes" if t.is_big_data else "no"
    return {
        "L": f"{t.L:.6g}",
        "μ": f"{t.mu:.6g}",
        "κ": f"{t.kappa:.6g}",
        "m, M": f"{t.m}, {t.M}",
        "ᾱ": f"{t.step:.6g}",
        "γ": f"1 − {t.rate_gap:.6g}",
        "G at ᾱ": "\n".join(matrix),
        "complexity": f"{t.complexity:.6g} × log(1/ε) gradients a node",
        "big data": f"{regime}: κ²ψ/(1 − λ)² = {t.network:.3g}, m = {t.m}",
    }
