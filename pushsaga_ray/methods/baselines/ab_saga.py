"""AB-SAGA: row and column stochastic weights, with SAGA's gradients. Two exchanges a round.

    x⁺ = A(x − αw);  w⁺ = B(w + g⁺ − g)

Qureshi, Xin, Kar and Khan, "Variance reduced stochastic optimization over directed graphs with
row and column stochastic weights".
"""

from pushsaga_ray.arrays import Array
from pushsaga_ray.methods.facts import Facts
from pushsaga_ray.methods.method import Gradient, Method, Round, Variables
from pushsaga_ray.mixing.requests import pull, push


class AbSaga(Method):
    title = "AB-SAGA"
    estimator = "saga"

    def start(self, z: Array, gradient: Gradient) -> Variables:
        g = gradient(z)
        return {"z": z, "w": g, "g": g}

    def round(self, s: Variables, alpha: float, gradient: Gradient) -> Round:
        z = yield pull(s["z"] - alpha * s["w"])
        g = gradient(z)
        w = yield push(s["w"] + g - s["g"])
        return {"z": z, "w": w, "g": g}

    def automatic_step(self, facts: Facts) -> float:
        """Where A = B it is Algorithm 1 in the order `atc`."""
        return facts.push_sum_step("atc")
