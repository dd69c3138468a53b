"""Theorem 1 and Lemma 2 of the paper, as numbers for a graph and a problem."""

from dataclasses import dataclass

import numpy as np

from pushsaga_ray.arrays import Array
from pushsaga_ray.errors import InputError
from pushsaga_ray.graphs.spectrum import GraphConstants, graph_constants
from pushsaga_ray.models.smoothness import Smoothness
from pushsaga_ray.node.problem import Problem


@dataclass(frozen=True)
class Theory:
    graph: GraphConstants
    L: float
    """The smoothness of the least smooth component."""
    mu: float
    m: int
    """The fewest components on a node."""
    M: int
    """The most."""

    @property
    def kappa(self) -> float:
        return self.L / self.mu

    @property
    def network(self) -> float:
        """κ²ψ / (1 − λ)², the part of the complexity that depends on the graph."""
        return self.kappa**2 * self.graph.psi / (1 - self.graph.lam) ** 2

    @property
    def step(self) -> float:
        """ᾱ = min{1 / 5Mμ, (m / M)(1 − λ)² / 400Lκψ}."""
        return min(1 / 5, self.m / (400 * self.network)) / (self.M * self.mu)

    @property
    def rate_gap(self) -> float:
        """1 − γ, which is often too small to see in γ itself."""
        return min(1 / 20, self.m / (1600 * self.network)) / self.M

    @property
    def rate(self) -> float:
        """γ, the factor by which a round at ᾱ shrinks the error at least."""
        return 1 - self.rate_gap

    @property
    def complexity(self) -> float:
        """max{M, (M / m) κ²ψ / (1 − λ)²}: gradients a node for each factor of e in accuracy."""
        return max(self.M, self.M / self.m * self.network)

    @property
    def is_big_data(self) -> bool:
        """M ≈ m ≫ κ²ψ / (1 − λ)², read as M ≤ 2m and m at least ten times the right side."""
        return 2 * self.m >= self.M and self.m >= 10 * self.network

    def G(self, alpha: float | None = None) -> Array:
        """G_α of Lemma 2, by default at ᾱ."""
        a, L, mu, m = self.step if alpha is None else alpha, self.L, self.mu, self.m
        pi, psi, square = self.graph.pi, self.graph.psi, self.graph.lam**2
        high, low, gap = pi.max(), pi.min(), 1 - square
        return np.array(
            [
                [(1 + square) / 2, 0, 0, 2 * (a * L) ** 2 / gap],
                [2 * a * L**2 * psi * high / mu, 1 - a * mu / 2, 2 * (a * L) ** 2 / len(pi), 0],
                [2 * psi * high / m, 2 / m, 1 - 1 / self.M, 0],
                [188 * psi / gap, 169 / (low * gap), 38 / (low * gap), (3 + square) / 4],
            ]
        )


def theory_of(problem: Problem, data: Smoothness) -> Theory:
    mu = problem.l2
    if not mu:
        raise InputError("The theorem needs a strongly convex problem. Give --l2 above 0.")
    if problem.backend.curvature_bound is None or problem.penalty:
        raise InputError(
            "The theorem needs a smooth loss with a bounded curvature: logistic or ridge."
        )
    if problem.min_cell:
        raise InputError("The theorem needs the longest row, which --min-cell keeps at its site.")
    constants = graph_constants(problem.graph)
    if constants.lam >= 1 - 1e-12:
        raise InputError("The theorem needs λ < 1, which this sequence of graphs does not have.")
    L = problem.backend.curvature_bound * float(data.largest.max()) + mu
    return Theory(constants, L, mu, int(problem.batches.min()), int(problem.batches.max()))
