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
from pushsaga_ray.errors import flag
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


def options() -> Iterator[str]:
    yield "# Options\n"
    yield "Each option is a keyword of `ps.run`, a key of `config.toml` and, with hyphens, a flag."
    yield "`make generate` writes this page from `config/options.py`."
    fields = ps.Settings.model_fields
    for topic in dict.fromkeys(field.title or "" for field in fields.values()):
        yield f"\n## {'In Python only' if topic == 'python' else topic.capitalize()}\n"
        yield "| option | default | meaning |\n| --- | --- | --- |"
        for name, field in fields.items():
            default = "" if field.default in (None, (), {}) else f"`{field.default}`"
            shown, text = name if topic == "python" else flag(name), field.description or ""
            yield from [f"| `{shown}` | {default} | {text} |"] * (field.title == topic)


def api() -> Iterator[str]:
    yield "# Python API\n"
    yield "Write `import pushsaga_ray as ps`. `**options` are [those of a run](options.md)."
    yield "`make generate` writes this page from the docstrings."
    from pushsaga_ray.results.comparison import Comparison
    from pushsaga_ray.tuning.result import SweepResult

    public = {f"ps.{name}": getattr(ps, name) for name in vars(ps)["__all__"]}
    for name, thing in (public | {"SweepResult": SweepResult, "Comparison": Comparison}).items():
        yield f"\n## {name}\n"
        if inspect.isfunction(thing):
            yield f"`{name}{_parameters(thing)}`\n"
        text = inspect.cleandoc(thing.__doc__ or "").partition("\n\nKeyword Args:")[0]
        for part in text.split("\n\n"):
            yield f"```pycon\n{part}\n```\n" if part.startswith(">>>") else f"{part}\n"
        if inspect.isclass(thing) and (members := list(_members(thing))):
            yield "\n".join(["| member | meaning |", "| --- | --- |", *members])


def _parameters(function: Callable[..., object]) -> str:
    """Without types, and with one name for all options."""
    signature, kept = inspect.signature(function), []
    has_options = "checkpoint_every" in signature.parameters
    for p in signature.parameters.values():
        if p.name != "self" and not (has_options and p.name in ps.Settings.model_fields):
            kept.append(str(p.replace(annotation=p.empty)))
    return f"({', '.join(kept + ['**options'] * has_options)})"


def _members(kind: type) -> Iterator[str]:
    """Those of this package that have a description."""
    own = (k for k in kind.__mro__[::-1] if k.__module__.startswith("pushsaga_ray"))
    for name, member in {n: m for k in own for n, m in vars(k).items()}.items():
        is_function = inspect.isfunction(member)
        is_member = is_function or hasattr(member, "__get__")
        if name[0] != "_" and is_member and kind is not ps.Settings and member.__doc__:
            text = " ".join(member.__doc__.partition("\n\n")[0].split()).replace("|", "\\|")
            yield f"| `{name}{_parameters(member) if is_function else ''}` | {text} |"


def requirements() -> str:
    """All dependencies but torch."""
    needs = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]["dependencies"]
    lines = ["# For linear models alone. `make generate` writes this from pyproject.toml."]
    return "\n".join([*lines, *(need for need in needs if not need.startswith("torch"))]) + "\n"


FILES: dict[str, Callable[[], str]] = {
    "pushsaga_ray/__init__.pyi": stub,
    "docs/options.md": lambda: "\n".join(options()) + "\n",
    "docs/api.md": lambda: "\n".join(api()).replace("\n\n\n", "\n\n").rstrip() + "\n",
    "requirements-linear.txt": requirements,
    "docs/compatibility.md": lambda: "\n".join(compatibility()) + "\n",
}

if __name__ == "__main__":
    for path, content in FILES.items():
        (ROOT / path).write_text(content(), "utf-8")
