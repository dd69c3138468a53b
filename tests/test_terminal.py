"""What is printed: no control character from a user's text, and a resume command that works."""

import re
import signal
import sys
from contextlib import closing
from pathlib import Path

import pytest

import pushsaga_ray as ps
from pushsaga_ray.cluster.connection import address_of
from pushsaga_ray.progress import Bar, Lines
from pushsaga_ray.reports.page import text_table
from tests.helpers import rows

RED = "\x1b[31m"
CONTROL = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f\u202e]")


@pytest.mark.parametrize("text", [RED, "\x1b]0;title\x07", "\x9b2J", "\r", "\b", "\u202e"])
def test_errors_notes_and_tables_spell_out_a_control_character(text, capsys):
    for kind in (Lines, Bar):
        with closing(kind()) as reporter:
            reporter.note(f"größe{text}")
    printed = [capsys.readouterr().err, str(ps.InputError(f"größe{text}"))]
    for shown in (*printed, text_table([{f"größe{text}": text}])):
        assert "größe" + ascii(text)[1:-1] in shown and not CONTROL.search(shown)


def test_a_cell_stays_in_its_line_of_a_table():
    assert text_table([{"a": "x\ny", "b": 1}]) == "a     b\nx\\ny  1"


@pytest.mark.slow
def test_only_a_piped_prediction_keeps_its_labels_bytes(pushsaga, monkeypatch):
    X, y = rows()
    lines = [
        f"{x[0]},{'ab'[int(x[1] > 0)]}{RED},{'pq'[label]}{RED}\n"
        for x, label in zip(X, y, strict=True)
    ]
    Path(f"t{RED}.csv").write_text(f"x{RED},kind{RED},label\n" + "".join(lines))
    Path("new.csv").write_text(f"x{RED},kind{RED}\n1,c{RED}\n")
    flags = "--data", f"t{RED}.csv", "--nodes", 2, "--epochs", 2, "--out", f"r{RED}"
    code, *printed = pushsaga("run", *flags)
    assert code == 0 and r"x\x1b[31m" in printed[0] and not CONTROL.search("".join(printed))
    _, out, err = pushsaga("predict", f"r{RED}", "new.csv")
    assert f"p_q{RED}" in out and "unseen" in err and not CONTROL.search(err)
    monkeypatch.setattr(sys.stdout, "isatty", lambda: True)
    assert pushsaga("predict", f"r{RED}", "new.csv")[1] == out.replace("\x1b", r"\x1b")


def test_a_graphs_node_names_are_spelled_out(pushsaga):
    Path("g.txt").write_text(f"a{RED} b\nb c\n")
    code, _, err = pushsaga("graph", "g.txt")
    assert code == 2 and r"a\x1b[31m" in err and not CONTROL.search(err)


@pytest.mark.slow
def test_a_jobs_resume_hint_names_the_cluster_of_its_environment(monkeypatch, no_report):
    def interrupt(row):
        monkeypatch.setenv("RAY_ADDRESS", "127.0.0.1:6379")  # only now, so that no Ray is needed
        signal.raise_signal(signal.SIGINT)

    with pytest.raises(ps.Interrupted) as stop:
        ps.run(data=rows(), nodes=2, epochs=50, out="run", on_epoch=interrupt, quiet=True)
    assert stop.value.result.message.endswith("pushsaga resume run --address 127.0.0.1:6379")
    assert address_of(ps.Settings.create(actors="none")) is None  # which refuses an address
