"""Columns with many categories, --min-count, and the rows that the encoder makes of a table."""

import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from pyarrow import parquet
from scipy import sparse
from sklearn.linear_model import Ridge
from sklearn.preprocessing import OneHotEncoder

import pushsaga_ray as ps
from pushsaga_ray.config.inputs import load_pool, selection_of
from pushsaga_ray.data.description import describe
from pushsaga_ray.data.options import ReadOptions
from pushsaga_ray.data.read import sources
from pushsaga_ray.data.site import Site
from pushsaga_ray.data.terms import Terms
from pushsaga_ray.errors import InputError
from tests.helpers import train

pytestmark = pytest.mark.filterwarnings("ignore:.*unseen")


def shops(rows, levels):
    rng = np.random.default_rng(0)
    return pd.DataFrame(
        {
            "shop": [f"s{i}" for i in rng.zipf(1.1, rows) % levels],
            "x": rng.normal(3, 2, rows),
            "town": rng.choice(["a", "b", "c"], rows),
            "y": rng.normal(size=rows),
        }
    )


def settings(data, **options):
    return ps.Settings.create(**{"data": data, "target": "y", "model": "ridge"} | options)


def pooled(data, **options):
    return load_pool(settings(data, **options))


def sharded(parts, **options):
    selection = selection_of(settings(parts[0], **options))
    sites = [Site.open(part, selection) for part in parts]
    return describe(lambda of, *args: [of(site, *args) for site in sites], selection)


def encoded(encoder, frame):
    options = encoder.schema.for_prediction(ReadOptions())
    return encoder.encode(sources.read(frame, options)[0], float)


def expected(data):
    x = ((data.x - data.x.mean()) / data.x.fillna(data.x.mean()).std(ddof=0)).fillna(0)
    hot = OneHotEncoder().fit_transform(data[["shop", "town"]])
    return sparse.hstack([x.to_numpy()[:, None], hot, np.ones((len(data), 1))], "csr")


def test_a_parquet_file_with_many_categories_is_scikit_learns_matrix():
    data = shops(60_000, 20_000)
    data.loc[::7, "x"] = np.nan
    data.to_parquet("a.parquet", row_group_size=25_000)
    pool, right = pooled("a.parquet"), expected(data)
    encoder, parts = pool.description.encoder, np.array_split(np.arange(60_000)[::-1], 4)
    assert pool.description.is_sparse and encoder.width > 10_000
    assert pool.description.fingerprint == pooled(data).description.fingerprint

    def encode(rows):
        return encoder.encode(pool.share(rows, 0, 4).train, float)

    with ThreadPoolExecutor(4) as threads:
        for rows, A in zip(parts, threads.map(encode, parts), strict=True):
            assert abs(A - right[rows]).max() < 1e-12 and A.indices.dtype == np.int32
            assert sparse.csr_array((A.data, A.indices, A.indptr)).has_canonical_format
    assert len(pickle.dumps(encoder.schema)) < 12 * encoder.width


def test_many_shuffled_rows_of_many_columns_keep_their_order():
    X = np.random.default_rng(0).normal(size=(20_000, 12))
    table = pooled(pd.DataFrame(X).add_prefix("x").assign(y=X[:, 0])).site.train
    rows = np.random.default_rng(1).integers(20_000, size=15_000)
    taken = np.column_stack([column.numbers for column in table.take(rows).columns.values()])
    assert (taken == X[rows]).all()


def test_sites_agree_on_many_categories_and_their_spellings():
    data = shops(9000, 4000)
    parts = [data[:4000], data[4000:8990], data[8990:].assign(shop=" S1")]
    found = sharded(parts)
    data.loc[8990:, "shop"] = "s1"
    assert abs(encoded(found.encoder, pd.concat(parts)) - expected(data)).max() < 1e-12
    assert f"{data.shop.nunique():,} categories in shop" in " ".join(found.notes)
    assert "' S1' as 's1'" in " ".join(found.notes)


def test_weighted_sums_are_numpys():
    data = shops(3000, 50).assign(w=np.arange(3000) % 3 + 0.1)
    encoder = pooled(data, weights="w").description.encoder
    mean = np.average(data.x, weights=data.w)
    shares = data.groupby("shop").w.sum() / data.w.sum()
    np.testing.assert_allclose(encoder.fill[:51], [mean, *shares])
    assert encoder.scale[0] ** 2 == pytest.approx(np.average((data.x - mean) ** 2, weights=data.w))


def test_terms_give_the_scores_of_the_features():
    data = shops(6000, 3000)
    data.loc[::9, "town"] = None
    encoder = pooled(data).description.encoder
    terms = Terms(encoder, {"shop": 2, "town": 0})
    z = np.random.default_rng(0).normal(size=encoder.width)
    of = dict(zip(terms.names, terms.to_units @ terms.from_z @ z, strict=True))
    scores = of["intercept"] + of["x"] * data.x
    for name in ("shop", "town"):
        scores += [of.get(f"{name}={value}", 0) for value in data[name].fillna("(empty)")]
    np.testing.assert_allclose(scores, encoded(encoder, data) @ z, atol=1e-10)
    assert terms.names[-4:] == ["x", "town=b", "town=c", "town=(empty)"]


def test_the_commonest_of_many_categories_stand_in_for_an_unseen_one():
    names = [f"s{i:04}" for i in range(1500)]
    data = pd.DataFrame({"shop": names * 2 + names[700:800] * 3, "y": np.arange(3300.0)})
    A = encoded(pooled(data).description.encoder, pd.DataFrame({"shop": ["new", "s0003"]}))
    assert A.indices.tolist() == [*range(700, 800), 1500, 3, 1500]
    np.testing.assert_allclose(A.data, [0.01] * 100 + [1] * 3)


def test_min_count_gives_the_model_of_a_table_pooled_beforehand():
    data = shops(400, 150)
    result = train(data=data, target="y", model="ridge", l2=0.01, min_count=4, nodes=2, out="run")
    usual = data.shop.map(data.shop.value_counts()) >= 4
    A = expected(data.assign(shop=data.shop.where(usual, "~"))).toarray()[:, :-1]
    right = Ridge(alpha=0.01 * 400).fit(A, data.y).predict(A)
    new = data.assign(shop=data.shop.where(usual, "never seen"))
    for rows in (data, new):
        np.testing.assert_allclose(ps.load("run").predict(rows), right, atol=1e-5)
    assert "shop=(rare)" in list(result.coefficients.term)


def test_min_count_counts_over_all_sites_and_leaves_empty_cells_empty():
    parts = [["a", "b", "b", "(rare)", None], ["A", "c", "(rare)", "d"]]
    parts = [pd.DataFrame({"shop": part, "y": np.arange(len(part))}) for part in parts]
    encoder = sharded(parts, min_count=2).encoder
    assert encoder.schema.categories == {"shop": ["(rare)", "A", "b", "((rare))"]}
    A = encoded(encoder, pd.DataFrame({"shop": ["a", "c", "new", None], "other": 1}))
    assert A.toarray()[:, :4].tolist() == [[0, 1, 0, 0], [0, 0, 0, 1], [0, 0, 0, 1], [0] * 4]


def test_min_count_pools_labelled_codes():
    data = pd.DataFrame({"shop": [1, 2, 2, 3, 4, 4], "y": np.arange(6.0)})
    data.to_stata("a.dta", write_index=False, value_labels={"shop": dict(enumerate("abcd", 1))})
    encoder = pooled("a.dta", min_count=2).description.encoder
    assert encoder.schema.categories == {"shop": ["b", "d", "(rare)"]}
    for cells in ([1, 2, 3, 4], list("abcd")):
        A = encoded(encoder, pd.DataFrame({"shop": cells, "other": 0}))
        assert A[:, :3].argmax(axis=1).tolist() == [2, 0, 2, 1]


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        ([f"u{i}" for i in range(3000)], "none repeats"),
        ([f"u{i % 2900}" for i in range(3000)], "as with an id"),
        (["fine"] * 1800 + [f"it came {i} days late" for i in range(1200)], "free text"),
        (["unknown"] * 1800 + [f"{i}.5" for i in range(1200)], "most are numbers"),
        ([f"{i % 1400}.5" for i in range(2999)] + ["oops"], "'oops' is not a plain number"),
    ],
)
def test_ids_free_text_and_numbers_do_not_become_categories(cells, message):
    with pytest.raises(InputError, match=message):
        pooled(pd.DataFrame({"c": cells, "y": np.arange(3000.0)}))


def test_an_id_that_is_declared_as_categories_gets_a_note():
    data = pd.DataFrame({"c": np.arange(3000), "y": np.arange(3000.0)})
    assert "looks like an id" in " ".join(pooled(data, categorical=["c"]).description.notes)


def test_the_limits(monkeypatch):
    with pytest.raises(InputError, match="the limit is 1,000"):
        pooled(shops(9000, 4000), target="shop", model="logistic")
    data = shops(9000, 4000)
    for module in ("schema.many", "schema.outline", "read.cells"):
        monkeypatch.setattr(f"pushsaga_ray.data.{module}.MOST_CATEGORIES", 2000)
        with pytest.raises(InputError, match=r"shop has [\d,]+ .*the limit is 2,000. Leave"):
            pooled(data)


def test_text_in_parquet_declares_nothing_and_a_dictionary_does():
    cells = pa.array(["1.5", "2.5", None, "1.5"])
    table = pa.table({"text": cells, "declared": cells.dictionary_encode(), "y": [1, 2, 3, 4]})
    parquet.write_table(table, "a.parquet", row_group_size=2)
    schema = pooled("a.parquet").description.encoder.schema
    assert (schema.numeric, schema.categories) == (["text"], {"declared": ["1.5", "2.5"]})


@pytest.mark.parametrize("change", [{"x": 0.5}, {"x": np.nan}, {"shop": "s2"}, {"y": 0.5}])
def test_the_digest_shows_one_changed_cell(change):
    data = shops(100, 5)
    data.loc[99, "shop"] = "s1"
    before = pooled(data).description.fingerprint
    data.loc[99, list(change)] = list(change.values())
    assert pooled(data).description.fingerprint != before
