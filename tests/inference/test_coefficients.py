"""The coefficient table against statsmodels on the pooled rows."""

from itertools import pairwise
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import sparse, special

import pushsaga_ray as ps
from tests.helpers import rows, train

LINKS = [(0, 1), (1, 2), (2, 3), (3, 0), (0, 2)]
HEART = "age,sex,cp,trestbps,chol,fbs,restecg,thalach,exang,oldpeak,slope,ca,thal,num"
GAMMA = ps.Family(
    value=lambda eta, y: y * np.exp(-eta) + eta,
    slope=lambda eta, y: 1 - y * np.exp(-eta),
    curvature=lambda eta, y: y * np.exp(-eta),
    link=np.log,
    scaled=True,
)


def on_sites(frame, **options):
    """Without a penalty, on four uneven sites whose graph is not balanced."""
    if isinstance(frame, pd.DataFrame):
        cuts = (len(frame) * np.array([0, 0.1, 0.55, 0.7, 1])).astype(int)
        frame = [frame[a:b] for a, b in pairwise(cuts)]
    for i, part in enumerate(frame):
        part.to_csv(f"{i}.csv", index=False)
    Path("links.txt").write_text("".join(f"{a} {b}\n" for a, b in LINKS))
    shards = [f"{i}.csv" for i in range(4)]
    result = train(**{"shards": shards, "topology": "links.txt", "l2": 0} | options)
    assert not result.record.graph.is_balanced and "not be worked out" not in str(result.notes)
    return result


def design(frame, *without, **references):
    """The terms, under the names that the table must give them."""
    terms = {"intercept": np.ones(len(frame))}
    for name, column in frame.drop(columns=list(without)).items():
        if pd.api.types.is_numeric_dtype(column):
            terms[name] = column.astype(float)
            continue
        values = sorted(set(column))
        values.remove(references.get(name, values[0]))
        terms |= {f"{name}={value}": (column == value) * 1.0 for value in values}
    return pd.DataFrame(terms, index=frame.index)


def assert_same_table(result, fitted):
    table = result.coefficients.dropna()
    estimates, errors, p = (np.ravel(v, "F") for v in (fitted.params, fitted.bse, fitted.pvalues))
    apart = (
        np.max(abs(table.estimate - estimates) / errors),
        np.max(abs(table.std_error / errors - 1)),
    )
    print(f"{result.rounds} rounds; estimates {apart[0]:.1e}, errors {apart[1]:.1e}")
    assert result.status == "converged" and result.rounds <= 1000
    assert list(dict.fromkeys(table.term)) == list(fitted.params.index)
    assert max(apart) < 1e-5
    np.testing.assert_allclose(table.p_value, p, rtol=1e-3, atol=1e-30)
    interval = np.reshape(fitted.conf_int(), (-1, 2))
    assert (3e-5 * errors > abs(table[["ci_low", "ci_high"]].to_numpy() - interval).T).all()


def assert_same_fit(result, fitted):
    theirs = [fitted.deviance, fitted.null_deviance, fitted.aic, fitted.scale]
    ours = [result.deviance, result.null_deviance, result.aic, result.dispersion]
    assert ours == pytest.approx(theirs, rel=1e-7)


@pytest.fixture
def births(real_data):
    frame = pd.read_csv(real_data / "tables/birthwt.csv").drop(columns="rownames")
    return frame.assign(race=frame.race.map({1: "white", 2: "black", 3: "other"}))


@pytest.fixture
def patients():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(
        {
            "year": rng.integers(1990, 2020, 300),
            "ward": rng.choice(["south", "east", "north"], 300),
            "dose": rng.exponential(1e-3, 300) * (rng.random(300) < 0.4),
        }
    )
    eta = (frame.year - 2005) / 15 + (frame.ward == "north") - 400 * frame.dose
    return frame, eta, rng


def healed(patients):
    frame, eta, rng = patients
    return frame.assign(y=(rng.random(300) < special.expit(eta)) * 1)


def logistic(frame, *without, **references):
    X = design(frame, "y", *without, **references)
    return sm.GLM(frame.y, X, sm.families.Binomial()).fit(tol=1e-13)


@pytest.mark.parametrize("robust", [False, True])
def test_logistic_regression_on_birth_weights(births, robust):
    result = on_sites(births, target="low", drop="bwt", robust=robust)
    model = sm.GLM(births.low, design(births, "low", "bwt"), sm.families.Binomial())
    fitted = model.fit(tol=1e-13, cov_type="HC0" if robust else "nonrobust")
    assert_same_table(result, fitted)
    assert_same_fit(result, fitted)


@pytest.mark.parametrize("robust", [False, True])
def test_least_squares_on_birth_weights(births, robust):
    result = on_sites(births, model="ridge", target="bwt", drop="low", robust=robust)
    model = sm.OLS(births.bwt, design(births, "low", "bwt"))
    fitted = model.fit(cov_type="HC0" if robust else "nonrobust")
    assert_same_table(result, fitted)
    ours = [result.deviance, result.null_deviance, result.aic, result.dispersion]
    assert ours == pytest.approx([fitted.ssr, fitted.centered_tss, fitted.aic, fitted.scale])


def test_poisson_with_exposure_on_insurance_claims(real_data):
    frame = pd.read_csv(real_data / "tables/Insurance.csv").drop(columns="rownames")
    result = on_sites(frame, model="poisson", exposure="Holders", categorical="District")
    X = design(frame.astype({"District": str}), "Claims", "Holders")
    fitted = sm.GLM(frame.Claims, X, sm.families.Poisson(), exposure=frame.Holders).fit(tol=1e-13)
    assert_same_table(result, fitted)
    assert_same_fit(result, fitted)


def test_softmax_on_the_hospitals(real_data):
    files = sorted((real_data / "tables/heart").iterdir())
    parts = [pd.read_csv(file, names=HEART.split(","), na_values="?") for file in files]
    result, frame = on_sites(parts), pd.concat(parts, ignore_index=True)
    model = sm.MNLogit(frame.num, design(frame.fillna(frame.mean()), "num"))
    fitted = model.fit(disp=0, tol=1e-13)
    assert_same_table(result, fitted)
    assert result.coefficients.columns[0] == "class" and set(result.coefficients["class"]) == {
        1,
        2,
        3,
        4,
    }
    ours = [result.deviance, result.null_deviance, result.aic]
    assert ours == pytest.approx([-2 * fitted.llf, -2 * fitted.llnull, fitted.aic])
    assert "Empty cells in trestbps, chol" in result.notes[-1]


@pytest.mark.parametrize("preprocess", ["standardize", "max-abs", "none"])
def test_terms_are_in_the_datas_own_units(patients, preprocess):
    frame = healed(patients)
    result = on_sites(frame, preprocess=preprocess)
    assert_same_table(result, logistic(frame))
    assert sum(result.sites.information) == pytest.approx(1)


def test_a_reference_changes_the_table_and_no_prediction(patients):
    frame = healed(patients)
    usual, chosen = on_sites(frame), on_sites(frame, reference="ward=north,y=1")
    assert_same_table(chosen, logistic(frame.assign(y=1 - frame.y), ward="north"))
    assert (usual.predict_proba(frame) == chosen.predict_proba(frame)).all()


def test_a_class_as_the_reference():
    X, y = rows(400, 2, 3)
    frame = pd.DataFrame({"a": X[:, 0], "b": X[:, 1], "y": np.array(["p", "q", "r"])[y]})
    result = on_sites(frame, reference={"y": "q"})
    model = sm.MNLogit(np.array([1, 0, 2])[y], design(frame, "y"))
    assert_same_table(result, model.fit(disp=0, tol=1e-13))
    assert list(result.coefficients["class"]) == list("ppprrr")


@pytest.mark.parametrize(
    ("reference", "message"),
    [("ward=nroth", "north"), ("wart=north", "ward"), ("year=2000", "--categorical"), ("a", "=")],
)
def test_a_wrong_reference_is_refused(patients, pushsaga, reference, message):
    healed(patients).to_csv("rows.csv", index=False)
    code, _, error = pushsaga("run", "--data", "rows.csv", "--reference", reference)
    assert code == 2 and message in error


@pytest.mark.parametrize("robust", [False, True])
def test_weights_scale_a_rows_precision(patients, robust):
    frame, eta, rng = patients
    frame = frame.assign(w=rng.uniform(0.5, 9, 300), y=eta + rng.normal(size=300))
    result = on_sites(frame, model="ridge", weights="w", robust=robust)
    model = sm.WLS(frame.y, design(frame, "y", "w"), frame.w)
    fitted = model.fit(cov_type="HC0" if robust else "nonrobust")
    assert_same_table(result, fitted)
    assert [result.aic, result.dispersion] == pytest.approx([fitted.aic, fitted.scale])


def test_class_weights_with_robust_errors(patients):
    frame = healed(patients).rename(columns={"dose": "intercept"})
    result = on_sites(frame, class_weight="balanced", robust=True)
    X = design(frame.rename(columns={"intercept": "intercept (column)"}), "y")
    weights = frame.y.map(150 / frame.y.value_counts())
    model = sm.GLM(frame.y, X, sm.families.Binomial(), var_weights=weights)
    assert_same_table(result, model.fit(tol=1e-13, cov_type="HC0"))


def test_a_family_of_ones_own_has_errors_and_a_dispersion(patients):
    frame, eta, rng = patients
    frame = frame.assign(y=rng.gamma(3, np.exp(eta) / 3))
    result = on_sites(frame, model=GAMMA)
    model = sm.GLM(frame.y, design(frame, "y"), sm.families.Gamma(sm.families.links.Log()))
    start = model.fit(tol=1e-13).params  # Newton's method, for the observed information
    fitted = model.fit(start, method="newton", use_t=True, disp=0)
    assert_same_table(result, fitted)
    ours = [result.deviance, result.null_deviance, result.dispersion]
    assert ours == pytest.approx([fitted.deviance, fitted.null_deviance, fitted.scale])


def test_counts_that_vary_too_much_are_pointed_out(patients):
    frame, eta, rng = patients
    counts = rng.poisson(rng.gamma(1, 5 * np.exp(eta)))
    assert "Use --robust" in on_sites(frame.assign(y=counts), model="poisson").notes[-1]


def test_collinear_terms_are_named_and_the_rest_is_the_model_without_them(patients):
    frame = healed(patients)
    frame.insert(3, "age", 2024 - frame.year)
    frame.insert(4, "country", 7)
    result = on_sites(frame)
    assert "age (with year), country (with intercept)" in result.notes[-1]
    assert result.coefficients.set_index("term").loc[["age", "country"]].isna().all(axis=None)
    assert_same_table(result, logistic(frame, "age", "country"))


@pytest.mark.parametrize("model", ["logistic", "poisson"])
def test_a_separated_value_is_named_and_the_others_keep_their_errors(patients, model):
    frame = healed(patients)
    frame.loc[:9, ["ward", "y"]] = "west", 0
    result = on_sites(frame, model=model)
    assert "no finite estimate exists for ward=west," in result.notes[-1]
    family = sm.families.Binomial() if model == "logistic" else sm.families.Poisson()
    rest = sm.GLM(frame.y[10:], design(frame[10:], "y"), family).fit(tol=1e-13)
    assert list(result.coefficients.std_error.dropna()) == pytest.approx(list(rest.bse), rel=1e-4)


def test_complete_separation_gives_no_errors(patients):
    frame = patients[0]
    result = on_sites(frame.assign(y=frame.year > 2004))
    assert "Separation" in result.notes[-1] and "year" in result.notes[-1]
    assert result.coefficients.std_error.isna().all() and result.aic is None


def test_an_exact_fit_and_an_unfinished_run_give_no_errors(patients):
    frame, eta, _ = patients
    exact = on_sites(frame.assign(y=eta), model="ridge")
    early = on_sites(healed(patients), epochs=1)
    assert "fit every row exactly" in exact.notes[-1] and "from the optimum" in early.notes[-1]
    assert exact.coefficients.std_error.isna().all() and early.coefficients.std_error.isna().all()


def test_empty_cells(patients):
    frame = healed(patients)
    frame.loc[::9, "dose"], frame.loc[::11, "ward"] = np.nan, None
    filled = on_sites(frame)
    assert "Empty cells in dose were filled" in filled.notes[-1]
    same = frame.fillna({"dose": frame.dose.mean(), "ward": "~"})
    fitted = logistic(same)
    assert filled.coefficients.term[4] == "ward=(empty)"
    assert list(filled.coefficients.std_error) == pytest.approx(list(fitted.bse), rel=1e-5)
    assert list(filled.coefficients.estimate) == pytest.approx(list(fitted.params), rel=1e-4)
    complete = on_sites(frame, complete_rows=True)
    assert_same_table(complete, logistic(frame.dropna()))
    assert not any("were filled" in note for note in complete.notes)


@pytest.mark.parametrize("penalty", [{"l2": None}, {"l1": 0.03}])
def test_a_penalty_leaves_the_errors_empty_and_says_why(patients, penalty):
    frame = healed(patients)
    result = on_sites(frame, **penalty)
    table = result.coefficients.set_index("term")
    assert table.drop(columns="estimate").isna().all(axis=None) and "--l2 0" in result.notes[-1]
    terms = design(frame, "y").assign(**{"ward=east": frame.ward == "east"})[table.index]
    scores = terms.astype(float) @ table.estimate
    np.testing.assert_allclose(scores, result.model.scores(frame)[:, 0], atol=1e-9)
    assert (table.estimate == 0).any() == ("l1" in penalty)


def test_a_wide_model_makes_its_table_only_when_asked():
    A = sparse.random_array((200, 30_000), density=1e-3, rng=0, format="csr")
    result = train(data=(A, np.arange(200) % 2), epochs=1, nodes=2, optimum=False)
    assert not result.record.coefficients and 0 < result.deviance < result.null_deviance
    estimates = result.coefficients.estimate.to_numpy()
    np.testing.assert_allclose(A @ estimates[1:] + estimates[0], result.model.scores(A)[:, 0])


def test_the_folder_holds_the_table_and_a_resume_changes_its_options(patients, local_ray):
    frame = healed(patients).rename(columns={"dose": "=dose"})
    alone, apart = on_sites(frame), on_sites(frame, actors=2, out="run")
    assert apart.coefficients.equals(alone.coefficients)
    same = [name for name in alone.sites if name != "host" and not name.endswith("_seconds")]
    assert apart.sites[same].equals(alone.sites[same])
    assert ps.load("run").coefficients.equals(alone.coefficients)
    lines = Path("run/coefficients.csv").read_text().splitlines()
    assert lines[0] == "term,estimate,std_error,statistic,p_value,ci_low,ci_high"
    assert lines[-1].startswith("'=dose,")
    options = {"robust": True, "reference": "ward=south"}
    again = ps.resume("run", actors="none", quiet=True, **options)
    assert again.coefficients.equals(on_sites(frame, **options).coefficients)
