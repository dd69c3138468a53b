"""A category that training never saw gets the mean effect of those that it saw."""

import numpy as np
import pandas as pd
import pytest

import pushsaga_ray as ps
from pushsaga_ray.config.inputs import load_pool
from pushsaga_ray.data.options import ReadOptions
from pushsaga_ray.data.read import sources
from tests.helpers import train

pytestmark = pytest.mark.filterwarnings("ignore:.*unseen")
RNG = np.random.default_rng(0)
TOWNS = np.repeat(["a", "b", "c"], [30, 20, 10])
DATA = pd.DataFrame({"x": RNG.normal(5, 2, 60), "town": TOWNS, "y": np.arange(60) % 7 % 3})
NEW = pd.DataFrame({"x": 4.0, "town": ["a", "b", "c", "new", None]})


@pytest.mark.parametrize("model", ["ridge", "poisson", "logistic"])
def test_every_preprocessing_and_reference_predicts_the_mean_effect(model):
    options = {"data": DATA, "target": "y", "model": model, "l2": 0, "nodes": 2}
    found = []
    for preprocess, town in zip(("standardize", "none", "max-abs"), "abc", strict=True):
        scores = train(**options, preprocess=preprocess, reference={"town": town}).model.scores(NEW)
        mean = np.array([3, 2, 1]) / 6 @ scores[:3]
        np.testing.assert_allclose(scores[3:], [mean, mean], atol=1e-12)
        found.append(scores - scores.mean(axis=1, keepdims=True) * (model == "logistic"))
    np.testing.assert_allclose(found[1:], found[:1] * 2, atol=1e-5)


def test_a_sparse_table_has_the_same_rule():
    towns = [f"t{i:03}" for i in range(600)]
    data = pd.DataFrame({"town": towns * 2, "ward": sorted(towns * 2), "y": RNG.normal(size=1200)})
    pool = load_pool(ps.Settings.create(data=data, target="y", model="ridge"))
    new = sources.read(data[:1].assign(town="new"), ReadOptions(target="y"))[0]
    row = pool.description.encoder.encode(new, float).toarray()[0]
    np.testing.assert_allclose(row[:602], [*[1 / 600] * 600, 1, 0])


def test_it_is_an_empty_cell_where_training_had_some_and_in_format_2():
    gaps = DATA.assign(town=DATA.town.where(DATA.index > 5))
    for data, reading in ((gaps, 3), (DATA, 2)):
        model = train(data=data, target="y", model="ridge", reading=reading, epochs=1).model
        assert not model.encoder.encode(model.read(NEW), float)[3:, 1:4].any()
