"""Accelerated Push-DIGing, whose rounds grow with the square root of the condition number.

    u⁺ = B(x − αw);  v⁺ = B((1 − β)v + βx − αw / β);  x⁺ = (1 − τ)u⁺ + τv⁺

with β = √(αμ) and τ = β / (1 + β); y, z and w are those of Algorithm 1.

The strongly convex method of Song, Shi, Pu and Yan, "Provably Accelerated Decentralized Gradient
Methods Over Unbalanced Directed Graphs" (arXiv:2107.12065), with Nesterov's constants.
"""

import math

import numpy as np

from pushsaga_ray.arrays import Array
from pushsaga_ray.methods.facts import Facts
from pushsaga_ray.methods.method import Gradient, Method, Round, Variables
from pushsaga_ray.mixing.requests import push


class Apd(Method):
    title = "APD"

    def start(self, z: Array, gradient: Gradient) -> Variables:
        g = gradient(z)
        return {"x": z, "v": z, "y": np.ones((len(z), 1)), "z": z, "w": g, "g": g}

    def round(self, s: Variables, alpha: float, gradient: Gradient) -> Round:
        beta = min(math.sqrt(alpha * gradient.mu), 1.0)
        tau = beta / (1 + beta)
        u = s["x"] - alpha * s["w"]
        v = (1 - beta) * s["v"] + beta * s["x"] - alpha / beta * s["w"]
        u, v, y, w = yield push(u), push(v), push(s["y"]), push(s["w"])
        x = (1 - tau) * u + tau * v
        z = x / y
        g = gradient(z)
        return {"x": x, "v": v, "y": y, "z": z, "w": w + g - s["g"], "g": g}

    def automatic_step(self, facts: Facts) -> float:
        curvature = facts.node_curvature / facts.weights.min()
        return min(facts.fastest_step(_modes, curvature, accelerated=True), 1 / facts.curvature)


def _modes(lam: Array, load: Array) -> tuple[Array | float, ...]:
    """(s − λ)³ + λ load (s − 1)(2s − λ), the limit of a small β."""
    return 1, lam * (2 * load - 3), lam * (3 * lam - load * (2 + lam)), lam**2 * (load - lam)
