"""NIDS, also called exact diffusion and D². With a symmetric W, any α below 2 / L is stable.

    x¹ = x⁰ − αg⁰;  x⁺ = W̄(2x − x⁻ − α(g − g⁻)),  with W̄ = (I + W) / 2

It is written with ψ = x − αg, as x⁺ = W̄(x + ψ − ψ⁻), which stays exact when α changes.

Li, Shi and Yan, "A Decentralized Proximal-Gradient Method With Network Independent Step-Sizes and
Separated Convergence Rates", IEEE Transactions on Signal Processing 67(17), 2019.
"""

import numpy as np

from pushsaga_ray.arrays import Array
from pushsaga_ray.methods.facts import Facts
from pushsaga_ray.methods.method import Gradient, Method, Round, Variables
from pushsaga_ray.mixing.requests import average


class Nids(Method):
    title = "NIDS"
    network = "balanced"
    directed_twin = "addopt"

    def start(self, z: Array, gradient: Gradient) -> Variables:
        return {"z": z, "psi": z, "begun": np.zeros(len(z), bool)}

    def round(self, s: Variables, alpha: float, gradient: Gradient) -> Round:
        z = psi = s["z"] - alpha * gradient(s["z"])
        if s["begun"][0]:
            z = psi + (s["z"] - s["psi"])
            z = (z + (yield average(z))) / 2
        return {"z": z, "psi": psi, "begun": np.ones(len(z), bool)}

    def automatic_step(self, facts: Facts) -> float:
        return facts.fastest_step(_modes, facts.node_curvature)


def _modes(lam: Array, load: Array) -> tuple[Array | float, ...]:
    return 2, (1 + lam) * (load - 2), (1 + lam) * (1 - load)
