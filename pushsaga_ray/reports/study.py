"""The opening of a statistical model's report, which is written for co-authors."""

from pushsaga_ray import __version__
from pushsaga_ray.arrays import Json
from pushsaga_ray.errors import counted, some
from pushsaga_ray.reports.page import Section
from pushsaga_ray.storage.record import Record

_MODELS = {"ridge": "linear regression", "poisson": "Poisson regression", "cox": "Cox regression"}
_MOST_SITES = 300


def is_study(run: Record) -> bool:
    return bool(run.summary.get("table")) and "rows_digest" in run.summary


def title_of(run: Record) -> str:
    name = _model(run)
    return f"{name[0].upper()}{name[1:]} of {run.summary['table']['outcome']}"


def rows_section(run: Record) -> Section:
    sites, left_out = run.summary["sites"], run.summary["rows_left_out"]
    text = [f"The model is {run.config['formula']}."] if "formula" in run.config else []
    text.append(f"It is fitted to {_rows(run)}.")
    if left_out is None:
        text.append("The sites withhold how many rows they have left out.")
    else:
        text.append(f"It leaves out {counted(left_out, 'row')} with an empty cell or no weight.")
    names = [n for n in ("rows", "events", "left_out") if sites[0].get(n) is not None]
    total: Json = {"site": "all"} | {name: sum(site[name] for site in sites) for name in names}
    table = [
        {name.replace("_", " "): site[name] for name in ("site", *names)}
        for site in (*sites[:_MOST_SITES], total)
    ]
    return Section("The data", table=table if "shards" in run.config else (), text=text)


def methods_section(run: Record) -> Section:
    config, summary = run.config, run.summary
    name, _, classes = summary["table"]["outcome"].partition(": ")
    outcome = f"{name} ({classes})" if classes else name
    text = f"We fitted a {_model(run)} of {outcome} to {_rows(run)}"
    text += (
        f", with the terms {config['formula'].rpartition('~')[2].strip()}."
        if "formula" in config
        else "."
    )
    if config["model"] == "cox":
        strata = ["site"] * ("shards" in config) + list(config.get("strata", ()))
        text += f" The baseline hazard was stratified by {some(strata)}." * bool(strata)
        text += " Tied times were handled by Efron's method."
    if "formula" in config or config.get("complete_rows"):
        text += " Rows with a missing value were left out."
    if "shards" in config:
        text += " The rows stayed at their sites, which exchanged only sums over them."
    text += f" The fit used {summary['method']} (pushsaga-ray {__version__})"
    is_done = summary["status"] == "converged"
    text += (
        ", and converged to the estimates of the pooled rows."
        if is_done
        else ", and did not converge."
    )
    if not summary.get("parameters"):
        text += " It has no standard errors."
    elif summary.get("clusters"):
        text += f" Standard errors are robust to clustering by {config['cluster']}"
        text += f" ({counted(summary['clusters'], 'cluster')}), and intervals are Wald's, at 95%."
    else:
        kind = "robust (sandwich)" if config.get("robust") else "model-based"
        text += f" Standard errors are {kind}, and intervals are Wald's, at 95%."
    if found := summary.get("validation"):
        way = "one site" if found["folds"] == "sites" else f"one of {found['folds']} folds"
        text += f" It was validated by leaving out {way} at a time."
    return Section("Methods", text=[text])


def _model(run: Record) -> str:
    config = run.config
    name = _MODELS.get(config["model"], "generalized linear model")
    if config["model"] == "logistic":
        name = (
            "multinomial " * any("class" in row for row in run.coefficients) + "logistic regression"
        )
    return "penalized " * bool(config.get("l2") or config.get("l1")) + name


def _rows(run: Record) -> str:
    sites = run.summary["sites"]
    text = counted(sum(site["rows"] for site in sites), "row")
    if "events" in sites[0]:
        text += f" with {counted(sum(site['events'] for site in sites), 'event')}"
    return text + f" at {counted(len(sites), 'site')}" * ("shards" in run.config)
