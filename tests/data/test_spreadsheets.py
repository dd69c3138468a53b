"""Totals, merged cells and hidden sheets."""

import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pytest

import pushsaga_ray as ps
from pushsaga_ray.data.options import ReadOptions
from pushsaga_ray.data.read import sources
from pushsaga_ray.data.read.totals import find_totals

pytestmark = pytest.mark.usefixtures("in_own_folder")

HEADER = ["town", "floor", "years", "rent"]
NUMBERS = np.random.default_rng(0).integers((30, 1, 300), (150, 60, 900), (18, 3))
ROWS = [[("Bra", "Alba", "Asti")[i // 6], *row] for i, row in enumerate(NUMBERS.tolist())]
GROUPS = [ROWS[:6], ROWS[6:12], ROWS[12:]]


@pytest.fixture
def in_own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def read(path, **options):
    return sources.read(path, ReadOptions(**options))[0]


def cells(table):
    """The rows, with the label last."""
    columns = (column.distinct() for column in (*table.columns.values(), table.labels))
    listed = ([[*values, None][i] for i in index] for values, index in columns)
    return [list(row) for row in zip(*listed, strict=True)]


def xlsx(rows, *merged):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    for area in merged:
        book.active.merge_cells(area)
    book.save("t.xlsx")
    return "t.xlsx"


def export(rows):
    lines = (";".join("" if c is None else str(c).replace(".", ",") for c in row) for row in rows)
    Path("t.csv").write_text("\n".join(lines), "utf-8")
    return "t.csv"


def summed(label, rows=ROWS, by=np.sum):
    return [label, *(round(float(by([row[c] for row in rows])), 1) for c in (1, 2, 3))]


def below(label, by=np.sum):
    return [row for g in GROUPS for row in (*g, summed(label and label.format(g[0][0]), g, by))]


WITH_TOTALS = {
    "labelled": [*ROWS, summed("Total")],
    "unlabelled": [*ROWS, [None] * 4, summed(None)],
    "in Finnish": [*ROWS, summed("Yhteensä"), summed("Keskiarvo", by=np.mean)],
    "a mean": [*ROWS, summed(None, by=np.mean)],
    "one column": [*ROWS, [None, None, None, summed(None)[3]]],
    "sums and means": [*ROWS, [*summed("All", by=np.mean)[:3], summed(None)[3]]],
    "on top": [summed("Kaikki"), *ROWS],
    "statistics": [*ROWS, *(summed(f.__name__, by=f) for f in (np.mean, np.median, np.std, max))],
    "never calculated": [*ROWS, ["Total", None, None, None]],
    "subtotals": [*below("{} Total"), summed("Grand Total")],
    "subtotals by their group's name": below("{}"),
    "bare subtotals": [*below(None), summed(None)],
    "means of groups": below("{} Average", np.mean),
    "a pivot table": [*(r for g in GROUPS for r in (summed(g[0][0], g), *g)), summed("Össz.")],
}


@pytest.mark.parametrize("save", [xlsx, export])
@pytest.mark.parametrize("case", WITH_TOTALS)
def test_totals_are_left_out(case, save):
    table = read(save([HEADER, *WITH_TOTALS[case]]))
    assert cells(table) == ROWS
    assert "left out as totals" in "".join(table.notes)


def test_a_total_of_rounded_cells_under_a_column_of_ids():
    exact = np.random.default_rng(1).uniform(1, 9, (40, 2))
    rows = [[i, *row] for i, row in enumerate(exact.round(1).tolist())]
    path = export([["id", "x", "y"], *rows, ["Σ", *exact.sum(axis=0).round(1).tolist()]])
    assert cells(read(path)) == rows
    counts = [[i, i % 2] for i in range(30)]  # 3 is the sum of 0, 1 and 2
    assert cells(read(export([["x", "y"], *counts, [435, 15]]))) == counts


def test_a_total_that_does_not_add_up_is_pointed_out():
    table = read(export([HEADER, *ROWS, ["Total", 9000, 4000, 70000]]))
    assert len(table) == 19 and "line 20 may be a total" in "".join(table.notes)


def test_rows_to_predict_lose_only_a_total_that_is_called_so():
    assert len(read(export([HEADER, *ROWS, summed("Total")]), labelled=False)) == 18
    assert len(read(export([HEADER, *ROWS, summed("Bra", by=np.mean)]), labelled=False)) == 19


def test_ordinary_rows_are_no_totals():
    rng = np.random.default_rng(0)
    tables = [rng.poisson(rng.choice([0.3, 3, 30]), (rng.integers(4, 40), 3)) for _ in range(30)]
    design = [[a, b, a + b + 7] for a in (100, 200) for b in (10, 50)] + [[150, 30, 171]]
    tables += [design, np.repeat(NUMBERS, 2, axis=0), [[i, 10 * i] for i in (1, 2, 3)]]
    tables.append([[2**i, 2**i] for i in range(20)])
    for table in tables:
        assert find_totals(list(np.array(table, float).T), True).certain == []
    rated = [[("Good", "Average", "Total")[i % 3], *row[1:]] for i, row in enumerate(ROWS)]
    table = read(export([HEADER, *rated]), target="rent")
    assert cells(table) == rated and not table.notes


def test_real_tables_have_no_totals(real_data):
    paths = [path for path in Path(real_data, "tables").rglob("*.*") if path.suffix != ".md"]
    assert paths and not [path for path in paths if "total" in "".join(read(path).notes)]


MERGED = {
    "under a title": ([["Rents"], HEADER], "A1:D1"),
    "a header merged down": ([HEADER, []], "A1:A2", "B1:B2", "C1:C2", "D1:D2"),
    "a group of columns": (
        [["town", "Flat", None, "rent"], [None, "floor", "years"]],
        *("A1:A2", "B1:C1", "D1:D2"),
    ),
    "groups alone": ([["Where", None, "What"], HEADER], "A1:B1", "C1:D1"),
}


@pytest.mark.parametrize("case", MERGED)
def test_merged_cells_count_for_all_their_cells(case):
    top, *areas = MERGED[case]
    table = read(xlsx([*top, *ROWS], *areas, "A3:A8", "A9:A14", "A15:A20"))
    assert list(table.order) == HEADER and cells(table) == ROWS


def test_cells_merged_across():
    rows = [["Sales", None, "Cost", None, "y"], [2023, 2024, 2023, 2024], [1, 2, 3, 4, 0]]
    table = read(xlsx([*rows, [5, None, 7, 8, 1]], "A1:B1", "C1:D1", "E1:E2", "A4:B4"))
    assert table.order == ("Sales 2023", "Sales 2024", "Cost 2023", "Cost 2024", "y")
    assert cells(table) == [[1, 2, 3, 4, 0], [5, 5, 7, 8, 1]]
    table = read(xlsx([["x", None, "y"], [1, 2, 0], [3, 4, 1]], "A1:B1"))
    assert table.order == ("x", "x 2", "y")
    wide = [["x", None, "y"], [1, None, 0], [3, None, 1]]
    assert cells(read(xlsx(wide, "A1:B1", "A2:B2", "A3:B3"))) == [[1, 0], [3, 1]]


def test_merged_cells_of_opendocument():
    def cell(value, span=""):
        if value is None:
            return "<table:covered-table-cell/>"
        kind = '"string"' if isinstance(value, str) else f'"float" office:value="{value}"'
        text = f"<text:p>{value}</text:p>"
        return f"<table:table-cell office:value-type={kind} {span}>{text}</table:table-cell>"

    down = cell("Bra", 'table:number-rows-spanned="2"')
    rows = [cell("town") + cell("y"), down + cell(1), cell(None) + cell(2), cell("Alba") + cell(4)]
    spaces = (
        f'xmlns:{name}="urn:oasis:names:tc:opendocument:xmlns:{name}:1.0"'
        for name in ("office", "table", "text")
    )
    body = "".join(f"<table:table-row><table:table-cell/>{row}</table:table-row>" for row in rows)
    with zipfile.ZipFile("t.ods", "w") as archive:
        archive.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        archive.writestr("META-INF/manifest.xml", "<manifest/>")
        archive.writestr(
            "content.xml",
            f'<office:document-content {" ".join(spaces)}><table:table table:name="a">{body}'
            "</table:table></office:document-content>",
        )
    assert cells(read("t.ods")) == [["Bra", 1], ["Bra", 2], ["Alba", 4]]


@pytest.mark.parametrize("state", ["hidden", "veryHidden"])
def test_a_hidden_sheet_is_read_only_by_its_name(state):
    book = openpyxl.load_workbook(xlsx([HEADER, *ROWS[:4]]))
    book.active.sheet_state, shown = state, book.create_sheet("Shown")
    book.active = shown
    book.save("cover.xlsx")
    for row in (HEADER, *ROWS):
        shown.append(row)
    book.save("t.xlsx")
    assert cells(read("t.xlsx")) == cells(read("t.xlsx", sheet="1")) == ROWS
    assert cells(read("t.xlsx", sheet="sheet")) == cells(read("t.xlsx", reading=2)) == ROWS[:4]
    with pytest.raises(ps.InputError, match="To read a hidden one"):
        read("cover.xlsx")


def test_stored_runs_keep_totals_and_gaps():
    path = xlsx([HEADER, *ROWS, summed("Total")], "A2:A7")
    rows = cells(read(path, reading=2))
    assert len(rows) == 19 and rows[1][0] is None


def test_the_flats(real_data):
    folder = Path(real_data, "misread")
    merged, clean = (read(folder / name) for name in ("flats-merged.xlsx", "flats.csv"))
    assert not merged.columns["town"].empty.any()
    assert sorted([*row[2:4], row[0], row[4]] for row in cells(merged)) == sorted(cells(clean))
    table = read(folder / "flats-total.xlsx", drop=("flat",))
    rows = np.array(cells(table), float)
    fit = np.linalg.lstsq(np.c_[np.ones(len(rows)), rows[:, :2]], rows[:, 2])[0]
    assert fit == pytest.approx([229.42, 6.012, -2.244], rel=3e-4)
    assert "line 122" in "".join(table.notes)
