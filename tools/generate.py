"""Write the files that follow from the code. A test keeps them fresh."""

import inspect
import subprocess
import sys
import textwrap
import tomllib
from collections.abc import Callable, Iterator
from pathlib import Path

import pushsaga_ray as ps
from pushsaga_ray.config.backends import BUILT_IN_MODELS
from pushsaga_ray.config.compatibility import CONFLICTS, NEEDS
from pushsaga_ray.features import Feature
from pushsaga_ray.methods.catalog import METHODS

ROOT = Path(__file__).parent.parent
_WITH_OPTIONS = {"run": "Result", "resume": "Result", "sweep": "SweepResult"}


def stub() -> str:
    lines = [
        "# Written by `make generate`, from config/options.py.",
        "from collections.abc import Callable, Collection, Iterable, Sequence",
        "from os import PathLike",
        "from typing import Literal",
        "from pushsaga_ray.tuning.result import SweepResult",
    ]
    for name in (name for name in dir(ps) if name not in _WITH_OPTIONS):
        lines.append(f"from {getattr(ps, name).__module__} import {name} as {name}")
    lines.append("__version__: str")
    for name, result in _WITH_OPTIONS.items():
        function = getattr(ps, name)
        signature = inspect.signature(function).replace(return_annotation=inspect.Signature.empty)
        lines.append(f"def {name}{signature} -> {result}:".replace("os.PathLike", "PathLike"))
        text = function.__doc__ if name == "run" else function.__doc__.partition("\n\n")[0]
        lines.append(textwrap.indent(f'"""{text}"""', "    "))
    text = "\n".join(lines)
    for command in ("check", "--fix", "--select", "I"), ("format",):
        ruff = [sys.executable, "-m", "ruff", *command, "--quiet", "--stdin-filename", "a.pyi"]
        text = subprocess.check_output(ruff, input=text, cwd=ROOT, encoding="utf-8")
    return text


def compatibility() -> Iterator[str]:
    yield "# What goes with what\n"
    yield "A run is refused before it starts if an option needs what its model or method lacks."
    yield "`make generate` writes this page from `config/compatibility.py`.\n"
    yield "| option | needs | which is |\n| --- | --- | --- |"
    parts = {
        name: ps.Settings.model_construct(model=name).kind.features for name in BUILT_IN_MODELS
    }
    parts["package.module:factory"] = ps.Settings.create(model="a:b").kind.features
    parts["costs=[...]"] = ps.Settings.create(costs=()).kind.features
    parts |= {name: method.features for name, method in METHODS.items()}
    for need in NEEDS:
        for feature in (feature for feature in Feature if feature in need.features):
            names = ", ".join(f"`{name}`" for name, own in parts.items() if feature in own)
            yield f"| `{need.options}` | {feature.value} | {names} |"
    yield "\nA method is exact only without `--step-decay`, and on lossy links only with"
    yield "`--loss-protection`."
    yield "\n## Options that depend on each other\n"
    for message in CONFLICTS:
        text = message.replace("{s.min_cell}", "its number of")
        yield "- " + text.replace("{shortest_burst:.4g}", "the mean length")


def requirements() -> str:
    """All dependencies but torch."""
    needs = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]["dependencies"]
    lines = ["# For linear models alone. `make generate` writes this from pyproject.toml."]
    return "\n".join([*lines, *(need for need in needs if not need.startswith("torch"))]) + "\n"


FILES: dict[str, Callable[[], str]] = {
    "pushsaga_ray/__init__.pyi": stub,
    "requirements-linear.txt": requirements,
    "docs/compatibility.md": lambda: "\n".join(compatibility()) + "\n",
}

if __name__ == "__main__":
    for path, content in FILES.items():
        (ROOT / path).write_text(content(), "utf-8")
