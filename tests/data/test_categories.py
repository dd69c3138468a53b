"""A code is a category's identity and gives its order. Its label is only its name."""

from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyreadstat
import pytest
import statsmodels.formula.api as smf
from pyarrow import feather, parquet

import pushsaga_ray as ps
from pushsaga_ray.data.description import describe
from pushsaga_ray.data.options import ReadOptions
from pushsaga_ray.data.site import Selection, Site
from tests.helpers import train

RNG = np.random.default_rng(0)
FLATS = pd.DataFrame({"floor": RNG.normal(size=90), "town": np.tile([1, 2, 3], 30)})
FLATS["let"] = (RNG.random(90) < 1 / (1 + np.exp(2 - FLATS.floor - FLATS.town))).astype(int)
ENGLISH = {"town": {1: "Vienna", 2: "Cologne", 3: "Oslo"}, "let": {0: "Vacant", 1: "Let"}}
GERMAN = {"town": {1: "Wien", 2: "Köln", 3: "Oslo"}, "let": {0: "Frei", 1: "Vermietet"}}
WORDS = FLATS.assign(**{name: FLATS[name].map(labels) for name, labels in ENGLISH.items()})
TOWNS, OUTCOMES = ["Vienna", "Cologne", "Oslo"], ["Vacant", "Let"]
EXACT = {"target": "let", "l2": 0, "topology": "ring"}


def save(name, frame=FLATS, labels=ENGLISH):
    if name.endswith(".csv"):
        frame.to_csv(name, index=False)
    else:
        getattr(pyreadstat, f"write_{name[-3:]}")(frame, name, variable_value_labels=labels)
    return name


def described(*sources, min_cell=0, classes=None, **options):
    """The schema, the notes, and each site's features and labels."""
    selection = Selection(ReadOptions(**options), True, classes, None, 0, 0, None, True, False)
    selection = selection._replace(min_cell=min_cell)
    sites = [Site.open(source, selection) for source in sources]
    found = describe(lambda name, *args: [s.answer(name, *args) for s in sites], selection)
    schema = found.encoder.schema
    rows = [np.c_[schema.features(site.train), schema.labels(site.train)] for site in sites]
    return schema, " ".join(found.notes), rows


@pytest.fixture(scope="module")
def expected():
    return smf.logit("let ~ floor + C(town)", FLATS).fit(disp=0)


def test_labelled_files_give_the_model_of_their_codes_and_predict_from_either(expected):
    train(data=save("a.dta"), nodes=2, out="run", **EXACT)
    result = ps.load("run")
    table = result.coefficients
    assert table.term.tolist() == ["intercept", "floor", "town=Cologne", "town=Oslo"]
    np.testing.assert_allclose(table.estimate, expected.params.iloc[[0, 3, 1, 2]], atol=1e-5)
    assert result.model.classes.tolist() == OUTCOMES
    padded = FLATS.assign(town=FLATS.town.map("{:02}".format))
    for new in (FLATS, WORDS, save("b.csv"), save("c.csv", WORDS), save("d.sav"), padded):
        np.testing.assert_allclose(result.predict_proba(new)[:, 1], expected.predict(), atol=1e-5)
    recoded = save(
        "e.dta",
        FLATS.assign(town=4 - FLATS.town),
        {"town": dict(zip([3, 2, 1], TOWNS, strict=True))},
    )
    for new, note in (save("f.sav", labels=GERMAN), "by its codes"), (recoded, "by its labels"):
        with pytest.warns(UserWarning, match=note):
            found = result.predict_proba(new)
        np.testing.assert_allclose(found[:, 1], expected.predict(), atol=1e-5)


@pytest.mark.parametrize("value", ["3", "Oslo"])
def test_options_take_a_code_or_a_label(value):
    weight = {"0" if value == "3" else "Vacant": 2}
    result = train(
        data=save("a.sav"), nodes=2, reference={"town": value}, class_weight=weight, **EXACT
    )
    assert result.coefficients.term.tolist()[2:] == ["town=Vienna", "town=Cologne"]
    chosen = (1, 3) if value == "3" else ("Vienna", "Oslo")
    assert described("a.sav", target="town", classes=chosen)[0].classes == ["Vienna", "Oslo"]
    assert described("a.sav", missing=(value,))[0].categories == {"town": TOWNS[:2]}


@pytest.mark.parametrize(
    ("name", "frame", "labels", "note"),
    [
        ("b.csv", FLATS, None, ""),
        ("b.csv", WORDS, None, ""),
        ("b.sav", FLATS, {}, ""),
        ("b.sav", FLATS, {"town": {1: "Vienna"}, "let": {1: "Let"}}, ""),
        ("b.sav", FLATS, GERMAN, "2 is 'Köln', not 'Cologne'"),
        (
            "b.dta",
            FLATS.assign(town=FLATS.town % 3 + 1, let=FLATS.let + 1),
            {"town": {2: "Vienna", 3: "Cologne", 1: "Oslo"}, "let": {1: "Vacant", 2: "Let"}},
            "so the sites are matched by labels",
        ),
    ],
)
@pytest.mark.parametrize("min_cell", [0, 5])
def test_sites_agree_on_one_variable(name, frame, labels, note, min_cell):
    schema, notes, rows = described(save("a.dta"), save(name, frame, labels), min_cell=min_cell)
    assert (schema.categories, schema.classes) == ({"town": TOWNS}, OUTCOMES)
    np.testing.assert_allclose(rows[0], rows[1])
    assert note in notes


def test_what_cannot_be_matched_is_said():
    shifted = save("b.csv", FLATS.assign(town=FLATS.town - 1))
    assert "town holds 0, which no site's value labels" in described(save("a.dta"), shifted)[1]
    swapped = save("c.dta", labels={"town": {1: "Oslo", 2: "Cologne", 3: "Vienna"}})
    with pytest.raises(ps.InputError, match=r"codes without labels in b\.csv are ambiguous"):
        described("a.dta", "c.dta", shifted)
    save(swapped, labels={"town": {1: "0", 2: "1", 3: "2"}})
    with pytest.raises(ps.InputError, match="may be a code or another code's label"):
        described(swapped, shifted)


def test_sas_has_its_labels_in_a_catalog(monkeypatch):
    """No library writes a catalog, so its reader is replaced."""
    catalog = SimpleNamespace(value_labels={"TOWNS": ENGLISH["town"]})
    monkeypatch.setattr(pyreadstat, "read_sas7bcat", lambda file, output_format: ({}, catalog))
    pyreadstat.write_xport(FLATS, "a.xpt", variable_format={"town": "TOWNS8."})
    Path("formats.sas7bcat").touch()
    assert described("a.xpt")[0].categories == {"town": TOWNS}


def test_text_codes_and_a_label_of_two_codes():
    frame = FLATS.assign(town=FLATS.town.map({1: "EU", 2: "NA", 3: "SA"}))
    labels = {"town": {"EU": "Europe", "NA": "America", "SA": "America"}}
    schema, _, _ = described(save("a.sav", frame, labels))
    assert schema.categories == {"town": ["Europe", "America (NA)", "America (SA)"]}


@pytest.mark.parametrize("frame", [FLATS, WORDS])
def test_a_model_of_plain_values_predicts_for_a_labelled_file(frame):
    result = train(data=frame, categorical="town", nodes=2, test_data=save("a.sav"), **EXACT)
    np.testing.assert_allclose(result.predict_proba("a.sav"), result.predict_proba(frame))
    assert result.test_accuracy == np.mean(result.predict(frame) == frame.let)


def test_under_a_least_cell_size_a_rare_value_keeps_its_label_at_home():
    frame = FLATS.assign(town=[4, *FLATS.town[1:]])
    save("a.dta", frame, {"town": ENGLISH["town"] | {4: "Secret"}})
    ordered = WORDS.assign(town=pd.Categorical(["Secret", *WORDS.town[1:]], ordered=True))
    selection = Selection(ReadOptions(), True, None, None, 0, 0, None, True, False, min_cell=5)
    for source in ("a.dta", ordered):
        assert "Secret" not in repr(Site.open(source, selection).outline(selection))


def test_declared_orders_hold_in_every_container():
    levels = {"town": ["Rome", *TOWNS], "let": OUTCOMES}
    frame = WORDS[::-1].astype({n: pd.CategoricalDtype(v, True) for n, v in levels.items()})
    frame = frame.reset_index(drop=True)
    enums = pl.DataFrame(WORDS[::-1].to_dict("list")).cast(
        {n: pl.Enum(v) for n, v in levels.items()}
    )
    frame.to_parquet("pandas.parquet")
    enums.write_parquet("polars.parquet", row_group_size=2)
    enums.write_ipc("polars.arrow")
    arrow = pa.table(frame).replace_schema_metadata()
    parquet.write_table(arrow, "arrow.parquet", row_group_size=2)
    feather.write_feather(arrow, "arrow.feather")
    Path("a.arff").write_text(
        "@relation r\n@attribute floor real\n@attribute town {Rome,Vienna,Cologne,Oslo}\n"
        "@attribute let {Vacant,Let}\n@data\n" + frame.to_csv(index=False, header=False)
    )
    pairs = [(frame[["floor", "town"]], frame.let), (enums.drop("let"), enums["let"])]
    pairs.append((arrow.drop_columns("let"), arrow["let"]))
    for source in (frame, enums, enums.lazy(), arrow, *pairs, *Path().iterdir()):
        schema = described(source)[0]
        assert (schema.categories, schema.classes) == ({"town": TOWNS}, OUTCOMES), source


def test_orders_of_bands_and_of_several_sites():
    bands = FLATS.assign(town=pd.cut(FLATS.town * 5, [0, 5, 10, 15]))
    assert described(bands)[0].categories == {"town": ["(0, 5]", "(5, 10]", "(10, 15]"]}
    FLATS.astype({"town": pd.CategoricalDtype([3, 2, 1], True)}).to_parquet("a.parquet")
    assert "does not keep the order of the categories in town" in described("a.parquet")[1]

    def site(*towns):
        rows = WORDS[WORDS.town.isin(towns)]
        return rows.astype({"town": pd.CategoricalDtype(towns, True)})

    schema, _, _ = described(WORDS, site(*TOWNS[1:]), site(*TOWNS[:2]))
    assert schema.categories == {"town": TOWNS}
    assert "order the values of town differently" in described(site(*TOWNS), site(*TOWNS[::-1]))[1]


def test_format_2_sorts_labels_as_it_did():
    ordered = WORDS.astype({"let": pd.CategoricalDtype(OUTCOMES, True)})
    for source in (save("a.dta"), ordered):
        schema = described(source, reading=2)[0]
        assert (schema.categories, schema.classes) == ({"town": sorted(TOWNS)}, ["Let", "Vacant"])


def test_the_samples_of_labelled_files(real_data):
    folder = real_data / "misread"
    table = train(data=folder / "let.dta", l2=0, nodes=2).coefficients
    np.testing.assert_allclose(table.estimate, [-3.32604, 0.03762], atol=1e-5)
    shards = str(folder / "codes" / "*")
    table = train(shards=shards, target="rent", model="ridge", l2=0, topology="ring").coefficients
    assert table.term.tolist()[3:] == ["town=Cologne", "town=Oslo"]
    np.testing.assert_allclose(table.estimate[3:], [-88.7202, 112.898], atol=1e-3)
