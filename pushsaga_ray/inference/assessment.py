"""The step after training: the coefficient table, the fit, the test, and each site's part."""

import math
from collections.abc import Iterator

import numpy as np

from pushsaga_ray.arrays import Array
from pushsaga_ray.data.formula.design import Designed
from pushsaga_ray.data.schema.numbers import called
from pushsaga_ray.errors import some
from pushsaga_ray.inference.coefficients import Layout, Row, why_no_table
from pushsaga_ray.inference.queries import OfSums
from pushsaga_ray.inference.standard_errors import MOST_BYTES, MOST_PARAMETERS, StandardErrors
from pushsaga_ray.inference.sums import Fit, NodeSums
from pushsaga_ray.inference.survival import concordance, proportional_hazards
from pushsaga_ray.models.cost import Cost
from pushsaga_ray.models.families import GAUSSIAN, HAZARD, POISSON, Numbers
from pushsaga_ray.node.held_out import KEYS, held_out_figures
from pushsaga_ray.node.network import Network
from pushsaga_ray.node.workers import ActorLost
from pushsaga_ray.threads import one_blas_thread

_MOST_TERMS = 20_000
"""A longer table is only made when `result.coefficients` asks for it."""
_PENALIZED = (
    "No standard errors: a penalty shrinks the estimates, so the usual errors and p-values would "
    "mislead. To get them, train with --l2 0 and no L1 penalty."
)


class Assessment:
    """`figures` and `run_notes` go into the summary, and `rows` are the table."""

    def __init__(self, network: Network, z: Array, status: str, lacks_optimum: bool) -> None:
        problem = self._problem = network.problem
        self._network, self._z = network, z
        self._lacks_optimum = lacks_optimum
        self._figures: Row = dict.fromkeys(
            ("deviance", "null_deviance", "aic", "dispersion", *KEYS)
        )
        sites = zip(problem.graph.names, problem.rows.tolist(), strict=True)
        self._sites: list[Row] = [{"site": name, "rows": rows} for name, rows in sites]
        self.notes: list[str] = []
        self.rows: list[Row] = []
        self._table: Row | None = None
        self.covariance: Array | None = None
        if status == "diverged":
            return
        is_linear = why_no_table(problem.is_convex, problem.data.encoder) is None
        steps = {
            "table": self._estimate if is_linear and len(z) <= _MOST_TERMS else None,
            "test figures": self._test if problem.data.test_rows else None,
            "standard errors and deviance": self._infer if is_linear else None,
        }
        with one_blas_thread(), np.errstate(all="ignore"):
            for what, step in list(steps.items())[: 1 if status == "interrupted" else None]:
                try:
                    if step is not None:
                        step()
                except ActorLost:
                    raise
                except Exception as error:  # the trained model is worth more than any of this
                    self.notes.append(
                        f"The {what} could not be worked out ({str(error) or repr(error)}). The "
                        "model is whole, and resuming the run tries again."
                    )

    @property
    def figures(self) -> Row:
        table = self._table and self._table | {"notes": self.notes}
        return _plain(self._figures) | {"table": table, "sites": list(map(_plain, self._sites))}

    @property
    def run_notes(self) -> list[str]:
        """Whoever fits bare arrays with a penalty expects no errors, and is spared that note."""
        is_table = self._problem.data.encoder.schema.kind == "table"
        return [note for note in self.notes if is_table or note != _PENALIZED]

    def _estimate(self) -> None:
        problem, encoder = self._problem, self._problem.data.encoder
        layout = self._layout = Layout(encoder, problem.inference.reference, problem.is_penalized)
        self.rows = layout.rows(layout.estimates(self._z))
        schema, (columns, base) = encoder.schema, layout.references
        ratio = {id(POISSON): "rate ratio", id(HAZARD): "hazard ratio"}.get(id(problem.family))
        outcome = schema.target or "the label"
        if schema.shares:
            ratio, outcome = "odds ratio", f"{outcome}, a share of successes"
        elif schema.classes and base is not None:
            ratio, others = "odds ratio", [c for i, c in enumerate(schema.classes) if i != base]
            each = others[0] if len(others) == 1 else "each class"
            outcome += f": {each} against {schema.classes[base]}"
        self._table = {
            "outcome": outcome,
            "ratio": ratio,
            "references": [f"{name}={schema.categories[name][i]}" for name, i in columns.items()],
        }
        if isinstance(schema, Designed):
            factors = (f for f in schema.design["factors"].values() if "column" in f)
            self._table["references"] = [
                *dict.fromkeys(f"{f['column']}={f['columns'][f['reference']]}" for f in factors)
            ]

    def _test(self) -> None:
        classes = len(self._problem.data.encoder.schema.classes or ())
        pooled, sites = held_out_figures(self._network, self._z)
        self._figures |= {key: pooled.get(key) for key in KEYS}
        if name := self._problem.inference.test_file:
            self._figures |= {"test_file": name, "test_rows": pooled["test_rows"]}
            sites = [dict.fromkeys(figures) | {"test_rows": 0} for figures in sites]
        for site, figures in zip(self._sites, sites, strict=True):
            site |= figures
        if classes == 2 and (least := self._problem.min_cell):
            self.notes.append(
                "Under --min-cell the pooled AUC comes from merged bins, and leaves out any site "
                f"with fewer than {least} test rows of a class."
            )

    def _infer(self) -> None:
        problem, weight, size = self._problem, self._problem.data.weight, len(self._z)
        parts: list[Fit] = self._network.ask(
            OfSums(NodeSums.fit, self._z, not problem.is_penalized)
        )
        fit = Fit(*np.sum(parts, axis=0))
        for site, part in zip(self._sites, parts, strict=True):
            site |= {"weight": part.weight, "deviance": weight * part.deviance}
        self._figures |= {
            "deviance": weight * fit.deviance,
            "null_deviance": weight * self._null_deviance(),
            "dispersion": None if problem.family and problem.family.scaled else 1.0,
        }
        self._count()
        if problem.is_penalized:
            self.notes.append(_PENALIZED)
        elif size > MOST_PARAMETERS or 8 * len(parts) * size**2 > MOST_BYTES:
            self.notes.append(
                f"No standard errors: they need every node's whole Hessian, which is too large "
                f"for {size:,} parameters on {len(parts):,} nodes. Use fewer terms."
            )
        else:
            errors = StandardErrors(self._network, self._layout, self._z, fit)
            self.rows = errors.rows(self._lacks_optimum)
            self._figures["dispersion"] = errors.dispersion
            self.notes += errors.notes
            if errors.information is not None:
                self._add_tests(fit, errors)
                self.notes += self._cautions(errors)
                for site, share in zip(self._sites, errors.information, strict=True):
                    site["information"] = share

    def _count(self) -> None:
        """The events and the rows left out, for a study's report."""
        problem, censuses = self._problem, self._problem.data.censuses
        if not censuses:
            return
        left_out = [census.left_out for census in censuses]
        self._figures["rows_left_out"] = None if None in left_out else sum(filter(None, left_out))
        self._figures["rows_digest"] = f"{sum(census.digest for census in censuses) % 2**64:016x}"
        for site, count in zip(self._sites, left_out if len(censuses) > 1 else (), strict=False):
            site["left_out"] = count
        if problem.family is HAZARD:
            self._figures["concordance"] = concordance(self._network, self._z)
        if problem.family is HAZARD or len(problem.data.encoder.schema.classes or ()) == 2:
            is_first = self._layout.references.label == 1 if self._table else False
            for site, count in zip(
                self._sites, self._network.ask(OfSums(NodeSums.events)), strict=True
            ):
                site["events"] = site["rows"] - count if is_first else count

    def _add_tests(self, fit: Fit, errors: StandardErrors) -> None:
        aic, self.covariance = self._aic(fit, errors), errors.covariance
        self._figures |= {"aic": aic, "parameters": errors.parameters, "clusters": errors.clusters}
        self._figures["log_likelihood"] = None if aic is None else errors.parameters - aic / 2
        assert self._table is not None
        self._table["joint_tests"] = errors.joint_tests()
        if self._problem.family is HAZARD:
            found = proportional_hazards(self._network, self._z, *errors.directions())
            self._table["proportional_hazards"] = found

    def _aic(self, fit: Fit, errors: StandardErrors) -> float | None:
        """A dispersion is not counted as a parameter. That of a user's family has no likelihood."""
        family, rows = self._problem.family, self._problem.rows.sum()
        if family is GAUSSIAN:
            misfit = rows * (np.log(2 * np.pi * fit.deviance / rows) + 1) - fit.misfit
            return float(misfit + 2 * errors.parameters)
        if family and family.scaled:
            return None
        data = self._problem.data
        ways = (
            sum(self._network.ask(OfSums(NodeSums.arrangements, data.weight)))
            if data.encoder.schema.shares
            else 0
        )
        return float(2 * (data.weight * fit.misfit - ways + errors.parameters))

    def _null_deviance(self) -> float:
        """By Newton's method on the intercept. Only offsets or a user's family take any steps."""

        def expand(level: Array) -> list[Numbers]:
            return [
                sum(parts)
                for parts in zip(*self._network.ask(OfSums(NodeSums.constant, level)), strict=True)
            ]

        family, outputs = self._problem.family, self._problem.model.outputs
        if self._problem.data.encoder.through_origin:  # as in R, the null model has no term
            return float(expand(np.zeros(outputs))[0])
        if family is None:
            level = np.log((1 / outputs - expand(np.zeros(outputs))[1]).clip(1e-300))
        else:
            weights, means, _, offsets = np.array(self._network.each(Cost.moments)).T
            level = np.array([family.link(weights @ means) - weights @ offsets])
        level = np.nan_to_num(level, posinf=0, neginf=0)
        least, step = math.inf, 0 * level
        for _ in range(100):
            deviance, gradient, hessian = expand(level - step)
            if not deviance <= least * (1 + 1e-14):
                if not step.any():
                    break
                step = step / 2
                continue
            level, least = level - step, deviance
            step = np.linalg.lstsq(hessian, gradient, rcond=1e-12)[0]
            if gradient @ step <= 1e-13 * least:
                return float(least)
        return math.nan

    def _cautions(self, errors: StandardErrors) -> Iterator[str]:
        problem = self._problem
        if problem.data.filled:
            yield (
                f"Empty cells in {some(map(called, problem.data.filled), 10)} were filled with the "
                "mean. The errors treat them as measured, and so can be too small. "
                "--complete-rows leaves such rows out."
            )
        if problem.inference.is_robust:
            return
        if problem.inference.is_reweighted:
            yield "The weights of nodes or classes are not precisions, so use --robust errors."
        has_shares = problem.data.encoder.schema.shares
        if (problem.family is POISSON or has_shares) and errors.pearson > 1.5:
            model = "binomial" if has_shares else "Poisson"
            yield (
                f"The counts vary {errors.pearson:.3g} times as much as a {model} model allows, "
                "so the errors are too small. Use --robust."
            )


def _plain(figures: Row) -> Row:
    """As JSON holds them."""
    return {
        name: (float(value) if math.isfinite(value) else None)
        if isinstance(value, float)
        else value
        for name, value in figures.items()
    }
