"""Sites whose files disagree in ways that would give a wrong model are pointed out."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import pushsaga_ray as ps
from pushsaga_ray.config.inputs import selection_of
from pushsaga_ray.data.description import describe
from pushsaga_ray.data.read.sources import shard_paths
from pushsaga_ray.data.site import Site
from tests.helpers import train

A = np.random.default_rng(0).normal(size=(2, 20))
Y = np.tile([0, 1], 10)


def said(first, second, **options):
    for name, a, columns in zip("pq", A, (first, second), strict=True):
        pd.DataFrame({"a": a, "y": Y} | columns).to_csv(f"{name}.csv", index=False)
    return " ".join(train(shards="?.csv", target="y", epochs=1, **options).notes)


@pytest.mark.parametrize(
    ("first", "second", "note"),
    [
        ({}, {"y": Y + 1}, "No site has all 3 classes"),
        ({}, {"a": A[0]}, "the same rows, which so count 2 times"),
        ({}, {"a": 1000 * A[0]}, "spread 1,000 times wider"),
        ({"d": ["13/01/2020", "02/03/2020"] * 10}, {"d": "05/01/2020"}, "read as dmy, as at the"),
        ({"d": "01/13/45"}, {"d": "01/14/80"}, "read as 1969 to 2068"),
    ],
)
def test_a_mismatch_has_a_note(first, second, note):
    assert note in said(first, second)


def test_sites_that_agree_have_none():
    notes = said({"d": "13/01/2020"}, {"d": "2020-02-03 10:00"})
    assert not any(word in notes for word in ("No site", "same", "ambiguous", "two digits"))


def test_a_label_of_numbers_here_and_words_there_is_refused():
    with pytest.raises(ps.InputError, match="Code it alike"):
        said({}, {"y": ["no", "yes"] * 10})
    assert "No site has all 4" in said({}, {"y": ["no", "yes"] * 10}, categorical="y")


def test_a_site_without_a_complete_row_names_its_empty_columns():
    with pytest.raises(ps.InputError, match=r"Mostly empty .*: b"):
        said({"b": 1.5}, {"b": np.nan}, complete_rows=True)


def described(shards, **options):
    """The notes on sites, without any training."""
    selection = selection_of(ps.Settings.create(shards=shards, model="ridge", **options))
    sites = [Site.open(path, selection) for path in shard_paths(shards).values()]
    notes = describe(lambda *question: [site.answer(*question) for site in sites], selection).notes
    return [note for note in notes if "the same" in note]


def doubts(*columns, **options):
    """The notes on a column v that has these values at the sites s0, s1, ..."""
    for i, values in enumerate(columns):
        y = np.random.default_rng(i).normal(size=len(values))
        pd.DataFrame({"v": values, "y": y}).to_csv(f"s{i}.csv", index=False)
    return described("s?.csv", **{"target": "y"} | options)


Z = np.random.default_rng(1).normal(size=(3, 40))
TWO = np.tile([0, 1, 1, 0, 1], 8)


@pytest.mark.parametrize(
    ("usual", "other", "note"),
    [
        (75 + 14 * Z, lambda kg: 2.2 * kg, "times larger"),
        (170 + 9 * Z, lambda cm: cm / 2.54, "times smaller"),
        (170 + 9 * Z[:, :6], lambda cm: 10 * cm, "times larger"),
        (np.exp(Z), lambda v: 10 * v, "times"),
        (Z, lambda v: 10 * v, "times wider"),
        (37 + Z / 2, lambda c: 1.8 * c + 32, "Fahrenheit in"),
        (2 + 7 * Z, lambda c: 1.8 * c + 32, "Fahrenheit in"),
        ([TWO] * 3, lambda v: v + 1, "are 1 and 2 in"),
        ([np.arange(40) % 3] * 3, lambda v: v + 1, "start at 1"),
        ([np.array(["m", "f"])[TWO]] * 3, lambda v: np.where(v == "m", "male", "female"), "male"),
    ],
)
@pytest.mark.parametrize("min_cell", [0, 5])
def test_another_unit_or_code_names_the_column_and_the_site(usual, other, note, min_cell):
    (found,) = doubts(usual[0], other(usual[1]), usual[2], min_cell=min_cell)
    assert note in found and " v" in found and found.index(".csv") == found.index("s1.csv") + 2


def test_words_against_codes_are_refused_or_noted():
    with pytest.raises(ps.InputError, match=r"v holds numbers in .*s1.csv, and words in .*s0.csv"):
        doubts(["m", "f"] * 20, TWO + 1)
    assert "s1.csv has 1, 2" in doubts(["m", "f"] * 20, TWO + 1, categorical="v")[0]


def test_declared_codes_and_the_target_are_compared_too():
    assert "s1.csv has 1, 2" in doubts(TWO, TWO + 1, categorical="v")[0]
    assert "times larger" in doubts(9 + Z[0], 90 + 10 * Z[1], target="v")[0]


@pytest.mark.parametrize(
    "columns",
    [
        (30 + 8 * Z[0], 70 + 8 * Z[1]),
        (50 + Z[0], 50 + 15 * Z[1]),
        (np.exp(Z[0]), 2 * np.exp(Z[1])),
        (TWO, np.eye(40)[0], np.arange(40) % 3),
        np.exp(Z.reshape(-1, 6)[:10]),
        (["a", "b"] * 20, ["b", "c"] * 20),
        (["a", "b"] * 20, ["c", "d"] * 20, ["e", "f"] * 20),
    ],
)
def test_sites_that_merely_differ_have_no_note(columns):
    assert not doubts(*columns)


def test_a_rare_code_is_not_named_under_min_cell():
    (found,) = doubts(["m", "f"] * 20, [1, 2] * 20 + [777], categorical="v", min_cell=5)
    assert "777" not in found


def test_the_samples(real_data):
    (found,) = described(f"{real_data}/misread/units/*", target="rent")
    assert "floor" in found and f"larger in {Path(real_data, 'misread/units/b.csv')}" in found
    assert not described(f"{real_data}/tables/heart/*.data")
