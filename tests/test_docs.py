"""Every block of the README and the manual runs, and their links lead somewhere.

A page's `sh` and `python` blocks run in order, in one empty folder. A block that cannot run here
begins with a comment that says what it needs; its flags and its syntax are still checked.
"""

import re
import shlex
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest
import ray
import yaml

from pushsaga_ray import cli, usage
from tests.helpers import ROOT

PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md"))]
NEEDS = re.compile(r"# Needs (a cloud|a cluster|a GPU|a download)")
PARSERS = {"toml": tomllib.loads, "yaml": yaml.safe_load}
COMMAND = re.compile(r"^ *(pushsaga|make|ray|pip|python|docker|kubectl) ", re.M)


def blocks(page):
    return re.findall(r"^```(\w*)\n(.*?)^```", page.read_text(), re.M | re.S)


def commands(code):
    """A here-document stays whole."""
    return re.findall(r"^cat [^\n]*<<.*?^END$|^[^#\n][^\n]*", code.replace("\\\n", ""), re.M | re.S)


def run_command(line, pushsaga):
    """`pushsaga` runs in this process, which saves its start. Targets of make are only planned."""
    words = shlex.split(line.partition("\n")[0], comments=True)
    if words[0] == "make":
        subprocess.run([*words, "--dry-run"], cwd=ROOT, check=True, capture_output=True)
        return ""
    if words[0] != "pushsaga":
        return subprocess.check_output(["bash", "-ec", line], text=True)
    file = words.pop() if words[-2:-1] == [">"] else None
    code, out, err = pushsaga(*words[1 : -1 if file else None])
    assert code == 0, f"{line}\n{err}"
    if file:
        Path(file).write_text(out)
    return err + out


def check_the_several_sites_page(printed, text):
    assert float(re.search(r"at most (\S+) standard errors", printed)[1]) < 1e-5
    assert re.search(r"^term .*?^Deviance.*?$", text, re.M | re.S)[0] in printed
    report = Path("study/report.html").read_text()
    assert "<h2>Validation</h2>" in report and "<h2>Methods</h2>" in report
    assert len(Path("predictions.csv").read_text().splitlines()) == 443


def check_the_own_method_page(printed, text):
    assert "Converged" in printed and printed.count("ok  HeavyBall(beta=0.3)") == 3
    assert Path("runs/comparison/comparison.pdf").read_bytes().startswith(b"%PDF")


def check_the_links_page(printed, text):
    assert printed.count("Converged") == 4
    assert "What the links cost" in Path("runs/links.html").read_text()


def check_the_serving_page(printed, text):
    assert re.search(r"^served: \{'malignant': 0\.\d+, 'benign'|^served: \{'benign'", printed, re.M)


@pytest.mark.parametrize(
    "page", [p for p in PAGES if {"sh", "python"} & dict(blocks(p)).keys()], ids=lambda p: p.name
)
def test_a_page_runs(page, local_ray, pushsaga, capsys, monkeypatch, tmp_path):
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(ray, "init", lambda *_, **__: None)  # one runs already
    printed, names = "", {"__name__": "__main__"}
    for language, code in blocks(page):
        if language == "python" and not NEEDS.match(code):
            exec(code, names)
            printed += capsys.readouterr().out
        elif language == "sh" and not NEEDS.match(code):
            printed += "".join(run_command(line, pushsaga) for line in commands(code))
    assert not re.search("Diverged|Stalled|Traceback", printed)
    if check := globals().get(f"check_the_{page.stem.replace('-', '_')}_page"):
        check(printed, page.read_text())


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_other_blocks_parse_and_no_command_hides_in_text(page):
    for language, code in blocks(page):
        assert language in ("sh", "python", "pycon", "text", *PARSERS)
        if language in PARSERS:
            assert PARSERS[language](code)
        elif language == "python":
            compile(code, page.name, "exec")
        elif language == "sh":
            for line in (line for line in commands(code) if line.startswith("pushsaga ")):
                usage.parse(shlex.split(line.partition(" > ")[0], comments=True)[1:], cli._COMMANDS)
        elif language == "text":
            assert not COMMAND.search(code)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for name, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / name if name else page
        assert target.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text().lower(), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", h).replace(" ", "-") for h in headings]


@pytest.mark.slow
def test_the_site_builds_strictly(tmp_path):
    command = sys.executable, "-m", "mkdocs", "build", "--strict", "--site-dir", tmp_path / "site"
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert len(list((tmp_path / "site").glob("*/index.html"))) == len(PAGES) - 3


@pytest.mark.slow
def test_the_notebook_runs():
    import nbclient
    import nbformat

    book = nbclient.execute(nbformat.read(ROOT / "docs/tour.ipynb", 4))
    shown = [out.get("data", {}) for cell in book.cells for out in cell.get("outputs", ())]
    assert any("<td>converged</td>" in data.get("text/html", "") for data in shown)


def test_the_help_fits_a_screen_and_its_flags_exist(capsys):
    def help_of(*words):
        with pytest.raises(SystemExit):
            cli.main(words)
        return capsys.readouterr().out

    for name in "run", "sweep":
        short, whole = help_of(name, "--help"), help_of(name, "--help-all")
        assert len(short.splitlines()) <= 60 and f"  pushsaga {name} --" in short
        assert set(re.findall(r"--[a-z0-9-]+", short)) <= set(re.findall(r"--[a-z0-9-]+", whole))
    version = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["version"]
    assert help_of("--version") == f"{version}\n"
    assert f"## {version}" in (ROOT / "CHANGELOG.md").read_text()
    assert yaml.safe_load((ROOT / "CITATION.cff").read_text())["version"] == version
