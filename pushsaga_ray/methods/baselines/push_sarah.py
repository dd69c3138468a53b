"""Push-SARAH: Algorithm 1 with SARAH's recursive gradients, which need no table.

    x⁺ = Bx − αw;  y⁺ = By;  z⁺ = x⁺ / y⁺;  w⁺ = Bw + g⁺ − g

On doubly stochastic weights it is gradient tracking with SARAH, as in GT-SARAH ("Fast
decentralized non-convex finite-sum optimization with recursive variance reduction").
"""

import numpy as np

from pushsaga_ray.arrays import Array
from pushsaga_ray.gradients.interface import Estimator
from pushsaga_ray.methods.facts import Facts
from pushsaga_ray.methods.method import Gradient, Method, Round, Variables
from pushsaga_ray.mixing.requests import push


class PushSarah(Method):
    title = "Push-SARAH"
    estimator: Estimator = "sarah"

    def start(self, z: Array, gradient: Gradient) -> Variables:
        g = gradient(z)
        return {"x": z, "y": np.ones((len(z), 1)), "z": z, "w": g, "g": g}

    def round(self, s: Variables, alpha: float, gradient: Gradient) -> Round:
        x, y, w = yield push(s["x"]), push(s["y"]), push(s["w"])
        x = x - alpha * s["w"]
        z = x / y
        g = gradient(z)
        return {"x": x, "y": y, "z": z, "w": w + g - s["g"], "g": g}

    def automatic_step(self, facts: Facts) -> float:
        return facts.push_sum_step("cta")
