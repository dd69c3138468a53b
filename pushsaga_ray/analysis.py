"""The paper's theory for a run's settings, without training."""

from contextlib import closing
from typing import Any

from pushsaga_ray.config import Settings
from pushsaga_ray.errors import InputError
from pushsaga_ray.graphs.graph import Graph
from pushsaga_ray.graphs.spectrum import GraphConstants
from pushsaga_ray.methods.theory import Theory


def theory(**options: Any) -> Theory:
    """The constants and bounds of Theorem 1, for the options of `run`.

    >>> round(theory(data="digits", nodes=4).graph.lam, 4)
    0.3333
    """
    from pushsaga_ray.inputs import Inputs
    from pushsaga_ray.runtime.network import Network
    from pushsaga_ray.runtime.pilot import theory_of
    from pushsaga_ray.runtime.progress import Reporter

    settings = Settings.create(**{"actors": "auto"} | options)
    if not settings.is_convex:
        raise InputError("The theorem needs a convex model: logistic or ridge.")
    with closing(Network(Inputs.load(settings), Reporter())) as network:
        network.launch()
        return theory_of(network.problem, network.smoothness())


def graph_facts(graph: Graph, constants: GraphConstants) -> dict[str, str]:
    c, unsettled = constants, "" if constants.settled else " or more (the search did not settle)"
    pi = f"{c.pi.min():.6g} to {c.pi.max():.6g}"
    if graph.nodes <= 8:
        pi = ", ".join(f"{n}: {share:.6g}" for n, share in zip(graph.names, c.pi, strict=True))
    facts = {
        "nodes": f"{graph.nodes:,}",
        "links": f"{graph.edges:,}",
        "balanced": "yes" if graph.is_balanced else "no",
        "π": pi,
        "λ": f"{c.lam:.6g}",
        "1 − λ": f"{1 - c.lam:.6g}",
        "h": f"{c.h:.6g}",
        "T": f"{c.T:.6g}",
        "y": f"{c.y:.6g}{unsettled}",
        "y₋": f"{c.y_minus:.6g}{unsettled}",
        "ψ": f"{c.psi:.6g}{unsettled}",
    }
    if graph.period > 1:
        facts["period"] = f"{graph.period} rounds; the constants are those of their product"
    return facts


def theory_facts(t: Theory) -> dict[str, str]:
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
