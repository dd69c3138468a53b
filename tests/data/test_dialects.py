"""Encodings, ways of quoting, dates that are stored as numbers, and Arrow's own sources."""

from datetime import date
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from pyarrow import dataset, feather, parquet

import pushsaga_ray as ps
from pushsaga_ray.data.schema.numbers import days_of
from pushsaga_ray.text import encoding_called
from tests.data.test_spreadsheets import cells, in_own_folder, read, xlsx  # noqa: F401
from tests.helpers import train

pytestmark = pytest.mark.usefixtures("in_own_folder")

NEW_YEAR = 19723
"""2024-01-01, in days since 1970."""


def saved(text, encoding="utf-8", name="t.csv"):
    Path(name).write_text(text, encoding)
    return name


@pytest.mark.parametrize(
    ("encoding", "word"),
    [
        *((name, "서울") for name in ("euc-kr", "ks_c_5601", "iso2022_kr", "johab", "utf-7")),
        *((name, "東京") for name in ("ISO-2022-JP", "sjis", "utf_32_be", "unicode_escape")),
        *(("hz", "北京"), ("cp037", "Köln"), ("macroman", "Köln"), ("KOI8-R", "Омск")),
    ],
)
def test_any_codec(encoding, word):
    path = saved(f"town,y\n{word},1\nBra,0\n", encoding)
    assert cells(read(path, encoding=encoding_called(encoding))) == [[word, 1], ["Bra", 0]]


@pytest.mark.parametrize("order", ["be", "le"])
def test_utf_32_without_a_mark(order):
    path = saved("town,y\nKöln,1\nBra,0\n", f"utf-32-{order}")
    assert cells(read(path, encoding="utf-32"))[0] == ["Köln", 1]


@pytest.mark.parametrize(
    ("start", "encoding"),
    [
        *(("\ufeff", name) for name in ("utf-8", "utf-16-be", "gb18030")),
        *(("# -*- coding: koi8-r -*-\n", "koi8-r"), ("# charset=windows-1251\n", "cp1251")),
    ],
)
def test_a_declaration_beats_the_code_page_of_training(start, encoding):
    table = read(saved(f"{start}town,y\nОмск,1\nBra,0\n", encoding), encoding="cp1252")
    assert table.order == ("town", "y") and cells(table)[0] == ["Омск", 1]


@pytest.mark.parametrize(
    ("lines", "words"),
    [
        ("'a, b',1\n'c',0", ["a, b", "c"]),
        ("'a;b','1'\n'c;d','0'", ["a;b", "c;d"]),
        ("'O''Neil',1\n'O\\'Hara, J',0", ["O'Neil", "O'Hara, J"]),
        ("\"O'Neil\", 1\n 'a, b' , 0", ["O'Neil", "a, b"]),
        ('"a \\"b\\", c",1\n"5\\"",0', ['a "b", c', '5"']),
        ('"a \\"b\\"",1\nc,0', ['a "b"', "c"]),
        ("a\\, b,1\nc,0", ["a, b", "c"]),
        (' "a, b" ,1\n "c",0', ["a, b", "c"]),
        ('="0123",1\n"=""0456""",0', ["0123", "0456"]),
        ("'0123,1\n'0456,0", ["0123", "0456"]),
        ("'0123,'1\n'0456,'0", ["0123", "0456"]),
        ("“a, b”,1\n„c“,0", ["a, b", "c"]),
        ("'s-Hertogenbosch,1\nJames',0", ["'s-Hertogenbosch", "James'"]),
        ('"C:\\a\\",1\n\\\\host\\b,0', ["C:\\a\\", "\\\\host\\b"]),
        ('"a,\'b\',c",1\n"5\' 3""",0', ["a,'b',c", "5' 3\""]),
    ],
)
def test_ways_of_quoting(lines, words):
    assert cells(read(saved(f"name,y\n{lines}\n"))) == [[words[0], 1], [words[1], 0]]


@pytest.mark.parametrize(
    ("late", "expected"),
    [
        *((cell, "Rome") for cell in ("'Rome'", "“Rome”", "‘Rome’", '="Rome"')),
        ("\"'Rome'\"", "'Rome'"),
        ('"a \\"b\\" c"', 'a "b" c'),
        ('"C:\\a\\"', "C:\\a\\"),
        ('"C:\\a ""b"""', 'C:\\a "b"'),
    ],
)
def test_a_way_of_quoting_that_begins_late(late, expected):
    table = read(saved("name,y\n" + "Rome,1\nOslo,0\n" * 80_000 + f"{late},1\nOslo,0\n"))
    assert set(table.columns["name"].words) == {"Rome", "Oslo", expected}
    assert cells(table.take(slice(160_000, None))) == [[expected, 1], ["Oslo", 0]]


@pytest.mark.parametrize(("last", "expected"), [('"6\\""', '6"'), ("Oslo", "Oslo")])
def test_a_late_escape_swallows_no_row(last, expected):
    table = read(saved("x,y\n" + "1,Rome\n0,Oslo\n" * 80_000 + f'1,"5\\""\n0,{last}\n'))
    assert cells(table.take(slice(160_000, None))) == [[1, '5"'], [0, expected]]


def test_a_late_escape_of_the_separator_names_its_line():
    with pytest.raises(ps.InputError, match="line 160002 has 3 cells"):
        read(saved("name,y\n" + "Rome,1\nOslo,0\n" * 80_000 + "a\\, b,1\n"))


def test_stored_runs_keep_single_quotes():
    assert cells(read(saved("name,y\n'a',1\n'b',0\n"), reading=2))[0] == ["'a'", 1]


def days(source, **options):
    table = read(source, **options)
    return (days_of(table, "day", table.columns["day"], None) - NEW_YEAR).tolist()


def test_numbers_among_dates():
    path = saved("day;y\n2024-01-01;0\n45293;1\n45294,5;0\n20240105;1\n")
    assert days(path) == [0, 1, 2.5, 4]
    with pytest.raises(ps.InputError, match="2024' is no date"):
        days(saved("day,y\n2024-01-01,0\n2024,1\n"))


def test_serial_numbers_at_one_site_and_at_prediction():
    saved("day,y\n2024-01-01,0\n2024-01-03,2\n2024-01-04,3\n", name="a.csv")
    saved("day,y\n45293,1\n45296,4\n45297,5\n", name="b.csv")
    run = train(shards="?.csv", model="ridge", l2=0, epochs=60, step_size=0.2)
    with pytest.warns(UserWarning, match="Excel's serial numbers"):
        assert run.model.predict(saved("day\n45302\n")) == pytest.approx([10], abs=0.01)


@pytest.mark.parametrize(
    ("gap", "missing"),
    [
        *((gap, ()) for gap in ("NaT", "0000-00-00", "31.12.9999", "1900-01-01", "00.01.1900")),
        *(("11.11.1911", ("1911-11-11",)), ("-99", ("-99",)), ("0000-00-00 00:00:00", ())),
    ],
)
def test_a_gap_code_among_dates(gap, missing):
    path = saved(f"day,y\n2024-01-01,0\n{gap},1\n2024-01-03,0\n")
    np.testing.assert_equal(days(path, missing=missing), [0, np.nan, 2])


def test_a_gap_code_in_a_date_cell():
    shown = [date(2024, 1, 1), date(1902, 9, 25), date(1899, 9, 22), date(2024, 1, 3)]
    path = xlsx([["day", "y"], *([day, 1] for day in shown)])
    np.testing.assert_equal(days(path, missing=("999", "-99")), [0, np.nan, np.nan, 2])


def test_1900_is_a_date_among_others_of_its_time():
    assert not np.isnan(days(saved("day,y\n1900-01-01,0\n1901-01-01,1\n"))).any()


@pytest.mark.parametrize(("unit", "second"), [("D", 1), ("M", 31), ("Q", 91), ("Y", 366)])
def test_periods(unit, second):
    first = pd.Period("2024-01-01", unit)
    frame = pd.DataFrame({"day": pd.array([first, first + 1, None]), "y": [0, 1, 0]})
    frame.to_parquet("t.parquet")
    feather.write_feather(frame, "t.arrow")
    marks = {"ARROW:extension:name": "pandas.period"}
    marks["ARROW:extension:metadata"] = f'{{"freq": "{first.freqstr}"}}'
    schema = pa.schema([pa.field("day", pa.int64(), metadata=marks), ("y", pa.int64())])
    marked = pa.table([[first.ordinal, first.ordinal + 1, None], [0, 1, 0]], schema=schema)
    for source in ("t.parquet", "t.arrow", pa.table(frame), marked):
        np.testing.assert_equal(days(source), [0, second, np.nan])


def test_sources_that_arrow_has_yet_to_read():
    table = pa.table({"x": [1, 2], "y": [0, 1]})
    parquet.write_table(table, "t.parquet")
    files = dataset.dataset("t.parquet")
    lazy = [files, files.scanner(), parquet.ParquetDataset("t.parquet"), table.to_reader()]
    for source in (*lazy, (dataset.dataset(table.select(["x"])), [0, 1])):
        assert cells(read(source)) == [[1, 0], [2, 1]]
    assert len(train(data=files, nodes=2, epochs=1, optimum=False).model.predict(files)) == 2


def test_two_columns_of_one_name():
    table = pa.table([[1, 2], [3, 4], [0, 1]], names=["x", "x", "y"])
    frame = pd.DataFrame([[1, 3, 0], [2, 4, 1]], columns=table.column_names)
    parquet.write_table(table, "t.parquet")
    feather.write_feather(table, "t.arrow")
    files = "t.parquet", "t.arrow", xlsx([table.column_names, [1, 3, 0]])
    for source in (table, table.to_batches()[0], frame, (table, [0, 1]), *files):
        with pytest.raises(ps.InputError, match="two columns called 'x'"):
            read(source)
    for source in (table, frame):
        with pytest.raises(ps.InputError, match="two columns"):
            ps.PushSAGAClassifier().fit(source, [0, 1])


def test_string_views():
    words = pa.array(["a", None, "longer than twelve bytes"], pa.string_view())
    coded = pa.DictionaryArray.from_arrays([0, None, 2], words)
    table = pa.table({"a": words, "b": coded, "c": pa.array([b"a"] * 3, pa.binary_view())})
    rows = cells(read(table))
    assert rows == [[word, word, "a"] for word in words.to_pylist()]


@pytest.mark.parametrize("name", ["shards", "nodes", "drop", "class_weight", "ports"])
def test_no_refusal_quotes_a_huge_value(name):
    for value in ([np.ones((50, 5))] * 9, {"a": ["b" * 5000]}):
        with pytest.raises(ps.InputError) as refusal:
            ps.Settings.create(**{name: value})
        assert len(str(refusal.value)) < 400
