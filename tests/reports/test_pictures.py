"""The pictures of a run folder: who draws them, and that they fit."""

import sys
from dataclasses import replace

import pytest
from matplotlib.text import Text

from pushsaga_ray.reports import forest, painter, plots
from tests.helpers import rows, train


@pytest.fixture(scope="module")
def record():
    return train(data=rows(classes=3), l2=0.1).record


@pytest.fixture
def second_process(monkeypatch):
    with monkeypatch.context() as hidden:
        hidden.delitem(sys.modules, "matplotlib")
        (context := painter.aside()).__enter__()
    yield painter._waiting[0]
    context.__exit__(None, None, None)


def test_the_second_process_draws_the_same_files(record, second_process):
    drawn = painter.files_of(record)
    assert second_process.returncode == 0
    assert drawn == painter.files_of(record)


def test_they_are_drawn_here_if_it_dies(record, second_process):
    second_process.kill()
    painter.begin(record)
    assert painter.files_of(record)["convergence.png"].startswith(b"\x89PNG")


def labels_of(figure):
    """All that are drawn. Each must lie inside the figure."""
    drawn, draw = [], Text.draw
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Text, "draw", lambda text, to: (drawn.append(text), draw(text, to)))
        figure.draw_without_rendering()
    drawn = [text for text in drawn if text.get_visible() and text.get_text()]
    for text in drawn:
        assert all(figure.bbox.contains(*at) for at in text.get_window_extent().corners()), text
    return [text.get_text() for text in drawn]


@pytest.mark.parametrize(
    ("first", "last", "label"),
    [(1, 1e-12, "10⁻¹²"), (3e-11, 1e-12, "2×10⁻¹¹"), (-123456, -123999, "−123600")],
)
def test_the_labels_of_a_curve_fit_its_margins(record, first, last, label):
    ends = record.metrics[0] | {"objective": first}, record.metrics[-1] | {"objective": last}
    runs = {"a": replace(record, metrics=list(ends))}
    assert label in labels_of(plots.figure(runs, [("bytes_sent", "objective")] * 3))


@pytest.mark.parametrize("classes", [[None], "abcde"])
def test_long_names_fit_the_forest_plot(classes):
    figures = {"estimate": 0.5, "ci_low": -1, "ci_high": 2}
    table = [{"class": c, "term": t} | figures for c in classes for t in ("W" * 44, "i")]
    assert "W" * 44 in labels_of(forest.forest_figure(table, "odds ratio"))


def test_names_that_differ_only_in_their_middle_keep_that():
    terms = [f"systolic_blood_pressure_when_{how}_in_mmHg_mean_of_three" for how in ("up", "down")]
    table = [{"term": term, "estimate": 0.5, "ci_low": None, "ci_high": None} for term in terms]
    up, down = (label for label in labels_of(forest.forest_figure(table, None)) if "…" in label)
    assert "when_up" in up and "when_down" in down


def test_a_run_that_overflows_at_once_has_no_negative_bytes():
    record = train(data=rows(classes=0), model="ridge", step_size=1e200).record
    ticks = labels_of(plots.figure({"a": record}, [("bytes_sent", "objective")]))
    assert record.summary["status"] == "diverged" and "0 B" in ticks
    assert not [tick for tick in ticks if tick.startswith("−") and tick.endswith("B")]
