"""Binomial fits of shares, and models without features."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

import pushsaga_ray as ps
from tests.helpers import train

RNG = np.random.default_rng(1)
SEEDS = pd.DataFrame({"warmth": RNG.normal(size=60), "sown": RNG.integers(5, 30, 60)})
SEEDS.loc[:19, "sown"] = 1
GROWN = RNG.binomial(SEEDS.sown, 1 / (1 + np.exp(-SEEDS.warmth)))
SEEDS["share"] = GROWN / SEEDS.sown
SHARES = {"target": "share", "weights": "sown", "l2": 0, "topology": "ring"}


def binomial(X):
    return sm.GLM(np.c_[GROWN, SEEDS.sown - GROWN], X, sm.families.Binomial()).fit()


def assert_same(result, expected):
    table = result.coefficients
    np.testing.assert_allclose(table.estimate, expected.params, atol=1e-5)
    np.testing.assert_allclose(table.std_error, expected.bse, rtol=1e-5)
    np.testing.assert_allclose([result.deviance, result.aic], [expected.deviance, expected.aic])


@pytest.mark.parametrize("form", ["frame", "shards", "arrays", "plain"])
def test_shares_with_trials_are_a_binomial_fit(form):
    SEEDS[:20].to_csv("a.csv", index=False)  # only 0 and 1
    SEEDS[20:].to_parquet("b.parquet", index=False)
    X = SEEDS[["warmth"]]
    options = {
        "frame": SHARES | {"data": SEEDS, "nodes": 2},
        "shards": SHARES | {"shards": ["a.csv", "b.parquet"], "min_cell": 3},
        "arrays": {"data": (X, SEEDS.share), "sample_weight": SEEDS.sown, "l2": 0, "nodes": 2},
        "plain": SHARES | {"data": SEEDS, "nodes": 2, "precondition": "off", "tolerance": 1e-16},
    }
    result, expected = train(**options[form], out="run"), binomial(sm.add_constant(X))
    assert_same(result, expected)
    assert result.null_deviance == pytest.approx(expected.null_deviance)
    np.testing.assert_allclose(ps.load("run").predict(X), expected.predict(), atol=1e-6)


def test_shares_are_tested_as_numbers():
    result = train(data=SEEDS, test_data=SEEDS, nodes=2, **SHARES)
    squares = np.average((result.predict(SEEDS) - SEEDS.share) ** 2, weights=SEEDS.sown)
    assert result.test_rmse == pytest.approx(squares**0.5)
    assert result.test_loss == pytest.approx(result.deviance / 2 / SEEDS.sown.sum())


def test_what_is_nearly_a_share_is_pointed_there():
    advice = "give the share of successes, from 0 to 1, as"
    percent = SEEDS.assign(share=100 * SEEDS.share)
    for frame, options in (SEEDS, {"target": "share"}), (percent, SHARES):
        with pytest.raises(ps.InputError, match=advice):
            train(data=frame, **options)
    counts = SEEDS.assign(share=GROWN)
    for options in {}, {"weights": "sown"}, {"weights": "sown", "model": "poisson"}:
        notes = train(data=counts, target="share", nodes=2, epochs=1, **options).notes
        assert any("out of sown" in note and advice in note for note in notes)
    notes = train(data=SEEDS.assign(sown=SEEDS.sown / 7), nodes=2, **SHARES).notes
    assert any("do not make whole numbers" in note for note in notes)
    SEEDS.to_csv("a.csv", index=False)
    counts.to_csv("b.csv", index=False)
    with pytest.raises(ps.InputError, match=r"b\.csv, line \d+: share is not from 0 to 1"):
        train(shards="?.csv", **SHARES)


def test_the_sample_of_shares(real_data):
    table = train(data=real_data / "misread" / "seeds.csv", nodes=2, **SHARES).coefficients
    expected = [[-4.65932, 0.45773], [0.27258, 0.02637]]
    np.testing.assert_allclose(table[["estimate", "std_error"]], expected, atol=1e-5)


@pytest.mark.parametrize("preprocess", [None, "none", "max-abs"])
def test_an_exposure_alone_gives_the_overall_rate(preprocess):
    frame = pd.DataFrame({"sown": SEEDS.sown, "grown": GROWN})
    frame[:30].to_csv("a.csv", index=False)
    frame[30:].to_csv("b.csv", index=False)
    frame[["sown"]].to_csv("new.txt", index=False)
    options = {"model": "poisson", "exposure": "sown", "l2": 0, "preprocess": preprocess}
    result = train(shards="?.csv", topology="ring", out="run", **options)
    expected = sm.GLM(GROWN, np.ones(60), sm.families.Poisson(), exposure=SEEDS.sown).fit()
    assert_same(result, expected)
    np.testing.assert_allclose(ps.load("run").predict("new.txt"), expected.predict(), rtol=1e-6)


def test_other_models_without_features():
    y, ones = (SEEDS.share > 0.5).astype(int), np.ones(60)
    frame = SEEDS.assign(share=y)
    alone = {"target": "share", "offset": "warmth", "drop": "sown", "l2": 0, "nodes": 2}
    expected = sm.GLM(y, ones, sm.families.Binomial(), offset=SEEDS.warmth).fit()
    assert_same(train(data=frame, **alone), expected)
    result = train(data=frame, model="ridge", **alone | {"l2": None, "test_fraction": 0.2})
    assert np.ptp(result.predict(frame) - SEEDS.warmth) < 1e-12
    assert_same(train(data=SEEDS, drop="warmth", nodes=2, **SHARES), binomial(ones))
