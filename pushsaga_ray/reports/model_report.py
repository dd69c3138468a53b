"""What a report and the command say about the model: its table, its test, and the sites."""

import math
from collections.abc import Mapping, Sequence

from pushsaga_ray.arrays import Json
from pushsaga_ray.errors import counted, some
from pushsaga_ray.reports.page import Section, cell, fragment, text_table
from pushsaga_ray.storage.record import Record, validation_text

_MOST_PRINTED, _MOST_DRAWN, _MOST_CLASSES, _MOST_LISTED = 30, 40, 8, 300
_FIT = {
    "deviance": "Deviance",
    "null_deviance": "null deviance",
    "aic": "AIC",
    "dispersion": "dispersion",
}
_TEST = {
    "test_rows": "test rows",
    "test_loss": "loss",
    "test_accuracy": "accuracy",
    "test_auc": "AUC",
    "test_rmse": "RMSE",
    "test_r2": "R²",
}


def model_text(run: Record) -> str:
    """For a terminal: the table if it is short, and its notes."""
    if not (about := run.summary.get("table")):
        return ""
    if len(run.coefficients) > _MOST_PRINTED:
        lines = [f"The {len(run.coefficients):,} coefficients are in coefficients.csv."]
    else:
        table = text_table(_shown(run.coefficients, about["ratio"]))
        lines = [_heading(run), "", table, "", _fit(run)]
    return "\n".join([*lines, *about["notes"]]).rstrip() + "\n\n"


def model_html(run: Record) -> str:
    """For a notebook: the figures, and the table if it is short."""
    keys = ("status", "rounds", "objective", "gap", "gap_bound", *_TEST)
    figures = {key.replace("_", " "): run.summary.get(key) for key in keys}
    lines = [validation_text(run.summary), run.summary["message"]]
    about, table = run.summary.get("table"), []
    if about and 0 < len(run.coefficients) <= _MOST_PRINTED:
        table = _shown(run.coefficients, about["ratio"])
    return fragment(lines, _filled([figures]), table)


def model_sections(run: Record) -> list[Section]:
    sites, sections = run.summary.get("sites") or [], []
    if run.summary.get("table") and run.coefficients:
        sections.append(_model(run))
    if run.summary.get("test_loss") is not None:
        whole = run.summary | {"site": "all", "test_rows": sum(s["test_rows"] for s in sites)}
        tested = [site for site in sites if site["test_rows"]][:_MOST_LISTED]
        rows = [whole, *tested] if len(tested) > 1 else [whole]
        text = "On rows that training never saw. The loss is half the mean deviance."
        sections.append(Section("The test", table=_columns(rows, _TEST), text=[text]))
    if found := run.summary.get("validation"):
        folds = [fold | {"site": fold["fold"]} for fold in found["by_fold"][:_MOST_LISTED]]
        table = _columns(folds, {"site": "left out"} | _TEST)
        sections.append(Section("Cross-validation", None, table, [validation_text(run.summary)]))
    if len(sites) > 1 and "deviance" in sites[0]:
        sections.append(_contributions(sites[:_MOST_LISTED]))
    return sections


def _model(run: Record) -> Section:
    from pushsaga_ray.reports import forest, plots

    about, rows = run.summary["table"], run.coefficients
    text, image = [_heading(run), _fit(run)], None
    classes = list(dict.fromkeys(row.get("class") for row in rows))
    sizes: dict[str, float] = {}
    for row in rows:
        if row["term"] != "intercept" and row["estimate"] is not None:
            size = abs(row["statistic"] or row["estimate"])
            sizes[row["term"]] = max(size, sizes.get(row["term"], 0))
    terms = set(sorted(sizes, key=sizes.__getitem__, reverse=True)[:_MOST_DRAWN])
    if terms and len(classes) <= _MOST_CLASSES:
        drawn = [row for row in rows if row["term"] in terms]
        image = plots.png(forest.forest_figure(drawn, about["ratio"]))
        if len(sizes) > len(terms):
            by = "statistics" if any(row["statistic"] for row in rows) else "estimates"
            text.append(f"The plot has the {len(terms)} terms with the largest {by}.")
    if len(rows) > _MOST_LISTED:
        text.append(f"All {len(rows):,} coefficients are in coefficients.csv.")
        rows = [row for row in rows if row["term"] in terms][:_MOST_LISTED]
    table = _shown(rows, about["ratio"]) if rows else []
    return Section("The model", image, table, list(filter(None, text)), about["notes"])


def _heading(run: Record) -> str:
    about, sites = run.summary["table"], run.summary["sites"]
    rows = counted(sum(site["rows"] for site in sites), "row")
    text = f"The outcome is {about['outcome']}, in {rows} on {counted(len(sites), 'node')}."
    if about["references"]:
        text += f" References: {some(about['references'], 20)}."
    has_errors = any(row["std_error"] is not None for row in run.coefficients)
    return text + " The errors are robust." * bool(has_errors and run.config.get("robust"))


def _fit(run: Record) -> str:
    known = {name: run.summary[key] for key, name in _FIT.items() if run.summary[key] is not None}
    return ", ".join(f"{name} {value:.6g}" for name, value in known.items()) + "." * bool(known)


def _shown(rows: Sequence[Json], ratio: str | None) -> list[Json]:
    """The table for reading. With a `ratio`, the interval is that of the ratio."""

    def scaled(value: float | None) -> float | None:
        if value is None or not ratio:
            return value
        return math.exp(value) if value < 700 else math.inf

    shown = []
    for row in rows:
        low, high = scaled(row["ci_low"]), scaled(row["ci_high"])
        line: Json = {name: row[name] for name in ("class", "term", "estimate") if name in row}
        line |= {"std. error": row["std_error"], "statistic": row["statistic"]}
        line |= {"p-value": row["p_value"] and float(f"{row['p_value']:.2g}")}
        line |= {ratio: scaled(row["estimate"])} if ratio else {}
        shown.append(
            line | {"95% interval": None if low is None else f"{cell(low)} to {cell(high)}"}
        )
    return _filled(shown)


def _contributions(sites: Sequence[Json]) -> Section:
    names = {"rows": "rows", "weight": "weight, %", "information": "information, %"}
    rows = [
        site
        | {key: round(100 * site[key], 1) for key in ("weight", "information") if site.get(key)}
        for site in sites
    ]
    text = "A site's weight is its share of the objective."
    if "information" in sites[0]:
        text += " Its information is its share of what fixes the estimates: its rows' leverage."
    table = _columns(rows, names | {"deviance": "deviance"})
    return Section("What each site contributed", table=table, text=[text])


def _columns(sites: Sequence[Mapping[str, object]], names: Mapping[str, str]) -> list[Json]:
    titles = {"site": "site", **names}
    return _filled([{title: site.get(key) for key, title in titles.items()} for site in sites])


def _filled(rows: list[Json]) -> list[Json]:
    """Without the columns that are empty."""
    names = [name for name in rows[0] if any(row[name] is not None for row in rows)]
    return [{name: row[name] for name in names} for row in rows]
