"""The encodings and the dates of Stata, SPSS and SAS."""

from pathlib import Path

import numpy as np
import pandas as pd
import pyreadstat
import pytest

from pushsaga_ray.data.options import ReadOptions
from pushsaga_ray.data.read import sources
from pushsaga_ray.data.schema.numbers import days_of
from tests.helpers import train

FLATS = pd.DataFrame({"town": ["Köln", "Oslo", "Bogotá"] * 4, "rent": [1.0, 5.0, 9.0] * 4})
RIDGE = {"target": "rent", "model": "ridge", "l2": 0, "nodes": 2}


def towns(name, **options):
    return set(sources.read(name, ReadOptions(**options))[0].columns["town"].words)


def in_code_page(name, write, word, encoding):
    """A file whose one town is written in a code page."""
    stored = word.encode(encoding)
    write(FLATS.assign(town="x" * len(stored)), name)
    Path(name).write_bytes(Path(name).read_bytes().replace(b"x" * len(stored), stored))


@pytest.mark.parametrize("given", [{}, {"encoding": "cp1252"}])
def test_the_code_page_of_a_text_file_does_not_garble_another_file(given):
    FLATS.to_csv("a.csv", index=False, encoding="cp1252")
    pyreadstat.write_sav(FLATS, "a.sav")
    pyreadstat.write_dta(FLATS, "a.dta")
    pyreadstat.write_xport(FLATS, "a.xpt")
    FLATS.to_stata("old.dta", version=114, write_index=False)
    FLATS.to_stata("long.dta", version=118, write_index=False, convert_strl=["town"])
    result = train(data="a.csv", test_data="a.sav", **RIDGE | given)
    assert result.test_rmse < 1e-5
    for name in ("a.sav", "a.dta", "a.xpt", "old.dta", "long.dta"):
        np.testing.assert_allclose(result.predict(name), FLATS.rent, atol=1e-5)
        assert towns(name, **given) == set(FLATS.town), name


def test_a_declared_code_page_beats_a_borrowed_one_and_yields_to_a_given_one():
    in_code_page("a.sav", pyreadstat.write_sav, "Москва", "cp1251")
    pages = (number.to_bytes(4, "little") for number in (65001, 1251))
    content = Path("a.sav").read_bytes().replace(*pages)
    Path("a.sav").write_bytes(content.replace(b"\5\0\0\0UTF-8", b"\14\0\0\0windows-1251"))
    assert towns("a.sav", encoding="cp1252", borrows_encoding=True) == {"Москва"}
    assert towns("a.sav", encoding="cp1252") == {"Ìîñêâà"}


@pytest.mark.parametrize(("word", "codec"), [("서울특별시", "euc_kr"), ("Zürich", "mac-roman")])
def test_any_codec_of_python_serves(word, codec):
    in_code_page("a.sav", pyreadstat.write_sav, word, codec)
    assert towns("a.sav", encoding=codec) == {word}


def test_stata_is_unicode_where_it_can_be():
    FLATS.assign(town="Омск").to_stata("a.dta", version=118, convert_strl=["town"])
    in_code_page("b.dta", pyreadstat.write_dta, "Омск", "cp1251")
    assert towns("a.dta", encoding="cp1251") == towns("b.dta", encoding="cp1251") == {"Омск"}


def test_the_sample_of_a_declared_encoding(real_data):
    text, spss = (real_data / "misread" / name for name in ("flats-cp1252.csv", "flats.sav"))
    result = train(data=text, **RIDGE)
    np.testing.assert_allclose(result.predict(spss), result.predict(text))


JULY = 18_444
"""1 July 2020, in days since 1970."""
SINCE_1960, SINCE_1582 = JULY + 3653, JULY + 141_428


@pytest.mark.parametrize(
    ("kind", "display", "stored", "days"),
    [
        *[("dta", f, SINCE_1960, JULY) for f in ("%td", "%tdDD/NN/CCYY", "%-tdMon_dd", "%dN/D/Y")],
        *[("dta", f, (SINCE_1960 + 0.5) * 864e5, JULY + 0.5) for f in ("%tcCCYY.NN.DD", "%tC")],
        ("dta", "%tcHH:MM", (SINCE_1960 + 0.5) * 864e5, JULY + 0.5),
        ("dta", "%tcHH:MM", 216e5, 0.25),
        ("dta", "%tw", 60 * 52 + 26, JULY),
        ("dta", "%tmMon_CCYY", 60 * 12 + 6, JULY),
        ("dta", "%tm", -1, -3653 - 31),
        ("dta", "%tq", 60 * 4 + 2, JULY),
        ("dta", "%th", 60 * 2 + 1, JULY),
        ("dta", "%ty", 2020, 2020),
        *[("sav", f, SINCE_1582 * 86400, JULY) for f in ("EDATE10", "MOYR8", "QYR8", "WKYR10")],
        ("sav", "DATETIME23.2", (SINCE_1582 + 0.5) * 86400, JULY + 0.5),
        ("sav", "TIME8", 36 * 3600, 1.5),
        ("sav", "MONTH3", 7, 7),
        *[("xport", f, SINCE_1960, JULY) for f in ("DATE9.", "MONYY7.", "YYQ6.", "WORDDATE18.")],
        *[("xport", f, SINCE_1960 * 86400, JULY) for f in ("DTDATE9.", "E8601DT19.", "NLDATM20.")],
        ("xport", "TIME8.", 6 * 3600, 0.25),
        ("xport", "BEST12.", 5, 5),
    ],
)
def test_a_date_is_known_by_its_display_format(kind, display, stored, days):
    frame = pd.DataFrame({"seen": [stored, np.nan], "y": [0, 1]})
    getattr(pyreadstat, f"write_{kind}")(frame, f"a.{kind}", variable_format={"seen": display})
    table = sources.read(f"a.{kind}", ReadOptions())[0]
    column = table.columns["seen"]
    found = days_of(table, "seen", column, "") if column.words else column.numbers
    np.testing.assert_equal(found, [days, np.nan])
