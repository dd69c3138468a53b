"""Imports run one way, and the mathematics and the training know nothing of Ray."""

import ast
import functools
from graphlib import TopologicalSorter

from tests.helpers import ROOT

PACKAGE = ROOT / "pushsaga_ray"
ORDER = (
    *("arrays", "errors", "features", "specs", "metrics", "text", "usercode", "compiled", "lanes"),
    *("garbage", "remote", "threads", "draws", "observers", "progress", "outputs", "graphs"),
    *("data", "models"),
    *("mixing", "gradients", "methods", "node", "control", "training", "costs", "survival"),
    *("torch", "inference", "storage", "reports", "cluster", "config", "results", "bulletins"),
    *("session", "api", "analysis", "checks", "scikit", "tuning", "paper", "usage", "cli"),
    "__main__",
)
OVERRIDE = "getattr(self.of, '__qualname__', '')", "getattr(type(first), of.__name__)"
MODULES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts): path
    for path in sorted(PACKAGE.rglob("*.py"))
    if path.stem != "__init__"
}


@functools.cache
def nodes(module):
    """Its syntax, without what only a type checker reads."""
    tree = ast.parse(MODULES[module].read_text("utf-8"))
    tree.body = [n for n in tree.body if ast.unparse(getattr(n, "test", n)) != "TYPE_CHECKING"]
    return list(ast.walk(tree))


def imports(module):
    """Everything that a module imports, also inside its functions."""
    found = set()
    for node in nodes(module):
        if isinstance(node, ast.Import):
            found |= {alias.name for alias in node.names}
        elif isinstance(node, ast.ImportFrom):
            found |= {f"{node.module}.{alias.name}" for alias in node.names}
            found |= {node.module} - {"ray"}  # `from ray import x` is a use of ray.x alone
    return found


def level(module):
    """The readers import torch's data sets when they meet one, so those count as data."""
    return ORDER.index(module.replace(".torch.data.", ".data.").split(".")[1])


def using(*names):
    """The modules in which one of these names occurs."""
    fields = "id", "attr", "arg"
    return {
        module.removeprefix("pushsaga_ray.")
        for module in MODULES
        if any(getattr(node, field, None) in names for node in nodes(module) for field in fields)
    }


def test_no_import_runs_upward():
    pairs = [(module, name) for module in MODULES for name in imports(module) & set(MODULES)]
    upward = [(module, name) for module, name in pairs if level(name) > level(module)]
    assert upward == [] and len(pairs) > len(MODULES)


def test_no_imports_run_in_a_circle():
    graph = {module: imports(module) & set(MODULES) for module in MODULES}
    assert len(list(TopologicalSorter(graph).static_order())) == len(MODULES)


def test_nothing_below_the_cluster_uses_ray():
    low = [module for module in MODULES if level(module) < ORDER.index("cluster")]
    uses = {name for module in low for name in imports(module) if name.split(".")[0] == "ray"}
    assert {".".join(name.split(".")[:2]) for name in uses} <= {"ray.cloudpickle"}


def test_only_its_own_folder_imports_torch():
    torch = {"torch", "torchvision"}
    users = {m for m in MODULES if torch & {name.split(".")[0] for name in imports(m)}}
    assert {module.split(".")[1] for module in users} == {"torch"}


def test_only_the_choice_of_a_backend_asks_whether_a_model_is_torch():
    assert using("is_torch", "TorchBackend", "TorchModule") - {"config.backends"} == {
        module for module in using("TorchBackend", "TorchModule") if module.startswith("torch.")
    }
    assert using("MODULE") == {
        "features",
        "config.backends",
        "config.compatibility",  # which options need a module
        "config.settings",  # the released `Settings.is_torch`, which nothing here reads
    }


def test_no_node_is_called_by_a_string():
    calls = [(m, node) for m in MODULES for node in nodes(m) if isinstance(node, ast.Call)]
    for module, call in calls:
        name = getattr(call.func, "attr", getattr(call.func, "id", ""))
        if name.lstrip("_") in ("ask", "call", "tell", "each", "answer") and call.args:
            assert not isinstance(call.args[0], ast.Constant), (module, call.lineno)
        if module.split(".")[1] in ("node", "control", "training", "inference"):
            # `Applied` gets a function, and only looks for a subclass's override of it.
            is_override = module.endswith("node.queries") and ast.unparse(call) in OVERRIDE
            assert name != "getattr" or is_override, (module, call.lineno)


def test_nothing_below_the_config_sees_the_settings():
    users = using("Settings", "settings", "Options", "model_fields_set")
    assert "api" in users
    assert [m for m in users if level(f"pushsaga_ray.{m}") < ORDER.index("config")] == []
