"""The docs' commands work, and their links lead somewhere."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

from tests.helpers import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def run_blocks(page):
    """Run a page's `sh` and `python` blocks in order, and return what they print."""
    environment = os.environ | {"PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}"}
    shells, printed = {"sh": ["bash", "-ec"], "python": [sys.executable, "-c"]}, ""
    for language, code in re.findall(r"^```(sh|python)\n(.*?)^```", page.read_text(), re.M | re.S):
        printed += subprocess.check_output([*shells[language], code], env=environment, text=True)
    return printed


@pytest.mark.slow
def test_the_several_sites_page_gives_the_pooled_model():
    printed = run_blocks(page := ROOT / "docs/several-sites.md")
    assert re.search(r"^balanced +no", printed, re.M) and "Converged" in printed
    assert float(re.search(r"at most (\S+) standard errors", printed)[1]) < 1e-5
    shown = re.search(r"^term .*?^Deviance.*?$", page.read_text(), re.M | re.S)[0]
    assert shown in printed and "<h2>The test</h2>" in Path("tested/report.html").read_text()
    predictions = Path("predictions.csv").read_text().splitlines()
    assert predictions[0] == "prediction,p_no,p_yes"
    assert len(predictions) == 443


def test_the_own_method_page_leads_to_the_comparison_figure():
    printed = run_blocks(ROOT / "docs/own-method.md")
    assert "Converged" in printed and printed.count("ok  HeavyBall(beta=0.3)") == 3
    assert Path("runs/comparison/comparison.pdf").read_bytes().startswith(b"%PDF")
    assert "HeavyBall(beta=0.5)" in Path("runs/comparison/comparison.csv").read_text()


@pytest.mark.slow
def test_the_links_page_reaches_the_optimum_on_every_kind_of_link():
    assert run_blocks(ROOT / "docs/links.md").count("Converged") == 4
    assert "What the links cost" in Path("runs/links.html").read_text()


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for name, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / name if name else page
        assert target.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text().lower(), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", h).replace(" ", "-") for h in headings]
