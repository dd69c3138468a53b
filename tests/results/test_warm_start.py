"""`init` from an earlier run, and the model of a run that has not ended."""

import numpy as np
import pandas as pd
import pytest

import pushsaga_ray as ps
from tests.helpers import rows, train


def sales(count, seed=0, shops=("a", "b", "c")):
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame({"price": rng.normal(50, 9, count), "stock": rng.poisson(4, count)})
    frame["shop"] = rng.choice(shops, count)
    score = (frame.price - 50) / 9 - frame.stock / 4 + (frame.shop == "b")
    return frame.assign(y=np.where(score + rng.logistic(size=count) > 0, "yes", "no"))


def test_the_start_predicts_what_the_earlier_model_did(no_report):
    earlier = train(data=sales(400), target="y")
    today = sales(300, 1, ("A", "b", "c")).rename(columns={"stock": "Stock"})
    today = today[today.price > 45].assign(weather=1.5).iloc[:, ::-1]
    start = train(data=today, target="y", nodes=3, preprocess="max-abs", init=earlier, epochs=0)
    with pytest.warns(UserWarning, match="'A' as 'a'"):
        assert start.predict_proba(today) == pytest.approx(earlier.predict_proba(today), abs=1e-12)


@pytest.mark.parametrize("options", [{}, {"l1": 0.01}, {"l2": 0}, {"algorithm": "tree-saga"}])
def test_it_ends_where_a_cold_start_does(options):
    earlier = train(data=sales(400), target="y", out="yesterday")
    today = sales(500, 1, ("b", "c", "new")).drop(columns="stock")
    today.loc[:40, "y"] = "maybe"
    cold = train(data=today, target="y", nodes=5, **options)
    for init in earlier, "yesterday":
        warm = train(data=today, target="y", nodes=5, init=init, **options)
        assert warm.status == "converged"
        assert warm.predict_proba(today) == pytest.approx(cold.predict_proba(today), abs=2e-5)


@pytest.mark.parametrize("seed", range(3))
def test_a_hundredth_more_rows_takes_half_the_rounds(seed):
    data = sales(5050, seed)
    warm = train(data=data, target="y", init=train(data=data[:5000], target="y"))
    assert warm.status == "converged"
    assert warm.rounds <= train(data=data, target="y").rounds / 2


def test_with_many_categories_it_takes_half_the_rounds_too_and_says_where_it_starts(capsys):
    rng = np.random.default_rng(0)
    shops, items = (rng.zipf(1.2, 20_200) % count for count in (100, 1500))
    score = rng.normal(size=100)[shops] + rng.normal(size=1500)[items]
    frame = pd.DataFrame({"shop": shops, "item": items}).map("v{}".format)
    frame["y"] = score + rng.logistic(size=len(frame)) > 0
    warm = train(data=frame, init=train(data=frame[:20_000]), quiet=False)
    cold = train(data=frame)
    assert "It starts from the earlier model." in capsys.readouterr().err
    assert warm.rounds <= cold.rounds / 2
    assert warm.objective == pytest.approx(cold.objective, abs=1e-11)


def test_a_start_in_other_units_is_passed_over():
    earlier, today = train(data=sales(400), target="y"), sales(400).eval("price = 1000 * price")
    result = train(data=today, target="y", init=earlier)
    assert result.status == "converged" and "is not used" in " ".join(result.notes)


def test_a_start_that_knows_nothing_of_these_classes_is_not_announced(capsys):
    rows = sales(200)
    earlier = train(data=rows.assign(y=np.resize(list("abc"), 200)), target="y")
    result = train(data=rows.assign(y=np.resize(list("def"), 200)), init=earlier, quiet=False)
    assert "is not used" in " ".join(result.notes)
    assert "starts from the earlier model" not in capsys.readouterr().err


def test_a_start_that_cannot_be_matched_is_refused():
    earlier = train(data=sales(100), target="y")
    with pytest.raises(ps.InputError, match="no column in common"):
        train(data=rows(), init=earlier)
    with pytest.raises(ps.InputError, match="a model of classes, but this one predicts numbers"):
        train(data=sales(100), target="price", model="ridge", init=earlier)
    with pytest.raises(ps.InputError, match="Only a linear model is matched by name"):
        train(data=sales(100), target="y", model="mlp", init=earlier)
    with pytest.raises(ps.InputError, match="nowhere"):
        train(data=sales(100), target="y", init="nowhere")


def test_a_run_that_has_not_ended_predicts_from_its_last_checkpoint(pushsaga):
    sales(200).to_csv("sales.csv", index=False)
    options = {"data": "sales.csv", "target": "y", "step_size": 0.1}

    def crash(row):
        if row["epoch"] == 3:
            raise OSError("the power is gone")

    with pytest.raises(OSError, match="power"):
        train(**options, epochs=9, out="run", on_epoch=crash)
    with pytest.warns(UserWarning, match="has not ended"):
        unfinished = ps.load("run")
    assert (unfinished.status, unfinished.epochs, len(unfinished.history)) == ("unfinished", 3, 4)
    assert unfinished.model.z.tolist() == train(**options, epochs=3).model.z.tolist()
    code, out, err = pushsaga("predict", "run", "sales.csv")
    assert code == 0 and len(out.splitlines()) == 201 and "last checkpoint" in err
    assert ps.resume("run", on_epoch=None, quiet=True).epochs == ps.load("run").epochs == 9
