"""Inputs that the releases just below the bounds in pyproject.toml misread. See `make lowest`."""

from pathlib import Path

import pyarrow as pa
import pytest
from pyarrow import feather

import pushsaga_ray as ps
from pushsaga_ray.config.inputs import load_pool


@pytest.mark.parametrize(
    ("chain", "links"),
    [
        ("a -> {b c} -> d -> a", 5),
        ("a -> b -> c -> a -> {c d} -> b", 7),
        ("{a b} -> {c d} -> {a b}", 8),
    ],
)
def test_a_chain_in_dot_keeps_the_links_of_its_groups(chain, links):
    Path("g.dot").write_text(f"digraph {{ {chain} }}")
    assert ps.make_graph("g.dot").edges == links


def test_string_views_are_text():
    labels = pa.array(["no", "yes", "yes", "no"], pa.string_view())
    feather.write_feather(pa.table({"x": [1.0, 2.0, 4.0, 3.0], "label": labels}), "t.arrow")
    assert load_pool(ps.Settings.create(data="t.arrow")).labels.tolist() == [0, 1, 1, 0]
