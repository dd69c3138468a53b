"""EXTRA: decentralized gradient descent with a correction that makes it exact.

    x¹ = Wx⁰ − αg⁰;  x⁺ = 2W̄x − W̄x⁻ − α(g − g⁻),  with W̄ = (I + W) / 2

It is written as the sum of those steps, x⁺ = Wx − αg − c and c⁺ = c + (x − Wx) / 2, which stays
exact when α changes.

Shi, Ling, Wu and Yin, "EXTRA: An Exact First-Order Algorithm for Decentralized Consensus
Optimization", SIAM Journal on Optimization 25(2), 2015.
"""

import numpy as np

from pushsaga_ray.arrays import Array
from pushsaga_ray.methods.facts import Facts
from pushsaga_ray.methods.method import Gradient, Method, Round, Variables
from pushsaga_ray.mixing.requests import average


class Extra(Method):
    title = "EXTRA"
    network = "balanced"
    directed_twin = "addopt"

    def start(self, z: Array, gradient: Gradient) -> Variables:
        return {"z": z, "c": np.zeros_like(z)}

    def round(self, s: Variables, alpha: float, gradient: Gradient) -> Round:
        z, c = s["z"], s["c"]
        mixed = yield average(z)
        return {"z": mixed - alpha * gradient(z) - c, "c": c + (z - mixed) / 2}

    def automatic_step(self, facts: Facts) -> float:
        return facts.fastest_step(_modes, facts.node_curvature)


def _modes(lam: Array, load: Array) -> tuple[Array | float, ...]:
    return 1, load - 1 - lam, (1 + lam) / 2 - load
