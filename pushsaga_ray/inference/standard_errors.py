"""The table of a model without a penalty, from the curvature that the nodes sum at its optimum."""

import math
from collections.abc import Callable

import numpy as np

from pushsaga_ray.arrays import Array
from pushsaga_ray.errors import some
from pushsaga_ray.inference.clusters import cluster_scatter
from pushsaga_ray.inference.coefficients import Layout, Row
from pushsaga_ray.inference.covariance import Inverse, basis, inverse
from pushsaga_ray.inference.joint import chi_square, members
from pushsaga_ray.inference.queries import OfSums
from pushsaga_ray.inference.sums import Fit, NodeSums
from pushsaga_ray.models.eigen import eigen
from pushsaga_ray.node.network import Network

MOST_PARAMETERS, MOST_BYTES = 1500, 400e6
"""For which the nodes are asked for whole Hessians."""
_NEAR = 0.1
"""In standard errors, how far from the optimum the estimates may be."""


class StandardErrors:
    """Weights are read as R's glm reads them: they scale a row's precision, not its number."""

    def __init__(self, network: Network, layout: Layout, z: Array, fit: Fit) -> None:
        problem = self._problem = network.problem
        self._network = network
        self._layout, self._ask, self._z, self._fit = layout, network.ask, z, fit
        self.notes: list[str] = []
        terms, classes = layout.terms, len(layout.outputs)
        moments, gradients, self._hessians = zip(
            *self._ask(OfSums(NodeSums.curvature, z)), strict=True
        )
        moment, design = np.sum(moments, axis=0), terms.design.toarray()
        design[-1] -= terms.centre @ design / (problem.data.encoder.constant or 1)
        lengths = np.sqrt(np.diag(moment)) @ np.abs(design)
        root = self._root(moment, NodeSums.moment_along) @ design * (lengths > 0)
        self._sizes = np.linalg.norm(root, axis=0)
        self._basis = kept, _, shares = basis(root, lengths)
        self._kept = np.tile(kept, classes)
        self._design = np.kron(layout.outputs.T, design[:, kept])
        self._gradient = sum(gradients) @ self._design
        self._coefficients = (layout.coefficients(z) @ shares.T).ravel()
        self._to_units = np.kron(np.eye(classes), terms.to_units.toarray()[np.ix_(kept, kept)])
        self.parameters = int(self._kept.sum())
        self._freedom = int(problem.rows.sum()) - self.parameters
        self._is_scaled = problem.family is not None and problem.family.scaled
        self.information: list[float] | None = None
        """Each node's share of it: the sum of its rows' leverages, over the number of terms."""
        self.covariance = np.full((len(self._kept),) * 2, np.nan)
        """Of the table's rows."""
        self.clusters: int | None = None

    @property
    def pearson(self) -> float:
        """Pearson's χ² for each degree of freedom."""
        freedom = self._freedom if self._freedom > 0 else math.nan
        return self._problem.data.weight * self._fit.pearson / freedom

    @property
    def dispersion(self) -> float:
        return self.pearson if self._is_scaled else 1.0

    def rows(self, lacks_optimum: bool) -> list[Row]:
        """Also fills in `notes` and `information`."""
        self._name_collinear()
        estimates = self._estimates = np.full(len(self._kept), np.nan)
        estimates[self._kept] = self._to_units @ self._coefficients
        self.covariance[np.ix_(self._kept, self._kept)] = self._covariance(lacks_optimum)
        errors = np.sqrt(np.diag(self.covariance).clip(0))
        return self._layout.rows(estimates, errors, self._freedom_of_tests)

    def joint_tests(self) -> list[Row]:
        """Wald's, for each term with several rows in the table, over those with an estimate."""
        groups, tests = self._layout.terms.groups * len(self._layout.outputs), []
        for term, rows in members(groups).items():
            if (
                len(rows) > 1
                and term != "intercept"
                and (own := [i for i in rows if self._kept[i]])
            ):
                covariance = self.covariance[np.ix_(own, own)]
                tests.append(
                    {"term": term}
                    | chi_square(self._estimates[own], covariance, self._freedom_of_tests)
                )
        return tests

    def directions(self) -> tuple[Array, list[str]]:
        """In z, of the terms that have an estimate; and their groups."""
        return self._design, np.array(self._layout.terms.groups)[self._basis.kept].tolist()

    @property
    def _freedom_of_tests(self) -> int:
        """0 for the normal distribution."""
        return max(self._freedom, 0) * (self._is_scaled and not self._problem.inference.is_robust)

    def _root(self, H: Array, along: Callable[[NodeSums, Array], Array]) -> Array:
        return eigen(
            H, lambda V: np.sum(self._ask(OfSums(along, V)), axis=0), self._problem.dtype
        ).root()

    def _covariance(self, lacks_optimum: bool) -> Array | float:
        problem, design = self._problem, self._design
        flat = 1e-8 if lacks_optimum or problem.classifies else 1e-14
        root = self._root(np.sum(self._hessians, axis=0), NodeSums.hessian_along) @ design
        inverted = inverse(root, self._basis.root, flat)
        unbounded = inverted.is_unbounded(self._to_units)
        if reason := self._obstacle(inverted, unbounded, lacks_optimum):
            self.notes.append(reason)
            return math.nan
        if unbounded.any():
            self.notes.append(
                f"Separation: no finite estimate exists for {self._named(unbounded)}, since some "
                "rows are predicted without error. Those estimates only show where the run "
                "stopped, and have no standard error. Merge rare values, --drop the column, or "
                "leave out --l2 0."
            )
        lifted = design @ inverted.factor
        spread, covariance = self._to_units @ inverted.factor, lifted @ lifted.T
        traces = [np.sum(H * covariance) for H in self._hessians]
        if not math.isclose(sum(traces), lifted.shape[1], rel_tol=1e-8):  # nearly collinear terms
            traces = [np.trace(H) for H in self._ask(OfSums(NodeSums.hessian_along, lifted))]
        self.information = [trace / lifted.shape[1] for trace in traces]
        if problem.inference.cluster:
            scatter, self.clusters, notes = cluster_scatter(self._network, self._z, lifted)
            self.notes += notes
        elif problem.inference.is_robust:
            scatter = np.sum(self._ask(OfSums(NodeSums.gradient_scatter, self._z, lifted)), axis=0)
        else:
            scatter = np.eye(lifted.shape[1]) * self.dispersion / problem.data.weight
        return np.where(unbounded[:, None] | unbounded, np.nan, spread @ scatter @ spread.T)

    def _obstacle(self, inverted: Inverse, unbounded: Array, lacks_optimum: bool) -> str | None:
        """Why no term has a standard error."""
        square = np.sum((self._gradient @ inverted.factor) ** 2)
        distance = np.sqrt(square * self._problem.data.weight / self.dispersion)
        if lacks_optimum and not (unbounded.any() and distance <= _NEAR):
            sizes = self._sizes[self._basis.kept]
            sizes[0] *= self._problem.data.encoder.through_origin
            effects = np.abs(self._coefficients.reshape(-1, len(sizes)) * sizes).ravel()
            return (
                "Separation: the terms predict some or all rows without error, above all "
                f"{self._named(effects >= effects.max() / 2)}. No finite estimates exist, and so "
                "no standard errors. Use fewer terms, or leave out --l2 0."
            )
        is_exact = not distance <= _NEAR and self._fit.pearson < 1e-16 * np.sum(
            self._coefficients**2
        )
        if self._is_scaled and (self._freedom <= 0 or is_exact):
            return "No standard errors: the terms fit every row exactly."
        if not distance <= _NEAR:
            return (
                f"No standard errors: the run ended {distance:.2g} standard errors from the "
                "optimum. Resume it with more --epochs or --rounds, or a smaller --tolerance."
            )
        return None

    def _name_collinear(self) -> None:
        names, (kept, _, shares) = np.array(self._layout.terms.names), self._basis
        sizes, found = self._sizes, []
        constant = "intercept" if self._problem.backend.is_sum_of_rows else "the strata"
        for j in np.flatnonzero(~kept):
            others = names[kept][np.abs(shares[:, j]) * sizes[kept] > 1e-5 * sizes[j]].tolist()
            found.append(f"{names[j]} (with {some(others or [constant])})")
        if found:
            self.notes.append(
                f"Collinear, and so without an estimate: {some(found, 10)}. The other estimates "
                "are those of the model without these terms, which predicts the same."
            )

    def _named(self, chosen: Array) -> str:
        return some(np.array(self._layout.names)[self._kept][chosen].tolist(), 10)
