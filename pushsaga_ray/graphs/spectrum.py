"""The constants of a graph that the paper's analysis uses: π, λ, h, T, y, y₋ and ψ.

For a graph that changes by round they are those of the product of one period's matrices.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy import sparse
from scipy.sparse import linalg

from pushsaga_ray.arrays import Array, Matrix
from pushsaga_ray.errors import RunError
from pushsaga_ray.graphs.graph import Graph

DENSE_UP_TO = 600
_MOST_ROUNDS = 50_000


@dataclass(frozen=True)
class GraphConstants:
    pi: Array
    """The right eigenvector of B for the eigenvalue 1, summing to 1."""
    lam: float
    """λ = ‖B − π1ᵀ‖ in the norm weighted by π. The spectral gap is 1 − λ."""
    h: float
    """max π / min π."""
    T: float
    """√h ‖1 − nπ‖."""
    y: float
    """The largest push-sum weight of any node in any round."""
    y_minus: float
    """One over the smallest."""
    settled: bool
    """False if the weights were still moving when the search for y and y₋ ended."""

    @property
    def psi(self) -> float:
        """The directivity constant ψ = y y₋² (1 + T) h; 1 on a balanced graph."""
        return self.y * self.y_minus**2 * (1 + self.T) * self.h


def graph_constants(graph: Graph) -> GraphConstants:
    """π, λ, ψ and the other constants of the paper's analysis.

    >>> round(ps.graph_constants(ps.make_graph("ring", nodes=4)).lam, 4)
    0.7071
    """
    pi = stationary(graph)
    h = float(pi.max() / pi.min())
    T = 0.0 if graph.is_balanced else float(np.sqrt(h) * np.linalg.norm(1 - graph.nodes * pi))
    return GraphConstants(pi, contraction(graph, pi), h, T, *_weight_range(graph, pi))


def period_product(graph: Graph) -> linalg.LinearOperator:
    """The product of one period's matrices, never formed."""
    product = linalg.aslinearoperator(graph.matrix(0))
    for k in range(1, graph.period):
        product = linalg.aslinearoperator(graph.matrix(k)) @ product
    return product


@lru_cache(1)
def eigenvalues(graph: Graph) -> Array:
    """Those of the period's product, without the 1. On a large graph they are the Ritz values of
    a fixed number of Arnoldi steps, which trace the outline of the spectrum.
    """
    n, product = graph.nodes, period_product(graph)
    if n <= DENSE_UP_TO:
        values = np.linalg.eigvals(product @ np.eye(n))
        return np.delete(values, np.abs(values - 1).argmin()).astype(complex)
    steps = min(300, 30_000_000 // n)
    basis, H = np.zeros((steps + 1, n)), np.zeros((steps + 1, steps))
    v = np.random.default_rng(0).standard_normal(n)
    basis[0] = (v - v.mean()) / np.linalg.norm(v - v.mean())
    for j in range(steps):
        v = product @ basis[j]
        v -= v.mean()
        H[: j + 1, j] = basis[: j + 1] @ v
        v -= H[: j + 1, j] @ basis[: j + 1]
        H[j + 1, j] = np.linalg.norm(v)
        if H[j + 1, j] < 1e-8:
            break
        basis[j + 1] = v / H[j + 1, j]
    return np.linalg.eigvals(H[: j + 1, : j + 1]).astype(complex)


def stationary(graph: Graph) -> Array:
    """π. Iteration finds it on graphs that mix fast; those that do not factorise cheaply."""
    n = graph.nodes
    pi = np.full(n, 1 / n)
    if graph.is_balanced:
        return pi
    product = period_product(graph)
    for _ in range(1000):
        pi, last = product @ pi, pi
        if np.allclose(pi, last, rtol=1e-15, atol=0):
            return np.asarray(pi)
    # π₀ → π₁ → ... → π₀ over the period is one sparse eigenproblem; fixing an entry solves it.
    blocks: list[list[Matrix]] = [[None] * graph.period for _ in range(graph.period)]
    for k in range(graph.period):
        blocks[(k + 1) % graph.period][k] = graph.matrix(k)
    A = (sparse.eye_array(n * graph.period) - sparse.block_array(blocks)).tocsc()
    pi = np.r_[1.0, linalg.spsolve(A[1:, 1:], -A[1:, [0]].toarray().ravel())][:n]
    if not (np.isfinite(pi).all() and pi.min() > 0):
        raise RunError(
            "The solver for π did not converge: some node's share of the mass is too small for "
            "floating point. Give the nodes that hear least more in-links."
        )
    return np.asarray(pi / pi.sum())


def contraction(graph: Graph, pi: Array) -> float:
    """λ, the second singular value of M = D⁻¹BD with D = diag(√π). The first is 1, for √π."""
    n, root = graph.nodes, np.sqrt(pi)
    product = period_product(graph)
    if n <= DENSE_UP_TO:
        M = (product @ np.diag(root)) / root[:, None]
        return float(np.linalg.norm(M - np.outer(root, root), 2))

    def deflated(v: Array) -> Array:
        return np.asarray(v - root * (root @ v))

    def top_eigenvalue(apply: object, restarts: int) -> float:
        operator = linalg.LinearOperator((n, n), apply, dtype=float)
        start = deflated(np.random.default_rng(0).standard_normal(n))
        values, _ = linalg.eigsh(operator, 1, which="LA", v0=start, maxiter=restarts, tol=1e-10)
        return float(values[0])

    def shifted_gram(v: Array) -> Array:
        return deflated(root * (product.T @ (product @ (root * v) / pi))) + v

    try:
        try:
            square = top_eigenvalue(shifted_gram, 30 if graph.period == 1 else 1000) - 1
        except linalg.ArpackNoConvergence:
            if graph.period > 1:
                raise
            # A tiny gap: look at the inverse, where it is the largest eigenvalue by far.
            M = sparse.diags_array(1 / root) @ graph.matrix() @ sparse.diags_array(root)
            shift = 1 + 1e-10
            solve = linalg.splu((shift * sparse.eye_array(n) - M.T @ M).tocsc()).solve
            square = shift - 1 / top_eigenvalue(lambda v: deflated(solve(deflated(v))), 1000)
    except linalg.ArpackNoConvergence:
        raise RunError(f"The sparse solver for λ did not converge on {n} nodes.") from None
    return float(np.sqrt(max(square, 0.0)))


def _weight_range(graph: Graph, pi: Array) -> tuple[float, float, bool]:
    """sup y and sup 1/y. The ratios y / nπ never leave their present range, which ends it."""
    if graph.is_balanced:
        return 1.0, 1.0, True
    matrices = [graph.matrix(k) for k in range(graph.period)]
    limit, y = graph.nodes * pi, np.ones(graph.nodes)
    cycle = [limit]
    for B in matrices[:-1]:
        cycle.append(B @ cycle[-1])
    top, bottom = np.max(cycle), np.min(cycle)
    high, low = max(1.0, top), min(1.0, bottom)
    for _ in range(min(_MOST_ROUNDS, 2_000_000_000 // graph.phases.size)):
        ratio = y / limit
        if ratio.max() * top <= high * (1 + 1e-9) and ratio.min() * bottom >= low * (1 - 1e-9):
            return float(high), float(1 / low), True
        for B in matrices:
            y = B @ y
            high, low = max(high, y.max()), min(low, y.min())
    return float(high), float(1 / low), False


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
