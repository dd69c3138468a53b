"""The options as the keywords of a function, for `help` and `inspect.signature`.

Editors and type checkers read the same from `__init__.pyi`, which `make generate` writes.
"""

import inspect
import textwrap
from collections.abc import Callable
from types import UnionType
from typing import Annotated, Literal, TypeVar, Union, get_args, get_origin

from pushsaga_ray.config.options import Options

F = TypeVar("F", bound=Callable[..., object])

_PATH = "str | PathLike[str]"
_TYPES = {
    "shards": f"{_PATH} | Sequence[object] | None",
    "costs": "Iterable[Cost] | None",
    "out": f"{_PATH} | None",
    "target": "str | int | None",
    "sheet": "str | int | None",
}
"""Where an option takes more than the type that it is converted to."""


class _Text(str):
    """An annotation that shows without quotes."""

    def __repr__(self) -> str:
        return str(self)


def takes_options(varies: bool = False) -> Callable[[F], F]:
    """Put the options in the place of `**options`. With `varies`, each may be a grid."""

    def decorated(function: F) -> F:
        signature, lines = inspect.signature(function), []
        parameters = [p for p in signature.parameters.values() if p.kind != p.VAR_KEYWORD]
        for name, field in Options.model_fields.items():
            kind = _Text("object" if varies else _TYPES.get(name) or _accepted(field.annotation))
            keyword = inspect.Parameter.KEYWORD_ONLY
            parameters.append(
                inspect.Parameter(name, keyword, default=field.default, annotation=kind)
            )
            lines += textwrap.wrap(
                f"{name}: {field.description}", 92, subsequent_indent="    ", break_on_hyphens=False
            )
        described = textwrap.indent("\n".join(lines), "    ")
        function.__doc__ = f"{inspect.getdoc(function)}\n\nKeyword Args:\n{described}"
        vars(function)["__signature__"] = signature.replace(parameters=parameters)
        return function

    return decorated


def _accepted(annotation: object) -> str:
    origin, parts = get_origin(annotation), get_args(annotation)
    if origin in (Union, UnionType):
        return " | ".join(map(_accepted, parts))
    if origin is Annotated:
        return _accepted(parts[0])
    if origin is Literal:
        return f"Literal{list(parts)}"
    names: dict[object, str] = {
        **{kind: kind.__name__ for kind in (bool, int, float, str)},
        type(None): "None",
        tuple: "str | Iterable[object]",
        dict: "str | Collection[object]",
        Callable: "Callable[..., object]",
    }
    return names.get(origin or annotation, "object")
