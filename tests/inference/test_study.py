"""Formulas, clusters, Cox models and validation, against statsmodels and R on the pooled rows."""

import re
from pathlib import Path

import formulaic
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import stats

import pushsaga_ray as ps
from tests.helpers import assert_same_run, train

SITES = {"alba": 90, "bra": 160, "cuneo": 60, "turin": 130}
COX = {"model": "cox", "target": "days", "event": "died", "l2": 0}


@pytest.fixture
def patients():
    """Also written as a file for each site. Alba has nobody in arm c."""
    rng, count = np.random.default_rng(0), sum(SITES.values())
    rows = pd.DataFrame({"site": np.repeat(list(SITES), list(SITES.values()))})
    rows["age"] = rng.normal(60, 9, count).round() + 4 * (rows.site == "bra")
    rows["bmi"], rows["years"] = rng.gamma(30, 0.9, count), rng.uniform(1, 3, count)
    rows["arm"] = rng.choice(list("abc"), count)
    rows.loc[(rows.site == "alba") & (rows.arm == "c"), "arm"] = "a"
    rows["dose"], rows["person"] = rng.integers(1, 4, count), np.arange(count) // 4
    score = (rows.age - 60) / 12 + (rows.arm == "b") + np.sin(rows.bmi / 4) / 2
    score += rng.normal(size=count)[rows.person] / 2
    rows["sick"], rows["level"] = 1 * (score + rng.logistic(size=count) > 0.5), score
    rows["visits"] = rng.poisson(rows.years * np.exp(score / 3))
    rows["days"] = np.ceil(4 * rng.exponential(np.exp(-score))).clip(1, 9)
    rows["died"] = 1 * (rng.random(count) < 0.7)
    write(rows)
    return rows


def write(rows):
    for name, own in rows.groupby("site"):
        own.drop(columns="site").to_csv(f"{name}.csv", index=False)


def fit(formula=None, **options):
    return train(**{"shards": "*.csv", "topology": "ring", "l2": 0} | options, formula=formula)


def pooled(rows, formula, family=None, **options):
    y, X = (pd.DataFrame(part) for part in formulaic.model_matrix(formula, rows))
    offset = options.pop("offset", None)
    X = X.rename(columns={"Intercept": "intercept"}).astype(float)
    return sm.GLM(y, X, family or sm.families.Binomial(), offset=offset).fit(tol=1e-13, **options)


def assert_like(result, estimates, errors):
    table, errors = result.coefficients, np.asarray(errors)
    assert (abs(table.estimate - np.asarray(estimates)) / errors).max() < 1e-5
    assert table.std_error.tolist() == pytest.approx(errors, rel=1e-5)


@pytest.mark.parametrize(
    "formula",
    [
        "sick ~ age * arm + I(age**2) + bs(bmi, df=4) + site",
        "sick ~ 0 + arm + center(age):arm + poly(bmi, 2)",
        "sick ~ C(dose) + dose:age + scale(np.log(bmi)) + C(arm, contr.treatment('b'))",
        "sick ~ arm:C(dose) + bs(age, df=6, degree=2)",
        "sick ~ 1",
    ],
)
def test_a_formula_gives_the_pooled_design(patients, formula, no_report):
    result, right = fit(formula), pooled(patients, formula)
    assert result.coefficients.term.tolist() == right.params.index.tolist()
    assert_like(result, right.params, right.bse)
    assert result.covariance.to_numpy() == pytest.approx(right.cov_params(), rel=1e-4, abs=1e-9)
    assert result.predict_proba(patients)[:, 1] == pytest.approx(right.fittedvalues, abs=1e-5)


def test_a_formula_is_stored_with_its_offset_and_reference(patients, pushsaga):
    formula = "visits ~ arm + bs(age, df=4) + site"
    result = fit(f"{formula} + offset(log(years))", model="poisson", reference="arm=b", out="run")
    patients["arm"] = pd.Categorical(patients.arm, list("bac"))
    right = pooled(patients, formula, sm.families.Poisson(), offset=np.log(patients.years))
    assert_like(result, right.params, right.bse)
    loaded = ps.load("run")
    assert loaded.predict(patients) == pytest.approx(right.fittedvalues, rel=1e-5)
    assert loaded.predict(patients.iloc[7].to_dict()) == pytest.approx(right.fittedvalues[7], 1e-5)
    assert loaded.covariance.equals(result.covariance)
    code, out, err = pushsaga("predict", "run", "alba.csv")
    assert code == 0 and len(out.splitlines()) == 91 and "90 empty cells" in err


@pytest.mark.parametrize(
    ("formula", "words"),
    [
        ("sick ~ I(open('touched', 'w'))", "cannot work out"),
        ("sick ~ {age.__class__()}", "cannot work out"),
        ("sick ~ np.save('touched', age)", "cannot work out"),
        ("sick ~ bs(age, df=open('touched', 'w'))", "must be constants"),
        ("sick ~ I(age^2)", r"with \*\*"),
        ("sick ~ agee", "Did you mean 'age'"),
        ("sick ~ log(dose - 1)", r"alba.csv, line \d+: log"),
        ("sick ~ log(arm)", "computes with text"),
        ("sick ~ age +", "cannot be read"),
        ("sick ~ bs(age, df=2)", "at least the degree"),
        ("sick ~ sick + age", "both sides"),
    ],
)
def test_a_formula_runs_no_code_and_its_faults_are_named(patients, formula, words):
    with pytest.raises(ps.InputError, match=words):
        fit(formula)
    assert not list(Path().glob("touched*"))


@pytest.mark.parametrize("column", ["person", "site"])
def test_clustered_errors(patients, column):
    groups = patients[column].factorize()[0]
    options = {"cov_type": "cluster", "cov_kwds": {"groups": groups, "use_correction": False}}
    right, count = pooled(patients, "sick ~ age + arm", **options), groups.max() + 1
    for source in {}, {"shards": None, "data": patients}:
        result = fit("sick ~ age + arm", cluster=column, **source)
        assert_like(result, right.params, right.bse * np.sqrt(count / (count - 1)))
        assert ("only 4 clusters" in " ".join(result.notes)) == (column == "site")
    plain = train(data=patients[["age", column, "sick"]], cluster=column, l2=0)
    assert plain.coefficients.term.tolist() == ["intercept", "age"]


@pytest.mark.parametrize(("target", "model"), [("sick", "logistic"), ("level", "ridge")])
def test_joint_tests_and_the_likelihood_ratio(patients, target, model):
    formulas = f"{target} ~ age", f"{target} ~ age + arm"
    small, large = (fit(formula, model=model) for formula in formulas)
    family = sm.families.Gaussian() if model == "ridge" else None
    first, second = (pooled(patients, formula, family) for formula in formulas)
    found, statistic = ps.compare(large, small), 2 * (second.llf - first.llf)
    assert (found.statistic, found.df) == (pytest.approx(statistic, rel=1e-7), 2)
    assert found.p_value == pytest.approx(stats.chi2.sf(statistic, 2), rel=1e-5)
    assert found.aic == pytest.approx((second.aic, first.aic))
    wald = second.wald_test(np.eye(4)[2:], use_f=model == "ridge", scalar=True)
    (test,) = large.joint_tests.itertuples()
    assert (test.term, test.df, test.statistic) == ("arm", 2, pytest.approx(wald.statistic, 1e-5))


def test_fits_on_different_rows_are_not_compared(patients):
    patients.loc[3, "bmi"] = patients.loc[4, "age"] = np.nan
    write(patients)
    with pytest.raises(ps.InputError, match=r"different rows \(439 and 439\)"):
        ps.compare(fit("sick ~ age"), fit("sick ~ bmi"))


def phreg(rows, strata):
    X = np.c_[rows.age, rows.arm == "b", rows.arm == "c"]
    return sm.PHReg(rows.days, X, rows.died, strata=strata, ties="efron")


@pytest.mark.parametrize("options", [{}, {"algorithm": "tree-saga"}, {"strata": "dose"}])
def test_cox_with_heavy_ties(patients, options):
    strata = patients.site + (patients.dose * ("strata" in options)).astype(str)
    result, right = fit("days ~ age + arm", **COX, **options), phreg(patients, strata).fit()
    assert_like(result, right.params, right.bse)
    assert result.log_likelihood == pytest.approx(right.llf)
    risks, won = result.predict(patients), []
    for i in np.flatnonzero(patients.died):
        later = patients.days - patients.days[i] + (patients.died == 0) / 2 > 0
        won += list(np.sign(risks[i] - risks[later & (strata == strata[i])]).round() / 2 + 0.5)
    assert result.concordance == pytest.approx(np.mean(won), abs=2e-4)


def test_cox_on_one_table_keeps_each_stratum_whole(patients):
    rows = patients[["age", "arm", "site", "days", "died"]].eval("died = died + 1")
    result, right = train(data=rows, strata="site", **COX), phreg(patients, patients.site).fit()
    assert_like(result, right.params, right.bse)
    assert result.coefficients.term.tolist() == ["age", "arm=b", "arm=c"]
    assert "read as in R" in " ".join(result.notes) and result.settings.nodes == 4
    with pytest.raises(ps.InputError, match="3 nodes, but only 1 strata"):
        train(data=rows, nodes=3, **COX)


def without_ties(patients):
    return patients.assign(days=patients.days + np.linspace(0, 0.9, len(patients)))


def test_cox_with_weights_penalties_and_clusters(patients):
    rows = without_ties(patients)
    write(rows)
    model = phreg(rows, rows.site)
    right, clustered = model.fit(), fit("days ~ age + arm", **COX, cluster="person")
    scores = pd.DataFrame(right.score_residuals).groupby(rows.person).sum() @ right.cov_params()
    assert_like(clustered, right.params, np.sqrt((scores**2).sum() * 110 / 109))
    sparse = fit("days ~ age + arm", **COX, l1=0.033, preprocess="none")
    estimates, slope = sparse.coefficients.estimate.to_numpy(), np.zeros(3)
    slope += model.score(estimates) / len(rows)
    assert (
        estimates[2] == 0 and abs(slope[2]) < 0.033 and slope[:2] == pytest.approx(0.033, abs=1e-5)
    )
    # A censored row of weight 2 counts as two rows.
    write(rows.assign(times=2 - rows.died))
    twice = pd.concat([rows, rows[rows.died == 0]])
    right = phreg(twice, twice.site).fit()
    assert_like(fit("days ~ age + arm", **COX, weights="times"), right.params, right.bse)


def test_the_test_of_proportional_hazards_is_a_score_test(patients):
    rows = without_ties(patients)
    write(rows)
    result, score, information = fit("days ~ age + bmi", **COX), np.zeros(4), np.zeros((4, 4))
    X, risks = rows[["age", "bmi"]].to_numpy(), result.predict(rows)
    for i in np.flatnonzero(rows.died):
        at_risk = ((rows.days >= rows.days[i]) & (rows.site == rows.site[i])).to_numpy()
        Z = np.c_[X, X * np.log(rows.days[i])]
        score += Z[i] - np.average(Z[at_risk], 0, risks[at_risk])
        information += np.cov(Z[at_risk].T, aweights=risks[at_risk], ddof=0)
    parts = [0, 1, 2], [0, 1, 3], [0, 1, 2, 3]
    right = [score[p] @ np.linalg.solve(information[np.ix_(p, p)], score[p]) for p in parts]
    assert result.proportional_hazards.statistic.tolist() == pytest.approx(right, rel=1e-5)


@pytest.mark.parametrize(
    ("column", "value", "words"),
    [
        ("died", 3, "line 2: died, given as event, is no code of an event"),
        ("died", "yes", "is no code of an event"),
        ("died", 2, "died holds 0, 1, 2"),
        ("days", -1, "line 2: the time days is negative"),
    ],
)
def test_a_wrong_event_or_time_is_refused(patients, column, value, words):
    write(patients.assign(**{column: [value, *patients[column][1:]]}))
    with pytest.raises(ps.InputError, match=words):
        fit("days ~ age", **COX)


def test_lung_cancer_gives_the_values_of_r_on_a_ring_of_actors(real_data, local_ray):
    for number, rows in pd.read_csv(real_data / "tables/lung.csv").groupby("inst"):
        rows.to_csv(f"inst{number}.csv", index=False)
    options = {"formula": "Surv(time, status) ~ age + sex + ph.ecog", "model": "cox"}
    result = fit(**options, actors=3, transport="direct")
    table = result.coefficients
    assert table.estimate.tolist() == pytest.approx(
        [0.0095613417, -0.5473566768, 0.5972532447], abs=1e-6
    )
    assert table.std_error.tolist() == pytest.approx(
        [0.010291851, 0.181844719, 0.137822833], abs=1e-6
    )
    figures = result.log_likelihood, -result.null_deviance / 2, result.concordance
    assert figures == pytest.approx((-311.2495695, -327.2627983, 0.6664524), abs=1e-6)
    assert result.sites.rows.min() == 2
    assert_same_run(result, fit(**options))


def test_each_site_validates_the_model_of_the_others(patients):
    result = fit("sick ~ age + arm", folds="sites")
    for fold in result.validation.itertuples():
        own, others = (patients[(patients.site == fold.fold) == side] for side in (True, False))
        odds = np.c_[[1] * len(own), own.age, own.arm == "b", own.arm == "c"]
        odds = odds @ pooled(others, "sick ~ age + arm").params
        slope = pooled(own.assign(odds=odds), "sick ~ odds").params["odds"]
        intercept = pooled(own, "sick ~ 1", offset=odds).params["intercept"]
        assert (fold.calibration_slope, fold.calibration_intercept) == pytest.approx(
            (slope, intercept), abs=1e-5
        )
        wins = (
            np.sign(np.subtract.outer(odds[own.sick == 1], odds[own.sick == 0]).round(9)) / 2 + 0.5
        )
        error = np.sqrt(sum(wins.mean(axis).var(ddof=1) / wins.shape[1 - axis] for axis in (0, 1)))
        interval = wins.mean() + np.array([-1, 0, 1]) * stats.norm.ppf(0.975) * error
        assert (fold.auc_low, fold.test_auc, fold.auc_high) == pytest.approx(interval)
    survival = fit("days ~ age + arm", **COX, folds="sites").validation
    assert survival.test_concordance.between(0.6, 0.85).all()


def test_the_report_is_for_co_authors(patients):
    patients.loc[:2, "age"] = np.nan
    write(patients.rename(columns={"bmi": "体重"}))
    patients[100:].rename(columns={"bmi": "体重"}).to_csv("later.txt", index=False)
    result = fit("sick ~ age + arm + 体重", folds="sites", test_data="later.txt", out="run")
    page = Path("run/report.html").read_text()
    assert "<h1>Logistic regression of sick: 1 against 0</h1>" in page and "image/svg+xml" in page
    titles = re.findall("<h2>(.*)</h2>", page)
    assert titles[:5] == ["The data", "The model", "Joint tests", "The test", "Validation"]
    assert titles[-1] == "Convergence" and "Methods" in titles and "<td>later.txt</td>" in page
    assert result.sites.left_out.tolist() == [3, 0, 0, 0] and not result.sites.test_rows.any()
    assert result.sites.events.tolist() == patients[3:].groupby("site").sick.sum().tolist()


def test_min_cell_holds_back_knots_thin_terms_and_few_events(patients):
    with pytest.raises(ps.InputError, match="knots and bounds are values of single rows"):
        fit("sick ~ bs(bmi, df=4)", min_cell=5)
    with pytest.raises(ps.InputError, match=r"the term I\(age > 80\) rests on fewer than 5 rows"):
        fit("sick ~ I(age > 80)", min_cell=5)
    given = "sick ~ bs(bmi, knots=[25], lower_bound=5, upper_bound=60)"
    result = fit(given, min_cell=5, folds="sites", cluster="person")
    assert result.summary["rows_left_out"] is None and result.status == "converged"
    assert all(len(curve) < 8 for curve in result.validation.calibration[[0, 2, 3]])
    write(patients.assign(died=patients.died * ((patients.index < 4) | (patients.site != "alba"))))
    with pytest.raises(ps.InputError, match=r"alba\.csv"):
        fit("days ~ age", **COX, min_cell=5)
