"""Imports run one way, and the mathematics and the training know nothing of Ray."""

import ast
from graphlib import TopologicalSorter

import pytest

from tests.helpers import ROOT

PACKAGE = ROOT / "pushsaga_ray"
ORDER = (
    *("arrays", "errors", "text", "usercode", "compiled", "threads", "draws"),
    *("graphs", "data", "models", "methods", "config", "training", "results", "cluster"),
    *("session", "api", "analysis", "checks", "scikit", "tuning", "paper", "cli", "__main__"),
)
MODULES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts): path
    for path in sorted(PACKAGE.rglob("*.py"))
    if path.stem != "__init__"
}


def imports(module):
    """Everything that a module imports, also inside its functions."""
    found = set()
    for node in ast.walk(ast.parse(MODULES[module].read_text("utf-8"))):
        if isinstance(node, ast.Import):
            found |= {alias.name for alias in node.names}
        elif isinstance(node, ast.ImportFrom):
            found |= {f"{node.module}.{alias.name}" for alias in node.names}
            found |= {node.module} - {"ray"}  # `from ray import x` is a use of ray.x alone
    return found


def level(module):
    return ORDER.index(module.split(".")[1])


@pytest.mark.parametrize("module", MODULES)
def test_no_import_runs_upward(module):
    assert [name for name in imports(module) & set(MODULES) if level(name) > level(module)] == []


def test_no_imports_run_in_a_circle():
    graph = {module: imports(module) & set(MODULES) for module in MODULES}
    assert len(list(TopologicalSorter(graph).static_order())) == len(MODULES)


def test_nothing_below_the_cluster_uses_ray():
    low = [module for module in MODULES if level(module) < ORDER.index("cluster")]
    uses = {name for module in low for name in imports(module) if name.split(".")[0] == "ray"}
    assert {".".join(name.split(".")[:2]) for name in uses} <= {"ray.cloudpickle"}
