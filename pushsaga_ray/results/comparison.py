"""Two fits to the same rows, side by side."""

from dataclasses import dataclass

from scipy import special

from pushsaga_ray.config.inputs import read_options
from pushsaga_ray.errors import InputError
from pushsaga_ray.results.result import Result
from pushsaga_ray.text import fold

_SAME = ("model", "weighting", "class_weight")


@dataclass(frozen=True)
class Comparison:
    """The likelihood-ratio test holds only if one model is a special case of the other."""

    aic: tuple[float, float]
    log_likelihood: tuple[float, float]
    """Of the two, in the order given."""
    statistic: float | None
    df: int
    p_value: float | None
    """None if they have equally many parameters, or if the larger one fits worse."""
    notes: tuple[str, ...] = ()

    def __repr__(self) -> str:
        lines = [f"AIC {self.aic[0]:.6g} against {self.aic[1]:.6g}; the lower is the better."]
        if self.p_value is not None:
            test = f"χ² = {self.statistic:.4g} on {self.df} df, p = {self.p_value:.2g}"
            lines.append(f"Likelihood-ratio test: {test}.")
        return "\n".join([*lines, *self.notes])


def compared(a: Result, b: Result) -> Comparison:
    fits = a.summary, b.summary
    if any(fit.get("log_likelihood") is None for fit in fits):
        raise InputError(
            "Both fits need a likelihood: train a linear model with --l2 0 until it converges. "
            "Resume a run that an earlier release stored."
        )
    rows = [sum(site["rows"] for site in fit["sites"]) for fit in fits]
    if len({fit["rows_digest"] for fit in fits}) > 1:
        raise InputError(
            f"These fits are on different rows ({rows[0]:,} and {rows[1]:,}), or have other "
            "outcomes or weights, so their likelihoods do not compare. A formula leaves out the "
            "rows that lack one of its columns: take those out of the files for both."
        )
    is_alike = all(getattr(a.settings, name) == getattr(b.settings, name) for name in _SAME)
    if not is_alike or (a.settings.is_cox and _strata(a) != _strata(b)):
        raise InputError("These fits differ in their model, weighting or strata.")
    small, large = sorted(fits, key=lambda fit: fit["parameters"])
    df, statistic = (
        large["parameters"] - small["parameters"],
        2 * (large["log_likelihood"] - small["log_likelihood"]),
    )
    has_test, notes = df > 0 and statistic > -1e-6, []
    if not has_test:
        notes.append("Neither is a special case of the other, so there is no test.")
    elif any(r.settings.robust or r.settings.cluster for r in (a, b)):
        notes.append("The test takes the rows as independent. With clusters, use joint_tests.")
    return Comparison(
        (a.summary["aic"], b.summary["aic"]),
        (a.summary["log_likelihood"], b.summary["log_likelihood"]),
        max(statistic, 0.0) if has_test else None,
        df,
        float(special.chdtrc(df, max(statistic, 0.0))) if has_test else None,
        tuple(notes),
    )


def _strata(result: Result) -> tuple[set[str], list[str]]:
    settings = result.settings
    sites = [] if settings.shards is None else list(result.record.graph.names)
    return {*map(fold, read_options(settings).strata)}, sites
