"""Push-Pull, also called AB: gradient tracking with no push-sum weights.

    x⁺ = Ax − αw;  w⁺ = Bw + g⁺ − g

Pu, Shi, Xu and Nedić, "Push-Pull Gradient Methods for Distributed Optimization in Networks"
(arXiv:1810.06653).
"""

from pushsaga_ray.arrays import Array
from pushsaga_ray.methods.facts import Facts
from pushsaga_ray.methods.method import Gradient, Method, Round, Variables
from pushsaga_ray.mixing.requests import pull, push


class PushPull(Method):
    title = "Push-Pull"

    def start(self, z: Array, gradient: Gradient) -> Variables:
        g = gradient(z)
        return {"z": z, "w": g, "g": g}

    def round(self, s: Variables, alpha: float, gradient: Gradient) -> Round:
        z, w = yield pull(s["z"]), push(s["w"])
        z = z - alpha * s["w"]
        g = gradient(z)
        return {"z": z, "w": w + g - s["g"], "g": g}

    def automatic_step(self, facts: Facts) -> float:
        """Where A = B it is Algorithm 1."""
        return facts.push_sum_step("cta")
