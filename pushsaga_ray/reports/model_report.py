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
_FIT_OF_COX = {
    "concordance": "Concordance",
    "log_likelihood": "log partial likelihood",
    "aic": "AIC",
}
_TEST = {
    "test_rows": "test rows",
    "test_loss": "loss",
    "test_accuracy": "accuracy",
    "test_auc": "AUC",
    "test_rmse": "RMSE",
    "test_r2": "R²",
    "test_concordance": "concordance",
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
    for section in test_sections(run):
        lines += ["", f"{section.title}:", text_table(section.table[:_MOST_PRINTED])]
    if folds := _folds(run) if run.config.get("folds") == "sites" else None:
        lines += ["", "Each site, with the model of the others:", text_table(folds[:_MOST_PRINTED])]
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
        sections += [_model(run), *test_sections(run)]
    if run.summary.get("test_loss") is not None and sites:
        name, rows = run.summary.get("test_file", "all"), sum(site["test_rows"] for site in sites)
        whole = {"test_rows": rows} | run.summary | {"site": name}
        tested = [site for site in sites if site["test_rows"]][:_MOST_LISTED]
        names = {"site": "test file"} if "test_file" in run.summary else {}
        table = _columns([whole, *tested] if len(tested) > 1 else [whole], names | _TEST)
        text = "On rows that training never saw."
        text += " The loss is half the mean deviance." * (
            "deviance" in sites[0] and not run.summary.get("concordance")
        )
        sections.append(Section("The test", table=table, text=[text]))
    if "validation" in run.summary:
        sections.append(_validation(run))
    if len(sites) > 1 and "deviance" in sites[0]:
        sections.append(_contributions(sites[:_MOST_LISTED]))
    return sections


def test_sections(run: Record) -> list[Section]:
    """Tests of several coefficients at once, and of proportional hazards."""
    about, sections = run.summary["table"], []

    def shown(tests: Sequence[Json]) -> list[Json]:
        return [
            {name: test[name] for name in ("term", "statistic", "df")}
            | {"p-value": test["p_value"] and float(f"{test['p_value']:.2g}")}
            for test in tests[:_MOST_LISTED]
        ]

    if tests := about.get("joint_tests"):
        text = "Wald's test of whether all coefficients of a term are 0."
        sections.append(Section("Joint tests", table=shown(tests), text=[text]))
    if found := about.get("proportional_hazards"):
        text = (
            f"Score tests of whether a term's effect changes with {found['against']}. A small "
            "p-value speaks against proportional hazards."
        )
        sections.append(Section("Proportional hazards", table=shown(found["tests"]), text=[text]))
    return sections


def _folds(run: Record) -> list[Json]:
    folds = [
        fold
        | {"site": fold["fold"]}
        | (
            {"interval": f"{fold['auc_low']:.3f} to {fold['auc_high']:.3f}"}
            if "auc_low" in fold
            else {}
        )
        for fold in run.summary.get("validation", {}).get("by_fold", ())
    ]
    names = {"site": "left out"} | _TEST | {"interval": "its 95% interval"}
    names |= {"calibration_slope": "calibration slope", "calibration_intercept": "intercept"}
    return _columns(folds[:_MOST_LISTED], names) if folds else []


def _validation(run: Record) -> Section:
    from pushsaga_ray.reports import plots

    folds, text, image = run.summary["validation"]["by_fold"], [validation_text(run.summary)], None
    if curves := {fold["fold"]: fold["calibration"] for fold in folds if "calibration" in fold}:
        image = plots.picture(plots.calibration_figure(curves))
        text.append(
            "Each site is predicted by the model of the others. Good calibration has the slope 1 "
            "and the intercept 0, and follows the diagonal. The interval is DeLong's."
        )
    return Section("Validation", image, _folds(run), text)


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
        image = plots.picture(forest.forest_figure(drawn, about["ratio"]))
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
    if has_errors and (count := run.summary.get("clusters")):
        return (
            f"{text} The errors allow for {counted(count, 'cluster')} by {run.config['cluster']}."
        )
    return text + " The errors are robust." * bool(has_errors and run.config.get("robust"))


def _fit(run: Record) -> str:
    names = _FIT_OF_COX if run.config.get("model") == "cox" else _FIT
    known = {
        name: value for key, name in names.items() if (value := run.summary.get(key)) is not None
    }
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
