"""The test figures against scikit-learn, and what the report and the command show of a model."""

import html
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from sklearn import metrics

import pushsaga_ray as ps
from pushsaga_ray.config.inputs import selection_of
from pushsaga_ray.data.site import Site
from pushsaga_ray.reports import plots
from tests.helpers import rows, train

SITES = {"Cleveland Clinic Foundation": 300, "Budapest": 200, "Zürich <b>": 100}


def write_sites(classes, **columns):
    X, y = rows(sum(SITES.values()), 3, classes)
    frame = pd.DataFrame(X, columns=["age", "dose", "mass"]).assign(**columns, y=y)
    frame = frame.sort_values("dose", ignore_index=True)
    for (name, count), end in zip(SITES.items(), np.cumsum([*SITES.values()]), strict=True):
        frame[end - count : end].to_csv(f"{name}.csv", index=False)
    return [f"{name}.csv" for name in SITES]


def held_out(result, path):
    lines = Site.open(path, selection_of(result.settings)).tests[0].lines
    return pd.read_csv(path).iloc[lines - 2]


def expected(result, frame):
    weights = {"sample_weight": frame.get("w")}
    if result.model.classes is None:
        pair = frame.y, result.predict(frame)
        power = int(result.settings.model == "poisson")
        return {
            "test_loss": metrics.mean_tweedie_deviance(*pair, power=power, **weights) / 2,
            "test_rmse": metrics.root_mean_squared_error(*pair, **weights),
            "test_r2": metrics.r2_score(*pair, **weights),
        }
    p = result.predict_proba(frame)
    figures = {
        "test_loss": metrics.log_loss(frame.y, p, labels=result.model.classes, **weights),
        "test_accuracy": metrics.accuracy_score(frame.y, result.predict(frame)),
    }
    if p.shape[1] == 2:
        figures["test_auc"] = metrics.roc_auc_score(frame.y, p[:, 1], **weights)
    return figures


@pytest.mark.parametrize(
    ("classes", "options"),
    [
        (2, {}),
        (2, {"weights": "w", "weighting": "node"}),
        (2, {"model": "mlp", "epochs": 2, "dtype": "float64"}),
        (3, {}),
        (0, {"model": "ridge", "weights": "w"}),
        (5, {"model": "poisson", "exposure": "years"}),
    ],
)
def test_the_test_figures_are_scikit_learns(classes, options):
    named = [options[role] for role in ("weights", "exposure") if role in options]
    paths = write_sites(classes, **dict.fromkeys(named, np.linspace(0.5, 4, 600)))
    result = train(shards=paths, test_fraction=0.3, **options)
    parts = [held_out(result, f"{site}.csv") for site in result.sites.site]
    for site, part in zip(result.summary["sites"], parts, strict=True):
        wanted = expected(result, part) | {"test_rows": len(part)}
        assert {name: site[name] for name in wanted} == pytest.approx(wanted)
    for name, value in expected(result, pd.concat(parts)).items():
        assert result.summary[name] == pytest.approx(value, abs=5e-4 if "auc" in name else 1e-9)


def test_a_test_file_belongs_to_no_site_and_one_class_has_no_auc():
    paths = write_sites(2)
    pd.read_csv(paths[0]).query("y == 1").to_csv("test.csv", index=False)
    result = train(shards=paths, test_data="test.csv")
    assert result.test_auc is None and result.test_loss > 0
    assert list(result.sites.test_loss.notna()) == [False] * 3
    assert result.summary["test_file"].endswith("test.csv")


def test_the_command_prints_the_table_and_the_report_leads_with_it(pushsaga):
    options = "--l2", 0, "--test-fraction", 0.2, "--actors", "none", "--out", "run"
    code, printed, _ = pushsaga("run", "--shards", *write_sites(2), *options)
    age = ps.load("run").coefficients.iloc[1]
    line = re.search(r"^age +(\S+) +(\S+) +\S+ +\S+ +(\S+) ", printed, re.M)
    wanted = [age.estimate, age.std_error, np.exp(age.estimate)]
    assert code == 0 and list(map(float, line.groups())) == pytest.approx(wanted, rel=1e-2)
    page = Path("run/report.html").read_text("utf-8")
    titles = ["The data", "The model", "The test", "What each site contributed", "Methods"]
    found = re.findall("<h2>(.*)</h2>", page)
    assert (found[:5], found[-1]) == (titles, "Convergence") and "odds ratio" in page
    assert all(page.count(f"<td>{html.escape(name)}</td>") >= 3 for name in SITES)
    assert plots.main_metric({"": ps.load("run").record}) == "gap_bound"


def test_a_long_table_is_not_printed(pushsaga):
    options = "--preprocess", "max-abs", "--actors", "none", "--out", "run"
    printed = pushsaga("run", "--classes", "3,8", *options)[1]
    assert "65 coefficients are in coefficients.csv" in printed and "x12" not in printed
